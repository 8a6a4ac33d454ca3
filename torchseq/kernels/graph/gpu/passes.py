"""The graph's kernels. A lane takes one state of a tile, and goes through that state's arcs.

``name_row`` is the stride of ``name``, and ``graph_row`` is 1 if each row has a graph of its own.
"""

import triton
import triton.language as tl
from triton.language import constexpr

from torchseq.kernels.gpu.launch import Block, Int, Long, Pointer, kernel
from torchseq.kernels.gpu.logspace import (
    INF,
    finite_or_zero,
    read,
    row_length,
    share,
    uniform,
    weigh,
)


@triton.jit
def _span(starts: Pointer, own: Block, inside: Block) -> tuple[Block, Block]:
    """Where the arcs of the states ``own`` begin in their list, and how many they are."""
    first = tl.load(starts + own, inside, 0)
    return first, tl.load(starts + own + 1, inside, 0) - first


@triton.jit
def _follow(
    listed: Pointer, ends: Pointer, transition: Pointer, values: Pointer, place: Block, used: Block
) -> tuple[Block, Block]:
    """The other end of the arcs at ``place``, and their weights plus the ``values`` there."""
    arc = tl.load(listed + place, used, 0)
    other = tl.load(ends + arc, used, 0)
    return other, read(values + other, used) + read(transition + arc, used)


@triton.jit
def _arrive(
    into: Pointer, sources: Pointer, transition: Pointer, values: Pointer,
    first: Block, count: Block, best: constexpr,
) -> tuple[Block, Block, Block]:  # fmt: skip
    """Each lane's best arrival, its source, and unless ``best`` the weight of all beside it."""
    depth, top = tl.max(count, 0), tl.full(first.shape, -INF, tl.float64)
    origin, total, step = first * 0, tl.zeros(first.shape, tl.float64), depth * 0
    while step < depth:
        source, score = _follow(into, sources, transition, values, first + step, step < count)
        origin, higher = tl.where(score > top, source, origin), tl.maximum(top, score)
        if not best:
            total = total * weigh(top, higher, values) + weigh(score, higher, values)
        top = higher
        step += 1
    return top, origin, total


@triton.jit
def _ending(
    values: Pointer, final: Pointer, states: Block, width: constexpr
) -> tuple[Block, Block, Block]:
    """The best score of a last frame, its first state, and the weight of all beside it."""
    top, total = tl.full((), -INF, tl.float64), tl.zeros((), tl.float64)
    best, start = states * 0, states * 0
    while start < states:
        own = start + tl.arange(0, width)
        scores = read(values + own, own < states) + read(final + own, own < states)
        peak = tl.max(scores, 0)
        best = tl.where(peak > top, tl.min(tl.where(scores == peak, own, states), 0), best)
        higher = tl.maximum(top, peak)
        total = total * weigh(top, higher, values) + tl.sum(weigh(scores, higher, values), 0)
        top = higher
        start += width
    return top, best, total


