"""A form of a graph's arcs that fills vectors.

The states are cut into groups one vector wide. A *slot* of a group holds at most one arc into each
of its states, and the group has as many slots as any of them has arcs. Those of group g are
numbered from ``task.firsts[g]`` to ``task.firsts[g + 1]``.

A state's last arcs go in the last slots. In a left-to-right graph a slot's sources are then
neighbours too, and one load fetches their messages, which have a margin of one vector at each end.
"""

from typing import Any

from torchseq.kernels.native.functions import INF
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.lanes import gather
from torchseq.kernels.native.vector import load, maximum, splat, store, width

SCATTERED = -(2**40)
"""In ``task.bases``, for a slot whose sources are no neighbours. Otherwise it has lane 0's."""


@outline
def _fill_slot(task: Any, row: int, first: int, slot: int, back: int) -> None:
    graph, lanes = row * task.own_graphs, width(task.weights)
    starts, base, is_empty = task.into_starts + graph * (task.states + 1), 0, True
    for lane in range(lanes):
        state, place, arc, source, weight = first + lane, slot * lanes + lane, -1, 0, -INF
        if state < task.states and starts[state + 1] - back >= starts[state]:
            arc = task.into[graph * task.arcs + starts[state + 1] - back]
            source = task.sources[graph * task.arcs + arc]
            weight = task.transition[row * task.transition_stride + arc]
            base = source - lane if is_empty or base == source - lane else SCATTERED
            is_empty = False
        task.numbers[place], task.origins[place], task.weights[place] = arc, source, weight
    task.bases[slot] = base


@outline
def prepare(task: Any, row: int) -> None:
    """Lay out one row's graph, and list its columns in whole vectors."""
    graph, lanes, slot = row * task.own_graphs, width(task.weights), 0
    starts, columns = (
        task.into_starts + graph * (task.states + 1),
        task.columns + graph * task.states,
    )
    for first in range(0, task.states, lanes):
        depth = 0
        for state in range(first, first + lanes):
            inside = min(state, task.states - 1)
            depth = max(depth, starts[inside + 1] - starts[inside])
            task.reads[state] = columns[inside]
        for back in range(depth, 0, -1):
            _fill_slot(task, row, first, slot, back)
            slot += 1
        task.firsts[first // lanes + 1] = slot
    task.firsts[0] = 0


@inline
def arrive(task: Any, messages: Any, group: int) -> Any:
    """Put the scores along a group's slots in ``task.terms``, and return each state's best."""
    lanes, first, top = width(messages), task.firsts[group], splat(messages, -INF)
    for slot in range(first, task.firsts[group + 1]):
        base = task.bases[slot]
        if base == SCATTERED:
            before = gather(messages, task.origins + slot * lanes)
        else:
            before = load(messages + base)
        scores = before + load(task.weights + slot * lanes)
        store(task.terms + (slot - first) * lanes, scores)
        top = maximum(scores, top)
    return top
