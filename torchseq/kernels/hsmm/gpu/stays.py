"""The stays that end at one frame, shortest first, in tiles of ``depth`` durations.

Pointers are to one row. ``table`` holds duration scores, by first frame at the stride ``step``.
"""

import triton
import triton.language as tl
from triton.language import constexpr

from torchseq.kernels.gpu.launch import Block, Pointer
from torchseq.kernels.gpu.logspace import INF, loud, read, share, weigh


@triton.jit
def reach(ages: Pointer, aged: Block, frame: Block, longest: Block) -> Block:
    """How many stays can end at ``frame``, given where the row and any known stay begin."""
    return tl.minimum(tl.minimum(frame + 1, longest), tl.load(ages + frame, aged != 0, longest))


@triton.jit
def terms(
    emission: Pointer, entered: Pointer, shifts: Pointer, table: Pointer, step: Block,
    frame: Block, backs: Block, lanes: Block, inside: Block, states: Block, later: Block,
) -> tuple[Block, Block, Block]:  # fmt: skip
    """The stays that begin ``backs``, ``[depth, 1]``, before ``frame``, in the states ``lanes``.

    ``later`` is the sum of the emissions after this tile's frames. Returns the stays' weights
    before and after their durations are scored, and ``later`` for the next tile.
    """
    firsts = frame - backs
    places = firsts * states + lanes
    shift = tl.load(shifts + firsts + lanes * 0, inside, 0.0)
    emitted = tl.load(emission + places, inside, 0.0).to(tl.float64) - shift
    opened = read(entered + places, inside) + (tl.cumsum(emitted, 0) + later[None, :])
    scores = opened + read(table + firsts * step + backs * states + lanes, inside)
    return (
        tl.where(inside, opened, -INF),
        tl.where(inside, scores, -INF),
        later + tl.sum(emitted, 0),
    )


@triton.jit
def gather(
    emission: Pointer, entered: Pointer, shifts: Pointer, table: Pointer, step: Block,
    frame: Block, count: Block, states: Block, lanes: Block, depth: constexpr, best: constexpr,
) -> tuple[Block, Block, Block]:  # fmt: skip
    """For each of ``lanes``, a vector of states, sum up the ``count`` stays that end at ``frame``.

    Returns the best score, the weight of all beside that (unless ``best``), and the best score
    before durations.
    """
    zeros, lanes = tl.zeros(lanes.shape, tl.float64), lanes[None, :]
    top, peak, total = zeros - INF, zeros - INF, zeros
    for turn in tl.static_range(1 if best else 2):
        later, first = zeros, 0
        while first < count:
            backs = first + tl.arange(0, depth)[:, None].to(tl.int64)
            inside = (backs < count) & (lanes < states)
            opened, scores, later = terms(
                emission, entered, shifts, table, step, frame, backs, lanes, inside, states, later
            )
            if turn == 0:
                top = tl.maximum(top, tl.max(loud(scores), 0))
                peak = tl.maximum(peak, tl.max(opened, 0))
            else:
                total += tl.sum(weigh(scores, top[None, :], emission), 0)
            first += depth
    return top, total, peak


@triton.jit
def spread(
    mass: Block, emission: Pointer, entered: Pointer, shifts: Pointer, table: Pointer, step: Block,
    frame: Block, count: Block, states: Block, beginning: Pointer,
    counts: Pointer, counts_step: Block, wanted: Block, depth: constexpr,
) -> tuple[Block, Block, Block]:  # fmt: skip
    """Share ``mass`` among the stays that end at ``frame``, and add it to where they begin.

    Returns the mass of all stays so far that cover the frame, that begin there, and of these stays.
    Covering mass is a sum of beginnings, never a difference, so a small one keeps its digits.
    """
    lanes = tl.arange(0, mass.shape[0])
    top, total, _ = gather(
        emission, entered, shifts, table, step, frame, count, states, lanes, depth, False
    )
    each, lanes = share(mass, total)[None, :], lanes[None, :]
    later = tl.zeros(mass.shape, tl.float64)
    covering, begun, first = later, later, 0
    while first < count:
        backs = first + tl.arange(0, depth)[:, None].to(tl.int64)
        inside = (backs < count) & (lanes < states)
        _opened, scores, later = terms(
            emission, entered, shifts, table, step, frame, backs, lanes, inside, states, later
        )
        flows = weigh(scores, top[None, :], emission) * each
        if wanted:
            places = counts + (frame - backs) * counts_step + backs * states + lanes
            tl.atomic_add(places, flows, inside & (flows != 0), sem="relaxed")
        starts = beginning + (frame - backs) * states + lanes
        sums = tl.load(starts, inside, 0.0) + flows
        tl.debug_barrier()  # Several threads may hold one entry: all read it before one writes.
        tl.store(starts, sums, inside)
        covering += tl.sum(sums, 0)
        begun += tl.sum(tl.where(backs == 0, sums, 0.0), 0)
        first += depth
    tl.debug_barrier()
    return covering, begun, tl.where(total == 0, 0.0, mass)


@triton.jit
def choose_back(
    emission: Pointer, entered: Pointer, shifts: Pointer, table: Pointer, step: Block,
    frame: Block, count: Block, states: Block, chosen: Block, fractions: Block,
    depth: constexpr, best: constexpr,
) -> Block:  # fmt: skip
    """How far before ``frame`` each ``chosen`` state's stay begins. The longest comes first."""
    top, total, _ = gather(
        emission, entered, shifts, table, step, frame, count, states, chosen, depth, best
    )
    later = tl.zeros(chosen.shape, tl.float64)
    shorter, record, found, first = later, later - INF, tl.zeros(chosen.shape, tl.int64), 0
    while first < count:
        backs = first + tl.arange(0, depth)[:, None].to(tl.int64)
        lanes = chosen[None, :]
        inside = (backs < count) & (lanes < states)
        _opened, scores, later = terms(
            emission, entered, shifts, table, step, frame, backs, lanes, inside, states, later
        )
        if best:
            record = tl.maximum(record, tl.max(scores, 0))
            fits = inside & (scores == record[None, :])
        else:
            weights = weigh(scores, top[None, :], emission)
            longer = (total - shorter)[None, :] - (tl.cumsum(weights, 0) - weights)
            fits = (weights > 0) & (longer >= (fractions * total)[None, :])
            shorter += tl.sum(weights, 0)
        found = tl.maximum(found, tl.max(tl.where(fits, backs, 0), 0))
        first += depth
    return found
