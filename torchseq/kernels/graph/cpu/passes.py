"""The forward and backward passes. They follow ``hmm.cpu.log_passes``, on packed weights."""

import math
from typing import Any

import numpy as np

from torchseq.kernels.graph.cpu import packed
from torchseq.kernels.graph.cpu.rows import end_weights, is_sound, messages_at, read_scores
from torchseq.kernels.graph.cpu.slots import ONE, RUN, arrive, prepare, weigh
from torchseq.kernels.hmm.cpu.log_passes import add_seeds
from torchseq.kernels.hmm.cpu.rows import length_of
from torchseq.kernels.native.functions import INF, fill, magnitude, round_up
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.lanes import any_lane, every_lane, gather, lane_max, lane_sum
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
def _put(into: Any, count: int, values: Any) -> None:
    """``store_first``, whose masked store is slow on some hosts."""
    if count >= width(into):
        store(into, values)
    else:
        store_first(into, count, values)


@inline
def _step(task: Any, row: int, frame: int, used: int, total: float) -> float:
    """Advance ``task.current`` by one frame, and return the log of what was taken from it."""
    lanes, states, shared = width(task.messages), task.states, read_scores(task, row, frame, used)
    for start in range(0, used, lanes):
        store(task.emitted + start, packed.from_log(load(task.emitted + start) - shared))
    messages, following, kept = task.current + lanes, task.following, messages_at(task, row, frame)
    peak = splat(messages, -INF)
    for start in range(0, states, lanes):
        if frame == 0:
            initial = task.initial + row * task.initial_stride
            scores = load_first(initial + start, min(states - start, lanes), -INF)
            factor, power = packed.split(packed.from_log(scores))
        else:
            factor = power = arrive(task, messages, start // lanes)
            if any_lane(power > -INF):
                factor = weigh(task, start // lanes, power, task.best != 0)
        if task.whole:
            _put(kept + start, states - start, packed.to_log(packed.pack(factor, power)) + total)
        own_factor, own_power = packed.split(gather(task.emitted, task.reads + start))
        weights = packed.pack(factor * own_factor, power + own_power)
        store(following + start, weights)
        peak = maximum(weights, peak)
    top, beam, least = lane_max(peak), task.beam[row * task.beam_stride], -INF
    shift = np.floor(top) if top > -INF else 0.0
    if beam < INF:
        least = min(packed.one_from_log(packed.one_to_log(top - shift) - beam), top - shift)
    for start in range(0, states, lanes):
        weights = load(following + start) - shift
        weights = where(weights < least, -INF, weights)
        store(messages + start, weights)
        if task.whole == 0:
            _put(kept + start, states - start, weights)
    return shift * packed.LN2 + shared


@inline
def forward(task: Any) -> None:
    """Fill ``log_likelihood`` and ``messages``, or with ``whole`` the result of ``arrivals``."""
    lanes, used = width(task.messages), 0
    fill(task.current, round_up(task.states, lanes) + 2 * lanes, -INF)
    for position in range(task.part, task.batch, task.parts):
        row, total = task.order[position], 0.0
        end = length_of(task, row)
        if position == task.part or task.own_graphs or task.transition_stride:
            used = prepare(task, row, True)
        for frame in range(end):
            total += _step(task, row, frame, used, total)
        fill(messages_at(task, row, end), (task.frames - end) * task.states, -INF)
        if end:
            top, mass = end_weights(task, row, end, task.following)
            total += top + math.log(mass)
            total = total if is_sound(task, row, end) and total < INF else math.nan
        task.log_likelihood[row] = total


@inline
def _hand_back(task: Any, messages: Any, group: int, mass: Any, earlier: Any) -> None:
    """Share a group's mass among its predecessors."""
    lanes, terms = width(messages), task.terms
    total = weigh(task, group, arrive(task, messages, group), False)
    scale = where(total > 0.0, mass / total, 0.0)
    for slot in range(task.firsts[group], task.firsts[group + 1]):
        flow, base = load(terms) * scale, task.bases[slot]
        if task.counts_stride:
            store(task.flows + slot * lanes, load(task.flows + slot * lanes) + flow)
        if task.kinds[slot] == RUN:
            store(earlier + base, load(earlier + base) + flow)
        elif task.kinds[slot] == ONE:
            earlier[base] += lane_sum(flow)
        else:
            store(terms, flow)
            for lane in range(lanes):
                earlier[task.origins[slot * lanes + lane]] += terms[lane]
        terms += 2 * lanes


@outline
def _move_flows(task: Any, counts: Any, weight: float) -> None:
    """Add what has flowed along the slots to the counts of their arcs, and clear it."""
    lanes = width(task.flows)
    for place in range(task.firsts[round_up(task.states, lanes) // lanes] * lanes):
        if task.numbers[place] >= 0:
            counts[task.numbers[place]] += weight * task.flows[place]
        task.flows[place] = 0.0


@outline
def _copy(into: Any, values: Any, count: int, weight: float) -> None:
    for start in range(0, count, width(values)):
        _put(into + start, count - start, load(values + start) * weight)


@inline
def _back_through(task: Any, row: int, end: int, weight: float) -> None:
    lanes, states = width(task.messages), task.states
    messages, mass, earlier = task.current + lanes, task.following, task.earlier + lanes
    counts = task.counts + (row if task.counts_by_row else task.part) * task.counts_stride
    total = end_weights(task, row, end, mass)[1]
    # A frame's mass is 1 and none is ever gained, so this much changes no number that is returned.
    nothing = 0.0 if task.seeded else 1e-56 if is_single(task.occupancy) else 1e-300
    for start in range(0, states, lanes):
        store(earlier + start, splat(mass, 0.0) if task.seeded else load(mass + start) / total)
    _copy(task.last + row * states, earlier, states, weight)
    for frame in range(end - 1, -1, -1):
        if task.seeded:
            add_seeds(task, task.seeds + (row * task.frames + frame) * states, earlier)
        kept = messages_at(task, row, frame - 1)
        for start in range(0, states, lanes):
            store(mass + start, load(earlier + start))
            store(earlier + start, 0.0)
            count = min(states - start, lanes) if frame else 0
            store(messages + start, load_first(kept + start, count, -INF))
        for start in range(0, task.num_columns * task.by_column, lanes):
            store(task.sums + start, 0.0)
        for start in range(0, states, lanes):
            held = load(mass + start)
            if not every_lane((held == 0.0) | (magnitude(held) < nothing)):
                for state in range(start, start + lanes * task.by_column):
                    task.sums[task.used[task.reads[state]]] += mass[state]
                if frame:
                    _hand_back(task, messages, start // lanes, held, earlier)
        found = task.occupancy + (row * task.frames + frame) * task.breadth
        _copy(found, task.sums if task.by_column else mass, task.breadth, weight)
        if task.by_step and frame:
            _move_flows(task, counts + (frame - 1) * task.arcs, weight)
    _copy(task.first + row * states, mass, states, weight)
    if task.counts_stride and not task.by_step:
        _move_flows(task, counts, weight)


@inline
def backward(task: Any) -> None:
    """Fill ``occupancy``, by state or by column, ``first`` and ``last``, and add to ``counts``."""
    lanes = width(task.messages)
    fill(task.current, round_up(task.states, lanes) + 2 * lanes, -INF)
    fill(task.earlier, round_up(task.states, lanes) + 2 * lanes, 0.0)
    fill(task.flows, task.capacity * lanes, 0.0)
    for position in range(task.part, task.batch, task.parts):
        row = task.order[position]
        end = length_of(task, row) if task.log_likelihood[row] > -INF else 0
        if position == task.part or task.own_graphs or task.transition_stride:
            prepare(task, row, True)
        rest = task.occupancy + (row * task.frames + end) * task.breadth
        fill(rest, (task.frames - end) * task.breadth, 0.0)
        if end:
            _back_through(task, row, end, np.float64(task.weight[row]) if task.weighted else 1.0)
