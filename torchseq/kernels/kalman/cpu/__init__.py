"""The Numba kernels of the linear-Gaussian family.

Work is cut into *chunks*: rows that have the same covariances, longest first. A chunk's covariance
recursion runs once, and each frame's gains are applied to the means of all its rows. Small matrices
lie in scratch memory with their rows padded by zeros to whole vectors.
"""

__all__: list[str] = []
