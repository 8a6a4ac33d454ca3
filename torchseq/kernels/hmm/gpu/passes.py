"""The HMM's kernels. ``name_row`` and ``name_step`` are the strides of ``name``."""

import triton
import triton.language as tl
from triton.language import constexpr

from torchseq.kernels.gpu.launch import Block, Int, Long, Pointer, kernel
from torchseq.kernels.gpu.logspace import (
    INF,
    choose,
    combine,
    finite_or_zero,
    read,
    row_length,
    share,
    softmax,
    uniform,
)
from torchseq.kernels.hmm.gpu.switches import arrive, flush, hand_back, no_flows


@triton.jit
def _trace(
    values: Pointer, transition: Pointer, transition_step: Block, final: Pointer, length: Block,
    states: Block, paths: Pointer, seeds: Block, used: Block, width: constexpr, best: constexpr,
) -> None:  # fmt: skip
    """Walk back through one row, for each of a vector of ``paths`` that is ``used``."""
    lanes = tl.arange(0, width)[None, :]
    inside = (lanes < states) & used[:, None]
    onward = read(final + lanes + tl.zeros(inside.shape, tl.int32), inside)
    frame = length - 1
    while frame >= 0:
        scores = read(values + frame * states + lanes, lanes < states) + onward
        state = choose(scores, seeds if best else uniform(seeds, frame), transition, best)
        tl.store(paths + frame, state, used)
        frame -= 1
        if frame >= 0:
            matrix = transition + frame * transition_step
            onward = read(matrix + lanes * states + state[:, None], inside)


@kernel
def forward(
    initial: Pointer, initial_row: Long,
    transition: Pointer, transition_row: Long, transition_step: Long,
    emission: Pointer, final: Pointer, final_row: Long, lengths: Pointer,
    frames: Long, states: Int, totals: Pointer, values: Pointer, paths: Pointer,
    height: constexpr, width: constexpr, best: constexpr,
) -> None:  # fmt: skip
    """The alpha recursion, or with ``best`` Viterbi's and its backtrace."""
    row = tl.program_id(0).to(tl.int64)
    length, lanes = row_length(lengths, row, frames), tl.arange(0, width)
    inside = lanes < states
    transition += row * transition_row
    final += row * final_row
    emission += row * frames * states
    values += row * frames * states

    scores = read(initial + row * initial_row + lanes, inside)
    total = tl.zeros((), tl.float64)
    frame = length * 0
    while frame < length:
        if frame > 0:
            matrix = transition + (frame - 1) * transition_step
            scores = arrive(scores, matrix, states, height, best)
        emitted = read(emission + frame * states + lanes, inside)
        shared = finite_or_zero(tl.max(emitted, 0))
        scores += emitted - shared
        peak = finite_or_zero(tl.max(scores, 0))
        scores -= peak
        total += peak + shared
        tl.store(values + frame * states + lanes, scores, inside)
        frame += 1
    if length > 0:
        total += combine(scores + read(final + lanes, inside), best)
    tl.store(totals + row, tl.where(total == INF, total - total, total))

    if best:
        tl.debug_barrier()
        one = tl.zeros((1,), tl.int64)
        length = tl.where(tl.abs(total) < INF, length, 0)
        path = paths + row * frames + one
        _trace(
            values, transition, transition_step, final, length, states, path, one, one == 0,
            width, True,
        )  # fmt: skip


@kernel
def backward(
    transition: Pointer, transition_row: Long, transition_step: Long,
    final: Pointer, final_row: Long, lengths: Pointer, frames: Long, states: Int,
    totals: Pointer, values: Pointer, weight: Pointer, weighted: Int, seeds: Pointer, seeded: Int,
    occupancy: Pointer, counts: Pointer, counts_row: Long, counts_step: Long, counts_wanted: Int,
    height: constexpr, width: constexpr,
) -> None:  # fmt: skip
    """See ``reference.backward``."""
    row = tl.program_id(0).to(tl.int64)
    length, lanes = row_length(lengths, row, frames), tl.arange(0, width)
    inside = lanes < states
    transition += row * transition_row
    counts += row * counts_row
    wanted, held = counts_wanted != 0, no_flows(height, width)

    frame = length - 1
    place = (row * frames + frame) * states
    mass = tl.zeros((width,), tl.float64)
    if (seeded == 0) & (length > 0):
        ending = read(final + row * final_row + lanes, inside)
        mass = softmax(read(values + place + lanes, inside) + ending)
        if weighted != 0:
            mass *= tl.where(tl.load(totals + row) > -INF, tl.load(weight + row), 0.0)
    while frame >= 0:
        if seeded != 0:
            mass += tl.load(seeds + place + lanes, inside, 0.0)
            # What rounding left of a total of 0 would reach every earlier frame.
            mass -= tl.abs(mass) * share(tl.sum(mass, 0), tl.sum(tl.abs(mass), 0))
        tl.store(occupancy + place + lanes, mass, inside)
        frame -= 1
        place -= states
        if frame >= 0:
            mass, held = hand_back(
                mass, read(values + place + lanes, inside), transition + frame * transition_step,
                states, counts + frame * counts_step, wanted, counts_step != 0, held, height,
            )  # fmt: skip
    flush(held, counts, wanted & (counts_step == 0), states)


@kernel
def sample(
    transition: Pointer, transition_row: Long, transition_step: Long,
    final: Pointer, final_row: Long, lengths: Pointer, batch: Long, frames: Long, states: Int,
    totals: Pointer, values: Pointer, seeds: Pointer, samples: Long, paths: Pointer,
    width: constexpr, group: constexpr,
) -> None:  # fmt: skip
    """Draw ``group`` paths through one row."""
    program = tl.program_id(0).to(tl.int64)
    row, own = program % batch, program // batch * group + tl.arange(0, group)
    used, streams = own < samples, own * batch + row
    length = tl.where(tl.load(totals + row) > -INF, row_length(lengths, row, frames), 0)
    _trace(
        values + row * frames * states, transition + row * transition_row, transition_step,
        final + row * final_row, length, states, paths + streams * frames,
        tl.load(seeds + streams, used, 0), used, width, False,
    )  # fmt: skip
