"""The backward pass for the rows that ``scaled_forward`` kept, in its notation::

    gamma[t] = x[t] u[t]        r[t] = u[t] p[t] / c[t-1]        u[t-1] = A r[t]

The expected count of i -> j into frame t is ``x[t-1, i] A[i, j] r[t, j]``. Since r is gamma / y,
the floor under y keeps it from overflowing. The frames' x and r are stashed, and their outer
products are summed a stash at a time as one matrix product.
"""

from typing import Any

from torchseq.kernels.hmm.cpu.emissions import prepared_frame, weigh
from torchseq.kernels.hmm.cpu.lone_row import is_lone, run_backward
from torchseq.kernels.hmm.cpu.products import (
    exponentiate,
    four_rows,
    multiply,
    pack,
    pack_transposed,
    panel_depth,
)
from torchseq.kernels.hmm.cpu.rows import (
    BLOCK,
    frame_of,
    inverses_of,
    matrix_into,
    next_block,
    padded_states,
    scaled_frame,
)
from torchseq.kernels.hmm.cpu.scaled_forward import final_weights
from torchseq.kernels.native.functions import fill, magnitude
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.lanes import lane_sum
from torchseq.kernels.native.vector import (
    fma,
    load,
    load_first,
    reciprocal,
    splat,
    store,
    store_first,
    where,
    width,
)

STASH = 128
"""How many frames are summed in the scores' precision before the sum moves to float64."""
STASH_GAP = 16
"""Elements between stashed rows, or a K that is a power of two would crowd a few cache sets."""


@inline
def _pitch(task: Any) -> int:
    return padded_states(task) + (0 if task.narrow else STASH_GAP)


@outline
def _prepare(task: Any, matrix: Any) -> None:
    pack_transposed(task, matrix, task.transposed)
    exponentiate(task, task.transposed)
    if task.want_totals or task.want_steps:
        pack(task, matrix, task.packed)
        exponentiate(task, task.packed)


@outline
def _add_stash(task: Any, count: int, unit: float, totals: Any) -> None:
    """Add the counts of the stashed frames to a float64 matrix."""
    states, pitch, depth, lanes = task.states, _pitch(task), panel_depth(task), width(totals)
    for column in range(0, padded_states(task), lanes):
        for first in range(0, states, 4):
            sums = four_rows(task.x + first, 1, pitch, task.r + column, pitch, count, False)
            for offset in range(min(4, states - first)):
                weights = load(task.packed + (column * depth + (first + offset) * lanes))
                target = totals + ((first + offset) * states + column)
                old = load_first(target, states - column, 0.0)
                new = fma(splat(totals, sums[offset] * weights), unit, old)
                store_first(target, states - column, new)


@outline
def _add_step(task: Any, x: Any, r: Any, unit: float, counts: Any) -> None:
    """Add the counts of one frame to a matrix of their own."""
    states, depth, lanes = task.states, panel_depth(task), width(x)
    for column in range(0, padded_states(task), lanes):
        for source in range(states):
            weights = load(task.packed + (column * depth + source * lanes))
            target = counts + (source * states + column)
            old = load_first(target, states - column, 0.0)
            store_first(
                target, states - column, fma(weights * load(r + column) * x[source], unit, old)
            )


@outline
def _start(task: Any, slot: int) -> None:
    row, u = task.rows[slot], task.u + slot * padded_states(task)
    mass = final_weights(task, row, scaled_frame(task, row, task.ends[slot] - 1), u)[1]
    for start in range(0, padded_states(task), width(u)):
        store(u + start, load(u + start) * (0.0 if task.seeded else 1.0 / mass))


@outline
def _add_seeds(task: Any, slot: int, frame: int) -> None:
    """Add a frame's seeds, and cancel what rounding left of a total that should be 0."""
    row, u = task.rows[slot], task.u + slot * padded_states(task)
    excess = size = splat(u, 0.0)
    for start in range(0, padded_states(task), width(u)):
        x = load_first(scaled_frame(task, row, frame) + start, task.states - start, 0.0)
        seeds = load_first(frame_of(task, task.seeds, row, frame) + start, task.states - start, 0.0)
        message = load(u + start) + where(x > 0.0, seeds / x, 0.0)
        store(u + start, message)
        excess, size = fma(x, message, excess), fma(x, magnitude(message), size)
    share = lane_sum(excess) / lane_sum(size) if lane_sum(size) > 0.0 else 0.0
    for start in range(0, padded_states(task), width(u)):
        store(u + start, load(u + start) - magnitude(load(u + start)) * share)


