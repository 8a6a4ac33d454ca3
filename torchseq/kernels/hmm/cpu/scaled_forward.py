"""The forward pass on rescaled probabilities, which gives up a row rather than lose a state.

With A the transition weights (the largest is 1) and p the emission weights (likewise)::

    y[t] = x[t-1] A        x[t] = y[t] p[t] / c[t-1]

where c[t] is the power of two just under the largest entry of x[t]. Dividing by it is exact, and
finding it overlaps the next product.

Underflow takes less than 2K² times the least normal number from an entry of y. If every entry
exceeds its floor, which is 2**46 such numbers or more, then what was lost is below rounding.
An entry may also be a zero that the model's structure explains. Any other row is flagged in
``in_log`` for the log-space kernel, and that includes impossible rows and rows with NaN.
"""

import math
from typing import Any

import numpy as np

from torchseq.kernels.hmm.cpu.emissions import maxima_of, prepared_frame, weigh
from torchseq.kernels.hmm.cpu.lone_row import is_lone, run_forward
from torchseq.kernels.hmm.cpu.products import exponentiate, multiply, pack, panel_depth
from torchseq.kernels.hmm.cpu.rows import (
    BLOCK,
    frame_of,
    inverses_of,
    matrix_into,
    next_block,
    padded_states,
    scaled_frame,
)
from torchseq.kernels.native.functions import INF, exp, largest
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.lanes import (
    any_lane,
    every_lane,
    exponent_field,
    inverse_power,
    lane,
    lane_max,
    lane_sum,
)
from torchseq.kernels.native.vector import (
    is_single,
    load,
    load_first,
    maximum,
    splat,
    store,
    store_first,
    where,
    width,
)


@inline
def _floor(task: Any) -> float:
    return 2.0**-80 if is_single(task.emission) else 2.0**-700


@outline
def _prepare(task: Any, matrix: Any) -> tuple[Any, Any]:
    """Pack the weights, and set each state's floor: none if no transition leads to it."""
    pack(task, matrix, task.packed)
    depth, lanes = panel_depth(task), width(matrix)
    for column in range(0, padded_states(task), lanes):
        top = splat(matrix, -INF)
        for row in range(depth):
            top = maximum(load(task.packed + (column * depth + row * lanes)), top)
        store(task.floors + column, where(top > -INF, splat(matrix, _floor(task)), -1.0))
    return exponentiate(task, task.packed)


@outline
def _zeros_are_structural(
    task: Any, row: int, frame: int, y: Any, last_y: Any, least_weight: Any
) -> bool:
    """Whether each entry of y below its floor is a zero that no underflow produced."""
    last_x, last_scores = (
        scaled_frame(task, row, frame - 1),
        frame_of(task, task.emission, row, frame - 1),
    )
    for start in range(0, padded_states(task), width(y)):
        count = task.states - start
        predicted = load(y + start)
        if not every_lane((predicted > load(task.floors + start)) | (predicted == 0.0)):
            return False
        possible = (load(last_y + start) > 0.0) & (
            load_first(last_scores + start, count, -INF) > -INF
        )
        if any_lane(possible & (load_first(last_x + start, count, 0.0) * least_weight == 0.0)):
            return False
    return True


@outline
def _start(task: Any, slot: int, y: Any) -> None:
    initial = task.initial + task.rows[slot] * task.initial_stride
    top = largest(initial, task.states)
    least_normal = 2.0**-126 if is_single(y) else 2.0**-1022
    for start in range(0, padded_states(task), width(y)):
        scores = load_first(initial + start, task.states - start, -INF)
        weights = exp(scores - top)
        # An allowed state stays above 0, so that its loss is not taken for structure.
        store(y + start, where(scores > -INF, maximum(least_normal, weights), weights))
    store(task.inverses + slot * width(y), 1.0)
    task.totals[slot] = top


@outline
def final_weights(task: Any, row: int, x: Any, weights: Any) -> tuple[Any, Any]:
    """Write the final weights. Returns the score subtracted, and their product with ``x``."""
    final = task.final + row * task.final_stride
    top = largest(final, task.states)
    mass = splat(x, 0.0)
    for start in range(0, padded_states(task), width(x)):
        count = task.states - start
        piece = exp(load_first(final + start, count, -INF) - top)
        store(weights + start, piece)
        mass += piece * load_first(x + start, count, 0.0)
    return top, lane_sum(mass)


