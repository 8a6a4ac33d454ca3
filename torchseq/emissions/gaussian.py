"""Gaussian emissions."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import as_values, check_choice, check_non_negative
from torchseq._core.errors import TrainingWarning
from torchseq._core.parts import LEAST_COUNT, Statistics, parameter_dtype, widen, working_dtype
from torchseq._core.sampling import draw_normal
from torchseq.emissions import covariances as forms
from torchseq.emissions import normal_math
from torchseq.emissions.covariances import Covariance
from torchseq.emissions.framewise import Framewise

# A mean that rounding moves by this share of its standard deviation is too coarse.
_COARSE = 0.1


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left[:, :, None] * right[:, None, :]


def _log_spread(frames: Tensor) -> Tensor:
    """``[D]``: the logarithm of each column's standard deviation."""
    centre = frames.nanmean(0, keepdim=True).nan_to_num(0.0)
    moments = normal_math.diagonal_moments(frames, torch.ones_like(frames[:, :1]), centre)
    return 0.5 * forms.data_variances(moments, centre).log()


class GaussianGroup(Framewise):
    """G Gaussians arranged as ``group``: one for each state, or several."""

    means: Tensor
    log_scale: Tensor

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
        super().__init__(group[0], dim)
        check_choice("covariance", covariance, forms.FORMS)
        if check_non_negative("variance_floor", variance_floor) == 0:
            raise ValueError("variance_floor must be positive, got 0.")
        self.covariance, self.variance_floor = covariance, variance_floor
        self._group, self._is_matrix = group, covariance in forms.MATRIX_FORMS
        shape = (*group, dim)
        if means is None:
            centres = torch.randn(shape)
        else:
            centres = as_values("means", means, shape, group if dim == 1 else shape)
        if covariances is None:
            log_scale = torch.zeros(forms.covariance_shape(covariance, group, dim))
        else:
            values = forms.as_covariances(covariances, covariance, group, dim)
            log_scale = forms.to_log_scale(values, covariance)
        self._add_parameter("means", centres.to(dtype), means is not None)
        self._add_parameter("log_scale", log_scale.to(dtype), covariances is not None)

    @property
    def covariances(self) -> Tensor:
        """Variances or matrices, in the shape that the constructor takes."""
        if self._is_matrix:
            factors = forms.to_factors(widen(self.log_scale))
            return (factors @ factors.mT).to(working_dtype(self.log_scale))
        return (2 * self.log_scale.to(working_dtype(self.log_scale))).exp()

    @torch.no_grad()
    def m_step(self, statistics: Statistics, pseudocount: float = 0.0) -> Tensor | None:
        """Set the means and covariances, and return a mask of the means that had no frames."""
        learned = self.means.requires_grad, self.log_scale.requires_grad
        return self._estimate(statistics, *learned) if any(learned) else None

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, covariance={self.covariance!r}"

    def _any_invalid(self, frames: Tensor) -> bool:
        return not frames.detach().sum().isfinite() and super()._any_invalid(frames)

    def _affinities(self, frames: Tensor) -> Tensor | None:
        if self._is_unset("means"):
            return None
        return self._closeness(frames).view(len(frames), self.num_states, -1).amax(2)

    def _closeness(self, frames: Tensor) -> Tensor:
        """``[N, G]`` log-densities, with the data's spread for covariances that are unset."""
        if not self._is_unset("log_scale"):
            return self._densities(frames)
        means = self._flat_means()
        return normal_math.diagonal_scores(frames, means, _log_spread(frames).expand_as(means))

    def _flat_means(self) -> Tensor:
        return widen(self.means).reshape(-1, self.dim)

    def _log_scales(self) -> Tensor:
        """``[G, D]``."""
        log_scale = widen(self.log_scale)
        return log_scale.reshape(self.means.numel() // self.dim, -1).expand(-1, self.dim)

    def _factors(self) -> Tensor:
        """``[G, D, D]``, or ``[1, D, D]`` if all share one."""
        factors = forms.to_factors(widen(self.log_scale)).reshape(-1, self.dim, self.dim)
        if self.covariance == "tied" and len(factors) > 1:
            return factors.repeat_interleave(self._group[-1], 0)
        return factors

    def _densities(self, frames: Tensor) -> Tensor:
        """``[N, G]``."""
        if self._is_matrix:
            return normal_math.full_scores(frames, self._flat_means(), self._factors())
        return normal_math.diagonal_scores(frames, self._flat_means(), self._log_scales())

    def _moments(self, frames: Tensor, weights: Tensor) -> Statistics:
        if self._is_matrix:
            return normal_math.full_moments(frames, weights, self._flat_means(), self._factors())
        return normal_math.diagonal_moments(frames, weights, self._flat_means())

    def _estimate(
        self, moments: Statistics, set_means: bool, set_scale: bool, shrink: bool = False
    ) -> Tensor:
        count, first, scatter = moments["count"], moments["first"], moments["second"]
        means, starved = self._flat_means(), count < LEAST_COUNT
        shifts = (first / count).masked_fill(starved | (not set_means), 0.0)
        # The spread is taken about the means as they will be stored.
        stored = widen((means + shifts).to(self.means.dtype))
        rounding = stored - means - shifts
        if set_scale:
            floors = self.variance_floor * forms.data_variances(moments, means)
            if self._is_matrix:
                count = count[:, :1, None]
                change = count * _outer(rounding, rounding) - _outer(first, shifts)
            else:
                change = count * rounding.square() - first * shifts
            self._set_covariances(scatter + change, count, floors, shrink)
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

    def _spreads(self) -> Tensor:
        """``[G or 1, D]``: standard deviations."""
        return self._factors().norm(dim=2) if self._is_matrix else self._log_scales().exp()

    def _set_covariances(
        self, scatter: Tensor, count: Tensor, floors: Tensor, shrink: bool
    ) -> None:
        if shrink:  # One more frame, of average spread, keeps a small cluster from collapsing.
            scatter = scatter + scatter.sum(0) / count.sum(0).clamp(min=LEAST_COUNT)
            count = count + (count.sum(0) > 0)
        scatter, count = scatter.unflatten(0, self._group), count.unflatten(0, self._group)
        if self.covariance in ("spherical", "tied"):
            shared = -1 if self.covariance == "spherical" else -3
            scatter, count = scatter.sum(shared), count.sum(shared)
        starved = count < LEAST_COUNT
        estimate = (scatter / count).masked_fill(starved, 0.0)
        estimate, self._was_below_floor = forms.floored(
            estimate, self.covariance, floors, self.log_scale
        )
        log_scale = forms.to_log_scale(estimate, self.covariance)
        self._set("log_scale", torch.where(starved, self.log_scale, log_scale))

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
                self._set("log_scale", _log_spread(frames).diag_embed())
            self._estimate(self._moments(frames, weights), False, True, shrink=True)

    def _draw_gaussians(self, chosen: Tensor, generator: torch.Generator | None) -> Tensor:
        means = self._flat_means()[chosen]
        noise = draw_normal(means.shape, means, generator)
        if not self._is_matrix:
            return means + noise * self._log_scales().exp()[chosen]
        factors = self._factors()
        for gaussian in chosen.unique().tolist():
            members = chosen == gaussian
            means[members] += noise[members] @ factors[gaussian % len(factors)].T
        return means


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
