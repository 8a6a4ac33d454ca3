"""Recursions on a chain whose states each stay for a scored number of frames.

With ``stay(s, t)`` the duration and emission scores of frames s to t, they are::

    entered[t, k] = sum over j of left[t-1, j] * transition[j, k]
    left[t, k]    = sum over s of entered[s, k] * stay(s, t)[k]

A stay's emissions are added up backwards from its last frame, never taken as a difference of
prefix sums, which -inf and rounding would spoil.

``reference`` (torch) and ``cpu`` (Numba) define the same six functions on a ``SemiChain``:
``forward``, ``ongoing``, ``backward``, ``curvature``, ``viterbi`` and ``sample``. ``gpu`` (Triton)
has all but ``curvature``. ``autograd`` builds every derivative from them.
"""

__all__: list[str] = []
