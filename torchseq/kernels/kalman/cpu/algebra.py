"""Small dense matrices whose rows are ``size`` apart, where ``size`` is whole vectors."""

import math
from typing import Any

from torchseq.kernels.native.functions import add_first, magnitude
from torchseq.kernels.native.helpers import inline
from torchseq.kernels.native.lanes import every_lane, lane_sum
from torchseq.kernels.native.vector import fma, load, load_first, splat, store, store_first, width

# A change this small is no larger than the rounding of one step.
_SETTLED = 1e-15


@inline
def shape_of(task: Any) -> tuple[int, int]:
    """The rows of a matrix over the state, and their length. The smallest are known constants."""
    lanes = width(task.stack)
    return 4 if lanes == 4 else task.states, lanes if task.narrow else task.size


@inline
def clear(values: Any, size: int) -> None:
    """Set to 0."""
    for start in range(0, size, width(values)):
        store(values + start, 0.0)


@inline
def scale(out: Any, factor: float, values: Any, size: int) -> None:
    """out = factor * values."""
    for start in range(0, size, width(out)):
        store(out + start, load(values + start) * factor)


@inline
def add(out: Any, factor: float, values: Any, size: int) -> None:
    """out += factor * values."""
    for start in range(0, size, width(out)):
        store(out + start, fma(load(values + start), factor, load(out + start)))


@inline
def dot(left: Any, right: Any, size: int) -> float:
    """The inner product."""
    total = load(left) * load(right)
    for start in range(width(left), size, width(left)):
        total = fma(load(left + start), load(right + start), total)
    return lane_sum(total)


@inline
def mix(weights: Any, step: int, count: int, rows: Any, size: int) -> Any:
    """One vector of the sum of ``count`` rows, with weights that lie ``step`` apart."""
    total = splat(rows, 0.0)
    for index in range(count):
        total = fma(load(rows + index * size), weights[index * step], total)
    return total


@inline
def combine(out: Any, weights: Any, step: int, count: int, rows: Any, size: int) -> None:
    """out = the whole of that sum."""
    for start in range(0, size, width(out)):
        store(out + start, mix(weights, step, count, rows + start, size))


@inline
def multiply(out: Any, left: Any, right: Any, count: int, size: int) -> None:
    """out = left @ right, for square matrices."""
    for row in range(count):
        combine(out + row * size, left + row * size, 1, count, right, size)


@inline
def multiply_transposed(out: Any, left: Any, right: Any, count: int, size: int) -> None:
    """out = leftᵀ @ right, for square matrices."""
    for row in range(count):
        combine(out + row * size, left + row, size, count, right, size)


@inline
def pack(out: Any, values: Any, count: int, size: int) -> None:
    """Copy ``count`` values into a padded row."""
    for start in range(0, size, width(out)):
        store(out + start, load_first(values + start, count - start, 0.0))


@inline
def unpack(out: Any, values: Any, rows: int, count: int, size: int) -> None:
    """Copy padded rows into rows of ``count`` values."""
    for row in range(rows):
        for start in range(0, size, width(out)):
            store_first(out + row * count + start, count - start, load(values + row * size + start))


@inline
def unpack_onto(out: Any, factor: float, values: Any, count: int, size: int) -> None:
    """Add a multiple of a padded row to ``count`` values."""
    for start in range(0, size, width(out)):
        add_first(out + start, count - start, load(values + start) * factor)


@inline
def has_settled(root: Any, before: Any, count: int, size: int) -> bool:
    """Whether each column of ``root`` is within rounding of ``before``, which it then replaces."""
    settled = True
    for start in range(0, size, width(root)):
        total, change = splat(root, 1e-290), splat(root, 0.0)
        for row in range(count):
            new = load(root + row * size + start)
            total += magnitude(new)
            change += magnitude(new - load(before + row * size + start))
            store(before + row * size + start, new)
        settled &= every_lane(change < total * _SETTLED)
    return settled


@inline
def _inner_products(out: Any, column: Any, rows: Any, blocks: int, count: int, size: int) -> None:
    for start in range(0, size, width(out)):
        total = mix(column, size, count, rows + start, size)
        for block in range(1, blocks):
            skip = block * count * size
            total += mix(column + skip, size, count, rows + skip + start, size)
        store(out + start, total)


@inline
def triangulate(task: Any, root: Any, blocks: int, lagged: bool) -> None:
    """Reduce the square ``blocks`` of ``task.stack`` to one ``root``, by modified Gram-Schmidt.

    If ``lagged``, ``task.rest`` holds further columns. Their part along the stack's goes to
    ``task.link``.
    """
    (count, size), stack = shape_of(task), task.stack
    for column in range(count):
        top, link = root + column * size, task.link + column * size
        _inner_products(top, stack + column, stack, blocks, count, size)
        if lagged:
            _inner_products(link, stack + column, task.rest, blocks, count, size)
        inverse = 0.0 if top[column] < 1e-300 else 1.0 / top[column]
        if lagged or column + 1 < count:
            for row in range(blocks * count):
                share = -stack[row * size + column] * inverse
                add(stack + row * size, share, top, size)
                if lagged:
                    add(task.rest + row * size, share, link, size)
        scale(top, math.sqrt(inverse), top, size)
        if lagged:
            scale(link, math.sqrt(inverse), link, size)
