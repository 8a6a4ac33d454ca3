"""Viterbi and backward sampling for dense transition matrices.

Viterbi keeps its scores, not back-pointers: finding one predecessor again on the way back costs
O(K) a frame, while tracking all of them on the way forward would double the O(K²) product.
"""

from typing import Any

import numpy as np

from torchseq.kernels.hmm.cpu.emissions import centre, prepared_frame
from torchseq.kernels.hmm.cpu.lone_row import best_source, is_lone, run_viterbi
from torchseq.kernels.hmm.cpu.products import multiply, pack
from torchseq.kernels.hmm.cpu.rows import (
    frame_of,
    length_of,
    matrix_into,
    next_block,
    padded_states,
    scaled_frame,
)
from torchseq.kernels.hmm.cpu.scaled_forward import final_weights
from torchseq.kernels.native.functions import INF, are_scores, exp, fill, largest, uniform
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.lanes import (
    any_lane,
    every_lane,
    first_lane,
    lane_max,
    lane_sum,
    running_sum,
)
from torchseq.kernels.native.vector import (
    is_single,
    load,
    load_first,
    maximum,
    splat,
    store,
    store_first,
    width,
)


@outline
def _copy_column(task: Any, matrix: Any, state: int) -> Any:
    """Copy the scores of the transitions into ``state`` to that row of ``task.columns``."""
    column = task.columns + state * padded_states(task)
    fill(column, padded_states(task), -INF)
    for source in range(task.states):
        column[source] = matrix[source * task.states + state]
    return column


@inline
def _advance(task: Any, slot: int, frame: int) -> None:
    """Add a frame's scores to one row, less the last frame's peak, which keeps the sums near 0."""
    row, size = task.rows[slot], padded_states(task)
    scores, kept = prepared_frame(task, slot, frame), frame_of(task, task.deltas, row, frame)
    top, valid, last_peak = splat(scores, -INF), True, task.peaks[slot]
    for start in range(0, size, width(scores)):
        piece = load_first(scores + start, task.states - start, -INF) - last_peak
        valid &= every_lane(piece < INF)
        delta = load(task.y + (slot * size + start)) + piece
        store(task.x + (slot * size + start), delta)
        store_first(kept + start, task.states - start, delta)
        top = maximum(delta, top)
    task.peaks[slot] = lane_max(top)
    if not valid:
        task.in_log[row] = 1


@inline
def _best_state(task: Any, deltas: Any, onward: Any) -> int:
    """The first state at which ``deltas + onward`` is largest."""
    size = padded_states(task)
    top = splat(deltas, -INF)
    for start in range(0, size, width(deltas)):
        top = maximum(
            load_first(deltas + start, task.states - start, -INF) + load(onward + start), top
        )
    best = lane_max(top)
    for start in range(0, size, width(deltas)):
        found = load_first(deltas + start, task.states - start, -INF) + load(onward + start) == best
        if task.narrow or any_lane(found):
            return min(start + first_lane(found), task.states - 1)
    return 0


@inline
def _trace(task: Any, count: int) -> None:
    """Write the block's paths. The rows take turns, so that their searches overlap."""
    size, live = padded_states(task), 0
    for slot in range(count):
        row, end = task.rows[slot], task.ends[slot]
        path, final = task.path + row * task.frames, task.final + row * task.final_stride
        for frame in range(end, task.frames):
            path[frame] = -1
        for start in range(0, size, width(final)):
            store(task.y + start, load_first(final + start, task.states - start, -INF))
        if end:
            path[end - 1] = _best_state(task, frame_of(task, task.deltas, row, end - 1), task.y)
    if is_lone(task, count) and task.ends[0]:
        row = task.rows[0]
        path = task.path + row * task.frames
        state = path[task.ends[0] - 1]
        for frame in range(task.ends[0] - 2, -1, -1):
            path[frame] = state = best_source(task, frame_of(task, task.deltas, row, frame), state)
        return
    for frame in range(task.ends[0] - 2, -1, -1):
        while live < count and task.ends[live] > frame + 1:
            live += 1
        for slot in range(live):
            row = task.rows[slot]
            path, deltas = task.path + row * task.frames, frame_of(task, task.deltas, row, frame)
            path[frame] = _best_state(task, deltas, task.columns + path[frame + 1] * size)


