"""Labels: for each frame a state, a set of allowed states, or a state and a boundary flag."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchseq._core.checks import as_tensor, is_integer, refuse


class Labels(NamedTuple):
    """Checked labels."""

    allowed: Tensor
    """``[B, T, K]``, boolean"""
    starts: Tensor | None
    """``[B, T]``, boolean: the frames that are flagged as the first of a segment"""


def check_states(name: str, states: Tensor, live: Tensor, num_states: int) -> None:
    """Raise if a live entry of ``states``, ``[B, T]`` or ``[S, B, T]``, is not a state."""
    bad = ((states < 0) | (states >= num_states)) & live
    refuse(name, states, bad, f"a state from 0 to {num_states - 1}", batch_dim=-2)


def has_flags(labels: Tensor) -> bool:
    """Whether a batch's labels are integer pairs ``[B, T, 2]`` of a state and a boundary flag."""
    return is_integer(labels) and labels.dim() == 3 and labels.shape[2] == 2


def _check_flags(name: str, states: Tensor, flags: Tensor, live: Tensor) -> None:
    changed = states != states.roll(1, 1)
    changed[:, :1] = True
    bad = (flags != 1) & ((flags != 0) | changed)
    expected = "1 at the first frame of a segment, and 0 within one"
    refuse(f"The boundary flag of {name}", flags, bad & live, expected)


def read_labels(
    name: str, labels: Any, live: Tensor, num_states: int, validate: bool, flags: bool = False
) -> Labels:
    """Read integers ``[B, T]``, booleans ``[B, T, K]`` or, if ``flags``, pairs ``[B, T, 2]``."""
    labels, starts = as_tensor(name, labels).to(live.device), None
    if labels.dtype == torch.bool and labels.shape == (*live.shape, num_states):
        return Labels(labels, None)
    if flags and has_flags(labels) and labels.shape[:2] == live.shape:
        labels, starts = labels.unbind(2)
        if validate:
            _check_flags(name, labels, starts, live)
    if not is_integer(labels) or labels.shape != live.shape:
        pairs = f" states with boundary flags of shape {[*live.shape, 2]}," if flags else ""
        raise ValueError(
            f"{name} must be integer states of shape {list(live.shape)},{pairs} or boolean sets of "
            f"allowed states of shape {[*live.shape, num_states]}, got {labels.dtype} of "
            f"shape {list(labels.shape)}."
        )
    labels = labels.long()
    if validate:
        check_states(name, labels, live, num_states)
    allowed = labels[..., None] == torch.arange(num_states, device=live.device)
    return Labels(allowed, None if starts is None else starts > 0)
