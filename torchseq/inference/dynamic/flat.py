"""A process of discrete nodes as one HMM over their joint states."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq._core.padding import fill_rows
from torchseq._core.parts import widen
from torchseq._core.tracing import holds
from torchseq.inference.dynamic.interface import Interface
from torchseq.inference.dynamic.network import before, looks_back
from torchseq.inference.dynamic.process import Process, Term
from torchseq.inference.dynamic.slices import spread_over, within
from torchseq.inference.dynamic.solver import Beliefs, Solver
from torchseq.inference.hmm import HMMPosterior
from torchseq.inference.junction.cliques import Budget, Names
from torchseq.inference.junction.potential import Values
from torchseq.inference.junction.tables import Factor, each_marginal, unravel
from torchseq.kernels.logspace import finite_or_zero, logsumexp, softmax

_MOST_STATES = 1024
# Transitions that differ by row or frame have to be built, so they cost far more than a product.
_MOST_VARYING_STATES = 32
_MOST_PAIRS = 1 << 27
"""Beyond so many bytes for the pairs of joint states at all frames, a tree finds marginals."""


def _steps_budget(process: Process) -> Budget:
    """For the matrices of all steps, and their counts."""
    stepping = [own for own in process.families if looks_back(process.scope(own))]
    if any(map(process.varies, stepping)):
        return process.budget.times(process.evidence.frames)
    return process.budget if process.network.static else process.budget._replace(copies=1)


def _both_slices(sizes: Mapping[str, int]) -> dict[str, int]:
    return {before(name): size for name, size in sizes.items()} | dict(sizes)


def is_small(process: Process) -> bool:
    """Whether flattening is likely to be quicker than the interface algorithm, and fits."""
    budget, states = _steps_budget(process), math.prod(process.sizes.values())
    varies = any(process.varies(f) and looks_back(process.scope(f)) for f in process.families)
    each = process.budget.times(process.evidence.frames).needs(process.sizes)
    fits = max(budget.needs(_both_slices(process.sizes)), each) <= budget.limit
    if process.start is not None:  # A stream has to choose alike for every chunk.
        fits = budget._replace(copies=1).needs(_both_slices(process.sizes)) <= budget.limit
    return fits and states <= (_MOST_VARYING_STATES if varies else _MOST_STATES)


def chain_scores(terms: Iterable[Term], sizes: Mapping[str, int], process: Process) -> list[Tensor]:
    """Initial scores ``[B or 1, S]``, transitions ``[B or 1, ..., S, S]``, and emissions."""
    first, steps, frames = [], [], []
    for factor, in_first, in_later in terms:
        if factor.batch_shape[1] > 1 and not looks_back(factor.variables):
            frames.append(factor)  # It is 0 wherever it does not apply.
            continue
        first += [factor] * in_first
        steps += [within(factor, 1, process.evidence.frames)] * in_later
    found, size = [], math.prod(sizes.values())
    for factors, own in ((first, sizes), (steps, _both_slices(sizes)), (frames, sizes)):
        found.append(spread_over(factors, Factor._unit(own, process.like, 2))._flat())
    transition = found[1].unflatten(2, (size, size))
    return [
        found[0][:, 0],
        transition[:, 0] if transition.shape[1] == 1 else transition,
        found[2].expand(process.rows, process.evidence.frames, size),
    ]


class Flat(Solver):
    """It takes O(B T S²) time for S joint states."""

    def __init__(self, process: Process, method: Any) -> None:
        super().__init__(process, method)
        _steps_budget(process).check(_both_slices(self.sizes), "flattened clique")
        process.budget.times(self.frames).check(self.sizes, "flattened clique")

    @functools.cached_property
    def _scores(self) -> list[Tensor]:
        initial, transition, emission = chain_scores(self.process.terms(), self.sizes, self.process)
        if self.process.start is not None:
            [initial] = self._resumed([initial])
            emission = fill_rows(emission, ~self.process.counted, 0.0)
        return [initial, transition, emission]

    def _posterior_in(self, dtype: torch.dtype) -> HMMPosterior:
        initial, transition, emission = (own.to(dtype) for own in self._scores)
        return HMMPosterior(
            initial,
            transition,
            emission,
            self.lengths,
            backend=self.process.network.backend,
            validate=False,
        )

    @functools.cached_property
    def _posterior(self) -> HMMPosterior:
        return self._posterior_in(self.process.network.dtype)

    @functools.cached_property
    def _forward(self) -> Tensor:
        return self._posterior_in(self.process.like.dtype).forward_messages()

    @functools.cached_property
    def _pairs(self) -> Tensor:
        """``[B, T, S²]``, which ``pairwise`` and ``entropy`` read once for each node."""
        return widen(pad(self._posterior.pairwise().flatten(2), (0, 0, 1, 0)))

    @functools.cached_property
    def _unflattened(self) -> Interface:
        return Interface(self.process, self.method)

    def total(self) -> Tensor:
        return self._posterior._total(None)

    def running(self) -> Tensor:
        return logsumexp(self._forward, 2)

    def carries(self) -> list[Tensor]:
        return [self._forward - finite_or_zero(self.running())[..., None]]

    def beliefs(self, smoothed: bool) -> Beliefs:
        probs, total = self._posterior.smooth() if smoothed else self._posterior.filter()
        if not smoothed and not holds(total > -math.inf):
            # The kernels blank the whole row, but streams and static roots need its first frames.
            probs = softmax(self._forward, 2)
        return each_marginal(probs, self.sizes)

    def joint(self, variables: Names) -> Tensor:
        sizes, budget = self.sizes, self.process.budget.times(self.frames)
        if not looks_back(variables):
            probs = self._posterior.smooth().probs
        elif budget.needs(sizes := _both_slices(sizes)) <= min(budget.limit, _MOST_PAIRS):
            probs = self._pairs
        else:
            return self._unflattened.joint(variables)
        places = [list(sizes).index(name) for name in variables]
        probs = widen(probs).unflatten(2, list(sizes.values()))
        return torch.einsum(probs, [..., *range(len(sizes))], [..., *places])

    def draw(self, count: int) -> Values:
        return unravel(self._posterior.ffbs(count).clamp(min=0), self.sizes)

    def _best_path(self) -> Values:
        return unravel(self._posterior.viterbi().states.clamp(min=0), self.sizes)
