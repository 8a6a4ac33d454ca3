"""The gradient of the log-likelihood, by the recursions of the disturbance smoother.

r is the gradient by the state's mean, and ``(r rᵀ - N) / 2`` that by its covariance (Koopman and
Shephard, 1992). Each row has its own r. N is linear in the rows' weights, so one serves a chunk
whatever their lengths. The filter runs again first, which needs memory for one chunk only.
"""

from typing import Any

from torchseq.kernels.kalman.cpu.algebra import (
    add,
    clear,
    combine,
    dot,
    mix,
    multiply_transposed,
    pack,
    scale,
    shape_of,
    unpack_onto,
)
from torchseq.kernels.kalman.cpu.forward import record_of, run, trail_of
from torchseq.kernels.kalman.cpu.parameters import (
    DIAGONAL,
    FULL,
    gaps_differ,
    length_of,
    load_sensors,
    transition_of,
)
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.vector import fma, load, splat, store, width


@inline
def _target(task: Any, sums: Any, parts: int, rows: int, row: int) -> Any:
    return sums + (task.part * parts + row * rows)


@inline
def _drain(task: Any, out: Any, factor: float, sums: Any, rows: int) -> None:
    """Move padded rows over the state onto ``out``."""
    size = shape_of(task)[1]
    for row in range(rows):
        unpack_onto(out + row * task.states, factor, sums + row * size, task.states)
        clear(sums + row * size, size)


@outline
def _drain_readings(task: Any, source: int, frame: int) -> None:
    """Turn the sums over scalar readings into gradients by C and R, before the readings change."""
    size, span, channels = shape_of(task)[1], task.span, task.channels
    matrix = _target(
        task, task.on_emission_matrix, task.emission_matrix_parts, task.emission_matrix_rows, source
    ) + (frame * task.emission_matrix_steps)
    noise = _target(
        task, task.on_emission_noise, task.emission_noise_parts, task.emission_noise_rows, source
    ) + (frame * task.emission_noise_steps)
    if task.form == DIAGONAL:
        _drain(task, matrix, 1.0, task.sensor_sums, channels)
        unpack_onto(noise, 0.5, task.noise_sums, channels)
        clear(task.noise_sums, span)
    elif task.form == FULL:
        for i in range(channels):
            combine(task.vector, task.whiten + i, span, channels, task.sensor_sums, size)
            unpack_onto(matrix + i * task.states, 1.0, task.vector, task.states)
            combine(
                task.schur + i * span, task.noise_sums + i * span, 1, channels, task.whiten, span
            )
        for i in range(channels):
            combine(task.values, task.whiten + i, span, channels, task.schur, span)
            unpack_onto(noise + i * channels, 0.5, task.values, channels)
        clear(task.sensor_sums, channels * size)
        clear(task.noise_sums, channels * span)


@inline
def _step_curvature(task: Any) -> None:
    """Take N back through a step."""
    (count, size), curvature, pulled = shape_of(task), task.link, task.stack
    for i in range(count):
        for start in range(0, size, width(pulled)):
            total = splat(pulled, 0.0)
            for j in range(count):
                # Reading one triangle keeps an unstable A from amplifying any asymmetry.
                entry = curvature[max(i, j) * size + min(i, j)]
                total = fma(load(task.transposed + j * size + start), entry, total)
            store(pulled + i * size + start, total)
    add(task.cov_sums, -1.0, curvature, count * size)
    for i in range(count):
        for start in range(0, size, width(pulled)):
            sums = task.matrix_sums + i * size + start
            store(sums, load(sums) - mix(pulled + i * size, 1, count, task.before + start, size))
    multiply_transposed(curvature, task.transposed, pulled, count, size)


@inline
def _read_curvature(task: Any, gains: Any, weights: Any, mass: float) -> None:
    """Take N back through a frame's readings, for rows whose weights sum to ``mass``."""
    (count, size), curvature, cov, span = shape_of(task), task.link, task.root, task.span
    scale(cov, 1.0, task.before, count * size)
    for i in range(task.channels - 1, -1, -1):
        own = task.lag_gains + i * size  # The covariance of r with this reading's u.
        if not task.seen[i]:
            continue
        gain, sensor, weight, bent = (
            gains + i * size,
            task.sensors + i * size,
            weights[i],
            task.vector,
        )
        for start in range(0, size, width(bent)):
            store(bent + start, mix(gain, 1, count, curvature + start, size) * weight)
        variance = weight * (mass + dot(gain, bent, size))
        for start in range(0, size, width(bent)):
            store(own + start, load(sensor + start) * variance - load(bent + start))
            sums = task.sensor_sums + i * size + start
            more = fma(load(gain + start), -mass * weight, mix(bent, 1, count, cov + start, size))
            store(sums, load(sums) + more)
        for row in range(count):
            for start in range(0, size, width(bent)):
                place = curvature + row * size + start
                more = fma(load(own + start), sensor[row], load(place))
                store(place, fma(load(sensor + start), -bent[row], more))
            add(cov + row * size, weight * gain[row], gain, size)
        if task.form == DIAGONAL:
            task.noise_sums[i] -= variance
        elif task.form == FULL:
            task.noise_sums[i * span + i] -= variance
            for j in range(i + 1, task.channels):
                if task.seen[j]:
                    shared = weight * dot(gain, task.lag_gains + j * size, size)
                    add(task.lag_gains + j * size, -shared, sensor, size)
                    task.noise_sums[i * span + j] += shared
                    task.noise_sums[j * span + i] += shared


