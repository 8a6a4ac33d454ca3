"""Structured mean field for chains whose shares add up to the mean of one Gaussian."""

import functools
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchseq._core.errors import SequenceError
from torchseq._core.tracing import holds
from torchseq.inference.approximate.annealing import temperature_at
from torchseq.inference.dynamic.flat import chain_scores
from torchseq.inference.dynamic.laws import Sum
from torchseq.inference.dynamic.network import before, node_of
from torchseq.inference.dynamic.process import Process
from torchseq.inference.dynamic.solver import Beliefs, Solver
from torchseq.inference.hmm import HMMPosterior
from torchseq.inference.junction.cliques import Names
from torchseq.inference.junction.potential import Values


class Chains(Solver):
    """Each latent node is an HMM, whose evidence is the expected log-density of the frames."""

    def __init__(self, process: Process, method: Any) -> None:
        super().__init__(process, method)
        [self._sum] = (own for own in process.families if isinstance(own.law, Sum))
        law, name = self._sum.law, self._sum.name
        if not law.noise.diagonal and process.gaps(self._sum) is not None:
            advice = "Each frame with gaps has its own. Use noise='diagonal', or fewer sequences."
            budget = process.budget._replace(advice=advice).times(self.frames * max(law.sizes))
            budget.check({name: len(law.offset) ** 2}, "precision")

    def running(self) -> NoReturn:
        raise TypeError("MeanField only smooths. To filter, use Exact or Particle.")

    carries = running

    def total(self) -> Tensor:
        """The bound."""
        error, spreads = self._residual(self.probs), self._per_frame(self.probs)
        precision, constant = self._precision
        fit = constant - ((self._sum.law.weigh(precision, error) * error).sum(-1) + spreads) / 2
        total = fit.where(self.process.counted, 0.0).sum(1)
        if self.process.network.validate and not holds(~total.isnan()):
            raise SequenceError(f"{self._sum.name} has no density. {self._sum.law.fault}")
        for name, evidence in self._evidence.items():
            total = total + self._posteriors[name]._total(None)
            total = total - (self.probs[name] * evidence).sum((1, 2))
        return total

    def beliefs(self, smoothed: bool) -> Beliefs:
        return {name: self.probs[name] for name in self.sizes} if smoothed else self.running()

    def joint(self, variables: Names) -> Tensor:
        operands: list[Any] = []
        probs = self.probs
        with torch.no_grad():
            for name in dict.fromkeys(map(node_of, variables)):
                own = [v for v in (before(name), name) if v in variables]
                found = probs[name]
                if own[0] != name:
                    found = pad(self._posteriors[name].pairwise(), (0, 0, 0, 0, 1, 0))
                    found = found if len(own) == 2 else found.sum(3)
                operands += [found, [..., *map(variables.index, own)]]
            return torch.einsum(*operands, [..., *range(len(variables))])

    def draw(self, count: int) -> Values:
        return {name: own.ffbs(count).clamp(min=0) for name, own in self._posteriors.items()}

    def _best_path(self) -> Values:
        return {name: own.viterbi().states.clamp(min=0) for name, own in self._posteriors.items()}

    @functools.cached_property
    def _precision(self) -> tuple[Tensor, Tensor]:
        return self._sum.law.precision(self.process.gaps(self._sum))

    @functools.cached_property
    def _shares(self) -> Values:
        return dict(zip(self._sum.parents, self._sum.law.shares, strict=True))

    @functools.cached_property
    def _priors(self) -> dict[str, list[Tensor]]:
        process = self.process
        terms = process.terms([own for own in process.families if own is not self._sum])
        return {
            name: chain_scores(
                (t for t in terms if name in t.factor.variables), {name: size}, process
            )
            for name, size in self.sizes.items()
        }

    @functools.cached_property
    def _posteriors(self) -> dict[str, HMMPosterior]:
        return {name: self._chain(name, own) for name, own in self._evidence.items()}

    @functools.cached_property
    def probs(self) -> Values:
        """Of every chain, with no gradient."""
        posteriors = self._posteriors
        with torch.no_grad():
            return self._known() | {name: own.smooth().probs for name, own in posteriors.items()}

    @functools.cached_property
    def _evidence(self) -> Values:
        priors, law, precision = self._priors, self._sum.law, self._precision[0]
        shares, found = self._shares, {}
        with torch.no_grad():
            probs = self._known() | {name: self._chain(name, 0.0).smooth().probs for name in priors}
            error = self._residual(probs)
            for sweep in range(self.method.passes):
                heat = temperature_at(self.method, sweep)
                for name in priors:
                    # About the chain's present mean, so that large means do not cancel.
                    gaps = shares[name] - (probs[name] @ shares[name])[:, :, None]
                    each = precision if precision.dim() < 3 else precision[:, :, None]
                    scores = (law.weigh(each, gaps) * (error[:, :, None] - gaps / 2)).sum(-1)
                    found[name] = scores.nan_to_num(0.0) / heat
                    old, probs[name] = probs[name], self._chain(name, found[name]).smooth().probs
                    error = error + (old - probs[name]) @ shares[name]
        return found

    def _chain(self, name: str, evidence: Any) -> HMMPosterior:
        initial, transition, emission = self._priors[name]
        backend = self.process.network.backend
        return HMMPosterior(
            initial, transition, emission + evidence, self.lengths, backend=backend, validate=False
        )

    def _known(self) -> Values:
        process, known = self.process, self._shares.keys() - self.sizes
        return {
            name: one_hot(process.evidence.values[name], size).to(process.like)
            for name, size in process.network.sizes_of(known).items()
        }

    def _residual(self, probs: Values) -> Tensor:
        mean = sum(probs[name] @ share for name, share in self._shares.items())
        return self.process.evidence.values[self._sum.name] - self._sum.law.offset - mean

    def _per_frame(self, probs: Values) -> Any:
        """``[B, T]``: the variance of the frame's mean, in units of the noise."""
        precision, total = self._precision[0], 0.0
        each = precision if precision.dim() < 3 else precision[:, :, None]
        for name in self.sizes:
            gaps = self._shares[name] - (probs[name] @ self._shares[name])[:, :, None]
            total = total + (probs[name] * (self._sum.law.weigh(each, gaps) * gaps).sum(-1)).sum(-1)
        return total
