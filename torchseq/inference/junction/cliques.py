"""From the variables of some factors to a tree of cliques, before any table is built."""

import functools
import heapq
import itertools
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

Names = tuple[str, ...]

MEMORY_LIMIT = 2**31
"""The default for the bytes of one table."""


class Budget(NamedTuple):
    """How large a table may be. Each of its numbers takes 8 bytes."""

    limit: float
    copies: int
    """How many rows, frames or particles have a table of their own"""
    advice: str
    gaussian: bool = False

    def times(self, count: int) -> "Budget":
        """For ``count`` times as many copies."""
        return self._replace(copies=self.copies * count)

    def needs(self, sizes: Mapping[str, int]) -> int:
        """The bytes for a factor over variables of these sizes."""
        count = sum(sizes.values()) ** 2 if self.gaussian else math.prod(sizes.values())
        return 8 * count * max(self.copies, 1)

    def check(self, sizes: Mapping[str, int], what: str = "clique") -> None:
        """Raise if they are too many."""
        if (needed := self.needs(sizes)) > self.limit:
            copies = f" in {self.copies:,} copies" * (self.copies > 1)
            raise ValueError(
                f"The {what} of {', '.join(sizes)} would take {_amount(needed)}{copies}, but "
                f"memory_limit is {_amount(self.limit)}. {self.advice}"
            )


def _amount(size: float) -> str:
    power = int(math.log2(max(size, 1))) // 10
    if power > 4:
        return f"about 10^{math.log10(size):.0f} bytes"
    return f"{size / 1024**power:.4g} {('bytes', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"


def check_limit(limit: Any) -> float:
    """Return ``limit`` if it is a positive number."""
    if isinstance(limit, bool) or not isinstance(limit, numbers.Real) or not float(limit) > 0:
        raise ValueError(f"memory_limit must be a positive number of bytes, got {limit!r}.")
    return float(limit)


class Cliques(NamedTuple):
    """A tree in which the cliques that hold any one variable are connected."""

    members: tuple[Names, ...]
    neighbours: tuple[tuple[int, ...], ...]
    homes: tuple[int, ...]
    """For each factor, a clique that holds its variables"""

    def shared(self, one: int, other: int) -> Names:
        """The separator between two neighbours."""
        return tuple(name for name in self.members[other] if name in self.members[one])

    def outwards(self, root: int) -> list[tuple[int, int]]:
        """Each clique and its neighbour on the way to ``root``, nearest first. The root has -1."""
        found = [(root, -1)]
        for clique, parent in found:
            found.extend((own, clique) for own in self.neighbours[clique] if own != parent)
        return found


def build(
    scopes: Sequence[Names], sizes: Mapping[str, int], budget: Budget, ports: Sequence[Names] = ()
) -> Cliques:
    """The tree for factors over ``scopes``, and then over ``ports``.

    Each port is alone in a leaf, so the message into that leaf leaves out the port's own factor.
    """
    used = dict.fromkeys(itertools.chain(*scopes, *ports))
    return _build(tuple(scopes), tuple(ports), tuple((own, sizes[own]) for own in used), budget)


@functools.lru_cache(maxsize=256)
def _build(
    scopes: tuple[Names, ...],
    ports: tuple[Names, ...],
    variables: tuple[tuple[str, int], ...],
    budget: Budget,
) -> Cliques:
    index = {name: place for place, (name, _) in enumerate(variables)}
    numbered = [{index[name] for name in scope} for scope in (*scopes, *ports)]
    found: list[set[int]] = []
    holding: list[list[int]] = [[] for _ in variables]
    weights = [math.log(size) for _, size in variables]
    for variable, clique in _eliminations(_moralise(numbered, len(variables)), weights):
        if not any(clique <= found[earlier] for earlier in holding[variable]):
            budget.check(dict(variables[own] for own in sorted(clique)))
            for own in clique:
                holding[own].append(len(found))
            found.append(clique)
    found = found or [set()]
    homes = [
        next(c for c in min((holding[v] for v in scope), key=len, default=[0]) if scope <= found[c])
        for scope in numbered
    ]
    edges = _spanning_tree(found, len(variables))
    members = [tuple(variables[own][0] for own in sorted(clique)) for clique in found]
    for place, port in enumerate(ports, len(scopes)):
        edges.append((homes[place], len(members)))
        homes[place] = len(members)
        members.append(port)
    neighbours: list[list[int]] = [[] for _ in members]
    for one, other in edges:
        neighbours[one].append(other)
        neighbours[other].append(one)
    return Cliques(tuple(members), tuple(map(tuple, neighbours)), tuple(homes))


def _moralise(scopes: list[set[int]], count: int) -> list[set[int]]:
    """Each variable's neighbours: those with which it shares a factor."""
    graph: list[set[int]] = [set() for _ in range(count)]
    for scope in scopes:
        for own in scope:
            graph[own] |= scope - {own}
    return graph


def _eliminations(graph: list[set[int]], weights: list[float]) -> Iterator[tuple[int, set[int]]]:
    """Each variable with its clique, by least fill and then smallest table. It uses up ``graph``.

    The cliques come one at a time, so a hopeless graph is refused at its first large one.
    """

    def cost(variable: int) -> tuple[int, float, int]:
        near = graph[variable]
        missing = sum(len(near) - 1 - len(graph[own] & near) for own in near)
        return missing, math.fsum(weights[own] for own in (variable, *near)), variable

    costs = {variable: cost(variable) for variable in range(len(graph))}
    queue = sorted(costs.values())
    while queue:
        fill, _, variable = entry = heapq.heappop(queue)
        if costs.get(variable) != entry:
            continue
        del costs[variable]
        near = graph[variable]
        yield variable, near | {variable}
        for own in near:
            graph[own] |= near if fill else set()
            graph[own] -= {own, variable}
        for own in near.union(*(graph[own] for own in near if fill)):
            costs[own] = cost(own)
            heapq.heappush(queue, costs[own])


def _spanning_tree(cliques: list[set[int]], count: int) -> list[tuple[int, int]]:
    """The edges with the largest separators. Empty ones join what is not connected."""
    if len(cliques) < 3:
        return [(0, 1)] * (len(cliques) - 1)
    from scipy.sparse import csgraph, csr_matrix

    places = np.array([(row, own) for row, clique in enumerate(cliques) for own in clique])
    table = csr_matrix((np.ones(len(places)), tuple(places.T)), (len(cliques), count))
    forest = csgraph.minimum_spanning_tree(-(table @ table.T))
    roots = np.unique(csgraph.connected_components(forest, False)[1], return_index=True)[1]
    edges = zip(*(ends.tolist() for ends in forest.nonzero()), strict=True)
    return [*edges, *itertools.pairwise(roots.tolist())]
