"""The three kinds of noise in a model: their densities at given states, and draws from them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, Normal

from torchseq._core.padding import live_frames
from torchseq._core.sampling import draw_normal
from torchseq.kernels.kalman.factors import (
    NEGLIGIBLE,
    decompose,
    invert,
    log_stretch,
    rank_tolerance,
    root,
    square_root,
)
from torchseq.kernels.kalman.model import Model, apply, readable

LOG_TWO_PI = math.log(2 * math.pi)


class Density(NamedTuple):
    """For each row, ``[..., B]``."""

    score: Tensor
    """The log-density within the subspace that the noise reaches."""
    possible: Tensor
    """Whether the errors lie in that subspace, to within rounding."""


def normal_density(
    error: Tensor, noise: Tensor, read: Tensor, size: Tensor, dtype: torch.dtype
) -> Density:
    """``error``, ``[..., B, T, k]``, where ``read``, may hold rounding of up to ``size``."""
    pivots, stretch = noise, error.new_zeros(())
    if noise.dim() == 4:
        lower, pivots = decompose(noise, rank_tolerance(noise.shape[-1], dtype))
        whiten, stretch = invert(lower), log_stretch(lower, pivots).where(read.any(-1), 0.0)
        dropped = rank_tolerance(noise.shape[-1], dtype) * noise.detach().diagonal(0, -2, -1)
        error, size = apply(whiten, error), apply(whiten.detach().abs(), size) + 10 * dropped.sqrt()
    noisy = pivots != 0
    pivots = pivots.where(noisy, 1.0)
    cost = (error.square() / pivots + pivots.log() + LOG_TWO_PI).where(read & noisy, 0.0)
    broken = read & ~noisy & (error.abs() > size)
    return Density(-(cost.sum(-1) + stretch).sum(-1) / 2, ~broken.flatten(-2).any(-1))


def _rounding(model: Model, states: Tensor, dtype: torch.dtype) -> Tensor:
    """``[..., B, 1, n]``: how far states in ``dtype`` may be from where they should."""
    spread = model.initial_mean.abs() + model.initial_cov.diagonal(0, -2, -1).abs().sqrt()
    largest = states.abs().amax(-2, keepdim=True)
    return (torch.finfo(dtype).eps ** 0.75 * largest + NEGLIGIBLE * spread).detach()


def log_evidence(model: Model, seen: Tensor, states: Tensor, dtype: torch.dtype) -> Density:
    """log p(observations | states), for a readable model and states that are 0 in padding."""
    y, sensor, noise = model.observations, model.emission_matrix, model.emission_noise
    if sensor is None:
        score = (states * (y - apply(noise, states) / 2)).sum((-2, -1))
        return Density(score, torch.ones_like(score, dtype=torch.bool))
    size = apply(sensor.detach().abs(), _rounding(model, states, dtype))
    size = size + torch.finfo(dtype).eps ** 0.75 * y.detach().abs()
    return normal_density(y - apply(sensor, states), noise, seen, size, dtype)


def log_joint(model: Model, states: Tensor, dtype: torch.dtype, first: bool = True) -> Density:
    """log p(states, observations), or without the ``first`` state's own density."""
    live = live_frames(model.lengths, states.shape[-2])[..., None]
    (model, seen), states = readable(model), states.where(live, 0.0)
    size, matrix = _rounding(model, states, dtype), model.transition_matrix
    moved = apply(matrix, states[..., :-1, :]) + model.transition_offset
    step_size = size + apply(matrix.detach().abs(), size)
    parts = [
        log_evidence(model, seen, states, dtype),
        normal_density(
            states[..., 1:, :] - moved, model.transition_cov, live[:, 1:], step_size, dtype
        ),
    ]
    if first:
        error = states[..., :1, :] - model.initial_mean
        parts.append(normal_density(error, model.initial_cov, live[:, :1], size, dtype))
    scores, possible = (torch.stack(field) for field in zip(*parts, strict=True))
    return Density(scores.sum(0), possible.all(0))


def degrees_of_freedom(model: Model, dtype: torch.dtype, first: bool = True) -> Tensor:
    """``[B]``: the dimension of the space over which ``log_joint`` is a density."""
    live, clean = live_frames(model.lengths, model.sizes()[1]), readable(model)[0]
    size = model.sizes()[3]
    start, steps = (
        decompose(cov.detach(), rank_tolerance(size, dtype))[1].count_nonzero(-1)
        for cov in (clean.initial_cov, clean.transition_cov)
    )
    return live[:, 0] * (start[:, 0] if first else size) + (live[:, 1:] * steps).sum(1)


def draw_noise(noise: Tensor, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    """Draws of ``shape`` from covariances ``[B, T, k, k]``, or from variances ``[B, T, k]``."""
    white = draw_normal(shape, noise, generator)
    return apply(root(noise).mT, white) if noise.dim() == 4 else square_root(noise) * white


def perturb(model: Model, count: int, generator: torch.Generator | None) -> Model:
    """``count`` copies of ``model``, whose smoothed means are draws from its posterior.

    Each copy adds a draw of every noise to the mean that it surrounds. This is Durbin and Koopman's
    (2002) simulation smoother, in one pass.
    """
    (batch, frames, channels, size), (clean, _) = model.sizes(), readable(model)
    noise = model.emission_noise
    noise = noise if noise.shape[:2] == (1, 1) else clean.emission_noise
    rows = (count, batch)
    errors = draw_noise(noise, (*rows, frames, channels), generator)
    return model._replace(
        observations=model.observations
        + errors.masked_fill(errors.isnan(), math.inf),  # Not a gap.
        initial_mean=model.initial_mean
        + draw_noise(clean.initial_cov, (*rows, 1, size), generator),
        transition_offset=model.transition_offset
        + draw_noise(clean.transition_cov, (*rows, frames - 1, size), generator),
    )


def as_normal(
    mean: Tensor, lower: Tensor, failed: Tensor, scalar: bool, dtype: torch.dtype
) -> Distribution:
    """Readings, from a Cholesky factor and where it ``failed``. ``scalar`` drops the axis."""
    if failed.any():
        raise ValueError(
            "The next observations have no density, since their covariance is singular."
        )
    mean, lower = mean.to(dtype), lower.to(dtype)
    if scalar:
        return Normal(mean[..., 0], lower[..., 0, 0])
    checks = None if len(mean) else False  # torch's fail on an empty batch.
    return MultivariateNormal(mean, scale_tril=lower, validate_args=checks)
