"""One step through a transition matrix, forwards and backwards, in tiles of ``height`` rows.

A vector of states has ``width`` lanes, of which those past ``states`` hold -inf, or a mass of 0.
"""

import triton
import triton.language as tl
from triton.language import constexpr

from torchseq.kernels.gpu.launch import Block, Pointer
from torchseq.kernels.gpu.logspace import INF, loud, read, share, weigh


@triton.jit
def _places(tile: Block, states: Block, height: constexpr, width: constexpr) -> tuple[Block, Block]:
    sources = tile * height + tl.arange(0, height)[:, None]
    targets = tl.arange(0, width)[None, :]
    return sources * states + targets, (sources < states) & (targets < states)


@triton.jit
def _arrivals(
    before: Block, matrix: Pointer, tile: Block, states: Block, height: constexpr
) -> Block:
    """``[height, width]``: the score of each way from one tile of states to every state."""
    width: constexpr = before.shape[0]
    if height < width:
        tiles = tl.reshape(before, (width // height, height))
        before = tl.sum(tl.where(tl.arange(0, width // height)[:, None] == tile, tiles, 0.0), 0)
    places, inside = _places(tile, states, height, width)
    return before[:, None] + read(matrix + places, inside)


@triton.jit
def _gather(
    before: Block, matrix: Pointer, states: Block, height: constexpr, best: constexpr
) -> tuple[Block, Block]:
    """For each target, its best arrival, and unless ``best`` the weight of all beside that."""
    scores = _arrivals(before, matrix, 0, states, height)
    top = tl.max(loud(scores), 0)
    if height < before.shape[0]:
        tile = 1
        while tile * height < states:
            top = tl.maximum(top, tl.max(loud(_arrivals(before, matrix, tile, states, height)), 0))
            tile += 1
    total = top
    if not best:
        total = tl.sum(weigh(scores, top[None, :], matrix), 0)
        if height < before.shape[0]:
            tile = 1
            while tile * height < states:
                scores = _arrivals(before, matrix, tile, states, height)
                total += tl.sum(weigh(scores, top[None, :], matrix), 0)
                tile += 1
    return top, total


@triton.jit
def arrive(
    before: Block, matrix: Pointer, states: Block, height: constexpr, best: constexpr
) -> Block:
    """The scores after the step: of the best way into each state, or of all ways."""
    top, total = _gather(before, matrix, states, height, best)
    if not best:
        top += tl.log(total)
    return tl.where(tl.arange(0, before.shape[0]) < states, top, -INF)


@triton.jit
def no_flows(height: constexpr, width: constexpr) -> Block:
    """The first value of ``held``, the counts that stay in registers if one tile holds them all."""
    return tl.zeros((height if height == width else 1, width), tl.float64)


@triton.jit
def hand_back(
    mass: Block, before: Block, matrix: Pointer, states: Block,
    counts: Pointer, wanted: Block, by_step: Block, held: Block, height: constexpr,
) -> tuple[Block, Block]:  # fmt: skip
    """Pass each state's ``mass`` to its predecessors. Returns theirs, and the new ``held``."""
    width: constexpr = before.shape[0]
    top, total = _gather(before, matrix, states, height, False)
    each = share(mass, total)[None, :]
    if height == width:
        flows = weigh(_arrivals(before, matrix, 0, states, height), top[None, :], matrix) * each
        if by_step:
            flush(flows, counts, wanted, states)
        else:
            held += flows
        earlier = tl.sum(flows, 1)
    else:
        tiles = tl.zeros((width // height, height), tl.float64)
        tile = 0
        while tile * height < states:
            scores = _arrivals(before, matrix, tile, states, height)
            flows = weigh(scores, top[None, :], matrix) * each
            if wanted:
                places, inside = _places(tile, states, height, width)
                tl.atomic_add(counts + places, flows, inside & (flows != 0), sem="relaxed")
            own = tl.arange(0, width // height)[:, None] == tile
            tiles = tl.where(own, tl.sum(flows, 1)[None, :], tiles)
            tile += 1
        earlier = tl.reshape(tiles, (width,))
    return earlier, held


@triton.jit
def flush(held: Block, counts: Pointer, wanted: Block, states: Block) -> None:
    """Add ``held`` to the counts in memory."""
    if held.shape[0] > 1:  # noqa: SIM102 (The first is settled when compiling.)
        if wanted:
            places, inside = _places(0, states, held.shape[0], held.shape[1])
            tl.atomic_add(counts + places, held, inside, sem="relaxed")
