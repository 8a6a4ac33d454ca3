"""The HSMM's kernels. ``name_row`` and ``name_step`` are the strides of ``name``.

If the chain has no ``closing``, that is its ``duration``, and likewise for their counts.
"""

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
    softmax,
    uniform,
)
from torchseq.kernels.hmm.gpu.switches import arrive, flush, hand_back, no_flows
from torchseq.kernels.hsmm.gpu.stays import choose_back, gather, reach, spread


@triton.jit
def _trace(
    emission: Pointer, entered: Pointer, left: Pointer, shifts: Pointer,
    transition: Pointer, transition_step: Block, final: Pointer,
    duration: Pointer, duration_step: Block, closing: Pointer, closing_step: Block,
    ages: Pointer, aged: Block, longest: Block, length: Block, states: Block,
    paths: Pointer, starts: Pointer, seeds: Block, used: Block,
    width: constexpr, depth: constexpr, best: constexpr,
) -> None:  # fmt: skip
    """Walk back through one row, for each of a vector of ``paths`` that is ``used``."""
    lanes = tl.arange(0, width)[None, :]
    state, remaining = tl.zeros(used.shape, tl.int32), tl.zeros(used.shape, tl.int64)
    frame = length - 1
    while frame >= 0:
        ends = used & (remaining == 0)
        if tl.max(ends.to(tl.int32), 0) != 0:
            inside, last = (lanes < states) & ends[:, None], frame == length - 1
            column = transition + frame * transition_step + lanes * states + state[:, None]
            onward = read(tl.where(last, final + lanes, column), inside)
            scores = read(left + frame * states + lanes, lanes < states) + onward
            chosen = choose(scores, seeds if best else uniform(seeds, 2 * frame), emission, best)
            back = choose_back(
                emission, entered, shifts, tl.where(last, closing, duration),
                tl.where(last, closing_step, duration_step), frame,
                reach(ages, aged, frame, longest), states, chosen,
                seeds if best else uniform(seeds, 2 * frame + 1), depth, best,
            )  # fmt: skip
            state, remaining = tl.where(ends, chosen, state), tl.where(ends, back + 1, remaining)
        remaining -= 1
        tl.store(paths + frame, state, used)
        tl.store(starts + frame, remaining == 0, used)
        frame -= 1


@kernel
def forward(
    initial: Pointer, initial_row: Long,
    transition: Pointer, transition_row: Long, transition_step: Long,
    emission: Pointer, final: Pointer, final_row: Long, lengths: Pointer,
    duration: Pointer, duration_row: Long, duration_step: Long,
    closing: Pointer, closing_row: Long, closing_step: Long, ages: Pointer, aged: Int,
    frames: Long, states: Int, longest: Long,
    totals: Pointer, entered: Pointer, left: Pointer, shifts: Pointer,
    paths: Pointer, starts: Pointer,
    height: constexpr, width: constexpr, depth: constexpr, best: constexpr,
) -> None:  # fmt: skip
    """The forward recursion, or with ``best`` Viterbi's and its backtrace."""
    row = tl.program_id(0).to(tl.int64)
    length, lanes = row_length(lengths, row, frames), tl.arange(0, width)
    inside = lanes < states
    transition += row * transition_row
    final += row * final_row
    duration += row * duration_row
    closing += row * closing_row
    emission += row * frames * states
    entered += row * frames * states
    left += row * frames * states
    shifts += row * frames
    ages += row * frames

    scores = read(initial + row * initial_row + lanes, inside)
    total, peak = tl.zeros((), tl.float64), tl.zeros((), tl.float64)
    frame = length * 0
    while frame < length:
        if frame > 0:
            matrix = transition + (frame - 1) * transition_step
            scores = arrive(scores, matrix, states, height, best)
        scores = tl.where(tl.load(ages + frame, aged != 0, 1) > 1, -INF, scores)
        shift = finite_or_zero(tl.max(read(emission + frame * states + lanes, inside), 0)) + peak
        total += shift
        tl.store(entered + frame * states + lanes, scores, inside)
        tl.store(shifts + frame, shift)
        tl.debug_barrier()
        last = frame == length - 1
        scores, weight, opened = gather(
            emission, entered, shifts, tl.where(last, closing, duration),
            tl.where(last, closing_step, duration_step), frame, reach(ages, aged, frame, longest),
            states, lanes, depth, best,
        )  # fmt: skip
        if not best:
            scores += tl.log(weight)
        peak = finite_or_zero(tl.max(opened, 0))
        tl.store(left + frame * states + lanes, scores, inside)
        frame += 1
    if length > 0:
        total += combine(scores + read(final + lanes, inside), best)
    tl.store(totals + row, tl.where(total == INF, total - total, total))

    if best:
        tl.debug_barrier()
        one = tl.zeros((1,), tl.int64)
        _trace(
            emission, entered, left, shifts, transition, transition_step, final,
            duration, duration_step, closing, closing_step, ages, aged, longest,
            tl.where(tl.abs(total) < INF, length, 0), states,
            paths + row * frames + one, starts + row * frames + one, one, one == 0,
            width, depth, True,
        )  # fmt: skip


