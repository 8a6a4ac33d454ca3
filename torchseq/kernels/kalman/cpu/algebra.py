"""Small dense matrices whose rows are ``size`` apart, where ``size`` is whole vectors."""

import math
from typing import Any

from torchseq.kernels.native.functions import magnitude
from torchseq.kernels.native.helpers import inline
from torchseq.kernels.native.lanes import every_lane, lane_numbers, lane_sum
from torchseq.kernels.native.vector import fma, load, load_first, splat, store, where, width

# A change this small for each row is no larger than the rounding of one step.
_SETTLED = 2.5e-16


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
def copy(out: Any, values: Any, count: int) -> None:
    """Copy exactly ``count`` values. A masked store would be slow on processors without AVX-512."""
    whole = count & -width(out)
    for start in range(0, whole, width(out)):
        store(out + start, load(values + start))
    for index in range(whole, count):
        out[index] = values[index]


@inline
def unpack(out: Any, values: Any, rows: int, count: int, size: int) -> None:
    """Copy padded rows into rows of ``count`` values."""
    for row in range(rows):
        copy(out + row * count, values + row * size, count)


@inline
def unpack_onto(out: Any, factor: float, values: Any, count: int) -> None:
    """Add a multiple of a padded row to ``count`` values."""
    whole = count & -width(out)
    add(out, factor, values, whole)
    for index in range(whole, count):
        out[index] += factor * values[index]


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
        settled &= every_lane(change < total * (_SETTLED * count))
    return settled


@inline
def _sweep(task: Any, columns: Any, blocks: int, column: int, shares: Any) -> Any:
    """Add ``shares`` of the stack's ``column`` to a vector of ``columns``.

    Returns their inner products with the stack's next column, which must be up to date or among
    them.
    """
    (count, size), total = shape_of(task), splat(columns, 0.0)
    for block in range(blocks):
        own = splat(columns, 0.0)
        for row in range(block * count, (block + 1) * count):
            place = task.stack + row * size + column
            new = fma(shares, place[0], load(columns + row * size))
            store(columns + row * size, new)
            own = fma(new, place[1], own)
        total += own
    return total


@inline
def triangulate(task: Any, root: Any, blocks: int, lagged: bool) -> None:
    """Reduce the square ``blocks`` of ``task.stack`` to one ``root``, by modified Gram-Schmidt.

    If ``lagged``, ``task.rest`` holds further columns. Their part along the stack's goes to
    ``task.link``.
    """
    (count, size), lanes = shape_of(task), width(root)
    clear(root, count * size)
    combine(root, task.stack, size, blocks * count, task.stack, size)
    if lagged:
        combine(task.link, task.stack, size, blocks * count, task.rest, size)
    for column in range(count):
        top, link = root + column * size, task.link + column * size
        inverse = 0.0 if top[column] < 1e-300 else 1.0 / top[column]
        if column + 1 < count:
            for start in range(0 if task.narrow else (column + 1) & -lanes, size, lanes):
                later = lane_numbers(root) > column - start
                shares = where(later, load(top + start) * -inverse, 0.0)
                products = _sweep(task, task.stack + start, blocks, column, shares)
                store(top + size + start, where(later, products, 0.0))
        scale(top, math.sqrt(inverse), top, size)
        if lagged:
            for start in range(0, size, lanes):
                shares = load(link + start) * -inverse
                products = _sweep(task, task.rest + start, blocks, column, shares)
                if column + 1 < count:
                    store(link + size + start, products)
            scale(link, math.sqrt(inverse), link, size)
