"""The square-root filter.

With ``task.records`` it keeps what a backward pass needs. Each distinct update of the covariance
has a *record*, and ``task.slots`` says which one a frame used. Each row has a *trail*: at every
frame its filtered mean, and then its readings' pulls or, if ``task.lagged``, the last z's shift.
"""

import math
from typing import Any

from torchseq.kernels.kalman.cpu.algebra import (
    add,
    clear,
    combine,
    dot,
    has_settled,
    mix,
    multiply,
    multiply_transposed,
    pack,
    scale,
    shape_of,
    triangulate,
    unpack,
)
from torchseq.kernels.kalman.cpu.parameters import (
    DIAGONAL,
    EVIDENCE,
    gaps_differ,
    length_of,
    load_root,
    load_sensors,
    load_values,
    transition_of,
)
from torchseq.kernels.kalman.factors import NEGLIGIBLE
from torchseq.kernels.kalman.model import COV, MEAN
from torchseq.kernels.native.functions import fill, magnitude
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.vector import fma, load, load_first, splat, store, where, width

_LOG_TWO_PI = math.log(2 * math.pi)


@inline
def record_of(task: Any, frame: int) -> Any:
    """The filtered root; then the gains and weights or, if lagged, the link and the rest."""
    return task.tape + (task.part * task.frames + task.slots[frame]) * task.record_size


@inline
def trail_of(task: Any, frame: int, member: int) -> Any:
    """What is kept of one frame of a chunk's row."""
    place = (task.part * task.frames + frame) * task.most_rows + member
    return task.trails + place * task.trail_size


@outline
def _load_step(task: Any, source: int, step: int) -> None:
    count, size = shape_of(task)
    if step == 0 or task.transition_matrix_steps:
        matrix = transition_of(task, source, step)
        clear(task.transposed, count * size)
        for i in range(task.states):
            for j in range(task.states):
                task.transposed[j * size + i] = matrix[i * task.states + j]
    if step == 0 or task.transition_cov_steps:
        place = source * task.transition_cov_rows + step * task.transition_cov_steps
        load_root(task, task.noise_root, task.transition_cov + place)


@inline
def _predict_root(task: Any) -> None:
    count, size = shape_of(task)
    multiply(task.stack, task.root, task.transposed, count, size)
    scale(task.stack + count * size, 1.0, task.noise_root, count * size)
    if task.lagged:
        scale(task.rest, 1.0, task.unit, count * size)
        clear(task.rest + count * size, count * size)
    triangulate(task, task.root, 2, task.lagged)


@outline
def _shrink_exactly(task: Any, i: int, spread: float) -> float:
    """The update by a reading with no noise. Returns its weight: NaN if it was certain already."""
    (count, size), terms = shape_of(task), 0.0
    clear(task.bounds, size)
    for j in range(task.channels):
        share, sensor = (
            task.whiten[i * task.span + j] if task.form != DIAGONAL else 0.0,
            task.raw_sensors,
        )
        if task.form == DIAGONAL:
            share, sensor = 1.0 if i == j else 0.0, task.sensors
        if share != 0.0:
            for k in range(task.states):
                task.bounds[k] += abs(share * sensor[j * size + k])
    for row in range(count):
        total = 0.0
        for k in range(task.states):
            total += abs(task.root[row * size + k]) * task.bounds[k]
        terms += total * total
    weight = 1.0 / spread if spread > NEGLIGIBLE * NEGLIGIBLE * terms else math.nan
    for start in range(0, size, width(task.root)):
        column = splat(task.root, 0.0)
        for row in range(count):
            column += magnitude(load(task.root + row * size + start))
        for row in range(count):
            old = load(task.root + row * size + start)
            new = fma(load(task.gains + i * size + start), -weight * task.vector[row], old)
            cancelled = magnitude(new) < column * NEGLIGIBLE
            store(task.root + row * size + start, where(cancelled, 0.0, new))
    return weight


@inline
def _update_root(task: Any) -> float:
    """Take in a frame's readings. Returns the part of its log score that all rows share."""
    (count, size), loads = shape_of(task), task.vector
    total, product = 0.0, 1.0
    for i in range(task.channels):
        if not task.seen[i]:
            continue
        gain, spread, noise = task.gains + i * size, 0.0, task.pivots[i]
        for row in range(count):
            loads[row] = share = dot(task.root + row * size, task.sensors + i * size, size)
            spread += share * share
        combine(gain, loads, 1, count, task.root, size)
        if task.form == EVIDENCE:
            kept = factor = 1.0 / (1.0 + noise * spread)
            weight, task.kept[i], task.spreads[i] = noise * kept, kept, spread
        else:
            weight = _shrink_exactly(task, i, spread) if noise == 0.0 else 1.0 / (noise + spread)
            kept, factor, total = noise * weight, weight, total - _LOG_TWO_PI
        task.weights[i], step = weight, -weight / (1.0 + math.sqrt(kept))
        if noise != 0.0:
            for row in range(count):
                add(task.root + row * size, step * loads[row], gain, size)
        if task.lagged:
            combine(task.lag_gains + i * size, loads, 1, count, task.link, size)
            for row in range(count):
                add(task.link + row * size, step * loads[row], task.lag_gains + i * size, size)
        product *= factor
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return 0.5 * (total + math.log(product))


