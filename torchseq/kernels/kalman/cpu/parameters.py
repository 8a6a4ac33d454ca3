"""Bring one frame's parameters into scratch memory, factored."""

import math
from typing import Any

from torchseq.kernels.kalman.cpu.algebra import add, clear, combine, pack, scale, shape_of
from torchseq.kernels.kalman.factors import SLACK
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.vector import load_first, store, where, width

FULL, DIAGONAL, EVIDENCE = range(3)
_ROUNDING = 4 * 2.0**-52


@inline
def length_of(task: Any, row: int) -> int:
    """The frames of a row, kept within the tensor."""
    return max(0, min(task.lengths[row], task.frames))


@inline
def frame_of(task: Any, row: int, frame: int) -> Any:
    """One frame's observations."""
    return task.observations + (row * task.frames + frame) * task.channels


@outline
def _decompose(task: Any, matrix: Any, count: int, size: int, pivots: Any, is_noise: bool) -> None:
    """As ``factors.decompose``: ``pivots``, and the columns of L as the rows of ``task.columns``.

    For a frame's noise it leaves out the gaps, and puts the inverse of L in ``task.whiten``.
    """
    rest, units, columns, whiten, valid = task.schur, task.units, task.columns, task.whiten, True
    for i in range(count):
        clear(rest + i * size, size)
        clear(columns + i * size, size)
        columns[i * size + i], pivots[i], units[i] = 1.0, 0.0, 0.0
        if is_noise:
            clear(whiten + i * size, size)
            if not task.seen[i]:
                continue
            whiten[i * size + i] = 1.0
        own = matrix[i * count + i]
        rest[i * size + i], units[i] = own, 1.0 / own if own > 0.0 else 0.0
        valid &= 0.0 <= own < math.inf
        for j in range(i):
            if not is_noise or task.seen[j]:
                below, above = matrix[i * count + j], matrix[j * count + i]
                rest[i * size + j] = rest[j * size + i] = 0.5 * (below + above)
                gap = below - above
                valid &= gap * gap <= 4 * SLACK * SLACK * own * matrix[j * count + j]
    for _ in range(count):
        best, bar = -1, _ROUNDING * count
        for i in range(count):
            share = rest[i * size + i] * units[i]
            if share > bar:
                best, bar = i, 4 * share
        if best < 0:
            valid &= _is_spent(task, matrix, count, size, pivots, is_noise)
            break
        top, column = rest + best * size, columns + best * size
        pivots[best], units[best] = top[best], 0.0
        scale(column, 1.0 / top[best], top, size)
        for i in range(count):
            if pivots[i] == 0.0 and column[i] != 0.0:
                add(rest + i * size, -column[i], top, size)
                if is_noise:
                    add(whiten + i * size, -column[i], whiten + best * size, size)
    if not valid:
        for i in range(count):
            pivots[i] = math.nan


@outline
def _is_spent(task: Any, matrix: Any, count: int, size: int, pivots: Any, is_noise: bool) -> bool:
    """Whether what the pivots leave of the matrix could be rounding."""
    spent = True
    for i in range(count):
        for j in range(count):
            left = task.schur[i * size + j]
            if pivots[i] == 0.0 and pivots[j] == 0.0 and left != 0.0:
                spent &= (
                    left * left <= SLACK * SLACK * matrix[i * count + i] * matrix[j * count + j]
                )
    return spent


@inline
def load_root(task: Any, root: Any, cov: Any) -> None:
    """A root of the state covariance ``cov``."""
    count, size = shape_of(task)
    _decompose(task, cov, task.states, size, task.vector, False)
    clear(root, count * size)
    for row in range(task.states):
        scale(root + row * size, math.sqrt(task.vector[row]), task.columns + row * size, size)


@inline
def transition_of(task: Any, source: int, step: int) -> Any:
    """A, for the step from frame ``step`` to the next."""
    place = source * task.transition_matrix_rows + step * task.transition_matrix_steps
    return task.transition_matrix + place


@inline
def _is_seen(task: Any, value: float) -> int:
    return 1 if value == value or task.form == EVIDENCE else 0


@inline
def gaps_differ(task: Any, row: int, frame: int) -> bool:
    """Whether a frame's gaps are not those of ``task.seen``."""
    values, differ = frame_of(task, row, frame), False
    for i in range(task.channels):
        differ |= task.seen[i] != _is_seen(task, values[i])
    return differ


@outline
def load_sensors(task: Any, row: int, source: int, frame: int, anew: bool) -> None:
    """Make a frame into scalar readings: ``task.sensors``, with the noise in ``task.pivots``.

    Unless ``anew``, the gaps are those of the frame that was loaded last.
    """
    size, channels, values = shape_of(task)[1], task.channels, frame_of(task, row, frame)
    for i in range(channels):
        task.seen[i] = _is_seen(task, values[i])
    noise = task.emission_noise + (
        source * task.emission_noise_rows + frame * task.emission_noise_steps
    )
    if task.form == DIAGONAL:
        for i in range(channels):
            task.pivots[i] = noise[i] if noise[i] >= 0.0 else math.nan
    elif anew or task.emission_noise_steps:
        _decompose(task, noise, channels, task.span, task.pivots, True)
    if task.form == EVIDENCE:
        if anew or task.emission_noise_steps:
            scale(task.sensors, 1.0, task.columns, channels * size)
        return
    matrix = task.emission_matrix + (
        source * task.emission_matrix_rows + frame * task.emission_matrix_steps
    )
    if anew or task.emission_matrix_steps:
        target = task.sensors if task.form == DIAGONAL else task.raw_sensors
        for i in range(channels):
            pack(target + i * size, matrix + i * task.states, task.states * task.seen[i], size)
    if task.form == FULL:
        for i in range(channels):
            whiten = task.whiten + i * task.span
            combine(task.sensors + i * size, whiten, 1, channels, task.raw_sensors, size)


@inline
def load_values(task: Any, row: int, frame: int) -> None:
    """Put a frame's observations in ``task.values``, with 0 in its gaps."""
    values = frame_of(task, row, frame)
    for start in range(0, task.span, width(values)):
        found = load_first(values + start, task.channels - start, 0.0)
        store(
            task.values + start,
            found if task.form == EVIDENCE else where(found == found, found, 0.0),
        )
