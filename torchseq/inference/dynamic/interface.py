"""The interface algorithm, and Boyen and Koller's approximation to it.

The *interface* is the latent nodes with children in the next slice. It separates the past from the
future, so a step only needs the junction tree of one slice and the interface before it. Each
cluster of the interface is a port of that tree, in either slice. Messages into the new ports go
forwards, and those into the old ones backwards. With one cluster that is exact.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchseq.inference.approximate.filtering import choose
from torchseq.inference.approximate.gaussian import Normal
from torchseq.inference.dynamic.methods import partition
from torchseq.inference.dynamic.network import before, looks_back, node_of
from torchseq.inference.dynamic.process import Process
from torchseq.inference.dynamic.slices import Slice, joined, within
from torchseq.inference.dynamic.solver import Beliefs, Solver, each_normal
from torchseq.inference.junction.canonical import GaussianFactor
from torchseq.inference.junction.cliques import Names
from torchseq.inference.junction.passing import Messages
from torchseq.inference.junction.potential import Values
from torchseq.inference.junction.tables import Factor, each_marginal

_MOST_SAVED = 1 << 27
"""Beyond so many bytes of cliques, a gradient keeps only the messages and redoes each step."""
_PIECE = 1 << 24

Ports = list[Any]
"""A factor for each cluster."""


class Interface(Solver):
    """``more`` are nodes to be carried from slice to slice, though they have no children there."""

    def __init__(self, process: Process, method: Any, more: Names = ()) -> None:
        super().__init__(process, method)
        self._kind: Any = GaussianFactor if process.kind == "gaussian" else Factor
        self._carried = tuple(dict.fromkeys((*process.interface(), *more)))
        self._clusters = partition(method, self._carried)
        self._first, self._later = (Slice(process, self._clusters, own) for own in (True, False))
        process.check_factors()
        for cluster in self._clusters:
            process.budget.times(self.frames).check(process.network.sizes_of(cluster), "interface")
        self._shortest = min(self.lengths.tolist(), default=0)

    def running(self) -> Tensor:
        return self._filtered[1].cumsum(1)

    def carries(self) -> list[Tensor]:
        return [part for own in self._stacked(self._filtered[0]) for part in own._parts()]

    def beliefs(self, smoothed: bool) -> Beliefs:
        found: Beliefs = {}
        alphas, betas = self._smoothed if smoothed else (self._filtered[0], None)
        for place, cluster in enumerate(self._clusters):
            sizes, pieces = self.process.network.sizes_of(cluster), []
            for start, stop in self._pieces(0, self.process.budget.needs(sizes)):
                both = [joined([own[place] for own in o[start:stop]]) for o in (alphas, betas) if o]
                belief = self._kind._eliminate(both, cluster)._belief()
                if isinstance(belief, Normal):
                    pieces.append(each_normal(belief, sizes))
                elif cluster:
                    pieces.append(each_marginal(belief.flatten(2), sizes))
            found |= {name: _end_to_end([own[name] for own in pieces]) for name in cluster}
        if others := [(name,) for name in self.sizes if name not in found]:
            found |= {
                own[0]: b for own, b in zip(others, self._joints(others, smoothed), strict=True)
            }
        return {name: self._sharpened(found[name], (name,)) for name in self.sizes}

    def joint(self, variables: Names) -> Any:
        earlier = [node_of(own) for own in variables if looks_back([own])]
        if more := tuple(name for name in earlier if name not in self._carried):
            return Interface(self.process, self.method, more).joint(variables)
        return self._sharpened(self._joints([variables], True)[0], variables)

    def draw(self, count: int) -> Values:
        return self.process.restored(self._trace(self._filtered[0], (count, self.process.rows)))

    def surrogate(self) -> Tensor:
        if len(self._clusters) == 1:
            return self.total()
        with self._untracked():
            messages = self._smoothed
        masses = [tree.onto(())._log_mass() for tree in self._trees(*messages)]
        return torch.cat(masses, 1).where(self.process.counted, 0.0).sum(1)

    def _best_path(self) -> Values:
        if self._kind is GaussianFactor:  # Its mode is the mean, which has a gradient.
            return super()._best_path()
        with self._untracked():
            return self._trace(self._forward(best=True)[0], None)

    def _untracked(self) -> Any:
        """``no_grad``, once the factors, which are kept, have been made with their gradients."""
        self._first.prepare()
        self._later.prepare()
        return torch.no_grad()

    def _sharpened(self, belief: Any, variables: Names) -> Any:
        return self.process.sharpened(belief, variables) if isinstance(belief, Normal) else belief

    def _slice(self, time: int) -> Slice:
        return self._later if time else self._first

    @functools.cached_property
    def _filtered(self) -> tuple[list[Ports], Tensor]:
        return self._forward()

    @functools.cached_property
    def _smoothed(self) -> tuple[list[Ports], list[Ports]]:
        alphas = self._filtered[0]
        betas = self._backward(alphas)
        for _ in range(self.method.passes - 1 if len(self._clusters) > 1 else 0):
            alphas = self._forward(betas)[0]
            betas = self._backward(alphas)
        return alphas, betas

    def _forward(
        self, betas: list[Ports] | None = None, best: bool = False
    ) -> tuple[list[Ports], Tensor]:
        """Each frame's normalised messages, and its log-likelihood given the earlier frames."""
        alphas, scores = list[Ports](), []
        for time in range(self.frames):
            earlier = alphas[-1] if time else []
            after, score = self._lean(self._ahead, time, earlier, betas and betas[time], best)
            if not time and self.process.start is not None:
                parts = iter(self._resumed([part for own in after for part in own._parts()]))
                after = [own._holding(next(parts) for _ in own._fields) for own in after]
            if time >= max(self._shortest, 1):  # A row waits at its end.
                after = _where(self.lengths > time, after, earlier)
            alphas.append(after)
            scores.append(score.expand(self.process.rows))
        return alphas, torch.stack(scores, 1).where(self.process.counted, 0.0)

    def _ahead(self, time: int, earlier: Ports, beta: Ports | None, best: bool) -> tuple[Any, Any]:
        here = self._slice(time)
        local, found, masses = here.local_at(time), [], []
        sent, scale = here.forwards(time, earlier, self._products(local, beta), best)
        for own in self._products(local, sent):
            masses.append(own._log_mass(best))
            found.append(self._for_each_row(own._less(masses[-1])))
        return found, masses[0] + scale

    def _backward(self, alphas: list[Ports]) -> list[Ports]:
        betas = [units := [self._for_each_row(own) for own in self._later.units]]
        for time in range(self.frames - 1, 0, -1):
            earlier = self._lean(self._back, time, alphas[time - 1], betas[-1])
            betas.append(
                earlier if time < self._shortest else _where(self.lengths > time, earlier, units)
            )
        return betas[::-1]

    def _back(self, time: int, earlier: Ports, beta: Ports) -> Ports:
        ports = self._products(self._later.local_at(time), beta)
        sent = self._later.backwards(time, earlier, ports)
        return [self._for_each_row(own._tamed()) for own in sent]

    def _lean(self, step: Any, *arguments: Any) -> Any:
        if torch.is_grad_enabled() and self._later.bytes * self.frames > _MOST_SAVED:
            self._untracked()
            if self._later.requires_grad or self._first.requires_grad:
                return checkpoint(step, *arguments, use_reentrant=False, preserve_rng_state=False)
        return step(*arguments)

    def _products(self, local: Ports, others: Ports | None) -> Ports:
        if others is None:
            return local
        pairs = zip(local, others, strict=True)
        return [a if b is None else a._eliminate([a, b], a.variables) for a, b in pairs]

    def _for_each_row(self, factor: Any) -> Any:
        if all(len(own) == self.process.rows for own in factor._parts()):
            return factor
        return factor._map(lambda part: part.expand(self.process.rows, *part.shape[1:]))

    def _stacked(self, messages: Sequence[Ports]) -> Ports:
        return [joined(own) for own in zip(*messages, strict=True)]

    def _pieces(self, first: int, bytes_a_frame: int) -> Iterator[tuple[int, int]]:
        size = max(1, _PIECE // max(bytes_a_frame, 1))
        return ((at, min(at + size, self.frames)) for at in range(first, self.frames, size))

    def _trees(self, alphas: list[Ports], betas: list[Ports] | None) -> Iterator[Messages]:
        """Once the messages are known, many frames can share one batch of trees."""
        for start, stop in [(0, 1), *self._pieces(1, self._later.bytes)]:
            here = self._slice(start)
            earlier = self._stacked(alphas[start - 1 : stop - 1]) if start else []
            shape = self.process.rows, stop - start
            local = [
                within(own, start, stop)._map(lambda p, shape=shape: p.expand(*shape, *p.shape[2:]))
                for own in here.local
            ]
            ports = self._products(local, betas and self._stacked(betas[start:stop]))
            yield here.tree([within(own, start, stop) for own in here.shared], earlier, ports)

    def _joints(self, scopes: Sequence[Names], smoothed: bool) -> list[Any]:
        found: list[list[Any]] = [[] for _ in scopes]
        for scope in scopes:
            sizes = self.process.network.sizes_of(scope)
            self.process.budget.times(self.frames).check(sizes, "joint table")
        messages = self._smoothed if smoothed else (self._filtered[0], None)
        for place, tree in enumerate(self._trees(*messages)):
            for pieces, scope in zip(found, scopes, strict=True):
                if place or not looks_back(scope):
                    pieces.append(tree.onto(scope, self.process.budget)._belief())
                else:
                    sizes = self.process.network.sizes_of(scope)
                    blank = self._kind._unit(sizes, self.process.like, 2)
                    pieces.append(self._for_each_row(blank)._belief())
        return list(map(_end_to_end, found))

    def _trace(self, alphas: list[Ports], shape: tuple[int, ...] | None) -> Values:
        """From the last frame back, choose the rest of a slice given its interface."""
        now: Values = {}
        found, ends = list[Values](), set((self.lengths - 1).tolist())
        for time in range(self.frames - 1, -1, -1):
            if not found or time in ends:
                fresh = {k: v for own in alphas[time] for k, v in own._choose(shape).items()}
                ending = (self.lengths == time + 1).expand(shape or self.lengths.shape)
                now = choose(ending, fresh, now) if found else fresh
            values = self._slice(time).choose(time, alphas[time - 1] if time else [], now, shape)
            rows = shape or self.lengths.shape
            tails = {name: [-1] * (self.process.kind == "gaussian") for name in values}
            values = {name: own.expand(*rows, *tails[name]) for name, own in values.items()}
            found.append({name: (values | now)[name] for name in self.sizes})
            now = {name: values[before(name)] for name in self._carried if time}
        axis = 1 if shape is None else 2
        return {name: torch.stack([own[name] for own in found[::-1]], axis) for name in self.sizes}


def _where(rows: Tensor, chosen: Ports, others: Ports) -> Ports:
    pairs = zip(chosen, others, strict=True)
    return [one._map(functools.partial(choose, rows), other) for one, other in pairs]


def _end_to_end(pieces: list[Any]) -> Any:
    """Beliefs about stretches of frames, as one."""
    if isinstance(pieces[0], Normal):
        return Normal(*(torch.cat(own, 1) for own in zip(*pieces, strict=True)))
    return torch.cat(pieces, 1)
