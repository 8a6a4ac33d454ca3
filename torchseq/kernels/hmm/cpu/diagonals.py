"""A sparse form of the transition matrix that still fills vectors.

The states that are entered are cut into groups one vector wide. A *diagonal* of a group is the
vector of scores from the states ``source, source + 1, ...`` to the group's states, lane by lane.
Only diagonals with an allowed transition are kept, so a left-to-right model has two a group, and
the cost of any matrix is at most one vector an arc.

The diagonals of group g are numbered from ``task.firsts[g]`` to ``task.firsts[g + 1]``, by rising
source. A vector that they read or write has a margin of one vector at each end, since a diagonal
may hang over the edge of the matrix.
"""

from typing import Any

from torchseq.kernels.hmm.cpu.rows import matrix_into, padded_states
from torchseq.kernels.native.functions import INF
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.vector import load, maximum, splat, width


@outline
def _gather(task: Any, matrix: Any) -> bool:
    states, lanes = task.states, width(task.diagonals)
    count, valid = 0, True
    for first in range(0, states, lanes):
        task.firsts[first // lanes] = count
        for source in range(1 - lanes, states):
            allowed = False
            diagonal = task.diagonals + count * lanes
            for lane in range(lanes):
                inside = 0 <= source + lane < states and first + lane < states
                score = matrix[(source + lane) * states + first + lane] if inside else -INF
                diagonal[lane] = score
                allowed |= score > -INF
                valid &= score < INF
            task.sources[count] = source
            count += allowed
    task.firsts[padded_states(task) // lanes] = count
    return valid


@inline
def prepare(task: Any, row: int, frame: int, prepared: int) -> tuple[int, bool]:
    """Find the diagonals of the transition into ``frame``, unless they are those at hand.

    ``prepared`` names the matrix at hand, or is -1. Returns its new value, and whether the matrix
    is free of NaN and +inf.
    """
    wanted = row * task.row_stride + (frame - 1) * task.step_stride
    if wanted == prepared or _gather(task, matrix_into(task, row, frame)):
        return wanted, True
    return -1, False


@inline
def arrivals(task: Any, messages: Any, diagonal: int) -> Any:
    """The scores of arriving along one diagonal."""
    return load(messages + task.sources[diagonal]) + load(
        task.diagonals + diagonal * width(messages)
    )


@inline
def best_arrivals(task: Any, messages: Any, group: int) -> Any:
    """The best score of arriving in each state of a group."""
    top = splat(messages, -INF)
    for diagonal in range(task.firsts[group], task.firsts[group + 1]):
        top = maximum(arrivals(task, messages, diagonal), top)
    return top
