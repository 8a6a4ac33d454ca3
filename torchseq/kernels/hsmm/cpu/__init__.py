"""The Numba backend. A vector's lanes hold a group of states, and threads share out rows.

Messages are float64 logarithms. Their terms are float64 products where that loses nothing, and
otherwise are exponentiated one by one, less the largest of them.
"""

__all__: list[str] = []
