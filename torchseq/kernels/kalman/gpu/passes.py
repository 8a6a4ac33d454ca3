"""The square-root filter and smoother of ``reference``, and its linear recursion.

A program takes one row, and ``group`` of the problems that share its covariances. Their means are
the rows of a tile. ``name_problem``, ``name_row`` and ``name_step`` are the strides of ``name``.
"""

import triton
import triton.language as tl
from triton.language import constexpr

from torchseq.kernels.gpu.launch import Block, Int, Long, Pointer, kernel
from torchseq.kernels.gpu.logspace import row_length
from torchseq.kernels.kalman import factors, model
from torchseq.kernels.kalman.gpu.algebra import (
    by_transpose,
    gram,
    identity,
    load_square,
    product,
    store_square,
    triangulate,
)

NEGLIGIBLE = tl.constexpr(factors.NEGLIGIBLE)
MEAN, COV, CROSS = map(tl.constexpr, (model.MEAN, model.COV, model.CROSS))


@triton.jit
def _update(
    mean: Block, shift: Block, upper: Block, link: Block,
    value: Block, sensor: Block, bound: Block, noise: Block, is_evidence: Block,
) -> tuple[Block, Block, Block, Block, Block]:  # fmt: skip
    """Potter's update of the first four arguments by one reading, and its log score."""
    loads = tl.sum(upper * sensor[None, :], 1)
    spread, expected = tl.sum(loads * loads, 0), tl.sum(mean * sensor[None, :], 1)
    exact = (noise == 0) & (is_evidence == 0)
    if is_evidence != 0:
        kept = 1 / (1 + noise * spread)
        weight, pull = noise * kept, kept * (value - noise * expected)
        score = weight * expected * expected + kept * spread * value * value + tl.log(kept)
        score = pull * expected + score / 2
    else:
        weight = 1 / (noise + spread)
        if exact:
            terms = tl.sum(tl.abs(upper) * bound[None, :], 1)
            lost = spread <= tl.sum(terms * terms, 0) * NEGLIGIBLE * NEGLIGIBLE
            weight = tl.where(lost, float("nan"), weight)
        kept, pull = noise * weight, weight * (value - expected)
        score = (tl.log(weight) - pull * (value - expected)) / 2
    gain = tl.sum(loads[:, None] * upper, 0)[None, :]
    link_gain = tl.sum(loads[:, None] * link, 0)[None, :]
    step = (weight / (1 + tl.sqrt(kept)) * loads)[:, None]
    new_upper, new_link = upper - step * gain, link - step * link_gain
    if exact:
        new_upper, new_link = _cancel(new_upper, upper), _cancel(new_link, link)
    pull = pull[:, None]
    return mean + pull * gain, shift + pull * link_gain, new_upper, new_link, score


@triton.jit
def _cancel(new: Block, old: Block) -> Block:
    return tl.where(tl.abs(new) <= tl.sum(tl.abs(old), 0)[None, :] * NEGLIGIBLE, 0.0, new)


