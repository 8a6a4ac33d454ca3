"""The Numba backend. A vector's lanes hold a group of states, and threads share out rows.

Messages and sums are float64 logarithms. A message's terms, less the largest of them, are
exponentiated in the precision of the scores.
"""

__all__: list[str] = []
