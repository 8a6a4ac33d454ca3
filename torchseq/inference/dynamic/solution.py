"""A whole network's answers, from those of its separate processes.

A static node is conditioned on: each row is repeated once for each of the R joint states of the
static nodes, in which they are known. The processes under them then stay apart, and the copies'
answers are mixed by their likelihoods.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchseq._core.tracing import holds
from torchseq.inference.approximate.gaussian import Normal, collapse
from torchseq.inference.approximate.resampling import draw_indices, normalise
from torchseq.inference.dynamic.flat import Flat, is_small
from torchseq.inference.dynamic.interface import Interface
from torchseq.inference.dynamic.kalman import Kalman
from torchseq.inference.dynamic.laws import Sum
from torchseq.inference.dynamic.mean_field import Chains
from torchseq.inference.dynamic.methods import Exact, MeanField
from torchseq.inference.dynamic.network import Evidence, Group, Network, node_of, separate
from torchseq.inference.dynamic.particles import Particles
from torchseq.inference.dynamic.process import Process, Start
from torchseq.inference.dynamic.solver import Beliefs, Solver, arranged
from torchseq.inference.junction.cliques import Budget, Names
from torchseq.inference.junction.potential import Values
from torchseq.inference.junction.tables import unravel
from torchseq.kernels.logspace import logsumexp, softmax

Carry = list[list[Tensor]]
"""The copies' log weights, and then each process's carry, all ``[B, ..., R, ...]``."""


class Solution:
    """Results are in float64, and may hold anything finite in padding and impossible rows.

    Args:
        latent: The nodes to be inferred.
        seed: For a method that draws.
        start: For a stream: the rows that have begun, and by place what they carry.
    """

    def __init__(
        self,
        network: Network,
        evidence: Evidence,
        latent: Names,
        method: Any,
        seed: int | None = None,
        start: tuple[Tensor, Mapping[int, list[Tensor]]] | None = None,
    ) -> None:
        self.network, self._given, self._start = network, evidence, start
        sizes = network.sizes_of(network.static)
        self.rows, self.copies = len(evidence.lengths), math.prod(sizes.values())
        if sizes:
            advice = "Every joint state of the static nodes gets a copy of the batch."
            Budget(network.memory_limit, self.rows * evidence.frames, advice).check(sizes)
            evidence = evidence.repeated(self.copies)
            codes = torch.arange(self.copies, device=evidence.lengths.device).repeat(self.rows)
            values = unravel(codes[:, None], sizes)
            seen = dict.fromkeys(values, torch.ones_like(codes[:, None], dtype=torch.bool))
            evidence = evidence._replace(values=evidence.values | values, seen=evidence.seen | seen)
        self.evidence, groups = evidence, separate(network, latent, evidence.seen)
        self.known, *others = (self._process(own, place) for place, own in enumerate(groups))
        self.solvers = [_solver(own, method, (seed or 0) + i) for i, own in enumerate(others)]

    def _process(self, group: Group, place: int) -> Process:
        if self._start is None:
            return Process(self.network, group, self.evidence)
        begun, carry = self._start[0].repeat_interleave(self.copies), self._start[1].get(place, [])
        return Process(
            self.network, group, self.evidence, Start(begun, [c.flatten(0, 1) for c in carry])
        )

    @functools.cached_property
    def constants(self) -> Tensor:
        """``[B R, T]``: what no latent node has a part in."""
        found, evidence = self.known.constant(), self._given
        for name in set(self.network.static).intersection(evidence.seen):
            value, seen = (own.repeat_interleave(self.copies, 0) for own in evidence.of(name))
            found = found.masked_fill(seen & (value != self.evidence.values[name]), -math.inf)
        # The copies of an empty row have no first frame to share it out between them.
        earlier = (self.evidence.lengths == 0).to(found) * -math.log(self.copies)
        if (start := self.known.start) is not None and start.carry:
            earlier = start.carry[0].where(start.begun, earlier)
        return found + pad(earlier[:, None], (0, evidence.frames - 1))

    @functools.cached_property
    def totals(self) -> Tensor:
        """``[B, R]``: each copy's log-likelihood."""
        found = sum((own.total() for own in self.solvers), self.constants.sum(1))
        return self._by_copy(found.masked_fill(found.isneginf(), -math.inf))

    def total(self) -> Tensor:
        """``[B]``."""
        return logsumexp(self.totals, 1)

    def weights(self) -> Tensor:
        """``[B, R]``: the copies' probabilities. They are 0 in an impossible row."""
        return softmax(self.totals, 1)

    @functools.cached_property
    def running(self) -> Tensor:
        """``[B, T, R]``: ``totals`` for the frames so far, up to what a frame's copies share."""
        if self.copies == 1 and holds(self.totals > -math.inf):
            return self.totals.new_zeros(self.rows, self.evidence.frames, 1)
        found = sum((own.running() for own in self.solvers), self.constants.cumsum(1))
        return self._by_copy(found).mT

    def beliefs(self, names: Names, smoothed: bool) -> Beliefs:
        """Of each node in ``names``."""
        found: Beliefs = {}
        for solver in self.solvers:
            found |= {} if solver.sizes.keys().isdisjoint(names) else solver.beliefs(smoothed)
        weights = self.weights()[:, None] if smoothed else softmax(self.running, 2)
        return {
            name: self._mixed(found[name] if name in found else self._certain(name), weights)
            for name in names
        }

    def joint(self, variables: Names) -> Any:
        """Their smoothed belief. They are all discrete or all continuous."""
        return self._mixed(self.copies_joint(variables), self.weights()[:, None])

    def copies_joint(self, variables: Names) -> Any:
        """That in each copy, ``[B R, T, ...]``, where processes and known nodes are independent."""
        parts, continuous = {}, self.network.is_continuous(variables[0])
        advice = "Ask about fewer nodes or sequences at once, or raise memory_limit."
        budget = Budget(self.network.memory_limit, self.rows * self.copies, advice, continuous)
        budget.times(self.evidence.frames).check(self.network.sizes_of(variables), "joint table")
        for solver in self.solvers:
            if own := tuple(v for v in variables if node_of(v) in solver.sizes):
                parts[own] = solver.joint(own)
        parts |= {(v,): self._certain(v) for v in variables if not any(v in own for own in parts)}
        if not continuous:
            like = self.known.like
            pairs = ((p.to(like), [..., *map(variables.index, own)]) for own, p in parts.items())
            return torch.einsum(*(x for pair in pairs for x in pair), [..., *range(len(variables))])
        sizes = self.network.sizes_of(v for own in parts for v in own)
        mean, rows, done = torch.cat([own.mean for own in parts.values()], -1), [], 0
        for _, cov in parts.values():
            rows.append(pad(cov, (done, mean.shape[-1] - (done := done + cov.shape[-1]))))
        return arranged(Normal(mean, torch.cat(rows, -2)), sizes, variables)

    def best(self) -> tuple[Values, Tensor]:
        """The best path of the latent and static nodes, and its score."""
        values, score = self._statics(), self.constants.sum(1)
        for solver in self.solvers:
            more, gain = solver.best()
            values, score = values | more, score + gain
        score, copy = self._by_copy(score).max(1)
        rows = self._rows_of(copy)
        score = score.masked_fill(score.isneginf(), -math.inf).where(self._given.lengths > 0, 0.0)
        return {name: own[rows] for name, own in values.items()}, score

    def draw(self, count: int) -> Values:
        """Their paths, ``[count, B, T, ...]``."""
        values = {name: own.expand(count, -1, -1) for name, own in self._statics().items()}
        for solver in self.solvers:
            values |= solver.draw(count)
        if self.copies == 1:
            return values
        rows = self._rows_of(draw_indices(self.weights(), count).T)
        draws = torch.arange(count, device=rows.device)[:, None]
        return {name: own[draws, rows] for name, own in values.items()}

    def carries(self) -> Carry:
        """``[B, T, R, ...]``."""
        each = ([self._by_copy(c).transpose(1, 2) for c in own.carries()] for own in self.solvers)
        return [[normalise(self.running)[0]], *each]

    def _statics(self) -> Values:
        frames = self.evidence.frames
        return {name: self.evidence.values[name].expand(-1, frames) for name in self.network.static}

    def _rows_of(self, copies: Tensor) -> Tensor:
        return torch.arange(self.rows, device=copies.device) * self.copies + copies

    def _by_copy(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (self.rows, self.copies))

    def _certain(self, variable: str) -> Any:
        value = self.evidence.of(variable)[0]
        if self.network.is_continuous(variable):
            return Normal(value, value.new_zeros(*value.shape, value.shape[-1]))
        states = value.expand(-1, self.evidence.frames)
        return one_hot(states, self.network.sizes[node_of(variable)]).to(self.known.like)

    def _mixed(self, belief: Any, weights: Tensor) -> Any:
        """By ``weights``, ``[B, T or 1, R]``."""
        if self.copies == 1:
            return belief
        if isinstance(belief, Normal):
            return collapse(
                weights, Normal(*(self._by_copy(own).transpose(1, 2) for own in belief))
            )
        probs = self._by_copy(belief).transpose(1, 2)
        return (weights.view(*weights.shape, *[1] * (probs.dim() - 3)) * probs).sum(2)


def _solver(process: Process, method: Any, seed: int) -> Solver:
    by_particles = hasattr(method, "num_particles")
    if process.kind == "hybrid" and not (by_particles and method.proposal == "bootstrap"):
        what = "proposal='optimal'" if by_particles else type(method).__name__
        raise ValueError(
            f"{what} needs the nodes that are hidden or have gaps to be all discrete, or all "
            f"linear-Gaussian with linear-Gaussian children. That does not hold for "
            f"{', '.join(process.sizes)}. Use likelihood weighting: method=Particle(1000)."
        )
    if by_particles:
        return Particles(process, method, seed)
    if isinstance(method, MeanField):
        if any(isinstance(own.law, Sum) for own in process.families):
            return Chains(process, method)
        method = Exact()
    if isinstance(method, Exact) and method.flatten is not False:
        if process.kind == "gaussian":
            return Kalman(process, method)
        if method.flatten or is_small(process):
            return Flat(process, method)
    return Interface(process, method)
