"""Small matrices in registers. Each is a square tile whose spare rows and columns are 0."""

import triton
import triton.language as tl
from triton.language import constexpr

from torchseq.kernels.gpu.launch import Block, Pointer


@triton.jit
def square_places(size: Block, width: constexpr) -> tuple[Block, Block]:
    """The offsets of a matrix's entries, and which of a tile's are entries."""
    rows, columns = tl.arange(0, width)[:, None], tl.arange(0, width)[None, :]
    return rows * size + columns, (rows < size) & (columns < size)


@triton.jit
def load_square(matrix: Pointer, size: Block, width: constexpr) -> Block:
    """A matrix from memory."""
    places, inside = square_places(size, width)
    return tl.load(matrix + places, inside, 0.0)


@triton.jit
def store_square(matrix: Pointer, value: Block, size: Block) -> None:
    """A matrix to memory."""
    places, inside = square_places(size, value.shape[0])
    tl.store(matrix + places, value, inside)


@triton.jit
def identity(size: Block, width: constexpr) -> Block:
    """The identity matrix."""
    rows, columns = tl.arange(0, width)[:, None], tl.arange(0, width)[None, :]
    return ((rows == columns) & (rows < size)).to(tl.float64)


# Triton would turn a product that sums over the middle axis into ``tl.dot``.
@triton.jit
def by_transpose(first: Block, second: Block) -> Block:
    """``first @ secondᵀ``."""
    return tl.sum(first[:, None, :] * second[None, :, :], 2)


@triton.jit
def product(first: Block, second: Block) -> Block:
    """``first @ second``."""
    return by_transpose(first, tl.trans(second))


@triton.jit
def gram(root: Block) -> Block:
    """``rootᵀ @ root``."""
    return tl.sum(root[:, :, None] * root[:, None, :], 0)


@triton.jit
def triangulate(top: Block, bottom: Block, right: Block, size: Block) -> tuple[Block, Block, Block]:
    """Reflect ``[[top, right], [bottom, 0]]`` into ``[[upper, link], [0, rest]]`` (Householder).

    Returns ``upper``, which is triangular, ``link`` and ``rest``.
    """
    lanes = tl.arange(0, top.shape[0])
    rest = tl.zeros(top.shape, tl.float64)
    index = 0
    while index < size:
        own = lanes[None, :] == index
        high = tl.sum(tl.where(own & (lanes[:, None] >= index), top, 0.0), 1)
        low = tl.sum(tl.where(own, bottom, 0.0), 1)
        head = tl.sum(tl.where(lanes == index, high, 0.0), 0)
        norm = tl.sqrt(tl.sum(high * high + low * low, 0))
        pivot = tl.where(head < 0, norm, -norm)
        # The normal is scaled to have 1 at the pivot, so that its square cannot underflow.
        lead = tl.where(norm == 0, 1.0, head - pivot)
        rate = tl.where(norm == 0, 0.0, -lead / pivot)
        high, low = tl.where(lanes == index, 1.0, high / lead)[:, None], (low / lead)[:, None]
        along = rate * tl.sum(high * top + low * bottom, 0)[None, :]
        column = tl.where(lanes == index, pivot, 0.0)[:, None]
        top = tl.where(own & (lanes[:, None] >= index), column, top - high * along)
        bottom = tl.where(own, 0.0, bottom - low * along)
        along = rate * tl.sum(high * right + low * rest, 0)[None, :]
        right, rest = right - high * along, rest - low * along
        index += 1
    return top, right, rest
