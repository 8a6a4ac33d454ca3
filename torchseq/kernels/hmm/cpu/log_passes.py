"""Forward and backward passes in float64 log space, for the rows flagged in ``in_log``.

They are exact for any scores, and their cost follows the allowed transitions. The messages are
log alpha less its maximum. The backward pass hands each state's occupancy to its predecessors in
proportion to their share of its arrivals, and so needs no emissions.
"""

import math
from typing import Any

import numpy as np

from torchseq.kernels.hmm.cpu.diagonals import arrivals, best_arrivals, prepare
from torchseq.kernels.hmm.cpu.rows import frame_of, length_of, padded_states
from torchseq.kernels.native.functions import INF, are_scores, exp, fill, largest, log
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.lanes import any_lane, every_lane, lane_max, lane_sum
from torchseq.kernels.native.vector import (
    load,
    load_first,
    maximum,
    splat,
    store,
    store_first,
    where,
    width,
)

_NEGLIGIBLE = -50.0  # A term this far below the largest changes no float64 sum.
_UNDERFLOW = -708.0


@inline
def log_sum_arrivals(task: Any, messages: Any, group: int, top: Any) -> Any:
    """The summed arrivals in a group, whose best are ``top``."""
    shift = where(top > -INF, top, 0.0)
    total = splat(messages, 0.0)
    for diagonal in range(task.firsts[group], task.firsts[group + 1]):
        terms = arrivals(task, messages, diagonal) - shift
        if any_lane(terms > _NEGLIGIBLE):
            total += exp(terms)
    return shift + log(total)


@outline
def end_weights(task: Any, row: int, end: int, weights: Any) -> tuple[float, float]:
    """Write the last frame's unnormalised posterior. Returns the score subtracted and the sum."""
    last, final = frame_of(task, task.messages, row, end - 1), task.final + row * task.final_stride
    for start in range(0, padded_states(task), width(weights)):
        count = task.states - start
        scores = splat(weights, load_first(final + start, count, -INF))
        store(weights + start, load_first(last + start, count, -INF) + scores)
    top = largest(weights, task.states)
    mass = splat(weights, 0.0)
    for start in range(0, padded_states(task), width(weights)):
        piece = exp(load(weights + start) - (top if top > -INF else 0.0))
        store(weights + start, piece)
        mass += piece
    return top, lane_sum(mass)


