"""Log-space reductions whose derivatives stay finite when every term is -inf."""

import math

import torch
from torch import Tensor


def wide_dtype(device: torch.device) -> torch.dtype:
    """The type for running totals: float64 wherever the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def finite_or_zero(scores: Tensor) -> Tensor:
    """Replace -inf by 0, so that it can be subtracted."""
    return scores.masked_fill(scores == -math.inf, 0.0)


def _shifted(scores: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    top = scores.detach().amax(dim, keepdim=True)
    weights = (scores - finite_or_zero(top)).exp()
    return weights, weights.sum(dim, keepdim=True).masked_fill(top == -math.inf, 1.0), top


def logsumexp(scores: Tensor, dim: int) -> Tensor:
    """Like ``torch.logsumexp``, but the gradient of an empty sum is 0, not NaN."""
    _, total, top = _shifted(scores, dim)
    return (total.log() + top).squeeze(dim)


def softmax(scores: Tensor, dim: int) -> Tensor:
    """Like ``torch.softmax``, but all zeros where every score is -inf."""
    weights, total, _ = _shifted(scores, dim)
    return weights / total


def safe_log(probs: Tensor) -> Tensor:
    """The logarithm, with a gradient of 0 where it is -inf."""
    return probs.masked_fill(probs == 0, 1.0).log().masked_fill(probs == 0, -math.inf)
