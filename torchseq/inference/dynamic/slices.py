"""One slice's junction tree, which serves every frame of its kind."""

import functools
from collections.abc import Sequence
from typing import Any

import torch

from torchseq.inference.dynamic.network import before, node_of
from torchseq.inference.dynamic.process import Process
from torchseq.inference.junction.canonical import GaussianFactor
from torchseq.inference.junction.cliques import Names, build
from torchseq.inference.junction.passing import Messages
from torchseq.inference.junction.potential import Values
from torchseq.inference.junction.products import Products
from torchseq.inference.junction.tables import Factor
from torchseq.kernels.logspace import finite_or_zero


class Slice:
    """The ``first`` slice, or a later one with the clusters before it.

    A factor that lies within one cluster is *local*. Those are multiplied for all frames at once,
    and enter at the cluster's port. The others are *shared*.
    """

    def __init__(self, process: Process, clusters: list[Names], first: bool) -> None:
        self._process, self._clusters, self._is_first = process, clusters, first
        self._kind: Any = GaussianFactor if process.kind == "gaussian" else Factor
        self._old = [] if first else [tuple(map(before, own)) for own in clusters]
        scopes, network = process.scopes(first), process.network
        self._owners = [
            next((i for i, own in enumerate(clusters) if set(scope) <= set(own)), None)
            for scope in scopes
        ]
        scopes = [own for own, owner in zip(scopes, self._owners, strict=True) if owner is None]
        sizes = network.sizes_of([*process.sizes, *map(before, process.sizes)])
        self._cliques = build(scopes, sizes, process.budget, [*self._old, *clusters])
        self._ports = self._cliques.homes[len(scopes) :]
        self.bytes = sum(process.budget.needs(network.sizes_of(c)) for c in self._cliques.members)
        # What is left to choose once the new interface has been.
        left = [tuple(v for v in own if not any(v in c for c in clusters)) for own in scopes]
        self._left = functools.partial(build, [*left, *self._old], sizes, process.budget)

    @functools.cached_property
    def units(self) -> list[Any]:
        """For each cluster, a factor of 1 with one batch axis."""
        sizes = map(self._process.network.sizes_of, self._clusters)
        return [self._kind._unit(own, self._process.like, 1) for own in sizes]

    @functools.cached_property
    def _owned(self) -> list[tuple[Any, int | None]]:
        terms = self._process.terms()
        if self._is_first:
            factors = [within(own.factor, 0, 1) for own in terms if own.first]
        else:
            factors = [own.factor for own in terms if own.later]
        return list(zip(factors, self._owners, strict=True))

    @functools.cached_property
    def shared(self) -> list[Any]:
        """With the batch axes ``[B or 1, T or 1]``."""
        return [factor for factor, owner in self._owned if owner is None]

    @functools.cached_property
    def local(self) -> list[Any]:
        """The same, and one for each cluster."""
        units = (own._map(lambda part: part[None]) for own in self.units)
        return [
            spread_over([factor for factor, owner in self._owned if owner == place], unit)
            for place, unit in enumerate(units)
        ]

    @functools.cached_property
    def requires_grad(self) -> bool:
        """Whether any factor does."""
        return any(part.requires_grad for own, _ in self._owned for part in own._parts())

    @functools.cached_property
    def _by_frame(self) -> tuple[list[list[Any]], list[list[Any]], dict[bool, Products]]:
        shared, products = list(map(by_frame, self.shared)), {}
        for ahead in (True, False)[: 1 + bool(self._old)] if self._kind is Factor else ():
            ports = self._ports_for(self.units[: len(self._old)], self.units, ahead)
            factors = [*(own[0] for own in shared), *ports]
            varying = [*(len(own) > 1 for own in shared), *[True] * len(ports)]
            targets, rows = self._targets(ahead), self._process.rows
            products[ahead] = Products(self._cliques, factors, varying, targets, rows)
        return shared, list(map(by_frame, self.local)), products

    def prepare(self) -> Any:
        """Do the work that all frames share, so that no step that is repeated includes it."""
        return self._by_frame

    def local_at(self, time: int) -> list[Any]:
        """With one batch axis."""
        return [own[time % len(own)] for own in self._by_frame[1]]

    def tree(
        self, shared: list[Any], old: list[Any], new: list[Any], best: bool = False
    ) -> Messages:
        """From the factors at the ``old`` ports, under the names of nodes, and at the ``new``."""
        return Messages(self._cliques, [*shared, *self._renamed(old), *new], best)

    def forwards(self, time: int, old: list[Any], new: list[Any], best: bool) -> tuple[Any, Any]:
        """The messages into the new ports, and the log of what the first was divided by.

        None stands for a factor of 1.
        """
        ports = self._ports_for(old, new, ahead=True)
        found, scale = self._send(time, ports, True, best)
        if torch.is_tensor(scale) and (own := ports[len(old)]) is not None:
            scale = scale - finite_or_zero(own._log_mass(best=True).detach())
        return found, scale

    def backwards(self, time: int, old: list[Any], new: list[Any]) -> list[Any]:
        """The messages into the old ports, up to a constant, under the names of nodes."""
        found = self._send(time, self._ports_for(old, new, ahead=False), False, False)[0]
        found = [own and own._renamed(map(node_of, own.variables)) for own in found]
        pairs = zip(found, self.units, strict=True)
        return [spread_over([own] if own else [], unit) for own, unit in pairs]

    def _ports_for(self, old: list[Any], new: list[Any], ahead: bool) -> list[Any]:
        ports = [*self._renamed(old), *new]
        if len(self._clusters) == 1:  # The one message leaves out its own port.
            ports[-1 if ahead else 0] = None
        return ports

    def _targets(self, ahead: bool) -> Sequence[int]:
        return self._ports[len(self._old) :] if ahead else self._ports[: len(self._old)]

    def _send(self, time: int, ports: list[Any], ahead: bool, best: bool) -> tuple[list[Any], Any]:
        shared, _, products = self._by_frame
        if ahead in products and not best:
            varying = [*(own[time] for own in shared if len(own) > 1), *filter(None, ports)]
            if found := products[ahead].run(varying):
                return found
        tree = Messages(self._cliques, [*self._shared_at(time), *ports], best)
        return list(map(tree.into, self._targets(ahead))), 0.0

    def choose(self, time: int, old: list[Any], new: Values, shape: Any) -> Values:
        """The best values, or draws, of all else, given those of the ``new`` interface."""
        factors = [*(own._at(new) for own in self._shared_at(time)), *self._renamed(old)]
        return Messages(self._left(), factors, shape is None).choose(shape)

    def _shared_at(self, time: int) -> list[Any]:
        return [own[time % len(own)] for own in self._by_frame[0]]

    def _renamed(self, old: list[Any]) -> list[Any]:
        return [own._renamed(names) for own, names in zip(old, self._old, strict=True)]


def spread_over(factors: list[Any], unit: Any) -> Any:
    """Their product, over all the variables of ``unit``, which is 1, and in its order."""
    whole = factors and {name for own in factors for name in own.variables} == {*unit.variables}
    return unit._eliminate(factors if whole else [*factors, unit], unit.variables)


def by_frame(factor: Any) -> list[Any]:
    """A factor for each frame, or just one if it is the same at all."""
    columns = [part.unbind(1) for part in factor._parts()]
    count = max(map(len, columns))
    return [factor._holding(own[time % len(own)] for own in columns) for time in range(count)]


def within(factor: Any, start: int, stop: int) -> Any:
    """At a stretch of frames."""
    return factor._map(lambda part: part[:, start:stop] if part.shape[1] > 1 else part)


def joined(factors: Sequence[Any]) -> Any:
    """Undo ``by_frame``."""
    return factors[0]._map(lambda *parts: torch.stack(parts, 1), *factors[1:])