@kernel
def forward(
    initial: Pointer, initial_row: Long, transition: Pointer, transition_row: Long,
    emission: Pointer, final: Pointer, final_row: Long, lengths: Pointer,
    columns: Pointer, sources: Pointer, into: Pointer, into_starts: Pointer, graph_row: Long,
    beam: Pointer, beam_row: Long, frames: Long, states: Long, arcs: Long, num_columns: Long,
    totals: Pointer, values: Pointer, paths: Pointer, width: constexpr, best: constexpr,
) -> None:  # fmt: skip
    """The alpha recursion, or with ``best`` Viterbi's and its backtrace."""
    row = tl.program_id(0).to(tl.int64)
    length, lanes, graph = row_length(lengths, row, frames), tl.arange(0, width), row * graph_row
    transition += row * transition_row
    emission += row * frames * num_columns
    values += row * frames * states
    columns += graph * states
    sources += graph * arcs
    into += graph * arcs
    into_starts += graph * (states + 1)
    allowed = tl.load(beam + row * beam_row).to(tl.float64)

    total, frame = tl.zeros((), tl.float64), length * 0
    while frame < length:
        shared, start = tl.full((), -INF, tl.float64), length * 0
        while start < states:
            inside = start + lanes < states
            emitted = read(emission + tl.load(columns + start + lanes, inside, 0), inside)
            shared = tl.maximum(shared, tl.max(emitted, 0))
            start += width
        shared, peak, start = finite_or_zero(shared), tl.full((), -INF, tl.float64), length * 0
        while start < states:
            own = start + lanes
            inside = own < states
            if frame == 0:
                scores = read(initial + row * initial_row + own, inside)
            else:
                first, count = _span(into_starts, own, inside)
                scores, _, sums = _arrive(
                    into, sources, transition, values - states, first, count, best
                )
                if not best:
                    scores += tl.log(sums)
            scores += read(emission + tl.load(columns + own, inside, 0), inside) - shared
            tl.store(values + own, scores, inside)
            peak = tl.maximum(peak, tl.max(scores, 0))
            start += width
        tl.debug_barrier()
        peak, start = finite_or_zero(peak), length * 0
        while start < states:
            inside = start + lanes < states
            scores = read(values + start + lanes, inside)
            scores = tl.where(scores < peak - allowed, -INF, scores - peak)
            tl.store(values + start + lanes, scores, inside)
            start += width
        tl.debug_barrier()
        total += peak + shared
        emission += num_columns
        values += states
        frame += 1

    if length > 0:
        top, last, mass = _ending(values - states, final + row * final_row, states, width)
        total += top if best else top + tl.log(mass)
        if best:
            state = last + tl.zeros((1,), tl.int64)
            frame = tl.where(tl.abs(total) < INF, length, 0)
            while frame > 0:
                frame -= 1
                values -= states
                tl.store(paths + row * frames + frame + state * 0, state)
                begin, number = _span(into_starts, state, state * 0 < frame)
                state = _arrive(into, sources, transition, values - states, begin, number, True)[1]
    tl.store(totals + row, total)


@triton.jit
def _excess(mass: Pointer, seeds: Pointer, states: Block, width: constexpr) -> Block:
    """What rounding left of a total of 0, for each unit of size."""
    total, size, start = tl.zeros((), tl.float64), tl.zeros((), tl.float64), states * 0
    while start < states:
        own = start + tl.arange(0, width)
        held = tl.load(mass + own, own < states, 0.0) + tl.load(seeds + own, own < states, 0.0)
        total, size = total + tl.sum(held, 0), size + tl.sum(tl.abs(held), 0)
        start += width
    return share(total, size)


