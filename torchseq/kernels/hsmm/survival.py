"""The weight of a stay lasting at least d frames, along dimension -2 of ``[..., D, K]``.

``torch.logcumsumexp`` has the value, but its derivatives are NaN at -inf.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq._core.tracing import opaque
from torchseq.kernels.derivatives import Function
from torchseq.kernels.logspace import finite_or_zero

_RADIX = 8


class _Survival(Function):
    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        return arguments[0].flip(-2).logcumsumexp(-2).flip(-2)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Tensor:
        (log_duration, survival), (counts,) = ctx.saved_tensors, cotangents
        if torch.is_grad_enabled():
            return complete(counts, log_duration)
        # The same in a few operations, which cannot be differentiated where a count is 0.
        signed = torch.stack([counts, -counts]).clamp(min=0.0).log() - finite_or_zero(survival)
        gained, lost = (signed.logcumsumexp(-2) + log_duration).exp()
        return gained - lost


@opaque(lambda log_duration: log_duration.new_empty(log_duration.shape))
def log_survival(log_duration: Tensor) -> Tensor:
    """The logarithm of each entry's weight plus that of all after it."""
    return _Survival.run(log_duration)


def complete(censored: Tensor, log_duration: Tensor) -> Tensor:
    """Spread counts of stays of at least each length over the lengths that they will reach."""
    survival, stride = log_survival(log_duration), 1
    places = torch.arange(survival.shape[-2], device=survival.device)
    # Each round takes in a few earlier entries, further apart than in the round before.
    while stride < len(places):
        index = (places[:, None] - places[: _RADIX * stride : stride]).clamp(min=-1)
        earlier = finite_or_zero(pad(survival, (0, 0, 0, 1), value=math.inf)[..., index, :])
        lasting = (survival[..., None, :] - earlier).exp()
        censored = (pad(censored, (0, 0, 0, 1))[..., index, :] * lasting).sum(-2)
        stride *= _RADIX
    return censored * (log_duration - finite_or_zero(survival)).exp()