@kernel
def filter(
    first: Pointer, first_problem: Long, first_row: Long, first_root: Pointer, first_root_row: Long,
    offset: Pointer, offset_problem: Long, offset_row: Long, offset_step: Long,
    matrix: Pointer, matrix_row: Long, matrix_step: Long,
    noise_root: Pointer, noise_root_row: Long, noise_root_step: Long,
    values: Pointer, values_problem: Long, values_row: Long, values_step: Long,
    sensors: Pointer, sensors_row: Long, sensors_step: Long,
    bounds: Pointer, bounds_row: Long, bounds_step: Long,
    noise: Pointer, noise_row: Long, noise_step: Long, is_evidence: Int, lengths: Pointer,
    problems: Long, batch: Long, frames: Long, readings: Int, size: Int, depth: Int, taped: Int,
    totals: Pointer, means: Pointer, covs: Pointer, shifts: Pointer, tape: Pointer,
    width: constexpr, group: constexpr,
) -> None:  # fmt: skip
    """The filter. If ``taped``, it keeps each frame's shift, root, link and rest to smooth with."""
    program = tl.program_id(0).to(tl.int64)
    row, own = program % batch, program // batch * group + tl.arange(0, group)
    length, lanes, used = row_length(lengths, row, frames), tl.arange(0, width), own < problems
    inside, area = used[:, None] & (lanes < size)[None, :], size * size
    offset += row * offset_row + own[:, None] * offset_problem + lanes[None, :]
    values += row * values_row + own * values_problem
    places = (own[:, None] * batch + row) * frames * size + lanes[None, :]

    first += row * first_row + own[:, None] * first_problem + lanes[None, :]
    mean = tl.load(first, inside, 0.0)
    upper = load_square(first_root + row * first_root_row, size, width)
    link, rest = identity(size, width), identity(size, width)
    total = tl.zeros((group,), tl.float64)
    frame = length * 0
    while frame < length:
        if frame > 0:
            step = frame - 1
            moves = load_square(matrix + row * matrix_row + step * matrix_step, size, width)
            mean = by_transpose(mean, moves) + tl.load(offset + step * offset_step, inside, 0.0)
            added = noise_root + row * noise_root_row + step * noise_root_step
            upper, link, rest = triangulate(
                by_transpose(upper, moves), load_square(added, size, width),
                identity(size, width), size,
            )  # fmt: skip
        shift = tl.zeros((group, width), tl.float64)
        index = 0
        while index < readings:
            entries = index * size + lanes
            sensor = sensors + row * sensors_row + frame * sensors_step + entries
            bound = bounds + row * bounds_row + frame * bounds_step + entries
            mean, shift, upper, link, score = _update(
                mean, shift, upper, link, tl.load(values + frame * values_step + index, used, 0.0),
                tl.load(sensor, lanes < size, 0.0), tl.load(bound, lanes < size, 0.0),
                tl.load(noise + row * noise_row + frame * noise_step + index), is_evidence,
            )  # fmt: skip
            total += score
            index += 1
        if depth >= MEAN:
            tl.store(means + places + frame * size, mean, inside)
        if taped != 0:
            tl.store(shifts + places + frame * size, shift, inside)
        if program < batch:  # The first group keeps what all share.
            place = (row * frames + frame) * area
            if taped != 0:
                store_square(tape + 3 * place, upper, size)
                store_square(tape + 3 * place + area, link, size)
                store_square(tape + 3 * place + 2 * area, rest, size)
            elif depth >= COV:
                store_square(covs + place, gram(upper), size)
        frame += 1
    if length > 0:  # A bad parameter must show even if no frame is observed after it.
        total += 0 * (tl.sum(mean, 1) + tl.sum(tl.sum(upper, 1), 0))
    tl.store(totals + own * batch + row, total, used)


@kernel
def smooth(
    lengths: Pointer, problems: Long, batch: Long, frames: Long, size: Int, depth: Int,
    means: Pointer, shifts: Pointer, tape: Pointer,
    smoothed: Pointer, covs: Pointer, crosses: Pointer, width: constexpr, group: constexpr,
) -> None:  # fmt: skip
    """Follow the standard normal behind each state from the last frame to the first."""
    program = tl.program_id(0).to(tl.int64)
    row, own = program % batch, program // batch * group + tl.arange(0, group)
    lanes, area = tl.arange(0, width)[None, :], size * size
    inside = (own < problems)[:, None] & (lanes < size)
    places = (own[:, None] * batch + row) * frames * size + lanes

    centre, spread = tl.zeros((group, width), tl.float64), identity(size, width)
    frame = row_length(lengths, row, frames) - 1
    while frame >= 0:
        here, place = places + frame * size, (row * frames + frame) * area
        root = load_square(tape + 3 * place, size, width)
        link = load_square(tape + 3 * place + area, size, width)
        mean = tl.load(means + here, inside, 0.0) + product(centre, root)
        tl.store(smoothed + here, mean, inside)
        centre = tl.load(shifts + here, inside, 0.0) + product(centre, link)
        if (program < batch) & (depth >= COV):
            upper, carried = product(spread, root), product(spread, link)
            store_square(covs + place, gram(upper), size)
            if (depth >= CROSS) & (frame > 0):
                earlier = product(carried, load_square(tape + 3 * (place - area), size, width))
                cross = crosses + (row * (frames - 1) + frame - 1) * area
                store_square(cross, product(tl.trans(earlier), upper), size)
            rest = load_square(tape + 3 * place + 2 * area, size, width)
            spread, _link, _rest = triangulate(carried, rest, tl.zeros_like(rest), size)
        frame -= 1


@kernel
def scan(
    matrices: Pointer, matrices_row: Long, matrices_step: Long, terms: Pointer, found: Pointer,
    batch: Long, frames: Long, count: Long, size: Int, both_sides: Int, width: constexpr,
) -> None:  # fmt: skip
    """See ``reference.scan``. A program takes ``width`` of one row's ``count`` vectors."""
    program = tl.program_id(0).to(tl.int64)
    row, lanes = program % batch, tl.arange(0, width)
    own = (program // batch * width + lanes)[:, None]
    inside = (own < count) & (lanes < size)[None, :]
    places = (row * frames * count + own) * size + lanes[None, :]
    state = tl.zeros((width, width), tl.float64)
    frame = row * 0
    while frame < frames:
        if frame > 0:
            place = matrices + row * matrices_row + (frame - 1) * matrices_step
            matrix = load_square(place, size, width)
            state = by_transpose(state, matrix)
            if both_sides != 0:
                state = product(matrix, state)
        state += tl.load(terms + places + frame * count * size, inside, 0.0)
        tl.store(found + places + frame * count * size, state, inside)
        frame += 1
