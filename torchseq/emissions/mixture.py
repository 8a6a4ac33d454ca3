"""A mixture of Gaussians for each state."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchseq._core.checks import check_count
from torchseq._core.clustering import cluster
from torchseq._core.mixing import mixed_moments
from torchseq._core.parts import Statistics, parameter_dtype
from torchseq._core.sampling import draw_categories
from torchseq._core.tables import ProbabilityTable, as_probabilities, uniform_table
from torchseq._core.tracing import is_plain
from torchseq.emissions.covariances import Covariance
from torchseq.emissions.framewise import Memo, Scorer
from torchseq.emissions.gaussian import GaussianGroup
from torchseq.kernels.logspace import finite_or_zero, logsumexp

# A component this far below the best changes no digit of their sum. Further down, exponentials
# and products turn subnormal, and slow.
_NEGLIGIBLE = -400.0
_SPLIT_SHIFT, _SPLIT_FRAMES = 0.2, 40


class GaussianMixture(GaussianGroup):
    """M Gaussians for each state, one of which is picked at each frame.

    Observations are ``[B, T, dim]``, or ``[B, T]`` if ``dim`` is 1. Any component may be NaN.

    Args:
        num_states: K.
        dim: D.
        num_components: M.
        covariance: The form of ``covariances``: ``"spherical"``, ``[K, M]``; ``"diagonal"``,
            ``[K, M, D]``; ``"full"``, ``[K, M, D, D]``; or ``"tied"``, ``[K, D, D]``, where the
            components of a state share one.
        means: ``[K, M, D]``. By default they start from data.
        covariances: Variances or matrices. By default they start from data.
        weights: ``[K, M]``. Zeros stay zero, but for ``split``. By default they start from data.
        start_components: How many of the M are in use until ``split`` is called. By default all.
        variance_floor: The least variance that EM sets, as a fraction of the data's variance.

    Attributes:
        means: ``[K, M, D]``, a parameter.
        log_scale: The unconstrained parameter behind ``covariances``.
        table: The module that holds the parameter behind ``weights``.
    """

    def __init__(
        self,
        num_states: int,
        dim: int,
        num_components: int,
        covariance: Covariance = "diagonal",
        means: Any = None,
        covariances: Any = None,
        weights: Any = None,
        *,
        start_components: int | None = None,
        variance_floor: float = 1e-6,
    ) -> None:
        group = (num_states, check_count("num_components", num_components))
        dtype = parameter_dtype(means, covariances, weights)
        super().__init__(group, dim, covariance, means, covariances, variance_floor, dtype)
        self.num_components = num_components
        used = num_components if start_components is None else start_components
        if check_count("start_components", used) > num_components:
            raise ValueError(f"start_components must be at most {num_components}, got {used}.")
        if weights is not None and start_components is not None:
            raise ValueError("Give weights or start_components. Zero weights are spare components.")
        if weights is None:
            self.table = uniform_table((torch.arange(num_components) < used).expand(group), dtype)
        else:
            self.table = ProbabilityTable(as_probabilities("weights", weights, group), True, dtype)

    @property
    def weights(self) -> Tensor:
        """``[K, M]``: the probability of each component within its state."""
        return self.table.probs

    def m_step(self, statistics: Statistics, pseudocount: float = 0.0) -> Tensor | None:
        """Set all parameters, and return a mask ``[K, M, D]`` of the means that had no frames."""
        self.table.m_step(statistics, pseudocount)
        starved = super().m_step(statistics)
        return None if starved is None else starved & self.table.allowed[..., None]

    @torch.no_grad()
    def split(self, counts: Tensor | None = None) -> int:
        """Split each state's components in two, heaviest first, while it has any of weight 0.

        The halves share the weight and the covariance, and their means move 0.2 standard deviations
        to either side. Nothing happens if a parameter is frozen.

        Args:
            counts: ``[K, M]``: the frames of each component. One with fewer than 40 stays whole.

        Returns:
            How many were split.
        """
        if not all(parameter.requires_grad for parameter in self.parameters()):
            return 0
        weights = self.weights
        ready = weights > 0 if counts is None else (weights > 0) & (counts >= _SPLIT_FRAMES)
        heaviest = weights.where(ready, 0.0).argsort(dim=1, descending=True, stable=True)
        lightest = weights.argsort(dim=1, stable=True)
        count = ready.sum(1).minimum((weights == 0).sum(1))
        ranks = torch.arange(self.num_components, device=count.device)
        states, ranks = (ranks < count[:, None]).nonzero().T
        old, new = (states, heaviest[states, ranks]), (states, lightest[states, ranks])
        spreads = self._spreads().expand(weights.numel(), -1).reshape(self.means.shape)
        shifts = (_SPLIT_SHIFT * spreads[old]).to(self.means)
        self.means[new] = self.means[old] + shifts
        self.means[old] -= shifts
        if self.covariance != "tied":
            self.log_scale[new] = self.log_scale[old]
        self.table.logits[new] = self.table.logits[old] = self.table.logits[old] - math.log(2)
        self.table.allowed[new] = self.table.support[new] = True
        return len(states)

    def log_prior(self, pseudocount: float) -> Tensor:
        """Return what pseudocounts on the weights add to EM's objective."""
        return self.table.log_prior(pseudocount)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, num_components={self.num_components}"

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the means and the variances of a frame in each state, ``[K, D]``."""
        variances = self._spreads().square().expand(self.means.numel() // self.dim, -1)
        return mixed_moments(self.weights, self.means, variances.view_as(self.means).to(self.means))

    def _degrees_of_freedom(self, name: str) -> int:
        every, used = super()._degrees_of_freedom(name), self.table.allowed
        is_shared = name == "log_scale" and self.covariance == "tied"
        return every if is_shared else every * int(used.sum()) // used.numel()

    def _quick_scorer(self) -> Scorer:
        densities, weights = self._quick_densities(), self.table.wide().numpy()

        def scores(x: np.ndarray) -> np.ndarray | None:
            if (found := densities(x)) is None:
                return None
            return np.logaddexp.reduce(found.reshape(*x.shape[:2], *weights.shape) + weights, 3)

        return scores

    def _score(self, frames: Tensor) -> Tensor:
        return self._score_and_keep(frames, None)

    def _score_and_keep(self, frames: Tensor, memo: Memo | None) -> Tensor:
        joint, log_weights = self._densities(frames).T.unflatten(0, self._group), self.table.wide()
        if memo is None and not is_plain(frames):  # What follows works in place.
            return logsumexp(joint + log_weights[..., None], 1).T
        joint.add_(log_weights[..., None])
        top = joint.detach().amax(1, keepdim=True)
        terms = joint.sub_(finite_or_zero(top)).clamp_(min=_NEGLIGIBLE).exp_()
        totals = terms.sum(1, keepdim=True)
        if memo is not None:
            memo["terms"] = terms, totals
        return (totals.log() + top)[:, 0].T

    def _statistics(self, frames: Tensor, weights: Tensor) -> Statistics:
        memo: Memo = {}
        self._score_and_keep(frames, memo)
        return self._statistics_from_kept(frames, weights, memo)

    def _statistics_from_kept(
        self, frames: Tensor, weights: Tensor, memo: Memo | None
    ) -> Statistics:
        if not memo:
            return self._statistics(frames, weights)
        terms, totals = memo.pop("terms")
        ratios = weights.T[:, None] / totals
        shares = terms * ratios if terms.requires_grad else terms.mul_(ratios)
        return {**self._moments(frames, shares.flatten(0, 1).T), "counts": shares.sum(2)}

    def _initialize(
        self, frames: Tensor, weights: Tensor, generator: torch.Generator | None
    ) -> None:
        if self._is_unset("means"):
            chosen = torch.zeros_like(weights, dtype=torch.long)
            for state in range(self.num_states):
                members = weights[:, state] > 0
                own, used = frames[members], self.table.allowed[state].nonzero()[:, 0]
                chosen[members, state] = used[cluster(own, len(used), generator, rough=True)]
        else:
            closeness = self._closeness(frames).unflatten(1, self._group)
            chosen = closeness.masked_fill(~self.table.allowed, -math.inf).argmax(2)
        shares = weights.new_zeros(len(frames), *self._group)
        shares.scatter_(2, chosen[..., None], weights[..., None])
        self._start_gaussians(frames, shares.flatten(1))
        self.table.initialize(shares.sum(0))

    def _draw(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        components = draw_categories(self.weights, states, generator)
        return self._draw_gaussians(states * self.num_components + components, generator)