@inline
def _step_row(task: Any, pull: Any, trail: Any, row: int, step: int) -> None:
    """Take a row's r back through a step, and make the trail's mean the smoothed one."""
    (count, size), weight = shape_of(task), task.weight[row]
    combine(task.vector, pull, 1, count, task.transposed, size)
    for start in range(0, size, width(pull)):
        store(
            trail + start,
            load(trail + start) + mix(task.vector, 1, count, task.before + start, size),
        )
    for i in range(count):
        add(task.cov_sums + i * size, weight * pull[i], pull, size)
        add(task.matrix_sums + i * size, weight * pull[i], trail, size)
    parts, rows = task.transition_offset_parts, task.transition_offset_rows
    offset = _target(task, task.on_transition_offset, parts, rows, row)
    unpack_onto(offset + step * task.transition_offset_steps, weight, pull, task.states)
    scale(pull, 1.0, task.vector, size)


@inline
def _read_row(
    task: Any, pull: Any, trail: Any, gains: Any, weights: Any, row: int, frame: int
) -> None:
    """Take a row's r back through a frame's readings."""
    size, span, channels, weight = shape_of(task)[1], task.span, task.channels, task.weight[row]
    out = task.on_observations + (row * task.frames + frame) * channels
    for i in range(channels - 1, -1, -1):
        error = 0.0
        if task.seen[i]:
            error = trail[size + i] - weights[i] * dot(gains + i * size, pull, size)
            add(pull, error, task.sensors + i * size, size)
            add(task.sensor_sums + i * size, weight * error, trail, size)
        task.errors[i] = error
    if task.form == DIAGONAL:
        for i in range(channels):
            out[i] = -weight * task.errors[i]
            task.noise_sums[i] += weight * task.errors[i] * task.errors[i]
    elif task.form == FULL:
        for i in range(channels):
            add(task.noise_sums + i * span, weight * task.errors[i], task.errors, span)
        combine(task.values, task.errors, 1, channels, task.whiten, span)
        unpack_onto(out, -weight, task.values, channels)


@outline
def _back(task: Any, rows: Any, members: int) -> None:
    (count, size), states, source, end = (
        shape_of(task),
        task.states,
        rows[0],
        length_of(task, rows[0]),
    )
    for buffer in (task.link, task.cov_sums, task.matrix_sums, task.transposed):
        clear(buffer, count * size)
    clear(task.means, members * size)
    clear(task.errors, task.span)
    clear(task.sensor_sums, task.channels * size)
    clear(task.noise_sums, task.span if task.form == DIAGONAL else task.channels * task.span)
    parts, stride = task.transition_matrix_parts, task.transition_matrix_rows
    on_matrix = _target(task, task.on_transition_matrix, parts, stride, source)
    parts, stride = task.transition_cov_parts, task.transition_cov_rows
    on_cov = _target(task, task.on_transition_cov, parts, stride, source)
    live, mass = 0, 0.0
    for frame in range(end - 1, -1, -1):
        record = record_of(task, frame)
        gains = record + count * size
        weights = gains + task.channels * size
        if frame == end - 1 or task.slots[frame] != task.slots[frame + 1]:
            multiply_transposed(task.before, record, record, count, size)
        if frame < end - 1:
            anew = gaps_differ(task, source, frame)
            if anew or task.emission_matrix_steps or task.emission_noise_steps:
                _drain_readings(task, source, frame + 1)
                load_sensors(task, source, source, frame, anew)
            if frame == end - 2 or task.transition_matrix_steps:
                matrix = transition_of(task, source, frame)
                for i in range(states):  # A itself, on the way back.
                    pack(task.transposed + i * size, matrix + i * states, states, size)
            _step_curvature(task)
            for member in range(live):
                trail = trail_of(task, frame, member)
                _step_row(task, task.means + member * size, trail, rows[member], frame)
            if frame == 0 or task.transition_matrix_steps:
                out = on_matrix + frame * task.transition_matrix_steps
                _drain(task, out, 1.0, task.matrix_sums, states)
            if frame == 0 or task.transition_cov_steps:
                _drain(task, on_cov + frame * task.transition_cov_steps, 0.5, task.cov_sums, states)
        while live < members and length_of(task, rows[live]) > frame:
            live, mass = live + 1, mass + task.weight[rows[live]]
        _read_curvature(task, gains, weights, mass)
        for member in range(live):
            trail = trail_of(task, frame, member)
            _read_row(task, task.means + member * size, trail, gains, weights, rows[member], frame)
    _drain_readings(task, source, 0)
    scale(task.cov_sums, -1.0, task.link, count * size)
    for member in range(live):
        row, pull = rows[member], task.means + member * size
        out = _target(
            task, task.on_initial_mean, task.initial_mean_parts, task.initial_mean_rows, row
        )
        unpack_onto(out, task.weight[row], pull, states)
        for i in range(states):
            add(task.cov_sums + i * size, task.weight[row] * pull[i], pull, size)
    out = _target(task, task.on_initial_cov, task.initial_cov_parts, task.initial_cov_rows, source)
    _drain(task, out, 0.5, task.cov_sums, states)


@inline
def gradient(task: Any) -> None:
    """Add to each ``on_...``, but for evidence only to those of the chain."""
    for chunk in range(task.part, task.chunks, task.parts):
        rows, members = task.order + task.edges[chunk], task.edges[chunk + 1] - task.edges[chunk]
        if length_of(task, rows[0]):
            run(task, rows, members)
            _back(task, rows, members)
