"""The base of emissions with Gaussian noise: its covariances, their M-step and their prior."""

import math
from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import check_choice, check_non_negative
from torchseq._core.parts import LEAST_COUNT, widen, working_dtype
from torchseq._core.priors import log_spread_density
from torchseq._core.sampling import draw_normal
from torchseq._core.tracing import holds
from torchseq.emissions import covariances as forms
from torchseq.emissions.covariances import Covariance
from torchseq.emissions.framewise import Framewise


class Noisy(Framewise):
    """G covariances arranged as ``group``: one for each state, or several."""

    log_scale: Tensor

    def __init__(
        self, group: tuple[int, ...], dim: int, covariance: Covariance, variance_floor: float
    ) -> None:
        super().__init__(group[0], dim)
        check_choice("covariance", covariance, forms.FORMS)
        if check_non_negative("variance_floor", variance_floor) == 0:
            raise ValueError("variance_floor must be positive, got 0.")
        self.covariance, self.variance_floor = covariance, variance_floor
        self._group, self._is_matrix = group, covariance in forms.MATRIX_FORMS

    def _add_noise(self, covariances: Any, dtype: torch.dtype) -> None:
        if covariances is None:
            log_scale = torch.zeros(forms.covariance_shape(self.covariance, self._group, self.dim))
        else:
            values = forms.as_covariances(covariances, self.covariance, self._group, self.dim)
            log_scale = forms.to_log_scale(values, self.covariance)
        self._add_parameter("log_scale", log_scale.to(dtype), covariances is not None)

    @property
    def covariances(self) -> Tensor:
        """Variances or matrices, in the shape that the constructor takes."""
        if self._is_matrix:
            return self._wide_covariances().to(working_dtype(self.log_scale))
        return (2 * self.log_scale.to(working_dtype(self.log_scale))).exp()

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, covariance={self.covariance!r}"

    def _any_invalid(self, frames: Tensor) -> bool:
        return not holds(frames.detach().sum().isfinite()) and super()._any_invalid(frames)

    def _degrees_of_freedom(self, name: str) -> int:
        size = getattr(self, name).numel()
        is_triangle = name == "log_scale" and self._is_matrix
        return size // self.dim * (self.dim + 1) // 2 if is_triangle else size

    def _wide_covariances(self) -> Tensor:
        if not self._is_matrix:
            return (2 * widen(self.log_scale)).exp()
        factors = forms.to_factors(widen(self.log_scale))
        return factors @ factors.mT

    def _log_scales(self) -> Tensor:
        """``[G, D]``."""
        return widen(self.log_scale).reshape(math.prod(self._group), -1).expand(-1, self.dim)

    def _factors(self) -> Tensor:
        """``[G, D, D]``, or ``[1, D, D]`` if all share one."""
        factors = forms.to_factors(widen(self.log_scale)).reshape(-1, self.dim, self.dim)
        if self.covariance == "tied" and len(factors) > 1:
            return factors.repeat_interleave(self._group[-1], 0)
        return factors

    def _spreads(self) -> Tensor:
        """``[G or 1, D]``: standard deviations."""
        return self._factors().norm(dim=2) if self._is_matrix else self._log_scales().exp()

    def _pool(self, values: Tensor) -> Tensor:
        """Sum ``[G, D]`` or ``[G, D, D]`` over whatever shares a covariance."""
        values = values.unflatten(0, self._group)
        shared = {"spherical": -1, "tied": -3}.get(self.covariance)
        return values if shared is None else values.sum(shared)

    def _pool_with_prior(self, scatter: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        scatter, count = self._pool(scatter), self._pool(count)
        if not self._prior or self._is_frozen("log_scale"):
            return scatter, count
        return scatter + self._belief("scale"), count + self._belief("scale_count")

    def _spread_density(self, scatter: Tensor, count: Tensor) -> Tensor:
        """The prior's log-density, given what it makes of the means as errors."""
        pooled = self._pool_with_prior(scatter, count)
        return log_spread_density(self._wide_covariances(), *pooled, self._is_matrix)

    def _set_covariances(
        self, scatter: Tensor, count: Tensor, floors: Tensor, shrink: bool
    ) -> None:
        if shrink:  # One more frame, of average spread, keeps a small cluster from collapsing.
            scatter = scatter + scatter.sum(0) / count.sum(0).clamp(min=LEAST_COUNT)
            count = count + (count.sum(0) > 0)
        scatter, count = self._pool_with_prior(scatter, count)
        starved = count < LEAST_COUNT
        estimate = (scatter / count).masked_fill(starved, 0.0)
        estimate, self._was_below_floor = forms.floored(
            estimate, self.covariance, floors, self.log_scale
        )
        log_scale = forms.to_log_scale(estimate, self.covariance)
        self._set("log_scale", torch.where(starved, self.log_scale, log_scale))

    def _add_draws(
        self, means: Tensor, chosen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """``means``, ``[N, D]``, plus noise from the Gaussians ``chosen``, ``[N]``."""
        noise = draw_normal(means.shape, means, generator)
        if not self._is_matrix:
            return means + noise * self._log_scales().exp()[chosen]
        factors, means = self._factors(), means.clone()
        for gaussian in chosen.unique().tolist():
            members = chosen == gaussian
            means[members] += noise[members] @ factors[gaussian % len(factors)].T
        return means
