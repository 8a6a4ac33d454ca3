"""Recursions on a chain of discrete states.

``reference`` (torch), ``parallel`` (its scan), ``cpu`` (Numba) and ``gpu`` (Triton) define the same
five functions on a ``Chain``: ``forward``, ``filtered``, ``backward``, ``viterbi`` and ``sample``.
``kernels.markov`` builds every derivative from them.
"""

__all__: list[str] = []