@kernel
def backward(
    transition: Pointer, transition_row: Long, final: Pointer, final_row: Long, lengths: Pointer,
    sources: Pointer, targets: Pointer, into: Pointer, into_starts: Pointer,
    out: Pointer, out_starts: Pointer, graph_row: Long, frames: Long, states: Long, arcs: Long,
    totals: Pointer, values: Pointer, weight: Pointer, weighted: Int, seeds: Pointer, seeded: Int,
    occupancy: Pointer, counts: Pointer, counts_row: Long, counts_step: Long, counts_wanted: Int,
    work: Pointer, width: constexpr,
) -> None:  # fmt: skip
    """See ``reference.backward``. ``work`` has three vectors of zeros for each row."""
    row = tl.program_id(0).to(tl.int64)
    length = tl.where(tl.load(totals + row) > -INF, row_length(lengths, row, frames), 0)
    lanes, graph, mass = tl.arange(0, width), row * graph_row, work + 3 * row * states
    tops, scales = mass + states, mass + 2 * states
    transition += row * transition_row
    final += row * final_row
    sources += graph * arcs
    targets += graph * arcs
    into += graph * arcs
    out += graph * arcs
    into_starts += graph * (states + 1)
    out_starts += graph * (states + 1)

    frame = length - 1
    place = (row * frames + frame) * states
    if (seeded == 0) & (length > 0):
        peak, _, whole = _ending(values + place, final, states, width)
        factor, at = tl.load(weight + row, weighted != 0, 1.0) / whole, length * 0
        while at < states:
            there = at + lanes < states
            ends = read(values + place + at + lanes, there) + read(final + at + lanes, there)
            tl.store(mass + at + lanes, weigh(ends, peak, values) * factor, there)
            at += width
    while frame >= 0:
        tl.debug_barrier()
        excess, start = tl.zeros((), tl.float64), length * 0
        if seeded != 0:
            excess = _excess(mass, seeds + place, states, width)
        while start < states:
            own = start + lanes
            inside = own < states
            held = tl.load(mass + own, inside, 0.0)
            held += tl.load(seeds + place + own, own < states * seeded, 0.0)
            held -= tl.abs(held) * excess
            tl.store(occupancy + place + own, held, inside)
            first, count = _span(into_starts, own, inside & (tl.where(frame > 0, held, 0.0) != 0))
            top, _origin, sums = _arrive(
                into, sources, transition, values + place - states, first, count, False
            )
            tl.store(tops + own, -finite_or_zero(top), inside)
            tl.store(scales + own, share(held, sums), inside)
            start += width
        tl.debug_barrier()
        frame -= 1
        place -= states
        start = tl.where(frame >= 0, 0, states)
        while start < states:
            own = start + lanes
            before = read(values + place + own, own < states)
            first, count = _span(out_starts, own, before > -INF)
            held, depth, step = tl.zeros((width,), tl.float64), tl.max(count, 0), length * 0
            while step < depth:
                used = step < count
                target, score = _follow(out, targets, transition, tops, first + step, used)
                scale = tl.load(scales + target, used, 0.0)
                flow = tl.where(scale == 0, 0.0, tl.exp(before + score) * scale)
                held += flow
                # Each arc belongs to one lane, so the order of its sums is fixed.
                arc = row * counts_row + frame * counts_step + tl.load(out + first + step, used, 0)
                tl.atomic_add(counts + arc, flow, step < count * counts_wanted, sem="relaxed")
                step += 1
            tl.store(mass + own, held, own < states)
            start += width


@kernel
def sample(
    transition: Pointer, transition_row: Long, final: Pointer, final_row: Long, lengths: Pointer,
    sources: Pointer, into: Pointer, into_starts: Pointer, graph_row: Long,
    batch: Long, frames: Long, states: Long, arcs: Long, totals: Pointer, values: Pointer,
    seeds: Pointer, samples: Long, paths: Pointer, width: constexpr,
) -> None:  # fmt: skip
    """Draw ``width`` paths through one row, one in each lane."""
    program = tl.program_id(0).to(tl.int64)
    row, own = program % batch, program // batch * width + tl.arange(0, width)
    used, streams, graph = own < samples, own * batch + row, row * graph_row
    frame = tl.where(tl.load(totals + row) > -INF, row_length(lengths, row, frames), 0) - 1
    keys, state = tl.load(seeds + streams, used, 0), own * 0
    transition += row * transition_row
    final += row * final_row
    values += (row * frames + frame) * states
    sources += graph * arcs
    into += graph * arcs
    into_starts += graph * (states + 1)

    if frame >= 0:
        peak, _, whole = _ending(values, final, states, width)
        left, candidate = uniform(keys, frame) * whole, frame * 0
        while candidate < states:
            ending = tl.load(values + candidate) + tl.load(final + candidate)
            part = weigh(ending, peak, values)
            state = tl.where(tl.where(left >= 0, part, 0.0) > 0, candidate, state)
            left -= part
            candidate += 1
    while frame >= 0:
        tl.store(paths + streams * frames + frame, state, used)
        frame -= 1
        values -= states
        first, count = _span(into_starts, state, own < tl.where(frame >= 0, samples, 0))
        top, state, sums = _arrive(into, sources, transition, values, first, count, False)
        rest, depth, step = uniform(keys, frame) * sums, tl.max(count, 0), frame * 0
        while step < depth:
            source, score = _follow(into, sources, transition, values, first + step, step < count)
            weights = weigh(score, top, values)
            state = tl.where((rest >= 0) & (weights > 0), source, state)
            rest -= weights
            step += 1
