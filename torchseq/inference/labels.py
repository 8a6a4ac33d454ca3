"""Labels: one state for each frame, or a set of allowed states."""

from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import as_tensor, is_integer, refuse


def check_states(name: str, states: Tensor, live: Tensor, num_states: int) -> None:
    """Raise if a live entry of ``states``, ``[B, T]`` or ``[S, B, T]``, is not a state."""
    bad = ((states < 0) | (states >= num_states)) & live
    refuse(name, states, bad, f"a state from 0 to {num_states - 1}", batch_dim=-2)


def as_allowed(name: str, labels: Any, live: Tensor, num_states: int, validate: bool) -> Tensor:
    """``[B, T, K]``: the states that integer ``[B, T]`` or boolean ``[B, T, K]`` labels allow."""
    labels = as_tensor(name, labels).to(live.device)
    if labels.dtype == torch.bool and labels.shape == (*live.shape, num_states):
        return labels
    if not is_integer(labels) or labels.shape != live.shape:
        raise ValueError(
            f"{name} must be integer states of shape {list(live.shape)}, or boolean sets of "
            f"allowed states of shape {[*live.shape, num_states]}, got {labels.dtype} of "
            f"shape {list(labels.shape)}."
        )
    labels = labels.long()
    if validate:
        check_states(name, labels, live, num_states)
    return labels[..., None] == torch.arange(num_states, device=live.device)