@kernel
def ongoing(
    emission: Pointer, lengths: Pointer, closing: Pointer, closing_row: Long, closing_step: Long,
    ages: Pointer, aged: Int, frames: Long, states: Int, longest: Long,
    totals: Pointer, entered: Pointer, shifts: Pointer, found: Pointer,
    width: constexpr, depth: constexpr,
) -> None:  # fmt: skip
    """See ``reference.ongoing``. Frames do not depend on each other, so each has a program."""
    program = tl.program_id(0).to(tl.int64)
    row, frame, lanes = program // frames, program % frames, tl.arange(0, width)
    if (frame < tl.load(lengths + row)) & (tl.load(totals + row) > -INF):
        first = row * frames
        top, weight, _ = gather(
            emission + first * states, entered + first * states, shifts + first,
            closing + row * closing_row, closing_step, frame,
            reach(ages + first, aged, frame, longest), states, lanes, depth, False,
        )  # fmt: skip
        tl.store(found + program * states + lanes, top + tl.log(weight), lanes < states)


@kernel
def backward(
    transition: Pointer, transition_row: Long, transition_step: Long,
    emission: Pointer, final: Pointer, final_row: Long, lengths: Pointer,
    duration: Pointer, duration_row: Long, duration_step: Long,
    closing: Pointer, closing_row: Long, closing_step: Long, ages: Pointer, aged: Int,
    frames: Long, states: Int, longest: Long,
    totals: Pointer, entered: Pointer, left: Pointer, shifts: Pointer,
    weight: Pointer, weighted: Int, seeds: Pointer, seeded: Int,
    beginning: Pointer, occupancy: Pointer, edges: Pointer, edges_wanted: Int,
    counts: Pointer, counts_row: Long, counts_step: Long, counts_wanted: Int,
    stays: Pointer, stays_row: Long, stays_step: Long, stays_wanted: Int, last_stays: Pointer,
    height: constexpr, width: constexpr, depth: constexpr,
) -> None:  # fmt: skip
    """See ``reference.backward``. ``stays`` and ``last_stays`` count the two tables' entries."""
    row = tl.program_id(0).to(tl.int64)
    length, lanes = row_length(lengths, row, frames), tl.arange(0, width)
    inside = lanes < states
    transition += row * transition_row
    duration += row * duration_row
    closing += row * closing_row
    counts += row * counts_row
    stays += row * stays_row
    last_stays += row * stays_row
    emission += row * frames * states
    entered += row * frames * states
    left += row * frames * states
    beginning += row * frames * states
    shifts += row * frames
    ages += row * frames
    wanted, held = counts_wanted != 0, no_flows(height, width)

    frame = length - 1
    mass = tl.zeros((width,), tl.float64)
    if (seeded == 0) & (length > 0):
        ending = read(final + row * final_row + lanes, inside)
        mass = softmax(read(left + frame * states + lanes, inside) + ending)
        if weighted != 0:
            mass *= tl.where(tl.load(totals + row) > -INF, tl.load(weight + row), 0.0)
    while frame >= 0:
        place = (row * frames + frame) * states
        count = reach(ages, aged, frame, longest)
        ended = tl.zeros((width,), tl.float64)
        covering, begun, turn = ended, ended, 0
        # The mass that later frames hand back, and then any that starts at this frame.
        while turn <= seeded:
            if turn == 1:
                mass = tl.load(seeds + place + lanes, inside, 0.0)
            last = (turn == 1) | (frame == length - 1)
            covering, begun, given = spread(
                mass, emission, entered, shifts, tl.where(last, closing, duration),
                tl.where(last, closing_step, duration_step), frame, count, states, beginning,
                tl.where(last, last_stays, stays), stays_step, stays_wanted != 0, depth,
            )  # fmt: skip
            ended += given
            turn += 1
        tl.store(occupancy + place + lanes, covering, inside)
        if edges_wanted != 0:
            tl.store(edges + 2 * place + lanes, begun, inside)
            tl.store(edges + 2 * place + states + lanes, ended, inside)
        frame -= 1
        if frame >= 0:
            mass, held = hand_back(
                begun, read(left + frame * states + lanes, inside),
                transition + frame * transition_step, states,
                counts + frame * counts_step, wanted, counts_step != 0, held, height,
            )  # fmt: skip
    flush(held, counts, wanted & (counts_step == 0), states)


@kernel
def sample(
    transition: Pointer, transition_row: Long, transition_step: Long,
    emission: Pointer, final: Pointer, final_row: Long, lengths: Pointer,
    duration: Pointer, duration_row: Long, duration_step: Long,
    closing: Pointer, closing_row: Long, closing_step: Long, ages: Pointer, aged: Int,
    batch: Long, frames: Long, states: Int, longest: Long,
    totals: Pointer, entered: Pointer, left: Pointer, shifts: Pointer,
    seeds: Pointer, samples: Long, paths: Pointer, starts: Pointer,
    width: constexpr, depth: constexpr, group: constexpr,
) -> None:  # fmt: skip
    """Draw ``group`` segmentations of one row."""
    program = tl.program_id(0).to(tl.int64)
    row, own = program % batch, program // batch * group + tl.arange(0, group)
    used, streams, first = own < samples, own * batch + row, row * frames
    length = tl.where(tl.load(totals + row) > -INF, row_length(lengths, row, frames), 0)
    _trace(
        emission + first * states, entered + first * states, left + first * states, shifts + first,
        transition + row * transition_row, transition_step, final + row * final_row,
        duration + row * duration_row, duration_step, closing + row * closing_row, closing_step,
        ages + first, aged, longest, length, states,
        paths + streams * frames, starts + streams * frames, tl.load(seeds + streams, used, 0),
        used, width, depth, False,
    )  # fmt: skip
