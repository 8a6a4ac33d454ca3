"""Viterbi and backward sampling in float64 log space, for the rows flagged in ``in_log``."""

import math
from typing import Any

from torchseq.kernels.hmm.cpu.diagonals import prepare
from torchseq.kernels.hmm.cpu.log_passes import end_weights, recurse
from torchseq.kernels.hmm.cpu.rows import frame_of, length_of
from torchseq.kernels.native.functions import INF, uniform
from torchseq.kernels.native.helpers import inline
from torchseq.kernels.native.vector import width


@inline
def _arrival(task: Any, messages: Any, diagonal: int, lane: int) -> tuple[int, float]:
    """The state from which one lane of a diagonal comes, and the score of coming from it."""
    source = task.sources[diagonal] + lane
    score = task.diagonals[diagonal * width(messages) + lane]
    return source, (messages[source] + score if score > -INF else -INF)


@inline
def _best_source(task: Any, messages: Any, state: int) -> tuple[int, float]:
    group, lane = state // width(messages), state % width(messages)
    best, top = 0, -INF
    for diagonal in range(task.firsts[group], task.firsts[group + 1]):
        source, score = _arrival(task, messages, diagonal, lane)
        if score > top:
            best, top = source, score
    return best, top


@inline
def viterbi(task: Any) -> None:
    """Fill ``path`` and ``score``."""
    prepared = -1
    for position in range(task.part, task.batch, task.parts):
        row = task.order[position]
        end, score, state = length_of(task, row), 0.0, 0
        if end:
            score, prepared = recurse(task, row, end, prepared, True)
            last, top = frame_of(task, task.messages, row, end - 1), -INF
            for candidate in range(task.states):
                ending = last[candidate] + task.final[row * task.final_stride + candidate]
                if ending > top:
                    state, top = candidate, ending
            score += top
        task.score[row] = score
        end = end if score > -INF else 0
        path = task.path + row * task.frames
        for frame in range(end, task.frames):
            path[frame] = -1
        for frame in range(end - 1, -1, -1):
            path[frame] = state
            if frame:
                prepared = prepare(task, row, frame, prepared)[0]
                state = _best_source(task, frame_of(task, task.messages, row, frame - 1), state)[0]


@inline
def draw(weights: Any, count: int, rest: float) -> int:
    """The first positive weight at which the running sum passes ``rest``, or else the last."""
    chosen = 0
    for index in range(count):
        if weights[index] > 0.0:
            chosen = index
            rest -= weights[index]
            if rest < 0.0:
                break
    return chosen


@inline
def _draw_source(task: Any, messages: Any, state: int, fraction: float) -> int:
    group, lane = state // width(messages), state % width(messages)
    first, top = task.firsts[group], _best_source(task, messages, state)[1]
    count, mass = task.firsts[group + 1] - first, 0.0
    for index in range(count):
        task.current[index] = weight = math.exp(
            _arrival(task, messages, first + index, lane)[1] - top
        )
        mass += weight
    return task.sources[first + draw(task.current, count, fraction * mass)] + lane


@inline
def sample(task: Any) -> None:
    """Fill ``path``."""
    prepared = -1
    for item in range(task.part, task.batch * task.samples, task.parts):
        row = task.order[item // task.samples]
        which = (item % task.samples) * task.all_rows + row
        end = length_of(task, row) if task.log_likelihood[row] > -INF else 0
        path, seed = task.path + which * task.frames, task.seeds[which]
        for frame in range(end, task.frames):
            path[frame] = -1
        if end == 0:
            continue
        mass = end_weights(task, row, end, task.following)[1]
        path[end - 1] = state = draw(task.following, task.states, uniform(seed, end - 1) * mass)
        for frame in range(end - 1, 0, -1):
            prepared = prepare(task, row, frame, prepared)[0]
            messages = frame_of(task, task.messages, row, frame - 1)
            path[frame - 1] = state = _draw_source(task, messages, state, uniform(seed, frame - 1))
