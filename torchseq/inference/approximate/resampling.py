"""Draw particles anew in proportion to their weights."""

import math
from typing import Literal, get_args

import torch
from torch import Tensor

from torchseq._core.checks import check_choice, check_count, check_non_negative
from torchseq._core.tracing import holds
from torchseq.kernels.logspace import finite_or_zero, logsumexp

Resampling = Literal["systematic", "stratified", "multinomial"]


def check_settings(num_particles: int, resampling: str, threshold: float) -> None:
    """Raise about a bad one."""
    check_count("num_particles", num_particles)
    check_choice("resampling", resampling, get_args(Resampling))
    if check_non_negative("threshold", threshold) > 1:
        raise ValueError(f"threshold must be a share from 0 to 1, got {threshold}.")


def normalise(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Log weights ``[..., P]`` that sum to 1, unless all are -inf, and the log of their old sum."""
    total = logsumexp(log_weights, -1)
    return log_weights - finite_or_zero(total)[..., None], total


def draw_indices(weights: Tensor, count: int, scheme: str = "multinomial") -> Tensor:
    """``[..., count]``, by ``weights``, ``[..., P]``. One of weight 0 is drawn only if all are."""
    edges = weights.detach().cumsum(-1)
    levels = torch.rand(
        *edges.shape[:-1],
        1 if scheme == "systematic" else count,
        dtype=edges.dtype,
        device=edges.device,
    )
    if scheme != "multinomial":
        levels = (levels + torch.arange(count, device=edges.device)) / count
    # Levels above 0 and up to the total never land on an empty interval.
    found = torch.searchsorted(edges.contiguous(), ((1 - levels) * edges[..., -1:]).contiguous())
    return found.clamp(max=edges.shape[-1] - 1)


def resample(log_weights: Tensor, scheme: str, threshold: float) -> tuple[Tensor, Tensor, Tensor]:
    """Each particle's parent and new log weight, ``[B, P]``, and which rows were drawn anew.

    Those are the rows whose effective sample size is below ``threshold`` times P.
    """
    weights, count = log_weights.detach().exp(), log_weights.shape[1]
    due = weights.square().sum(1) * (threshold * count) > 1 + 1e-9
    parents = torch.arange(count, device=weights.device).expand_as(weights)
    if holds(~due):
        return parents, log_weights, due
    parents = draw_indices(weights, count, scheme).where(due[:, None], parents)
    even = slope_of(log_weights.gather(1, parents)) - math.log(count)
    return parents, even.where(due[:, None], log_weights), due


def slope_of(log_probs: Tensor) -> Tensor:
    """Zeros with the gradient of ``log_probs``, by which a draw's weight keeps that of its odds.

    See Ścibior and Wood (2021).
    """
    finite = finite_or_zero(log_probs)
    return finite - finite.detach()


def pick(values: Tensor, index: Tensor) -> Tensor:
    """``[B, S, ...]``: of ``values``, ``[B, P, ...]``, those at ``index``, ``[B, S]``."""
    return values[torch.arange(len(index), device=index.device)[:, None], index]