@inline
def _step(task: Any, slot: int, frame: int, stash_at: int) -> None:
    """Write one row's occupancy, and stash its r and the x before it."""
    row, size = task.rows[slot], padded_states(task)
    u, kept = task.u + slot * size, scaled_frame(task, row, frame)
    prepared, inverse = prepared_frame(task, slot, frame), inverses_of(task, row)[frame]
    mass = splat(u, -0.0)
    for start in range(0, size, width(u)):
        count = task.states - start
        x, message = load_first(kept + start, count, 0.0), load(u + start)
        weights = where(x > 0.0, load_first(prepared + start, count, 0.0) * inverse, 0.0)
        store(task.r + (stash_at + start), message * weights)
        mass += x * message
    # The sum is 1 but for rounding, which would otherwise build up along the sequence.
    correction = task.shares[slot] if task.seeded else reciprocal(lane_sum(mass))
    weight, share = task.weights[slot], task.shares[slot] * correction
    occupancy = frame_of(task, task.occupancy, row, frame)
    for start in range(0, size, width(u)):
        count = task.states - start
        gamma = load_first(kept + start, count, 0.0) * load(u + start) * correction
        store_first(occupancy + start, count, gamma * weight)
        before = load_first(kept + (start - task.states), count if frame else 0, 0.0)
        store(task.x + (stash_at + start), before * share)


@outline
def _open_block(task: Any, count: int) -> float:
    """Zero the padding, and split the rows' weights into a common unit and shares of it.

    Counts take the unit only at the end, so a huge or tiny weight cannot push x r out of range.
    """
    unit = 1e-300
    for slot in range(count):
        row, end = task.rows[slot], task.ends[slot]
        fill(frame_of(task, task.occupancy, row, end), (task.frames - end) * task.states, 0.0)
        task.weights[slot] = task.weight[row] if task.weighted else 1.0
        if end:
            unit = max(unit, abs(task.weights[slot]))
    for slot in range(count):
        task.shares[slot] = task.weights[slot] / unit
    return unit


@inline
def backward(task: Any) -> None:
    """Fill ``occupancy``, and add to ``totals`` or ``steps``."""
    pitch, area = _pitch(task), task.states * task.states
    prepared = False
    count, position = next_block(task, task.part)
    while count:
        unit = _open_block(task, count)
        # Rows that share a block share their totals too: the driver sees to that.
        totals = task.totals + (task.rows[0] if task.counts_by_row else task.part) * area
        live = stashed = 0
        frame = task.ends[0] - 1
        while frame >= 0:
            first = frame & -task.chunk
            if frame == task.ends[0] - 1 or frame == first + task.chunk - 1:
                for slot in range(count):
                    weigh(task, slot, first, max(first, min(frame + 1, task.ends[slot])), False)
            while live < count and task.ends[live] > frame:
                _start(task, live)
                live += 1
            if frame and (
                not prepared or task.step_stride or (task.row_stride and frame == task.ends[0] - 1)
            ):
                _prepare(task, matrix_into(task, task.rows[0], frame))
                prepared = True
            if frame and is_lone(task, live) and not (task.seeded or task.want_steps):
                joins = task.ends[1] if count > 1 else 0
                stop = max(0, first - 1, joins - 1, frame - (STASH - stashed))
                run_backward(task, frame, stop, stashed * pitch)
                stashed, frame = stashed + frame - stop, stop
            else:
                for slot in range(live):
                    if task.seeded:
                        _add_seeds(task, slot, frame)
                    _step(task, slot, frame, (stashed + slot) * pitch)
                if frame == 0:
                    break
                multiply(
                    task, task.r + stashed * pitch, pitch, live, task.transposed, task.u, False
                )
                for slot in range(live if task.want_steps else 0):
                    owner = task.rows[slot] if task.counts_by_row else task.part
                    counts = task.steps + (owner * (task.frames - 1) + frame - 1) * area
                    _add_step(task, task.x + slot * pitch, task.r + slot * pitch, unit, counts)
                stashed, frame = stashed + live, frame - 1
            if not task.want_totals:
                stashed = 0
            elif stashed > STASH - BLOCK or frame == 0:
                _add_stash(task, stashed, unit, totals)
                stashed = 0
        count, position = next_block(task, position)