@inline
def recurse(task: Any, row: int, end: int, prepared: int, max_plus: bool) -> tuple[float, int]:
    """Write one row's messages. Returns the sum of what was subtracted, and ``prepared``.

    The sum is NaN if any live score is NaN or +inf.
    """
    size, lanes = padded_states(task), width(task.messages)
    messages, following = task.current + lanes, task.following
    fill(task.current, size + 2 * lanes, -INF)
    initial = task.initial + row * task.initial_stride
    valid = are_scores(initial, task.states)
    valid &= are_scores(task.final + row * task.final_stride, task.states)
    total = 0.0
    for frame in range(end):
        if frame:
            prepared, sound = prepare(task, row, frame, prepared)
            valid &= sound
        scores = frame_of(task, task.emission, row, frame)
        peak = splat(messages, -INF)
        for start in range(0, size, lanes):
            count = task.states - start
            emitted = splat(messages, load_first(scores + start, count, -INF))
            valid &= every_lane(emitted < INF)
            if frame == 0:
                arrived = splat(messages, load_first(initial + start, count, -INF))
            else:
                arrived = best_arrivals(task, messages, start // lanes)
                if not max_plus and any_lane(arrived + emitted > -INF):
                    arrived = log_sum_arrivals(task, messages, start // lanes, arrived)
            store(following + start, arrived + emitted)
            peak = maximum(arrived + emitted, peak)
        top = lane_max(peak)
        total += top
        kept = frame_of(task, task.messages, row, frame)
        for start in range(0, size, lanes):
            piece = load(following + start) - (top if top > -INF else 0.0)
            store(messages + start, piece)
            store_first(kept + start, task.states - start, piece)
    return (total if valid else math.nan), prepared


@inline
def forward(task: Any) -> None:
    """Fill ``log_likelihood`` and ``messages``."""
    prepared = -1
    for position in range(task.part, task.batch, task.parts):
        row = task.order[position]
        end, total = length_of(task, row), 0.0
        if end:
            total, prepared = recurse(task, row, end, prepared, False)
            top, mass = end_weights(task, row, end, task.following)
            total += top + math.log(mass)
        task.log_likelihood[row] = total


@outline
def _move_flows(task: Any, counts: Any, weight: float) -> None:
    """Add the counts gathered along the diagonals to a K x K matrix, and clear them."""
    states, lanes = task.states, width(task.flows)
    for first in range(0, states, lanes):
        for diagonal in range(task.firsts[first // lanes], task.firsts[first // lanes + 1]):
            source, flows = task.sources[diagonal], task.flows + diagonal * lanes
            for lane in range(lanes):
                if flows[lane] != 0.0 and task.diagonals[diagonal * lanes + lane] > -INF:
                    counts[(source + lane) * states + first + lane] += weight * flows[lane]
            store(flows, 0.0)


@inline
def _hand_back(task: Any, messages: Any, group: int, occupancy: Any, earlier: Any) -> None:
    """Share a group's occupancy among its predecessors."""
    lanes, first, stop = width(messages), task.firsts[group], task.firsts[group + 1]
    top = best_arrivals(task, messages, group)
    shift = where(top > -INF, top, 0.0)
    total = splat(messages, 0.0)
    for diagonal in range(first, stop):
        terms = arrivals(task, messages, diagonal) - shift
        shares = exp(terms) if any_lane(terms > _UNDERFLOW) else splat(messages, 0.0)
        store(task.shares + (diagonal - first) * lanes, shares)
        total += shares
    scale = where(total > 0.0, occupancy / total, 0.0)
    for diagonal in range(first, stop):
        flow = load(task.shares + (diagonal - first) * lanes) * scale
        target, flows = earlier + task.sources[diagonal], task.flows + diagonal * lanes
        store(target, load(target) + flow)
        store(flows, load(flows) + flow)


@outline
def add_seeds(task: Any, seeds: Any, mass: Any) -> None:
    """Add a frame's seeds, and cancel what rounding left of a total that should be 0."""
    excess = size = 0.0
    for state in range(task.states):
        mass[state] += seeds[state]
        excess, size = excess + mass[state], size + abs(mass[state])
    for state in range(task.states if size > 0.0 else 0):
        mass[state] -= abs(mass[state]) * (excess / size)


@inline
def backward(task: Any) -> None:
    """Fill ``occupancy``, and add to ``totals`` or ``steps``."""
    size, lanes, states = padded_states(task), width(task.messages), task.states
    messages, gamma, earlier = task.current + lanes, task.following, task.earlier + lanes
    fill(task.current, size + 2 * lanes, -INF)
    fill(task.earlier, size + 2 * lanes, 0.0)
    fill(task.flows, task.capacity * lanes, 0.0)
    prepared = -1
    for position in range(task.part, task.batch, task.parts):
        row = task.order[position]
        end = length_of(task, row) if task.log_likelihood[row] > -INF else 0
        fill(frame_of(task, task.occupancy, row, end), (task.frames - end) * states, 0.0)
        if end == 0:
            continue
        weight = np.float64(task.weight[row]) if task.weighted else 1.0
        owner = row if task.counts_by_row else task.part
        mass = end_weights(task, row, end, gamma)[1]
        for start in range(0, size, lanes):
            store(earlier + start, splat(gamma, 0.0) if task.seeded else load(gamma + start) / mass)
        for frame in range(end - 1, -1, -1):
            occupancy = frame_of(task, task.occupancy, row, frame)
            if task.seeded:
                add_seeds(task, frame_of(task, task.seeds, row, frame), earlier)
            kept = frame_of(task, task.messages, row, frame - 1)
            for start in range(0, size, lanes):
                count = states - start
                piece = load(earlier + start)
                store(gamma + start, piece)
                store(earlier + start, 0.0)
                store_first(occupancy + start, count, piece * weight)
                store(messages + start, load_first(kept + start, count if frame else 0, -INF))
            if frame == 0:
                break
            prepared = prepare(task, row, frame, prepared)[0]
            for start in range(0, size, lanes):
                piece = load(gamma + start)
                if not every_lane(piece == 0.0):
                    _hand_back(task, messages, start // lanes, piece, earlier)
            if task.want_steps:
                step = owner * (task.frames - 1) + frame - 1
                _move_flows(task, task.steps + step * states * states, weight)
        if task.want_totals and end > 1:
            _move_flows(task, task.totals + owner * states * states, weight)
