"""Guess the states and scales of a linear-Gaussian model without running a filter."""

import torch
from torch import Tensor

from torchseq.kernels.kalman.model import apply, identity

_RIDGE = 1e-6
_ROUNDING = 1e-20
_FRAMES_PER_COLUMN = 10


def fill_gaps(x: Tensor, seen: Tensor) -> Tensor:
    """``x``, ``[B, T, m]``, with each gap holding the channel's last value, or else its mean."""
    if not x.numel():
        return x
    means = x.where(seen, 0.0).sum((0, 1)) / seen.sum((0, 1)).clamp(min=1)
    frames = torch.arange(x.shape[1], device=x.device)[:, None]
    last = torch.where(seen, frames, -1).cummax(1).values
    first = seen.byte().argmax(1, keepdim=True)
    filled = x.gather(1, last.where(last >= 0, first))
    return filled.where(seen.any(1, keepdim=True), means)


def spread(values: Tensor) -> Tensor:
    """``[k]``: the variances of ``values``, ``[N, k]``, or failing that anything positive."""
    found = values.var(0, correction=0)
    for other in (values.square().mean(0), found.max(), found.new_ones(())):
        found = found.where(found > 0, other)
    return found


def roughness(x: Tensor, live: Tensor) -> Tensor:
    """``[k]``: the least variance of ``x``, ``[B, T, k]``, and its first two differences."""
    found = spread(x[live])
    for order in (1, 2):
        if live[:, order:].sum() > 1:
            own = x.diff(order, 1)[live[:, order:]].var(0)
            found = own.where((own > _ROUNDING * found) & (own < found), found)
    return found


def _lags(x: Tensor, lags: range) -> Tensor:
    """``[B, T, len(lags) * m]``: the frames so many before each. A row's ends are repeated."""
    frames = torch.arange(x.shape[1], device=x.device)
    return torch.cat([x[:, (frames - lag).clamp(0, len(frames) - 1)] for lag in lags], 2)


def through_sensor(x: Tensor, sensor: Tensor) -> Tensor:
    """States that give ``x`` under ``sensor``, ``[B, T, m, n]``. Earlier frames fill the rest."""
    channels = sensor.shape[-2]
    if sensor.shape[:2] != (1, 1):  # One frame says too little, so fit a constant state to a row.
        sensor = sensor.nan_to_num(0.0, 0.0, 0.0).expand(*x.shape[:2], -1, -1)
        fitted = apply(torch.linalg.pinv(sensor.flatten(1, 2)), x.flatten(1))
        return fitted[:, None].expand(-1, x.shape[1], -1)
    inverse = torch.linalg.pinv(sensor[0, 0])
    unseen = identity(inverse.T) - inverse @ sensor[0, 0]
    count = round(unseen.trace().item())
    columns = unseen.diagonal().round(decimals=6).argsort(descending=True, stable=True)[:count]
    earlier = _lags(x, range(1, count // channels + 2))[..., :count]
    scale = torch.linalg.matrix_norm(inverse, 2)
    return apply(inverse, x) + apply(unseen[:, columns], earlier) * (scale if scale > 0 else 1.0)


def _whiten(values: Tensor, most: int | None = None) -> Tensor:
    """The map onto the leading principal components of ``values``, ``[N, k]``, at unit variance."""
    _, sizes, directions = torch.linalg.svd(values / len(values) ** 0.5, full_matrices=False)
    return (directions.T * (sizes.square() + _RIDGE).rsqrt())[:, :most]


def _standardise(x: Tensor, live: Tensor) -> Tensor:
    size, mean = torch.std_mean(x[live], 0, correction=0)
    return ((x - mean) / size.where(size > 0, 1.0)).where(live[..., None], 0.0)


def predictive_states(x: Tensor, live: Tensor, inputs: Tensor | None, size: int) -> Tensor:
    """The ``size`` directions of the recent past that say most about the near future.

    They are the leading canonical variates of the two (Larimore, 1990).
    """
    x = _standardise(x, live)
    x = x @ _whiten(x[live], 2 * size)
    needed = -(-size // x.shape[2])
    window = max(needed, min(2 * needed + 2, int(live.sum()) // (_FRAMES_PER_COLUMN * x.shape[2])))
    past, future = _lags(x, range(window)), _lags(x, range(-window, 0))
    if inputs is not None:
        past = torch.cat([past, _lags(_standardise(inputs, live), range(window))], 2)
    past = past @ _whiten(past[live])
    future = future @ _whiten(future[live])
    directions = torch.linalg.svd(past[live].T @ future[live]).U
    states = past @ directions[:, :size]
    # What the data does not span holds only rounding, which a regression would blow up.
    states = states * (states[live].std(0, correction=0) > 0.1)
    return torch.nn.functional.pad(states, (0, size - states.shape[2]))
