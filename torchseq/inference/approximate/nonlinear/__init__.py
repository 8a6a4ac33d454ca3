"""Inference where the state moves, or is read, through any function."""
