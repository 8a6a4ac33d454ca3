"""A form of a graph's arcs that fills vectors.

The states are cut into groups one vector wide. A *slot* of a group holds at most one arc into each
of its states, and the group has as many slots as any of them has arcs. Those of group g are
numbered from ``task.firsts[g]`` to ``task.firsts[g + 1]``.

A state's last arcs go in the last slots. In a left-to-right graph a slot's sources are then a *run*
of neighbours, and one load fetches their messages, which have a margin of one vector at each end.
In a loop of words they are all *one* state. Messages and weights are packed.
"""

from typing import Any

from torchseq.kernels.graph.cpu.packed import from_log, scaled, split
from torchseq.kernels.native.functions import INF
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.lanes import gather
from torchseq.kernels.native.vector import load, maximum, splat, store, width

SCATTERED, RUN, ONE = 0, 1, 2
"""In ``task.kinds``. For the last two, ``task.bases`` has lane 0's source."""


@outline
def _fill_slot(task: Any, row: int, first: int, slot: int, back: int) -> None:
    graph, lanes = row * task.own_graphs, width(task.factors)
    starts, scores = task.into_starts + graph * (task.states + 1), task.powers + slot * lanes
    base, lone, is_run, is_one = 0, -1, True, True
    for lane in range(lanes):
        state, place, arc, source, scores[lane] = first + lane, slot * lanes + lane, -1, 0, -INF
        if state < task.states and starts[state + 1] - back >= starts[state]:
            arc = task.into[graph * task.arcs + starts[state + 1] - back]
            source = task.sources[graph * task.arcs + arc]
            scores[lane] = task.transition[row * task.transition_stride + arc]
            if lone < 0:
                base, lone = source - lane, source
            is_run, is_one = is_run and base == source - lane, is_one and lone == source
        task.numbers[place], task.origins[place] = arc, source
    task.kinds[slot] = RUN if is_run else ONE if is_one else SCATTERED
    task.bases[slot] = base if is_run else lone


@outline
def prepare(task: Any, row: int, packs: bool) -> int:
    """Lay out one row's graph, and return how many columns it reads.

    ``task.used`` lists those in whole vectors, and ``task.reads`` has each state's place there.
    Unless it ``packs`` the weights, ``task.powers`` has their logarithms.
    """
    graph, lanes, slot, count = row * task.own_graphs, width(task.factors), 0, 0
    starts = task.into_starts + graph * (task.states + 1)
    columns = task.columns + graph * task.states
    for column in range(task.num_columns):
        task.places[column] = -1
    for first in range(0, task.states, lanes):
        depth = 0
        for state in range(first, first + lanes):
            inside = min(state, task.states - 1)
            depth, column = max(depth, starts[inside + 1] - starts[inside]), columns[inside]
            if task.places[column] < 0:
                task.places[column], task.used[count], count = count, column, count + 1
            task.reads[state] = task.places[column]
        for back in range(depth, 0, -1):
            _fill_slot(task, row, first, slot, back)
            slot += 1
        task.firsts[first // lanes + 1] = slot
    for place in range(count, count + lanes):
        task.used[place] = task.used[0]
    for start in range(0, slot * lanes if packs else 0, lanes):
        factor, power = split(from_log(load(task.powers + start)))
        store(task.factors + start, factor)
        store(task.powers + start, power)
    task.firsts[0] = 0
    return count


@inline
def fetch(task: Any, messages: Any, slot: int) -> Any:
    """The messages at a slot's sources."""
    if task.kinds[slot] == RUN:
        return load(messages + task.bases[slot])
    if task.kinds[slot] == ONE:
        return splat(messages, messages[task.bases[slot]])
    return gather(messages, task.origins + slot * width(messages))


@inline
def arrive(task: Any, messages: Any, group: int) -> Any:
    """Put the factors and powers along a group's slots in ``task.terms``. Returns the top power."""
    lanes, terms, top = width(messages), task.terms, splat(messages, -INF)
    for slot in range(task.firsts[group], task.firsts[group + 1]):
        factor, power = split(fetch(task, messages, slot))
        power += load(task.powers + slot * lanes)
        store(terms, factor * load(task.factors + slot * lanes))
        store(terms + lanes, power)
        terms, top = terms + 2 * lanes, maximum(power, top)
    return top


@inline
def weigh(task: Any, group: int, top: Any, best: bool) -> Any:
    """Turn the factors into weights beside 2^``top``, and return their sum or the best."""
    total, lanes, terms = splat(top, 0.0), width(top), task.terms
    for _ in range(task.firsts[group], task.firsts[group + 1]):
        weights = scaled(load(terms), load(terms + lanes) - top)
        store(terms, weights)
        terms, total = terms + 2 * lanes, maximum(weights, total) if best else total + weights
    return total
