"""The backends' results again, in a form that autograd can follow without a loop over time.

Given the predicted covariances, each frame's update is a small formula, and all that links the
frames is linear recursions. The filtered covariances come from the backend, and are
differentiated implicitly: a change in one reaches the next as ``F dP Fᵀ``, with F = (I - K C) A.

Under a wide prior these covariances are ill-conditioned. The formulas lose digits in proportion to
that condition number. Multiplying by an inverse, or by a covariance on both sides, would square it.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchseq._core.tracing import holds
from torchseq.kernels.derivatives import Function
from torchseq.kernels.kalman import recursions
from torchseq.kernels.kalman.factors import invert
from torchseq.kernels.kalman.model import (
    COV,
    CROSS,
    Model,
    Moments,
    apply,
    identity,
    join,
    symmetric,
    tidy,
)

_WIDE = 1e6


class _Update(NamedTuple):
    """What each frame does to its predicted covariance, ``[B, T, ...]``."""

    gain: Tensor
    """K, where the filtered mean is ``kept @ mean + K y``."""
    kept: Tensor
    """I - K C."""
    whiten: Tensor
    """The inverse of a root of C P Cᵀ + R, or for evidence the inverse of I + J P."""
    log_spread: Tensor
    """The log-determinant of C P Cᵀ + R, or of I + J P."""
    news: Tensor
    """Cᵀ (C P Cᵀ + R)⁻¹ C."""


class _Absorb(Function):
    """``kept``, ``log_spread`` and ``news`` for evidence. The chain rule would lose all digits."""

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        predicted, precision, _ = arguments
        spread = identity(precision) + predicted @ precision
        kept = invert(spread)
        return kept, torch.linalg.slogdet(spread).logabsdet, symmetric(precision @ kept)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.save_for_backward(output[0], output[2], inputs[2])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        (kept, news, filtered), (on_kept, on_log, on_news) = ctx.saved_tensors, cotangents
        on_log, on_news = on_log[..., None, None], symmetric(on_news)
        on_predicted = on_log * news - (kept.mT @ on_kept + news @ on_news) @ news
        on_precision = on_log * filtered + (kept @ on_news - filtered @ on_kept) @ kept.mT
        return on_predicted, on_precision, None


def _update(predicted: Tensor, filtered: Tensor, sensor: Tensor | None, noise: Tensor) -> _Update:
    if sensor is None:
        kept, log_spread, news = _Absorb.run(predicted, noise, filtered)
        return _Update(filtered, kept, kept.mT, log_spread, news)
    seen = sensor @ predicted
    lower, failed = torch.linalg.cholesky_ex(symmetric(seen @ sensor.mT) + noise)
    lower = lower.where(failed[..., None, None] == 0, torch.nan)
    whiten = torch.linalg.solve_triangular(lower, identity(lower), upper=False)
    gain, white = (whiten @ seen).mT @ whiten, whiten @ sensor
    kept = identity(predicted) - gain @ sensor
    log_spread = 2 * lower.diagonal(0, -2, -1).log().sum(-1)
    return _Update(gain, kept, whiten, log_spread, white.mT @ white)


def _predict(filtered: Tensor, first: Tensor, matrix: Tensor, cov: Tensor) -> Tensor:
    later = matrix @ filtered[:, :-1] @ matrix.mT + cov
    return symmetric(join(first, later, filtered.shape[1] - 1, 2))


class _Filtered(Function):
    """``[B or 1, T, n, n]``: each state's covariance given the frames up to it."""

    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        backend, frames, first, matrix, cov, sensor, noise = arguments
        parts = [part for part in arguments[2:] if part is not None]
        (rows,) = torch.broadcast_shapes(*(part.shape[:1] for part in parts))
        zero, y = first.new_zeros(1, 1, first.shape[-1]), noise.new_zeros(noise.shape[-1])
        lengths = torch.full((rows,), frames, device=first.device)
        y = y.expand(rows, frames, -1)
        model = Model(y, zero, zero, first, matrix, cov, sensor, noise, lengths)
        return backend.filter(model, COV).cov

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.backend = inputs[0]
        ctx.save_for_backward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        filtered, first, matrix, cov, sensor, noise = ctx.saved_tensors
        gain, kept, *_ = _update(_predict(filtered, first, matrix, cov), filtered, sensor, noise)
        onward = kept[:, 1:] @ matrix
        adjoint = recursions.squares(ctx.backend.scan, onward, symmetric(cotangents[0]), True)
        on_predicted = kept.mT @ adjoint @ kept
        on_first, on_cov = on_predicted[:, :1], on_predicted[:, 1:]
        # The gain is optimal, so its own change does not count.
        on_gain = gain.mT @ adjoint
        on_noise = -on_gain @ gain if sensor is None else on_gain @ gain
        on_sensor = None if sensor is None else -2 * on_gain @ filtered
        on_matrix = 2 * on_cov @ matrix @ filtered[:, :-1]
        return None, None, on_first, on_matrix, on_cov, on_sensor, on_noise


