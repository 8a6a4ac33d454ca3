"""The square-root smoother: it carries the mean and a root of z back through the filter's links."""

from typing import Any

from torchseq.kernels.kalman.cpu.algebra import (
    add,
    clear,
    combine,
    copy,
    has_settled,
    multiply,
    multiply_transposed,
    scale,
    shape_of,
    triangulate,
    unpack,
)
from torchseq.kernels.kalman.cpu.forward import clear_padding, record_of, run, trail_of
from torchseq.kernels.kalman.cpu.parameters import length_of
from torchseq.kernels.kalman.model import COV, CROSS
from torchseq.kernels.native.functions import fill
from torchseq.kernels.native.helpers import inline, outline


@outline
def _means(task: Any, rows: Any, members: int) -> None:
    (count, size), states, live = shape_of(task), task.states, 0
    clear(task.means, members * size)
    for frame in range(length_of(task, rows[0]) - 1, -1, -1):
        while live < members and length_of(task, rows[live]) > frame:
            live += 1
        record = record_of(task, frame)
        for member in range(live):
            centre, trail = task.means + member * size, trail_of(task, frame, member)
            combine(task.vector, centre, 1, count, record, size)
            add(task.vector, 1.0, trail, size)
            out = task.mean + (rows[member] * task.frames + frame) * states
            unpack(out, task.vector, 1, states, size)
            combine(task.vector, centre, 1, count, record + count * size, size)
            add(task.vector, 1.0, trail + size, size)
            scale(centre, 1.0, task.vector, size)


@outline
def _covariances(task: Any, rows: Any, members: int) -> None:
    """For rows of one length."""
    (count, size), states, end = shape_of(task), task.states, length_of(task, rows[0])
    square, spread, upper = count * size, task.root, task.noise_root
    cov, cross, settled = task.rest, task.rest + square, False
    entries = states * states
    covs = task.cov + rows[0] * task.frames * entries
    crosses = task.cross + rows[0] * (task.frames - 1) * entries
    scale(spread, 1.0, task.unit, square)
    scale(task.before, 1.0, task.unit, square)
    for frame in range(end - 1, -1, -1):
        record = record_of(task, frame)
        repeats = 0 < frame < end - 1 and task.slots[frame - 1] == task.slots[frame + 1]
        if not (settled and repeats):
            multiply(upper, spread, record, count, size)
            multiply_transposed(cov, upper, upper, count, size)
            if frame:
                multiply(task.stack, spread, record + square, count, size)
                if task.depth >= CROSS:
                    multiply(task.link, task.stack, record_of(task, frame - 1), count, size)
                    multiply_transposed(cross, task.link, upper, count, size)
                scale(task.stack + square, 1.0, record + 2 * square, 2 * square)
                triangulate(task, spread, 3, False)
                settled = has_settled(spread, task.before, count, size)
        unpack(covs + frame * entries, cov, states, states, size)
        if frame and task.depth >= CROSS:
            unpack(crosses + (frame - 1) * entries, cross, states, states, size)
    for member in range(1, members):
        copy(task.cov + rows[member] * task.frames * entries, covs, end * entries)
        if end and task.depth >= CROSS:
            out = task.cross + rows[member] * (task.frames - 1) * entries
            copy(out, crosses, (end - 1) * entries)


@inline
def smooth(task: Any) -> None:
    """Fill ``log_likelihood``, ``mean`` and, as ``depth`` asks, ``cov`` and ``cross``."""
    for chunk in range(task.part, task.chunks, task.parts):
        rows, members = task.order + task.edges[chunk], task.edges[chunk + 1] - task.edges[chunk]
        run(task, rows, members)
        _means(task, rows, members)
        first = 0
        for member in range(members):
            row, end = rows[member], length_of(task, rows[member])
            clear_padding(task, row)
            if task.depth >= CROSS:
                steps, live, square = task.frames - 1, max(end - 1, 0), task.states * task.states
                fill(task.cross + (row * steps + live) * square, (steps - live) * square, 0.0)
            if member + 1 == members or length_of(task, rows[member + 1]) != end:
                if task.depth >= COV:
                    _covariances(task, rows + first, member + 1 - first)
                first = member + 1
