"""Particle filters for a process: by likelihood weighting, or with a junction tree's draws."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchseq._core.errors import SequenceError
from torchseq._core.sampling import seeded
from torchseq._core.tracing import holds
from torchseq.inference.approximate.filtering import choose, stack
from torchseq.inference.approximate.gaussian import scatter
from torchseq.inference.approximate.resampling import (
    draw_indices,
    normalise,
    pick,
    resample,
    slope_of,
)
from torchseq.inference.dynamic.methods import partition
from torchseq.inference.dynamic.network import Family, before, looks_back, node_of, shifted
from torchseq.inference.dynamic.process import Process
from torchseq.inference.dynamic.slices import by_frame
from torchseq.inference.dynamic.solver import Beliefs, Solver
from torchseq.inference.junction.canonical import join
from torchseq.inference.junction.cliques import Names, build
from torchseq.inference.junction.passing import Messages
from torchseq.inference.junction.potential import Values


class Cloud(NamedTuple):
    """The particles after a frame."""

    states: Values
    """``[B, P]`` or ``[B, P, n]``"""
    log_weights: Tensor
    parents: Tensor
    """``[B, P]``: their places in the cloud before"""


class Particles(Solver):
    """Every run draws the same numbers. Smoothing follows the last particles' ancestors."""

    def __init__(self, process: Process, method: Any, seed: int) -> None:
        super().__init__(process, method)
        self._seed, self._shape = seed, (process.rows, method.num_particles)
        self._clusters = partition(method, process.interface())
        self._scores: Tensor | None = None
        self._columns: dict[Any, Any] = {}
        if method.proposal == "optimal":
            process.check_factors()
            budget, self._cliques = process.budget.times(method.num_particles), []
            for first in (True, False):
                scopes = [tuple(v for v in s if not looks_back([v])) for s in process.scopes(first)]
                self._cliques.append(build(scopes, self.sizes, budget))

    def running(self) -> Tensor:
        if self._scores is None:
            for _ in self._clouds():
                pass
        assert self._scores is not None
        return self._scores.cumsum(1)

    def beliefs(self, smoothed: bool) -> Beliefs:
        if smoothed:
            return {name: self.joint((name,)) for name in self.sizes}
        return stack(
            [
                {name: self._belief({name: own}, weights.exp()) for name, own in states.items()}
                for states, weights, _ in self._clouds()
            ]
        )

    def carries(self) -> list[Tensor]:
        return [*self._history.states.values(), self._history.log_weights]

    def joint(self, variables: Names) -> Any:
        paths, weights = self._lineages
        values = {v: shifted(paths[node_of(v)]) if looks_back([v]) else paths[v] for v in variables}
        return self._belief(values, weights[:, None].expand(-1, self.frames, -1))

    def draw(self, count: int) -> Values:
        paths, weights = self._lineages
        chosen = draw_indices(weights, count)
        return {k: pick(v.detach().movedim(2, 1), chosen).movedim(1, 0) for k, v in paths.items()}

    def _belief(self, values: Values, weights: Tensor) -> Any:
        """The joint one, from particles along the last axis of ``weights``."""
        network = self.process.network
        if network.is_continuous(next(iter(values))):
            return scatter(weights, join(list(values.values())))
        sizes, codes = network.sizes_of(values), torch.zeros_like(weights, dtype=torch.long)
        self.process.budget.times(self.frames).check(sizes, "joint table")
        for name, size in sizes.items():
            codes = codes * size + values[name]
        probs = weights.new_zeros(*weights.shape[:-1], math.prod(sizes.values()))
        return probs.scatter_add(-1, codes, weights).unflatten(-1, list(sizes.values()))

    @functools.cached_property
    def _history(self) -> Cloud:
        return stack(list(self._clouds()))

    @functools.cached_property
    def _lineages(self) -> tuple[Values, Tensor]:
        """Paths ``[B, T, P, ...]``, and their weights."""
        require_smoother(self.method)
        states, log_weights, parents = self._history
        places = [self._unmoved()]
        for own in parents.unbind(1)[:0:-1]:
            places.append(own.gather(1, places[-1]))
        index = torch.stack(places[::-1], 1).flatten(0, 1)
        paths = {k: pick(v.flatten(0, 1), index).view(v.shape) for k, v in states.items()}
        return paths, log_weights[:, -1].exp()

    def _unmoved(self) -> Tensor:
        return torch.arange(self._shape[1], device=self.lengths.device).expand(self._shape)

    def _clouds(self) -> Iterator[Cloud]:
        scores, shortest = [], min(self.lengths.tolist(), default=0)
        with seeded(torch.Generator().manual_seed(self._seed), self.lengths.device):
            even = self.process.like.expand(self._shape) - math.log(self._shape[1])
            cloud = Cloud({}, even, self._unmoved())
            for time in range(self.frames):
                after, score = self._step(time, cloud)
                if not time:
                    *states, weights = self._resumed([*after.states.values(), after.log_weights])
                    after = Cloud(
                        dict(zip(self.sizes, states, strict=True)), weights, after.parents
                    )
                elif time >= shortest:  # A row waits at its end.
                    waiting = cloud._replace(parents=self._unmoved())
                    after = choose(self.lengths > time, after, waiting)
                scores.append(score.where(self.process.counted[:, time], 0.0))
                if self.process.network.validate and not holds(scores[-1] < math.inf):
                    row = int((~(scores[-1] < math.inf)).nonzero()[0, 0])
                    faults = dict.fromkeys(own.law.fault for own in self.process.families)
                    raise SequenceError(f"Frame {time} has no density. {' '.join(faults)}", row)
                yield (cloud := after)
        self._scores = torch.stack(scores, 1)

    def _step(self, time: int, cloud: Cloud) -> tuple[Cloud, Tensor]:
        earlier, log_weights, parents = self._resampled(cloud) if time else cloud
        propose = self._by_tree if self.method.proposal == "optimal" else self._by_priors
        values, gains = propose(time, earlier)
        log_weights, score = normalise(log_weights + gains)
        return Cloud({name: values[name] for name in self.sizes}, log_weights, parents), score

    def _resampled(self, cloud: Cloud) -> Cloud:
        """With the interface under its names for the slice before."""
        method, found = self.method, {}
        if not hasattr(method, "clusters"):
            parents, weights, _ = resample(cloud.log_weights, method.resampling, method.threshold)
            found = {before(name): pick(cloud.states[name], parents) for name in self._clusters[0]}
            return Cloud(found, weights, parents)
        weights = torch.full_like(cloud.log_weights, -math.log(self._shape[1]))
        for cluster in self._clusters:
            parents = draw_indices(cloud.log_weights.exp(), self._shape[1], method.resampling)
            parents = parents.gather(1, torch.rand_like(weights).argsort(1))
            found |= {before(name): pick(cloud.states[name], parents) for name in cluster}
            weights = weights + slope_of(cloud.log_weights.gather(1, parents))
        return Cloud(found, weights, parents)

    def _by_priors(self, time: int, earlier: Values) -> tuple[Values, Any]:
        """Draw each node given its parents, and weigh by what is seen of it."""
        process, values, gains = self.process, dict(earlier), 0.0
        order = process.network.later if time else process.network.first
        for family in filter(process.families.__contains__, order):
            parents = [
                values[p] if p in values else self._known(p, time)[0] for p in family.parents
            ]
            value, seen = self._known(family.name, time)
            if family.name in self.sizes:
                values[family.name], gain = family.law.fill(parents, value, seen, self._shape)
            else:
                gain = family.law.score(parents, value, self._gaps(family, time))
            gains = gains + gain
        return values, gains

    def _by_tree(self, time: int, earlier: Values) -> tuple[Values, Tensor]:
        """Draw the slice given the particle and the frame, and weigh by the frame's likelihood."""
        if "terms" not in self._columns:
            self._columns["terms"] = [(own, by_frame(own.factor)) for own in self.process.terms()]
        factors = [
            frames[time % len(frames)]._map(lambda part: part[:, None])._at(earlier)
            for term, frames in self._columns["terms"]
            if (term.later if time else term.first)
        ]
        with torch.no_grad():
            tree = Messages(self._cliques[time > 0], factors)
            values, gains = tree.choose(self._shape), tree.onto(())._log_mass()
        if torch.is_grad_enabled():
            gains = gains + slope_of(sum(own._at(values)._log_mass() for own in factors))  # type: ignore[arg-type]
        for name in self.process.glimpsed():
            value, seen = self._known(name, time)
            values[name] = value.where(seen, values[name])
        return values, gains

    def _known(self, variable: str, time: int) -> tuple[Any, Any]:
        """Its value at a frame, and where that is seen, with an axis for the particles."""
        evidence = self.process.evidence
        if node_of(variable) not in evidence.seen:
            return None, None
        if variable not in self._columns:
            both = evidence.filled(variable), evidence.of(variable)[1]
            self._columns[variable] = [own[:, :, None].unbind(1) for own in both]
        values, seen = self._columns[variable]
        return values[time % len(values)], seen[time % len(seen)]

    def _gaps(self, family: Family, time: int) -> Tensor | None:
        if family not in self._columns:
            self._columns[family] = self.process.gaps(family)
        return None if (seen := self._columns[family]) is None else seen[:, time, None]


def require_smoother(method: Any) -> None:
    """Raise if a method has none."""
    if hasattr(method, "clusters") and hasattr(method, "num_particles"):
        raise TypeError(
            "FactoredParticle only filters, since its particles have no common ancestors. Train "
            "with method='sgd', or smooth with BoyenKoller or Particle."
        )
