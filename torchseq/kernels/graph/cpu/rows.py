"""One row's part of what the kernels are launched with."""

import math
from typing import Any

from torchseq.kernels.graph.cpu.packed import one_to_log
from torchseq.kernels.hmm.cpu.rows import frame_of
from torchseq.kernels.native.functions import INF, are_scores, round_up
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.lanes import any_lane, gather, lane_max
from torchseq.kernels.native.vector import maximum, splat, store, width


@inline
def scores_at(task: Any, row: int, frame: int) -> Any:
    """A frame's emission scores."""
    return task.emission + (row * task.frames + frame) * task.num_columns


@inline
def read_scores(task: Any, row: int, frame: int, used: int) -> float:
    """Copy the ``used`` columns' scores to ``task.emitted``, and return their best, or 0."""
    emitted, peak = task.emitted, splat(task.emitted, -INF)
    for start in range(0, used, width(emitted)):
        scores = splat(emitted, gather(scores_at(task, row, frame), task.used + start))
        store(emitted + start, scores)
        peak = maximum(scores, peak)
    return lane_max(peak) if any_lane(peak > -INF) else 0.0


@inline
def messages_at(task: Any, row: int, frame: int) -> Any:
    """A frame's messages."""
    return frame_of(task, task.messages, row, frame)


@outline
def end_weights(task: Any, row: int, end: int, weights: Any) -> tuple[float, float]:
    """Write the last frame's unnormalised posterior. Returns the score subtracted and the sum."""
    last, final = messages_at(task, row, end - 1), task.final + row * task.final_stride
    top, mass = -INF, 0.0
    for state in range(task.states):
        weights[state] = one_to_log(last[state]) + final[state]
        top = max(top, weights[state])
    for state in range(round_up(task.states, width(weights))):
        weights[state] = math.exp(weights[state] - top) if state < task.states and top > -INF else 0
        mass += weights[state]
    return top, mass


@outline
def is_sound(task: Any, row: int, end: int) -> bool:
    """Whether no score of a row with ``end`` frames, at least one, is NaN or +inf."""
    valid = are_scores(task.initial + row * task.initial_stride, task.states)
    valid &= are_scores(task.final + row * task.final_stride, task.states)
    valid &= are_scores(task.transition + row * task.transition_stride, task.arcs * (end > 1))
    return valid & are_scores(scores_at(task, row, 0), end * task.num_columns)
