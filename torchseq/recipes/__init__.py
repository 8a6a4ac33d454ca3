"""Whole tasks, which configs and the command line name. Each module lists its public names."""

__all__: list[str] = []
