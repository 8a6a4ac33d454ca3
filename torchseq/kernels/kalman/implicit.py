"""The backends' results again, in a form that autograd can follow without a loop over time.

Given the predicted covariances, each frame's update is a small formula, and all that links the
frames is linear recursions. The predicted covariances themselves come from the backend, and are
differentiated implicitly: a change in one reaches the next as ``F dP Fᵀ``, with F = A (I - K C).
The smoother is Bryson and Frazier's, which inverts no covariance of the state.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchseq.kernels.derivatives import Function
from torchseq.kernels.kalman import recursions
from torchseq.kernels.kalman.factors import invert
from torchseq.kernels.kalman.model import (
    COV,
    CROSS,
    Model,
    Moments,
    apply,
    holds,
    identity,
    join,
    symmetric,
    tidy,
)


class _Update(NamedTuple):
    """What each frame does to its predicted covariance, ``[B, T, ...]``."""

    filtered: Tensor
    gain: Tensor
    """K, where the filtered mean is ``kept @ mean + K y``."""
    kept: Tensor
    """I - K C."""
    weights: Tensor
    """The inverse of ``spread``."""
    spread: Tensor
    """C P Cᵀ + R, or for evidence I + J P."""


def _update(predicted: Tensor, sensor: Tensor | None, noise: Tensor) -> _Update:
    if sensor is None:
        spread = identity(noise) + noise @ predicted
        weights = invert(spread)
        filtered = symmetric(predicted @ weights)
        return _Update(filtered, filtered, weights.mT, weights, spread)
    seen = sensor @ predicted
    spread = seen @ sensor.mT + noise
    weights = invert(spread)
    gain = seen.mT @ weights
    kept = identity(predicted) - gain @ sensor
    filtered = kept @ predicted @ kept.mT + gain @ noise @ gain.mT
    return _Update(symmetric(filtered), gain, kept, weights, spread)


def _predict(filtered: Tensor, first: Tensor, matrix: Tensor, cov: Tensor) -> Tensor:
    later = matrix @ filtered[:, :-1] @ matrix.mT + cov
    return symmetric(join(first, later, filtered.shape[1] - 1, 2))


class _Predicted(Function):
    """``[B or 1, T, n, n]``: each state's covariance given the frames before it."""

    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        backend, frames, first, matrix, cov, sensor, noise = arguments
        parts = [part for part in arguments[2:] if part is not None]
        (rows,) = torch.broadcast_shapes(*(part.shape[:1] for part in parts))
        zero, y = first.new_zeros(1, 1, first.shape[-1]), noise.new_zeros(noise.shape[-1])
        lengths = torch.full((rows,), frames, device=first.device)
        y = y.expand(rows, frames, -1)
        model = Model(y, zero, zero, first, matrix, cov, sensor, noise, lengths)
        return _predict(backend.filter(model, COV).cov, first, matrix, cov)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.backend = inputs[0]
        ctx.save_for_backward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        predicted, _, matrix, _, sensor, noise = ctx.saved_tensors
        update = _update(predicted, sensor, noise)
        onward = matrix @ update.kept[:, :-1]
        adjoint = recursions.squares(ctx.backend.scan, onward, symmetric(cotangents[0]), True)
        later, filtered, gain = adjoint[:, 1:], update.filtered[:, :-1], update.gain
        pulled = later @ matrix
        on_filtered = torch.cat([matrix.mT @ pulled, torch.zeros_like(adjoint[:, :1])], 1)
        # The gain is optimal, so its own change does not count.
        on_gain = gain.mT @ on_filtered
        on_noise = -on_gain @ gain if sensor is None else on_gain @ gain
        on_sensor = None if sensor is None else -2 * on_gain @ update.filtered
        return None, None, adjoint[:, :1], 2 * pulled @ filtered, later, on_sensor, on_noise


def as_evidence(model: Model) -> tuple[Tensor, Tensor]:
    """J, ``[B or 1, T or 1, n, n]``, and h, ``[B, T, n]``, of a tidy model with invertible R."""
    y, sensor, noise = model.observations, model.emission_matrix, model.emission_noise
    if sensor is None:
        return symmetric(noise), y
    scaled = sensor / noise[..., None] if model.is_diagonal() else invert(symmetric(noise)) @ sensor
    return symmetric(sensor.mT @ scaled), apply(scaled.mT, y)


def moments(model: Model, backend: Any, depth: int, smoothed: bool) -> Moments:
    """What ``backend.smooth`` or ``backend.filter`` returns."""
    model, seen = tidy(model)
    (batch, frames, channels, size), matrix = model.sizes(), model.transition_matrix
    y, sensor, noise = model.observations, model.emission_matrix, model.emission_noise
    wide = model.is_diagonal() and channels > size and holds(noise > 0)
    if wide or sensor is None:
        (noise, y), sensor = as_evidence(model), None
    else:
        noise = noise.diag_embed() if model.is_diagonal() else symmetric(noise)
    chain = model.initial_cov, matrix, model.transition_cov
    predicted = _Predicted.run(backend, frames, *chain, sensor, noise)
    update = _update(predicted, sensor, noise)
    onward, driven = matrix @ update.kept[:, :-1], apply(update.gain, y)
    pushed = apply(matrix, driven[..., :-1, :]) + model.transition_offset
    prior = recursions.vectors(
        backend.scan, onward, join(model.initial_mean, pushed, frames - 1, 1)
    )
    mean, cov = apply(update.kept, prior) + driven, update.filtered

    surprise = y - apply(noise if sensor is None else sensor, prior)
    weighted = apply(update.weights, surprise)
    pull = weighted if sensor is None else apply(sensor.mT, weighted)
    if sensor is not None:
        cost = (surprise * weighted).sum(-1)
    else:
        cost = ((mean - prior) * pull).sum(-1) + _misfit(model, mean)
    cost = cost + torch.linalg.slogdet(update.spread).logabsdet
    if model.emission_matrix is not None:
        cost = cost + seen.sum(-1).to(cost.dtype) * math.log(2 * math.pi)

    cross = cov.new_empty(0)
    if smoothed:
        ahead = matrix @ cov[:, :-1]
        later = recursions.vectors(backend.scan, onward, pull, True)[..., 1:, :]
        mean = mean + torch.cat([apply(ahead.mT, later), torch.zeros_like(mean[..., :1, :])], -2)
    if smoothed and depth >= COV:
        own = update.weights @ noise if sensor is None else sensor.mT @ update.weights @ sensor
        taken = ahead.mT @ recursions.squares(backend.scan, onward, own, True)[:, 1:]
        cov = cov - torch.cat([symmetric(taken @ ahead), torch.zeros_like(cov[:, :1])], 1)
        if depth >= CROSS:
            cross = (ahead.mT - taken @ predicted[:, 1:]).expand(batch, -1, -1, -1)
    return Moments(-cost.sum(-1) / 2, mean, cov.expand(batch, -1, -1, -1), cross)


def _misfit(model: Model, states: Tensor) -> Tensor:
    """``[B, T]``: -2 log of evidence, or of readings with diagonal noise but for 2π, at states."""
    y, noise = model.observations, model.emission_noise
    if model.emission_matrix is None:
        return (states * (apply(noise, states) - 2 * y)).sum(-1)
    return ((y - apply(model.emission_matrix, states)).square() / noise + noise.log()).sum(-1)
