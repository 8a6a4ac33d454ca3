"""Gaussian emissions."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchseq._core.checks import as_values
from torchseq._core.errors import TrainingWarning
from torchseq._core.parts import LEAST_COUNT, Statistics, parameter_dtype, widen
from torchseq._core.priors import NormalInverseWishart, pull_of, read_wishart
from torchseq.emissions import covariances as forms
from torchseq.emissions import normal_math
from torchseq.emissions.covariances import Covariance
from torchseq.emissions.framewise import Scorer
from torchseq.emissions.noise import Noisy

# A mean that rounding moves by this share of its standard deviation is too coarse.
_COARSE = 0.1


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left[:, :, None] * right[:, None, :]


class GaussianGroup(Noisy):
    """G Gaussians arranged as ``group``: one for each state, or several."""

    means: Tensor

    def __init__(
        self,
        group: tuple[int, ...],
        dim: int,
        covariance: Covariance,
        means: Any,
        covariances: Any,
        variance_floor: float,
        dtype: torch.dtype,
    ) -> None:
        super().__init__(group, dim, covariance, variance_floor)
        shape = (*group, dim)
        if means is None:
            centres = torch.randn(shape)
        else:
            centres = as_values("means", means, shape, group if dim == 1 else shape)
        self._add_parameter("means", centres.to(dtype), means is not None)
        self._add_noise(covariances, dtype)

    @torch.no_grad()
    def m_step(self, statistics: Statistics, pseudocount: float = 0.0) -> Tensor | None:
        """Set the means and covariances, and return a mask of the means that had no frames."""
        learned = self.means.requires_grad, self.log_scale.requires_grad
        return self._estimate(statistics, *learned) if any(learned) else None

    def _read_prior(self, prior: Any) -> dict[str, Tensor] | None:
        if not isinstance(prior, NormalInverseWishart):
            return None
        return read_wishart(prior, self.means.shape, self.log_scale.shape, self._is_matrix)

    def _prior_moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """The prior on the means as frames: their number, and sums like those of ``_moments``."""
        count = self._belief("mean_count") * self.means.requires_grad
        gaps = self._belief("mean").view(-1, self.dim) - self._flat_means()
        first, second = pull_of(gaps[..., None], count, self._is_matrix)
        return count, first[..., 0], second

    def _prior_density(self) -> Tensor:
        count, first, second = self._prior_moments()
        cases = torch.ones_like(first[:, :1, None] if self._is_matrix else first) * (count > 0)
        return self._spread_density(second, cases)

    def _origin(self) -> Tensor:
        return self._flat_means().detach().clone()

    def _rebase(self, statistics: Statistics, moved: Tensor) -> Statistics:
        old, first = statistics["first"], statistics["first"] - statistics["count"] * moved
        if self._is_matrix:
            change = _outer(old, moved) + _outer(moved, first)
        else:
            change = (old + first) * moved
        return {"first": first, "second": statistics["second"] - change}

    def _affinities(self, frames: Tensor) -> Tensor | None:
        if self._is_unset("means"):
            return None
        return self._closeness(frames).view(len(frames), self.num_states, -1).amax(2)

    def _closeness(self, frames: Tensor) -> Tensor:
        """``[N, G]`` log-densities, with the data's spread for covariances that are unset."""
        if not self._is_unset("log_scale"):
            return self._densities(frames)
        means = self._flat_means()
        return normal_math.diagonal_scores(
            frames, means, normal_math.log_spread(frames).expand_as(means)
        )

    def _flat_means(self) -> Tensor:
        return widen(self.means).reshape(-1, self.dim)

    def _densities(self, frames: Tensor) -> Tensor:
        """``[N, G]``."""
        if self._is_matrix:
            scores = normal_math.full_scores(frames, self._flat_means(), self._factors())
        else:
            scores = normal_math.diagonal_scores(frames, self._flat_means(), self._log_scales())
        if self._offsets is None:
            return scores
        seen = ~frames.isnan()
        return (
            scores + (seen.any(1, True) if self._is_matrix else seen).to(scores) @ self._offsets.T
        )

    def _quick_densities(self) -> Scorer:
        """As ``_quick_scorer``, with scores ``[B, T, G]``."""
        means, dim, is_matrix = self._flat_means(), self.dim, self._is_matrix
        if is_matrix:
            whiteners = torch.linalg.inv(self._factors())
            log_volumes = self._factors().diagonal(0, 1, 2).log().sum(1)
        else:
            whiteners, log_volumes = (-self._log_scales()).exp(), self._log_scales().sum(1)
        peaks = (-log_volumes - dim * math.log(2 * math.pi) / 2).numpy()
        centres, weights = means.detach().clone().numpy(), (whiteners * 0.5**0.5).numpy()

        def densities(x: np.ndarray) -> np.ndarray | None:
            if x.shape[2:] != (dim,) and (x.ndim != 2 or dim != 1):
                return None
            errors = x.reshape(*x.shape[:2], 1, dim) - centres
            white = (weights @ errors[..., None])[..., 0] if is_matrix else errors * weights
            return peaks - np.add.reduce(white * white, 3)

        return densities

    def _moments(self, frames: Tensor, weights: Tensor) -> Statistics:
        if self._is_matrix:
            return normal_math.full_moments(frames, weights, self._flat_means(), self._factors())
        return normal_math.diagonal_moments(frames, weights, self._flat_means())

    def _estimate(
        self, moments: Statistics, set_means: bool, set_scale: bool, shrink: bool = False
    ) -> Tensor:
        count, first, scatter = moments["count"], moments["first"], moments["second"]
        means, cases = self._flat_means(), count
        if self._prior and set_means:
            more, pulled, strain = self._prior_moments()
            count, first, scatter = count + more, first + pulled, scatter + strain
            cases = cases + (more > 0)
        starved = count < LEAST_COUNT
        shifts = (first / count).masked_fill(starved | (not set_means), 0.0)
        # The spread is taken about the means as they will be stored.
        stored = widen((means + shifts).to(self.means.dtype))
        rounding = stored - means - shifts
        if set_scale:
            floors = self.variance_floor * forms.data_variances(moments, means)
            if self._is_matrix:
                count, cases = count[:, :1, None], cases[:, :1, None]
                change = count * _outer(rounding, rounding) - _outer(first, shifts)
            else:
                change = count * rounding.square() - first * shifts
            self._set_covariances(scatter + change, cases, floors, shrink)
        if set_means:
            self._set("means", stored.view_as(self.means))
            if (rounding.abs() > _COARSE * self._spreads()).any():
                warnings.warn(
                    f"The data lies so far from 0, for its spread, that {self.means.dtype} cannot "
                    "hold its means. Subtract a constant from it, or call model.double().",
                    TrainingWarning,
                    stacklevel=1,
                )
        return starved.view_as(self.means)

    def _start_gaussians(self, frames: Tensor, weights: Tensor) -> None:
        """Start what is unset, given ``weights`` of shape ``[N, G]``."""
        if self._is_unset("means"):
            origin = torch.zeros_like(self._flat_means())
            moments = normal_math.diagonal_moments(frames, weights, origin)
            count, first = moments["count"], moments["first"]
            overall = (first.sum(0) / count.sum(0)).nan_to_num(0.0)
            self._set("means", torch.where(count > 0, first / count, overall).view_as(self.means))
        if self._is_unset("log_scale"):
            if self._is_matrix:  # Gaps are filled in by the covariance, which needs units first.
                self._set("log_scale", normal_math.log_spread(frames).diag_embed())
            self._estimate(self._moments(frames, weights), False, True, shrink=True)

    def _draw_gaussians(self, chosen: Tensor, generator: torch.Generator | None) -> Tensor:
        return self._add_draws(self._flat_means()[chosen], chosen, generator)


