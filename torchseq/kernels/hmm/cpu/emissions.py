"""Prepare emission scores ahead of the recursion, a chunk of frames at a time.

Inside the recursion, a frame's maximum and exponentials would form one long chain of dependent
instructions. Out here they overlap, and the exponentials fill whole vectors whatever K is.
``task.chunk`` is a power of two, and chunks start at its multiples.
"""

from typing import Any

from torchseq.kernels.hmm.cpu.rows import frame_of, padded_states
from torchseq.kernels.native.functions import INF, exp
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.lanes import lane_max
from torchseq.kernels.native.vector import load, load_first, maximum, splat, store, widest, width

CHUNK_MARGIN = 64
"""Elements after each row's chunk, into which whole vectors may spill."""


@inline
def prepared_frame(task: Any, slot: int, frame: int) -> Any:
    """The prepared scores of a frame in the current chunk."""
    room = task.chunk * task.states + CHUNK_MARGIN
    return task.prepared + (slot * room + (frame & (task.chunk - 1)) * task.states)


@inline
def maxima_of(task: Any, row: int) -> Any:
    """The largest score of each frame of a row."""
    return task.scales + 2 * row * task.frames


@outline
def centre(task: Any, slot: int, first: int, stop: int, find_maxima: bool) -> None:
    """Subtract from each frame its maximum. A frame with no finite one becomes NaN."""
    row, size = task.rows[slot], padded_states(task)
    scores, target = frame_of(task, task.emission, row, first), prepared_frame(task, slot, first)
    maxima = maxima_of(task, row)
    for frame in range(first, stop):
        if find_maxima:
            top = load_first(scores, task.states, -INF)
            for start in range(width(scores), size, width(scores)):
                top = maximum(load_first(scores + start, task.states - start, -INF), top)
            maxima[frame] = lane_max(top)
        best = splat(scores, maxima[frame])
        for start in range(0, size, width(scores)):
            store(target + start, load_first(scores + start, task.states - start, -INF) - best)
        scores += task.states
        target += task.states


@outline
def weigh(task: Any, slot: int, first: int, stop: int, find_maxima: bool) -> None:
    """Turn each frame into weights whose largest is 1."""
    centre(task, slot, first, stop, find_maxima)
    values = widest(prepared_frame(task, slot, first))
    for start in range(0, (stop - first) * task.states, width(values)):
        store(values + start, exp(load(values + start)))