@outline
def _finish(task: Any, slot: int) -> None:
    row, end = task.rows[slot], task.ends[slot]
    if end == 0:
        task.log_likelihood[row] = 0.0
        return
    spare = task.x + slot * padded_states(task)
    top, mass = final_weights(task, row, scaled_frame(task, row, end - 1), spare)
    if not mass > _floor(task):
        task.in_log[row] = 1
    # Sum what was taken out of each frame. Lanes past the end hold what adds nothing.
    bias = 127.0 if is_single(spare) else 1023.0
    scores = powers = splat(task.totals, 0.0)
    for start in range(0, end, width(spare)):
        count = min(end - start, width(spare))
        scores += splat(scores, load_first(maxima_of(task, row) + start, count, 0.0))
        inverses = load_first(inverses_of(task, row) + start, count, 1.0)
        powers += splat(powers, bias - exponent_field(inverses))
    taken = task.totals[slot] + lane_sum(scores) + lane_sum(powers) * math.log(2.0)
    task.log_likelihood[row] = taken + top + math.log(np.float64(mass))


@inline
def _observe(task: Any, slot: int, frame: int, y: Any) -> bool:
    """Turn y into x for one row. Returns whether y was above its floors."""
    row, size = task.rows[slot], padded_states(task)
    weights, kept = prepared_frame(task, slot, frame), scaled_frame(task, row, frame)
    inverse = load(task.inverses + slot * width(y))
    inverses_of(task, row)[frame] = lane(inverse, 0)
    top, safe = splat(y, 0.0), True
    for start in range(0, size, width(y)):
        count = task.states - start
        predicted = load(y + start)
        safe &= every_lane(predicted > load(task.floors + start))
        x = predicted * (load_first(weights + start, count, 0.0) * inverse)
        store(task.x + (slot * size + start), x)
        store_first(kept + start, count, x)
        top = maximum(x, top)
    store(task.inverses + slot * width(y), inverse_power(splat(y, lane_max(top))))
    return safe


@inline
def forward(task: Any) -> None:
    """Fill ``log_likelihood``, ``scaled`` and ``scales``, or flag the row in ``in_log``."""
    size = padded_states(task)
    offset, least_weight, prepared = 0.0, task.floors[0], False
    live, position = next_block(task, task.part)
    while live:
        y, last_y = task.y, task.y + BLOCK * size
        for slot in range(live):
            _start(task, slot, y + slot * size)
        frame, sound = 0, live
        while True:
            while live and task.ends[live - 1] == frame:
                live -= 1
                if frame > 1 and not task.step_stride:
                    task.totals[live] += (frame - 1) * offset
                _finish(task, live)
            if not live or not sound:
                break
            stop = (frame | (task.chunk - 1)) + 1
            if frame == stop - task.chunk:
                for slot in range(live):
                    weigh(task, slot, frame, min(stop, task.ends[slot]), True)
            if frame:
                if not prepared or task.step_stride or (task.row_stride and frame == 1):
                    top, least_weight = _prepare(task, matrix_into(task, task.rows[0], frame))
                    offset, prepared = np.float64(top), True
                    for slot in range(live if task.step_stride else 0):
                        task.totals[slot] += offset
                if is_lone(task, live):
                    stop = min(stop, task.ends[0])
                    frame = run_forward(task, frame, stop, y)
                    store(task.inverses, inverse_power(splat(y, lane_max(load(task.x)))))
                    if frame == stop:
                        continue
                y, last_y = last_y, y
                multiply(task, task.x, size, live, task.packed, y, False)
            for slot in range(live):
                at = slot * size
                if not _observe(task, slot, frame, y + at) and frame:
                    row = task.rows[slot]
                    if not task.in_log[row] and not _zeros_are_structural(
                        task, row, frame, y + at, last_y + at, least_weight
                    ):
                        task.in_log[row] = 1
                        sound -= 1
            frame += 1
        live, position = next_block(task, position)
