"""Filtering and smoothing in linear-Gaussian models. All of it is in float64.

Values come from a square-root filter. A covariance is held as a *root* U, with P = UᵀU, so the
state is ``mean + Uᵀz`` for a standard normal z. A frame is first rotated into scalar readings with
independent noise. Each shrinks U by Potter's update, and a step triangulates ``[U Aᵀ; root of Q]``.
The smoother follows z from frame to frame through the same orthogonal maps. Nothing is inverted but
the variance of a reading, so A, Q, R and P may all be singular.

``reference`` defines what a backend computes, and ``implicit`` gives the derivatives.
"""

__all__: list[str] = []
