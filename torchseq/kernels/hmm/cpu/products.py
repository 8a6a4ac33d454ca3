"""Products of a few rows with a K x K matrix, as sums of products or as maxima of sums.

The matrix is packed in panels one vector wide. A panel holds its piece of every row of the
matrix, one after another, so the inner loop reads memory in order.
"""

from typing import Any

from torchseq.kernels.hmm.cpu.rows import padded_states
from torchseq.kernels.native.functions import INF, exp, largest, round_up
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.lanes import lane, lane_max
from torchseq.kernels.native.vector import (
    fma,
    load,
    load_first,
    maximum,
    splat,
    store,
    where,
    width,
)


@inline
def panel_depth(task: Any) -> int:
    """The number of rows in a panel."""
    lanes = width(task.emission)
    return lanes if task.narrow and lanes <= 8 else round_up(task.states, 4)


@inline
def pack(task: Any, matrix: Any, packed: Any) -> None:
    """Copy log scores into panels, padded with -inf."""
    states, depth = task.states, panel_depth(task)
    for column in range(0, padded_states(task), width(matrix)):
        for row in range(depth):
            count = states - column if row < states else 0
            piece = load_first(matrix + (row * states + column), count, -INF)
            store(packed + (column * depth + row * width(matrix)), piece)


@inline
def pack_transposed(task: Any, matrix: Any, packed: Any) -> None:
    """Like ``pack``, for the transpose."""
    states, depth, lanes = task.states, panel_depth(task), width(matrix)
    for column in range(0, padded_states(task), lanes):
        for row in range(depth):
            piece = packed + (column * depth + row * lanes)
            store(piece, -INF)
            for offset in range(min(lanes, states - column) if row < states else 0):
                piece[offset] = matrix[(column + offset) * states + row]


@outline
def exponentiate(task: Any, packed: Any) -> tuple[Any, Any]:
    """Turn packed log scores into weights whose largest is 1.

    Returns the score that was subtracted, and the least weight of an allowed transition.
    """
    size = padded_states(task) * panel_depth(task)
    top = largest(packed, size)
    least = splat(packed, -1.0)
    for start in range(0, size, width(packed)):
        scores = load(packed + start)
        weights = exp(scores - top)
        store(packed + start, weights)
        least = maximum(where(scores > -INF, 0.0 - weights, least), least)
    return top, -lane_max(least)


@inline
def _accumulate(total: Any, entries: Any, value: Any, max_plus: bool) -> Any:
    return maximum(entries + value, total) if max_plus else fma(entries, value, total)


@inline
def four_rows(
    left: Any,
    row_step: int,
    inner_step: int,
    right: Any,
    right_step: int,
    count: int,
    max_plus: bool,
) -> tuple[Any, Any, Any, Any]:
    """Four rows of ``left`` times ``count`` vectors of ``right``, all held in registers."""
    a = b = c = d = splat(right, -INF if max_plus else 0.0)
    for inner in range(count):
        entries = load(right + inner * right_step)
        values = left + inner * inner_step
        a = _accumulate(a, entries, values[0], max_plus)
        b = _accumulate(b, entries, values[row_step], max_plus)
        c = _accumulate(c, entries, values[2 * row_step], max_plus)
        d = _accumulate(d, entries, values[3 * row_step], max_plus)
    return a, b, c, d


@inline
def _one_row(left: Any, panel: Any, depth: int, max_plus: bool) -> Any:
    # Four partial results, so that each addition need not wait for the one before.
    lanes = width(panel)
    a = b = c = d = splat(panel, -INF if max_plus else -0.0)
    for inner in range(0, depth, 4):
        entries = panel + inner * lanes
        a = _accumulate(a, load(entries), left[inner], max_plus)
        b = _accumulate(b, load(entries + lanes), left[inner + 1], max_plus)
        c = _accumulate(c, load(entries + 2 * lanes), left[inner + 2], max_plus)
        d = _accumulate(d, load(entries + 3 * lanes), left[inner + 3], max_plus)
    return maximum(maximum(a, b), maximum(c, d)) if max_plus else (a + b) + (c + d)


@inline
def vector_times(x: Any, packed: Any, max_plus: bool) -> Any:
    """The product of one vector, which holds all the states, with a packed matrix."""
    lanes = width(x)
    a = b = splat(x, -INF if max_plus else -0.0)
    for inner in range(0, lanes, 2):
        a = _accumulate(a, load(packed + inner * lanes), lane(x, inner), max_plus)
        b = _accumulate(b, load(packed + (inner + 1) * lanes), lane(x, inner + 1), max_plus)
    return maximum(a, b) if max_plus else a + b


@inline
def multiply(
    task: Any, left: Any, pitch: int, count: int, packed: Any, result: Any, max_plus: bool
) -> None:
    """Multiply ``count`` rows, ``pitch`` apart, by a packed matrix, into rows of padded states."""
    size, depth, lanes = padded_states(task), panel_depth(task), width(packed)
    for column in range(0, size, lanes):
        panel = packed + column * depth
        row = 0
        while row + 4 <= count:
            a, b, c, d = four_rows(
                left + row * pitch, pitch, 1, panel, lanes, task.states, max_plus
            )
            target = result + (row * size + column)
            store(target, a)
            store(target + size, b)
            store(target + 2 * size, c)
            store(target + 3 * size, d)
            row += 4
        while row < count:
            product = _one_row(left + row * pitch, panel, depth, max_plus)
            store(result + (row * size + column), product)
            row += 1
