"""The terms of ``entered[frame]`` for the group of states from ``first``: one for each source.

They are products of rescaled probabilities. Where a state's sum is so small that a term which
underflowed could matter, its group is done again in log space.
"""

from typing import Any

from torchseq.kernels.hmm.cpu.rows import frame_of, matrix_into
from torchseq.kernels.native.functions import INF, add_first, are_scores, exp, largest
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.lanes import any_lane, lane_sum
from torchseq.kernels.native.vector import load, load_first, maximum, splat, store, where, width

TOO_SMALL = 1e-150
_UNDERFLOW = -708.0


@outline
def pack(matrix: Any, height: int, states: int, weights: Any, tops: Any) -> bool:
    """Write each column's largest score, and its weights beside that. Returns their validity."""
    for first in range(0, states, width(weights)):
        top = splat(weights, -INF)
        for index in range(height):
            row = load_first(matrix + (index * states + first), states - first, -INF)
            top = maximum(splat(top, row), top)
        store(tops + first, top)
        top = where(top > -INF, top, 0.0)
        for index in range(height):
            row = load_first(matrix + (index * states + first), states - first, -INF)
            store(weights + (first * height + index * width(weights)), exp(splat(top, row) - top))
    return are_scores(matrix, height * states)


@inline
def prepare(task: Any, row: int, frame: int, packed: int) -> int:
    """Pack the matrix into ``frame``, unless it is ``packed``. Returns which is, or -1 if bad."""
    place, states = row * task.row_stride + (frame - 1) * task.step_stride, task.states
    if place == packed:
        return place
    valid = pack(task.transition + place, states, states, task.packed, task.column_tops)
    return place if valid else -1


@inline
def rescale(task: Any, scores: Any) -> float:
    """Write the weights of K ``scores`` beside the largest to ``task.sources``. Returns that."""
    top = largest(scores, task.states)
    shift = top if top > -INF else 0.0
    for first in range(0, task.states, width(scores)):
        weights = exp(load_first(scores + first, task.states - first, -INF) - shift)
        store(task.sources + first, weights)
    return top


@inline
def score_switches(task: Any, row: int, frame: int, first: int) -> Any:
    """Write the terms' logarithms to ``task.terms``, and return their maximum."""
    left, matrix = frame_of(task, task.left, row, frame - 1), matrix_into(task, row, frame) + first
    top = splat(left, -INF)
    for source in range(task.states):
        scores = load_first(matrix + source * task.states, task.states - first, -INF)
        term = splat(top, scores) + left[source]
        store(task.terms + source * width(top), term)
        top = maximum(term, top)
    return top


@inline
def share_switches(task: Any, row: int, frame: int, first: int, best: float) -> tuple[Any, Any]:
    """Write the terms' weights to ``task.terms``, after ``rescale`` has returned ``best``.

    Returns the logarithm of their unit, and their sum.
    """
    lanes, packed = width(task.terms), task.packed + first * task.states
    unit, total = load(task.column_tops + first) + best, splat(packed, 0.0)
    for source in range(task.states):
        share = load(packed + source * lanes) * task.sources[source]
        store(task.terms + source * lanes, share)
        total += share
    if any_lane((total < TOO_SMALL) & (unit > -INF)):
        unit, total = score_switches(task, row, frame, first), splat(packed, 0.0)
        shift = where(unit > -INF, unit, 0.0)
        for source in range(task.states):
            share = load(task.terms + source * lanes) - shift
            share = exp(share) if any_lane(share > _UNDERFLOW) else splat(share, 0.0)
            store(task.terms + source * lanes, share)
            total += share
    return unit, total


@inline
def spread_switches(task: Any, row: int, frame: int, first: int, scale: Any) -> None:
    """Count ``scale`` times each term: in the transitions, and for its source."""
    owner, lanes = row if task.row_stride else task.part, width(scale)
    counts = task.transition_flows + (owner * task.matrices_size + (frame - 1) * task.step_stride)
    for source in range(task.states):
        flow = load(task.terms + source * lanes) * scale
        gathered = task.gathered + source * lanes
        store(gathered, load(gathered) + flow)
        if task.want_transition:
            add_first(counts + (source * task.states + first), task.states - first, flow)


@inline
def collect(task: Any, gathered: Any, mass: Any) -> None:
    """Move each source's vector of flows into one number of ``mass``."""
    for source in range(task.states):
        mass[source] = lane_sum(load(gathered + source * width(gathered)))
        store(gathered + source * width(gathered), 0.0)
