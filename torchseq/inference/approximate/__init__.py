"""Filters and smoothers for models that have no exact ones, written in plain torch and float64."""

__all__: list[str] = []
