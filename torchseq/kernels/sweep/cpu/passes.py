"""The sweep. Transitions go through the HMM's diagonals, so their cost follows the arcs."""

from typing import Any

from torchseq.kernels.hmm.cpu.diagonals import best_arrivals, prepare
from torchseq.kernels.hmm.cpu.log_passes import log_sum_arrivals
from torchseq.kernels.hmm.cpu.rows import frame_of, length_of, padded_states
from torchseq.kernels.native.functions import INF, exp, fill, largest, log
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.lanes import every_lane, lane_max, lane_numbers
from torchseq.kernels.native.vector import (
    fma,
    load,
    load_first,
    maximum,
    splat,
    store,
    store_first,
    where,
    width,
)

# Beside a sum of this size, whatever underflowed on the way to it is far below rounding.
_TRUSTED = 1e-200


@outline
def _exponentiate(task: Any) -> float:
    """Put the weights of the diagonals in ``flows``. Returns the score that was taken from them."""
    lanes = width(task.flows)
    count = task.firsts[padded_states(task) // lanes] * lanes
    top = largest(task.diagonals, count)
    for start in range(0, count, lanes):
        store(task.flows + start, exp(load(task.diagonals + start) - top))
    return top


@inline
def _enter(task: Any, messages: Any, top_arc: float, entered: Any) -> None:
    """Combine the last frame's ``messages`` over the transitions."""
    lanes, weights = width(messages), task.earlier + width(messages)
    top = -INF
    if task.rescale:
        top = largest(messages, task.states)
        for start in range(0, padded_states(task), lanes):
            store(weights + start, exp(load(messages + start) - top))
    for start in range(0, task.states, lanes):
        group, count, total = start // lanes, task.states - start, splat(messages, 0.0)
        for diagonal in range(task.firsts[group], task.firsts[group + 1] if top > -INF else 0):
            arc = load(task.flows + diagonal * lanes)
            total = fma(load(weights + task.sources[diagonal]), arc, total)
        if every_lane(where(lane_numbers(total) < float(count), total, 1.0) > _TRUSTED):
            arrived = log(total) + (top + top_arc)
        else:
            arrived = best_arrivals(task, messages, group)
            if not task.best:
                arrived = log_sum_arrivals(task, messages, group, arrived)
        store_first(entered + start, count, arrived)


@inline
def _leave(task: Any, row: int, frame: int, step: int, messages: Any) -> float:
    """Combine the stays that the sweep finishes at ``frame``. Returns the best open weight."""
    lanes, peak = width(messages), splat(messages, -INF)
    ages, last_frame = min(task.longest, step + 1), task.lengths[row] - 1
    for start in range(0, task.states, lanes):
        count, emitted, top = task.states - start, splat(messages, 0.0), splat(messages, -INF)
        for age in range(ages):
            other = frame + age if task.backward else frame - age
            shift = task.shifts[row * task.frames + other]
            scores = frame_of(task, task.emission, row, other) + start
            emitted += load_first(scores, count, -INF) - shift
            entered = frame_of(task, task.entered, row, other) + start
            term = load_first(entered, count, -INF) + emitted
            peak = maximum(term, peak)
            if task.timed:
                table = task.closing if max(frame, other) == last_frame else task.duration
                place = row * task.table_row_stride + min(frame, other) * task.table_step_stride
                term += load_first(table + (place + age * task.states + start), count, -INF)
            store(task.terms + age * lanes, term)
            top = maximum(term, top)
        if ages > 1 and not task.best:
            base, total = where(top > -INF, top, 0.0), splat(messages, 0.0)
            for age in range(ages):
                total += exp(load(task.terms + age * lanes) - base)
            top = base + log(total)
        store(messages + start, top)
        store_first(frame_of(task, task.left, row, frame) + start, count, top)
    highest = lane_max(peak)
    return highest if highest > -INF else 0.0


@inline
def sweep(task: Any) -> None:
    """Fill ``left``, and what is not known of ``entered`` and ``shifts``."""
    lanes, states = width(task.current), task.states
    messages, prepared, top_arc = task.current + lanes, -1, 0.0
    fill(task.current, padded_states(task) + 2 * lanes, -INF)
    fill(task.earlier, padded_states(task) + 2 * lanes, 0.0)
    for position in range(task.part, task.batch, task.parts):
        row = task.order[position]
        end, known, peak = length_of(task, row), task.count[row], 0.0
        for values in (task.entered, task.left):
            fill(frame_of(task, values, row, end), (task.frames - end) * states, -INF)
        fill(task.shifts + (row * task.frames + end), task.frames - end, 0.0)
        for step in range(end):
            frame = end - 1 - step if task.backward else step
            if step < known - 1:
                fill(frame_of(task, task.left, row, frame), states, -INF)
                continue
            entered = frame_of(task, task.entered, row, frame)
            if step >= known and step > 0:
                before = prepared
                prepared = prepare(task, row, frame + task.backward, prepared)[0]
                if task.rescale and prepared != before:
                    top_arc = _exponentiate(task)
                _enter(task, messages, top_arc, entered)
            elif step >= known:
                for state in range(states):
                    entered[state] = task.initial[row * task.initial_stride + state]
            if step >= known and not task.backward:
                top = largest(frame_of(task, task.emission, row, frame), states)
                task.shifts[row * task.frames + frame] = (top if top > -INF else 0.0) + peak
            peak = _leave(task, row, frame, step, messages)
