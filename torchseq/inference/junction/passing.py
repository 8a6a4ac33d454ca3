"""Messages between the cliques of a tree, for any kind of factor (Shafer and Shenoy, 1990).

Nothing is ever divided out, so zeros need no care, and every result is differentiable.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from torchseq.inference.junction.cliques import Budget, Cliques, Names
from torchseq.inference.junction.potential import Values, sizes_of

Edge = tuple[int, int]


class Messages:
    """Each is worked out when it is first needed, and kept. None stands for a factor of 1.

    Args:
        cliques: The tree.
        factors: One for each of its ``homes``.
        best: Whether to maximise, and not to sum.
    """

    def __init__(self, cliques: Cliques, factors: Sequence[Any], best: bool = False) -> None:
        self._cliques, self._best = cliques, best
        self._own: list[list[Any]] = [[] for _ in cliques.members]
        for home, factor in zip(cliques.homes, factors, strict=True):
            self._own[home] += [factor] * (factor is not None)
        self._sent: dict[Edge, Any] = {}

    def into(self, leaf: int) -> Any:
        """What the rest of the tree says about a leaf's variables."""
        [source] = self._cliques.neighbours[leaf]
        self._send([(source, leaf)])
        return self._sent[source, leaf]

    def onto(self, names: Names, budget: Budget | None = None) -> Any:
        """The product of all factors, summed onto ``names``.

        Those that no one clique holds are carried along the way to the clique that holds most.
        """
        members, wanted = self._cliques.members, set(names)
        root = max(range(len(members)), key=lambda own: len(wanted.intersection(members[own])))
        self._send([(source, root) for source in self._cliques.neighbours[root]])
        left, order, carried = wanted.difference(members[root]), [], {root: set[str]()}
        for clique, parent in self._cliques.outwards(root)[1:] if left else ():
            carried[clique], left = left.intersection(members[clique]), left - {*members[clique]}
            order.append((clique, parent))
        wider: dict[Edge, Any] = {}
        for clique, parent in reversed(order):
            if carried[clique]:
                keep = (*self._cliques.shared(clique, parent), *sorted(carried[clique]))
                wider[clique, parent] = self._combine(clique, parent, keep, wider, budget)
                carried[parent] |= carried[clique]
        return self._combine(root, -1, names, wider, budget)

    def choose(self, shape: tuple[int, ...] | None) -> Values:
        """The best configuration, or so many draws: each clique's, given its parent's."""
        self._send([(source, 0) for source in self._cliques.neighbours[0]])
        values: Values = {}
        for clique, parent in self._cliques.outwards(0):
            factors = [own._at(values) for own in self._gather(clique, parent, {})]
            if free := tuple(sizes_of(factors)):
                values |= factors[0]._eliminate(factors, free)._choose(shape)
        return values

    def _send(self, edges: list[Edge]) -> None:
        """Without recursion, since a chain may have thousands of cliques."""
        needed = [edge for edge in edges if edge not in self._sent]
        for source, target in needed:
            before = ((own, source) for own in self._cliques.neighbours[source] if own != target)
            needed.extend(edge for edge in before if edge not in self._sent)
        for source, target in reversed(needed):
            keep = self._cliques.shared(source, target)
            self._sent[source, target] = self._combine(source, target, keep, {})

    def _gather(self, clique: int, skipped: int, wider: Mapping[Edge, Any]) -> list[Any]:
        edges = ((own, clique) for own in self._cliques.neighbours[clique] if own != skipped)
        found = (wider.get(edge, self._sent[edge]) for edge in edges)
        return [*self._own[clique], *(own for own in found if own is not None)]

    def _combine(
        self,
        clique: int,
        skipped: int,
        keep: Names,
        wider: Mapping[Edge, Any],
        budget: Budget | None = None,
    ) -> Any:
        factors = self._gather(clique, skipped, wider)
        if budget is not None:
            budget.check(sizes_of(factors))
        return factors[0]._eliminate(factors, keep, self._best) if factors else None