@inline
def _write_record(task: Any, record: Any) -> None:
    count, size = shape_of(task)
    square, gains = count * size, task.channels * size
    scale(record, 1.0, task.root, square)
    if task.lagged:
        scale(record + square, 1.0, task.link, square)
        if task.depth >= COV:
            scale(record + 2 * square, 1.0, task.rest, 2 * square)
    else:
        scale(record + square, 1.0, task.gains, gains)
        scale(record + square + gains, 1.0, task.weights, task.span)


@inline
def _predict_mean(task: Any, mean: Any, row: int, step: int) -> None:
    count, size = shape_of(task)
    place = row * task.transition_offset_rows + step * task.transition_offset_steps
    for start in range(0, size, width(mean)):
        offset = load_first(task.transition_offset + place + start, task.states - start, 0.0)
        store(task.vector + start, mix(mean, 1, count, task.transposed + start, size) + offset)
    scale(mean, 1.0, task.vector, size)


@inline
def _update_mean(task: Any, mean: Any, more: Any) -> float:
    """Take in ``task.values``, and return the row's own part of the log score."""
    size, score = shape_of(task)[1], 0.0
    if task.lagged:
        clear(more, size)
    for i in range(task.channels):
        if not task.seen[i]:
            continue
        value, expected = task.values[i], dot(task.sensors + i * size, mean, size)
        if task.form != DIAGONAL:
            value = dot(task.whiten + i * task.span, task.values, task.span)
        if task.form == EVIDENCE:
            pull = task.kept[i] * value - task.weights[i] * expected
            score += task.kept[i] * value * (expected + task.spreads[i] * value) + pull * expected
        else:
            pull = task.weights[i] * (value - expected)
            score -= pull * (value - expected)
        add(mean, pull, task.gains + i * size, size)
        if task.lagged:
            add(more, pull, task.lag_gains + i * size, size)
        elif task.records:
            more[i] = pull
    return 0.5 * score


@inline
def clear_padding(task: Any, row: int) -> None:
    """Zero the moments past a row's end."""
    end, frames, states = length_of(task, row), task.frames, task.states
    if task.depth >= MEAN:
        fill(task.mean + (row * frames + end) * states, (frames - end) * states, 0.0)
    if task.depth >= COV:
        fill(
            task.cov + (row * frames + end) * states * states, (frames - end) * states * states, 0.0
        )


@outline
def run(task: Any, rows: Any, members: int) -> None:
    """Filter one chunk: ``members`` rows, whose numbers are at ``rows``."""
    (count, size), states, source = shape_of(task), task.states, rows[0] % task.batch
    load_root(task, task.root, task.initial_cov + source * task.initial_cov_rows)
    for buffer in (task.before, task.unit, task.link):
        clear(buffer, count * size)
    for row in range(states):
        task.unit[row * size + row] = 1.0
    for member in range(members):
        first = task.initial_mean + rows[member] * task.initial_mean_rows
        pack(task.means + member * size, first, states, size)
        task.totals[member] = task.log_likelihood[rows[member]] = 0.0
    sensors_vary = task.emission_matrix_steps + task.emission_noise_steps > 0
    steps_vary = task.transition_matrix_steps + task.transition_cov_steps > 0
    settled, slot, shared = False, -1, 0.0
    for frame in range(length_of(task, rows[0])):
        while length_of(task, rows[members - 1]) <= frame:
            members -= 1
        anew = frame == 0 or gaps_differ(task, rows[0], frame)
        if anew or sensors_vary:
            load_sensors(task, rows[0], source, frame, anew)
        if frame == 1 or (frame and steps_vary):
            _load_step(task, source, frame - 1)
        # Once a fixed model's covariance has stopped changing, its last update serves again.
        fresh = anew or not settled
        if fresh:
            if frame:
                _predict_root(task)
            if not (sensors_vary or steps_vary):
                settled = has_settled(task.root, task.before, count, size) and not anew
            slot, shared = slot + 1, _update_root(task)
        if task.records:
            task.slots[frame] = slot
            if fresh:
                _write_record(task, record_of(task, frame))
        elif fresh and task.depth >= COV:
            multiply_transposed(task.stack, task.root, task.root, count, size)
        for member in range(members):
            row, mean, trail = (
                rows[member],
                task.means + member * size,
                trail_of(task, frame, member),
            )
            if frame:
                _predict_mean(task, mean, row, frame - 1)
            load_values(task, row, frame)
            task.totals[member] += shared + _update_mean(task, mean, trail + size)
            place = row * task.frames + frame
            if task.records:
                scale(trail, 1.0, mean, size)
            elif task.depth >= MEAN:
                unpack(task.mean + place * states, mean, 1, states, size)
                if task.depth >= COV:
                    unpack(task.cov + place * states * states, task.stack, states, states, size)
            if frame + 1 == length_of(task, row):
                # A bad parameter must show even if no frame is observed after it.
                spoilt = dot(mean, mean, size) + dot(task.root, task.root, count * size)
                task.log_likelihood[row] = task.totals[member] + 0.0 * spoilt


@inline
def filter(task: Any) -> None:
    """Fill ``log_likelihood`` and, as ``depth`` asks, ``mean`` and ``cov``."""
    for chunk in range(task.part, task.chunks, task.parts):
        rows, members = task.order + task.edges[chunk], task.edges[chunk + 1] - task.edges[chunk]
        run(task, rows, members)
        for member in range(members):
            clear_padding(task, rows[member])
