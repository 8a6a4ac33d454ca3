"""Mixtures over one pool of Gaussians."""

from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import check_count
from torchseq._core.clustering import cluster
from torchseq._core.mixing import mixed_moments
from torchseq._core.parts import Statistics, parameter_dtype
from torchseq._core.sampling import draw_categories
from torchseq._core.tables import given_or_random
from torchseq._core.tracing import holds, is_readable
from torchseq.emissions.covariances import Covariance
from torchseq.emissions.framewise import blend, with_neighbours
from torchseq.emissions.gaussian import GaussianGroup
from torchseq.kernels.logspace import logsumexp, softmax

# Beside a sum of this size, whatever underflowed on the way to it is far below rounding.
_TRUSTED = 1e-150


class TiedMixture(GaussianGroup):
    """All states mix the same M Gaussians, each with weights of its own (a semi-continuous HMM).

    Observations are ``[B, T, dim]``, or ``[B, T]`` if ``dim`` is 1. Any component may be NaN.

    Args:
        num_states: K.
        dim: D.
        num_components: M.
        covariance: The form of ``covariances``, as for a ``Gaussian`` of M states.
        means: ``[M, D]``. By default they start from data.
        covariances: Variances or matrices. By default they start from data.
        weights: ``[K, M]``. Zeros stay zero. By default they start from data.
        variance_floor: The least variance that EM sets, as a fraction of the data's variance.

    Attributes:
        means: ``[M, D]``, a parameter.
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
        variance_floor: float = 1e-6,
    ) -> None:
        group = (check_count("num_components", num_components),)
        dtype = parameter_dtype(means, covariances, weights)
        super().__init__(group, dim, covariance, means, covariances, variance_floor, dtype)
        self.num_states, self.num_components = check_count("num_states", num_states), num_components
        self.table = given_or_random("weights", weights, (num_states, num_components), dtype)

    @property
    def weights(self) -> Tensor:
        """``[K, M]``: the probability of each component within each state."""
        return self.table.probs

    def m_step(self, statistics: Statistics, pseudocount: float = 0.0) -> Tensor | None:
        """Set all parameters, and return a mask ``[M, D]`` of the means that had no frames."""
        self.table.m_step(statistics, pseudocount)
        starved = super().m_step(statistics)
        return None if starved is None else starved & self.table.allowed.any(0)[:, None]

    def log_prior(self, pseudocount: float) -> Tensor:
        """Return what pseudocounts on the weights add to EM's objective."""
        return self.table.log_prior(pseudocount)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the means and the variances of a frame in each state, ``[K, D]``."""
        variances = self._spreads().square().to(self.means).expand_as(self.means)
        return mixed_moments(self.weights, self.means[None], variances[None])

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, num_components={self.num_components}"

    def _mix(self, frames: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Log-densities ``[N, M]``, their rescaled exponentials, and those mixed, ``[N, K]``.

        Last comes a mask ``[N]`` of the frames that have to be mixed in log space instead.
        """
        densities = self._densities(frames)
        terms = (densities - densities.detach().amax(1, keepdim=True)).clamp(min=-400.0).exp()
        totals = terms @ self.table.wide().exp().T
        risky = (totals < _TRUSTED).any(1)
        return densities, terms, totals.masked_fill(risky[:, None], 1.0), risky

    def _score(self, frames: Tensor) -> Tensor:
        densities, _, totals, risky = self._mix(frames)
        scores = totals.log() + densities.detach().amax(1, keepdim=True)
        if holds(~risky):
            return scores
        if not is_readable(risky):
            return logsumexp(densities[:, None] + self.table.wide(), 2)
        return scores.index_put((risky,), logsumexp(densities[risky, None] + self.table.wide(), 2))

    def _statistics(self, frames: Tensor, weights: Tensor) -> Statistics:
        (densities, terms, totals, risky), log_weights = self._mix(frames), self.table.wide()
        ratios = (weights / totals).masked_fill(risky[:, None], 0.0)
        shares = terms * (ratios @ log_weights.exp())
        rest = weights[risky, :, None] * softmax(densities[risky, None] + log_weights, 2)
        shares[risky] = rest.sum(1)
        counts = log_weights.exp() * (ratios.T @ terms) + rest.sum(0)
        return {**self._moments(frames, shares), "counts": counts}

    def _features(self, frames: Tensor) -> Tensor:
        return with_neighbours(frames)

    def _affinities(self, frames: Tensor) -> Tensor | None:
        return None if self.needs_data() else self._score(frames)

    def _initialize(
        self, frames: Tensor, weights: Tensor, generator: torch.Generator | None
    ) -> None:
        if self._is_unset("means"):
            chosen = cluster(frames, self.num_components, generator)
        else:
            chosen = self._closeness(frames).argmax(1)
        shares = weights.new_zeros(len(frames), self.num_components).scatter_(
            1, chosen[:, None], 1.0
        )
        self._start_gaussians(frames, shares)
        self.table.initialize(blend(weights).T @ shares)

    def _draw(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        return self._draw_gaussians(draw_categories(self.weights, states, generator), generator)
