"""Layers whose state is a linear-Gaussian chain."""

__all__: list[str] = []
