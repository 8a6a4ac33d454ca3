"""The Numba backend. A vector's lanes hold a group of states, and threads share out rows."""

__all__: list[str] = []
