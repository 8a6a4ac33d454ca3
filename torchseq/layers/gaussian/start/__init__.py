"""Start a linear-Gaussian model from data."""