def as_evidence(model: Model) -> tuple[Tensor, Tensor]:
    """J, ``[B or 1, T or 1, n, n]``, and h, ``[B, T, n]``, of a tidy model with invertible R."""
    y, sensor, noise = model.observations, model.emission_matrix, model.emission_noise
    if sensor is None:
        return symmetric(noise), y
    scaled = sensor / noise[..., None] if model.is_diagonal() else invert(symmetric(noise)) @ sensor
    return symmetric(sensor.mT @ scaled), apply(scaled.mT, y)


def _filter_covariances(model: Model, backend: Any) -> tuple[Tensor, Tensor | None, Tensor, Tensor]:
    """The frames as y, C and a full R, or as h, None and J; and the filtered covariances."""
    (_, frames, channels, size), sensor = model.sizes(), model.emission_matrix
    chain = backend, frames, model.initial_cov, model.transition_matrix, model.transition_cov
    noise = model.emission_noise
    if sensor is None or (model.is_diagonal() and channels > size and holds(noise > 0)):
        precision, information = as_evidence(model)
        cov = _Filtered.run(*chain, None, precision)
        # Rounding J says a little about directions that C does not read, which a wide prior shows.
        if sensor is None or holds(~((cov * precision).diagonal(0, -2, -1) > _WIDE)):
            return information, None, precision, cov
    noise = noise.diag_embed() if model.is_diagonal() else symmetric(noise)
    return model.observations, sensor, noise, _Filtered.run(*chain, sensor, noise)


def moments(model: Model, backend: Any, depth: int, smoothed: bool) -> Moments:
    """What ``backend.smooth`` or ``backend.filter`` returns."""
    model, seen = tidy(model)
    (batch, frames, _, _), matrix = model.sizes(), model.transition_matrix
    y, sensor, noise, cov = _filter_covariances(model, backend)
    predicted = _predict(cov, model.initial_cov, matrix, model.transition_cov)
    update = _update(predicted, cov, sensor, noise)
    onward, driven = matrix @ update.kept[:, :-1], apply(update.gain, y)
    pushed = apply(matrix, driven[..., :-1, :]) + model.transition_offset
    prior = recursions.vectors(
        backend.scan, onward, join(model.initial_mean, pushed, frames - 1, 1)
    )
    mean = apply(update.kept, prior) + driven

    surprise = y - apply(noise if sensor is None else sensor, prior)
    pull = white = apply(update.whiten, surprise)
    if sensor is not None:
        pull, cost = apply((update.whiten @ sensor).mT, white), white.square().sum(-1)
    else:
        cost = ((mean - prior) * pull).sum(-1) + _misfit(model, mean)
    cost = cost + update.log_spread
    if model.emission_matrix is not None:
        cost = cost + seen.sum(-1).to(cost.dtype) * math.log(2 * math.pi)

    cross = cov.new_empty(0)
    if smoothed:
        later = recursions.vectors(backend.scan, onward, pull, True)[..., 1:, :]
        known = recursions.squares(backend.scan, onward, update.news, True)[:, 1:]
        after, before = predicted[:, 1:], cov[:, :-1]
        # With X = P Aᵀ = gain P' + rest, any gain is exact. One of X P'⁻¹ gives Rauch, Tung and
        # Striebel's smoother, which suits directions that later frames settle. One of 0 gives
        # Bryson and Frazier's, which suits the others, and a singular P'. This one blends the two.
        weights = known.detach().diagonal(0, -2, -1).flip(1).cummax(1).values.flip(1)[..., None, :]
        rest = torch.linalg.solve_ex(identity(after) + after * weights, matrix @ before).result.mT
        gain = rest * weights
        own = torch.cat([apply(rest, later), torch.zeros_like(mean[..., :1, :])], -2)
        mean = prior + recursions.vectors(backend.scan, gain.mT, mean - prior + own, True)
    if smoothed and depth >= COV:
        kept, left = identity(after) - gain @ matrix, rest - rest @ known @ after
        own = kept @ before @ kept.mT + gain @ model.transition_cov @ gain.mT
        own = symmetric(own + 2 * left @ gain.mT - rest @ known @ rest.mT)
        cov = recursions.squares(backend.scan, gain.mT, torch.cat([own, cov[:, -1:]], 1), True)
        if depth >= CROSS:
            cross = (gain @ cov[:, 1:] + left).expand(batch, -1, -1, -1)
    return Moments(-cost.sum(-1) / 2, mean, cov.expand(batch, -1, -1, -1), cross)


def _misfit(model: Model, states: Tensor) -> Tensor:
    """``[B, T]``: -2 log of evidence, or of readings with diagonal noise but for 2π, at states."""
    y, noise = model.observations, model.emission_noise
    if model.emission_matrix is None:
        return (states * (apply(noise, states) - 2 * y)).sum(-1)
    return ((y - apply(model.emission_matrix, states)).square() / noise + noise.log()).sum(-1)