@outline
def _rescore(task: Any, slot: int) -> None:
    """Sum one path's score afresh in float64, and flag the row if it cannot be trusted."""
    row, end, size = task.rows[slot], task.ends[slot], padded_states(task)
    if end == 0:
        task.score[row] = 0.0
        return
    path, final = task.path + row * task.frames, task.final + row * task.final_stride
    scores, deltas = frame_of(task, task.emission, row, 0), frame_of(task, task.deltas, row, 0)
    state = path[0]
    score = np.float64(task.initial[row * task.initial_stride + state]) + scores[state]
    lowest = deltas[state]
    for frame in range(1, end):
        source, state = state, path[frame]
        at = frame * task.states + state
        score += np.float64(task.columns[state * size + source]) + scores[at]
        lowest = deltas[at] if deltas[at] < lowest else lowest
    task.score[row] = score = score + final[state]
    # A path far below its rivals was compared in too few digits.
    precise = lowest > (-1024.0 if is_single(final) else -1e9)
    if not (precise and score > -INF and are_scores(final, task.states)):
        task.in_log[row] = 1


@inline
def viterbi(task: Any) -> None:
    """Fill ``path`` and ``score``, or flag the row in ``in_log``. No matrix varies by step."""
    size = padded_states(task)
    prepared, valid = False, True
    count, position = next_block(task, task.part)
    while count:
        if task.ends[0] > 1 and (task.row_stride or not prepared):
            matrix = matrix_into(task, task.rows[0], 1)
            prepared, valid = True, are_scores(matrix, task.states * task.states)
            pack(task, matrix, task.packed)
            for state in range(task.states):
                _copy_column(task, matrix, state)
        for slot in range(count):
            initial = task.initial + task.rows[slot] * task.initial_stride
            for start in range(0, size, width(initial)):
                scores = load_first(initial + start, task.states - start, -INF)
                store(task.y + (slot * size + start), scores)
            task.peaks[slot] = largest(initial, task.states)
            if not (valid and are_scores(initial, task.states)):
                task.in_log[task.rows[slot]] = 1
        live, frame = count, 0
        while frame < task.ends[0]:
            while task.ends[live - 1] <= frame:
                live -= 1
            stop = (frame | (task.chunk - 1)) + 1
            if frame == stop - task.chunk:
                for slot in range(live):
                    centre(task, slot, frame, min(stop, task.ends[slot]), True)
            if frame and is_lone(task, live):
                run_viterbi(task, frame, min(stop, task.ends[0]))
                frame = stop
                continue
            if frame:
                multiply(task, task.x, size, live, task.packed, task.y, True)
            for slot in range(live):
                _advance(task, slot, frame)
            frame += 1
        _trace(task, count)
        for slot in range(count):
            _rescore(task, slot)
        count, position = next_block(task, position)


@outline
def _weigh_column(task: Any, matrix: Any, state: int) -> None:
    column = _copy_column(task, matrix, state)
    top = largest(column, task.states)
    for start in range(0, padded_states(task), width(column)):
        store(column + start, exp(load(column + start) - top))


@inline
def _draw(task: Any, x: Any, onward: Any, fraction: float) -> int:
    """The state at which the running sum of ``x * onward`` passes a fraction of its total."""
    size = padded_states(task)
    mass = splat(x, -0.0)
    for start in range(0, size, width(x)):
        mass += load_first(x + start, task.states - start, 0.0) * load(onward + start)
    rest = splat(x, fraction) * lane_sum(mass)
    for start in range(0, size, width(x)):
        weights = load_first(x + start, task.states - start, 0.0) * load(onward + start)
        passed = (running_sum(weights) > rest) & (weights > 0.0)
        if any_lane(passed):
            return start + first_lane(passed)
        rest -= lane_sum(weights)
    # Rounding left the sum just short.
    state = task.states - 1
    while state and not x[state] * onward[state] > 0.0:
        state -= 1
    return state


@inline
def sample(task: Any) -> None:
    """Fill ``path`` for the rows that are not in log space."""
    size = padded_states(task)
    prepared = -1
    for item in range(task.part, task.batch * task.samples, task.parts):
        row = task.order[item // task.samples]
        if task.in_log[row]:
            continue
        which = (item % task.samples) * task.batch + row
        path, end = task.path + which * task.frames, length_of(task, row)
        for frame in range(end, task.frames):
            path[frame] = -1
        if end > 1 and not task.step_stride and prepared != row * task.row_stride:
            prepared = row * task.row_stride
            for state in range(task.states):
                _weigh_column(task, matrix_into(task, row, 1), state)
        onward = task.y
        if end:
            final_weights(task, row, scaled_frame(task, row, end - 1), onward)
        for frame in range(end - 1, -1, -1):
            fraction = uniform(task.seeds[which], frame)
            path[frame] = state = _draw(task, scaled_frame(task, row, frame), onward, fraction)
            if task.step_stride and frame:
                _weigh_column(task, matrix_into(task, row, frame), state)
            onward = task.columns + state * size
