"""The Numba kernels. All work in float64 log space, one row at a time."""

__all__: list[str] = []
