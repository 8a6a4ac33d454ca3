"""A value that a distribution accepts, to stand in gaps whose scores are then dropped."""

import contextlib

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchseq._core.sampling import seeded


def filler_for(distribution: Distribution, like: Tensor) -> Tensor:
    """It broadcasts to ``like``, whose last dimensions are the distribution's.

    It is well inside the support, where the gradient is finite. Only for a support of an unusual
    kind is it a sample, which can be neither traced nor batched.
    """
    support = None
    with contextlib.suppress(NotImplementedError, AttributeError):  # It need not have one.
        support = distribution.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    zero = torch.zeros_like(like)
    low, high = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if support is constraints.real or support is constraints.boolean:
        return zero
    if low is not None and getattr(support, "is_discrete", False):
        return (zero + low).detach()
    if low is not None:
        inner = zero + low + 1
        return (inner if high is None else inner.minimum((zero + low + high) / 2)).detach()
    if support is constraints.simplex:
        return zero + 1 / like.shape[-1]
    with seeded(torch.Generator(), like.device):
        return distribution.sample()
