"""Checks of arguments. Each error names the argument, what was expected and what came."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchseq._core.errors import SequenceError


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` if it is an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {type(value).__name__}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")
    return int(value)


def check_non_negative(name: str, value: float) -> float:
    """Return ``value`` if it is a finite number that is not negative."""
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, got {value!r}.")
    return float(value)


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def check_tensor(name: str, value: Any) -> None:
    """Raise unless ``value`` is a real tensor."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(value).__name__}.")
    if value.is_complex():
        raise TypeError(f"{name} must be real, got {value.dtype}.")


def is_integer(tensor: Tensor) -> bool:
    """Whether the tensor's type is an integer one."""
    return not (tensor.is_floating_point() or tensor.is_complex() or tensor.dtype == torch.bool)


def refuse(name: str, values: Tensor, bad: Tensor, expected: str, batch_dim: int = 0) -> None:
    """Raise about the first of ``values`` at which ``bad`` holds, if there is one."""
    if bad.device.type != "meta" and bad.any():
        where = bad.nonzero()[0].tolist()
        found = values[tuple(where)].item()
        raise SequenceError(
            f"{name}{where} is {found}, but it must be {expected}.", where[batch_dim]
        )


def as_lengths(
    lengths: Any, batch: int, frames: int, device: torch.device, validate: bool
) -> Tensor:
    """``lengths`` as an int64 tensor ``[B]`` on ``device``. None means no padding."""
    if lengths is None:
        return torch.full((batch,), frames, device=device)
    given = torch.as_tensor(lengths)
    if not is_integer(given) and given.numel():
        advice = " For a padding mask, pass mask.sum(1)." if given.dim() == 2 else ""
        raise TypeError(f"lengths must hold integers, got {given.dtype}.{advice}")
    if given.shape != (batch,):
        raise ValueError(
            f"lengths must have shape [{batch}], one for each sequence, got {list(given.shape)}."
        )
    given = given.long()
    if validate:
        expected = f"from 0 to {frames}, the size of the time dimension"
        refuse("lengths", given, given.clamp(0, frames) != given, expected)
    return given.to(device)
