"""Where a row's data lies, and which rows a part of the work takes."""

from typing import Any

from torchseq.kernels.native.functions import round_up
from torchseq.kernels.native.helpers import inline
from torchseq.kernels.native.vector import is_single, width

BLOCK = 8
"""The most rows that advance together, sharing each load of the transition matrix."""


@inline
def padded_states(task: Any) -> int:
    """K in whole vectors. It is a compile-time constant when one vector holds all states."""
    lanes = width(task.lengths)
    return lanes if task.narrow else round_up(task.states, lanes)


@inline
def length_of(task: Any, row: int) -> int:
    """The row's length. Clamping it keeps unvalidated lengths from reaching outside a tensor."""
    return max(0, min(task.lengths[row], task.frames))


@inline
def frame_of(task: Any, values: Any, row: int, frame: int) -> Any:
    """``values[row, frame]`` of a ``[B, T, K]`` tensor."""
    return values + (row * task.frames + frame) * task.states


@inline
def scaled_frame(task: Any, row: int, frame: int) -> Any:
    """A frame's rescaled message. Each row has the room of float64, whatever its precision."""
    spread = 2 if is_single(task.emission) else 1
    return frame_of(task, task.scaled, row * spread, frame)


@inline
def inverses_of(task: Any, row: int) -> Any:
    """The power of two by which each frame of a row was rescaled."""
    return task.scales + (2 * row + 1) * task.frames


@inline
def matrix_into(task: Any, row: int, frame: int) -> Any:
    """The scores of the transition from ``frame - 1`` into ``frame``."""
    return task.transition + (row * task.row_stride + (frame - 1) * task.step_stride)


@inline
def next_block(task: Any, position: int) -> tuple[int, int]:
    """Put this part's next rows in ``task.rows``, and their lengths in ``task.ends``.

    ``task.order`` lists the rows longest first and the parts take turns along it, so their
    loads are even and a block's live rows are always its first ones. Rows flagged in
    ``task.in_log`` are left out. Returns the number of rows and the position to go on from.
    """
    limit = BLOCK if task.row_stride == 0 else 1
    count = 0
    while count < limit and position < task.batch:
        row = task.order[position]
        position += task.parts
        if not task.in_log[row]:
            task.rows[count] = row
            task.ends[count] = length_of(task, row)
            count += 1
    return count, position
