"""Messages in either direction, summed or maximised, that can carry on from earlier ones.

One recursion serves the HMM and the HSMM, since a frame of an HMM is a stay of length 1::

    entered[t, k] = combine over j of left[t-1, j] + transition[j, k]
    left[t, k]    = combine over s of entered[s, k] + stay(s, t)[k]

Run backwards, ``entered`` is the weight of all that follows a stay ending at t, and ``left`` that
of a stay beginning at t and all that follows it. Everything is a float64 logarithm.

``reference`` (torch) and ``cpu`` (Numba) define ``sweep`` on a ``Trellis``. ``windows`` turns the
two directions into posteriors.
"""

__all__: list[str] = []
