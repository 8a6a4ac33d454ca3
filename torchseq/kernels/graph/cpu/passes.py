"""The forward and backward passes. They follow ``hmm.cpu.log_passes``, with slots for diagonals."""

import math
from typing import Any

import numpy as np

from torchseq.kernels.graph.cpu.rows import is_sound, messages_at, scores_at
from torchseq.kernels.graph.cpu.slots import SCATTERED, arrive, prepare
from torchseq.kernels.hmm.cpu.log_passes import add_seeds, end_weights
from torchseq.kernels.hmm.cpu.rows import length_of
from torchseq.kernels.native.functions import INF, exp, fill, log, round_up
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.lanes import any_lane, every_lane, gather, lane_max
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


@inline
def _weigh(task: Any, group: int, shift: Any) -> Any:
    """Turn ``task.terms`` into weights beside ``shift``, and return their sums."""
    total, lanes = splat(shift, 0.0), width(shift)
    for start in range(0, (task.firsts[group + 1] - task.firsts[group]) * lanes, lanes):
        weights = exp(load(task.terms + start) - shift)
        store(task.terms + start, weights)
        total += weights
    return total


@inline
def _step(task: Any, row: int, frame: int, total: float) -> float:
    """Advance ``task.current`` by one frame, and return what was taken from it."""
    lanes, states = width(task.messages), task.states
    messages, following, kept = task.current + lanes, task.following, messages_at(task, row, frame)
    peak = splat(messages, -INF)
    for start in range(0, states, lanes):
        emitted = splat(messages, gather(scores_at(task, row, frame), task.reads + start))
        store(following + start, emitted)
        peak = maximum(emitted, peak)
    shared = lane_max(peak)
    shared, peak = shared if shared > -INF else 0.0, splat(messages, -INF)
    for start in range(0, states, lanes):
        if frame == 0:
            initial = task.initial + row * task.initial_stride
            arrived = load_first(initial + start, min(states - start, lanes), -INF)
        else:
            arrived = arrive(task, messages, start // lanes)
            if task.best == 0 and any_lane(arrived > -INF):
                shift = where(arrived > -INF, arrived, 0.0)
                arrived = shift + log(_weigh(task, start // lanes, shift))
        if task.whole:
            store_first(kept + start, min(states - start, lanes), arrived + total)
        scores = arrived + (load(following + start) - shared)
        store(following + start, scores)
        peak = maximum(scores, peak)
    top = lane_max(peak)
    top, beam = top if top > -INF else 0.0, task.beam[row * task.beam_stride]
    for start in range(0, states, lanes):
        scores = load(following + start)
        scores = where(scores < top - beam, -INF, scores - top)
        store(messages + start, scores)
        if task.whole == 0:
            store_first(kept + start, min(states - start, lanes), scores)
    return top + shared


@inline
def forward(task: Any) -> None:
    """Fill ``log_likelihood`` and ``messages``: with ``whole``, what ``arrivals`` returns."""
    lanes = width(task.messages)
    fill(task.current, round_up(task.states, lanes) + 2 * lanes, -INF)
    for position in range(task.part, task.batch, task.parts):
        row, total = task.order[position], 0.0
        end = length_of(task, row)
        if position == task.part or task.own_graphs or task.transition_stride:
            prepare(task, row)
        for frame in range(end):
            total += _step(task, row, frame, total)
        fill(messages_at(task, row, end), (task.frames - end) * task.states, -INF)
        if end:
            top, mass = end_weights(task, row, end, task.following)
            total += top + math.log(mass)
            total = total if is_sound(task, row, end) and total < INF else math.nan
        task.log_likelihood[row] = total


@inline
def _hand_back(task: Any, messages: Any, group: int, mass: Any, earlier: Any) -> None:
    """Share a group's mass among its predecessors."""
    lanes, first, top = width(messages), task.firsts[group], arrive(task, messages, group)
    total = _weigh(task, group, where(top > -INF, top, 0.0))
    scale = where(total > 0.0, mass / total, 0.0)
    for slot in range(first, task.firsts[group + 1]):
        terms, flows, base = (
            task.terms + (slot - first) * lanes,
            task.flows + slot * lanes,
            task.bases[slot],
        )
        flow = load(terms) * scale
        store(flows, load(flows) + flow)
        if base == SCATTERED:
            store(terms, flow)
            for lane in range(lanes):
                earlier[task.origins[slot * lanes + lane]] += terms[lane]
        else:
            store(earlier + base, load(earlier + base) + flow)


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
        some = min(count - start, width(values))
        store_first(into + start, some, load_first(values + start, some, 0.0) * weight)


@inline
def _back_through(task: Any, row: int, end: int, weight: float) -> None:
    lanes, states = width(task.messages), task.states
    messages, mass, earlier = task.current + lanes, task.following, task.earlier + lanes
    counts = task.counts + (row if task.counts_by_row else task.part) * task.counts_stride
    total = end_weights(task, row, end, mass)[1]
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
        fill(task.sums, task.num_columns * task.by_column, 0.0)
        for start in range(0, states, lanes):
            if not every_lane(load(mass + start) == 0.0):
                for state in range(start, start + lanes * task.by_column):
                    task.sums[task.reads[state]] += mass[state]
                if frame:
                    _hand_back(task, messages, start // lanes, load(mass + start), earlier)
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
            prepare(task, row)
        rest = task.occupancy + (row * task.frames + end) * task.breadth
        fill(rest, (task.frames - end) * task.breadth, 0.0)
        if end:
            _back_through(task, row, end, np.float64(task.weight[row]) if task.weighted else 1.0)