class Gaussian(GaussianGroup):
    """One Gaussian for each state.

    Observations are ``[B, T, dim]``, or ``[B, T]`` if ``dim`` is 1. Any component may be NaN.

    Args:
        num_states: K.
        dim: D.
        covariance: The form of ``covariances``: ``"spherical"``, ``[K]``; ``"diagonal"``,
            ``[K, D]``; ``"full"``, ``[K, D, D]``; or ``"tied"``, one ``[D, D]`` for all states.
        means: ``[K, D]``. By default they start from data.
        covariances: Variances or matrices. By default they start from data.
        variance_floor: The least variance that EM sets, as a fraction of the data's variance.

    Attributes:
        means: ``[K, D]``, a parameter.
        log_scale: The unconstrained parameter behind ``covariances``.
    """

    def __init__(
        self,
        num_states: int,
        dim: int,
        covariance: Covariance = "diagonal",
        means: Any = None,
        covariances: Any = None,
        *,
        variance_floor: float = 1e-6,
    ) -> None:
        dtype = parameter_dtype(means, covariances)
        super().__init__((num_states,), dim, covariance, means, covariances, variance_floor, dtype)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the means and the variances of a frame in each state, ``[K, D]``."""
        return self.means, self._spreads().square().to(self.means).expand_as(self.means)

    def _quick_scorer(self) -> Scorer:
        return self._quick_densities()

    def _score(self, frames: Tensor) -> Tensor:
        return self._densities(frames)

    def _statistics(self, frames: Tensor, weights: Tensor) -> Statistics:
        return self._moments(frames, weights)

    def _initialize(
        self, frames: Tensor, weights: Tensor, generator: torch.Generator | None
    ) -> None:
        self._start_gaussians(frames, weights)

    def _draw(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        return self._draw_gaussians(states, generator)
