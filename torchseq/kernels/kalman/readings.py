"""Turn each frame into scalar readings with independent noise, at all frames at once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchseq._core.tracing import holds
from torchseq.kernels.kalman.factors import decompose, invert
from torchseq.kernels.kalman.model import Model, apply


class Readings(NamedTuple):
    """Each frame as k scalar readings with independent noise."""

    values: Tensor
    """``[B, T, k]``."""
    sensors: Tensor
    """``[B, T, k, n]``: what each reads of the state."""
    bounds: Tensor
    """``[B, T, k, n]``: the size of the terms that ``sensors`` were summed from."""
    noise: Tensor
    """``[B, T, k]``: variances, or for evidence precisions."""
    constant: Tensor
    """``[B]``: the part of the log-likelihood that the state has no say in."""


def as_readings(model: Model, seen: Tensor) -> Readings:
    """Of a model without gaps, and what it has ``seen``, as ``tidy`` gives them."""
    y, sensors, noise = model.observations, model.emission_matrix, model.emission_noise
    if sensors is None:
        lower, noise = decompose(noise)
        return Readings(apply(invert(lower), y), lower.mT, lower.mT, noise, y.new_zeros(()))
    constant = -seen.expand(y.shape[-3:]).sum((1, 2)).to(y.dtype) * math.log(2 * math.pi) / 2
    if not model.is_diagonal():
        lower, noise = decompose(noise)
        whiten = invert(lower)
        bounds = whiten.abs() @ sensors.abs()
        return Readings(apply(whiten, y), whiten @ sensors, bounds, noise, constant)
    if sensors.shape[-2] > sensors.shape[-1] and holds(noise > 0):
        # A rotation leaves n readings that depend on the state, and the rest are pure noise.
        basis, sensors = torch.linalg.qr(sensors * noise.rsqrt()[..., None])
        white = y * noise.rsqrt()
        y = apply(basis.mT, white)
        constant = constant - ((white - apply(basis, y)).square() + noise.log()).sum((-2, -1)) / 2
        noise = torch.ones_like(sensors[..., 0])
    return Readings(y, sensors, sensors.abs(), noise.where(noise >= 0, torch.nan), constant)
