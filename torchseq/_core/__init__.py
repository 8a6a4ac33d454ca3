"""Errors, argument checks and padding helpers that every other package uses."""

__all__: list[str] = []
