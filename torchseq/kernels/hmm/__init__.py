"""Recursions on a chain of discrete states.

``reference`` (torch) and ``ops`` (Numba) define the same five functions on a ``Chain``:
``forward``, ``filtered``, ``backward``, ``viterbi`` and ``sample``. ``autograd`` builds every
derivative from them.
"""

__all__: list[str] = []
