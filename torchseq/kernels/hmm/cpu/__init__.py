"""The Numba backend. A vector's lanes hold neighbouring states, and threads share out rows."""

__all__: list[str] = []
