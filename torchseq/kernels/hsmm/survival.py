"""The weight of a stay lasting at least d frames, along dimension -2 of ``[..., D, K]``.

``torch.logcumsumexp`` has NaN derivatives at -inf. These scans take a few entries at a time, ever
further apart, and can be differentiated to any order.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq.kernels.logspace import finite_or_zero, logsumexp

_RADIX = 8


def _rounds(values: Tensor, direction: int) -> Iterator[Tensor]:
    """Indices ``[D, n]`` of what each entry takes in. Those out of range point just past it."""
    size, stride = values.shape[-2], 1
    places = torch.arange(size, device=values.device)
    while stride < size:
        index = places[:, None] + direction * places[: _RADIX * stride : stride]
        yield index.clamp(-1, size)
        stride *= _RADIX


def _take(values: Tensor, index: Tensor, outside: float) -> Tensor:
    return pad(values, (0, 0, 0, 1), value=outside)[..., index, :]


def log_survival(log_duration: Tensor) -> Tensor:
    """The logarithm of each entry's weight plus that of all after it."""
    total = log_duration
    for index in _rounds(total, 1):
        total = logsumexp(_take(total, index, -math.inf), -2)
    return total


def complete(censored: Tensor, log_duration: Tensor) -> Tensor:
    """Spread counts of stays of at least each length over the lengths that they will reach."""
    survival = log_survival(log_duration)
    for index in _rounds(censored, -1):
        earlier = finite_or_zero(_take(survival, index, math.inf))
        kept = (survival[..., None, :] - earlier).exp()
        censored = (_take(censored, index, 0.0) * kept).sum(-2)
    return censored * (log_duration - finite_or_zero(survival)).exp()
