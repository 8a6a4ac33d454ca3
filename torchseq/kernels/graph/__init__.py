"""Recursions on a sparse graph of states, each of which reads one column of the emission scores.

The functions and their results are those of ``kernels.hmm``, with a value for each arc in place of
a matrix, so ``kernels.markov`` gives the derivatives of both. ``gradient`` is a shortcut that never
holds a value for each frame and state beside the messages, and ``arrivals`` gives whole messages.

Under a *beam*, a state whose message is more than that far below its frame's best is dropped. All
that follows is exact for the paths that are left.
"""

__all__: list[str] = []
