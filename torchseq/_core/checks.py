"""Checks of arguments. Each error names the argument, what was expected and what came."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchseq._core.errors import SequenceError
from torchseq._core.tracing import value_check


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


def is_among(shape: Sequence[int], forms: Iterable[Sequence[int]]) -> bool:
    """``shape in forms``, which ``torch.compile`` gets wrong if some sizes are symbolic."""
    for form in forms:
        if len(form) == len(shape) and all(a == b for a, b in zip(shape, form, strict=True)):
            return True
    return False


def is_integer(tensor: Tensor) -> bool:
    """Whether the tensor's type is an integer one."""
    return not (tensor.is_floating_point() or tensor.is_complex() or tensor.dtype == torch.bool)


def refuse(name: str, values: Tensor, bad: Tensor, expected: str, batch_dim: int = 0) -> None:
    """Raise about the first of ``values`` at which ``bad`` holds, if there is one."""
    _refuse(bad, values, name, expected, batch_dim)


@value_check
def _refuse(bad: Tensor, values: Tensor, name: str, expected: str, batch_dim: int) -> None:
    if bad.any():
        where = bad.nonzero()[0].tolist()
        found = values[tuple(where)].item()
        raise SequenceError(
            f"{name}{where} is {found}, but it must be {expected}.", where[batch_dim]
        )


@value_check
def _check_lengths(lengths: Tensor, frames: int) -> None:
    expected = f"from 0 to {frames}, the size of the time dimension"
    refuse("lengths", lengths, lengths.clamp(0, frames) != lengths, expected)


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
        _check_lengths(given, frames)
    return given.to(device)


def as_tensor(name: str, value: Any, dtype: torch.dtype | None = None) -> Tensor:
    """A tensor, array or nested list of real numbers as a tensor."""
    if isinstance(value, np.ndarray) and not (value.flags.writeable and value.flags.c_contiguous):
        value = value.copy()  # torch takes neither read-only memory nor negative strides.
    try:
        tensor = torch.as_tensor(value, dtype=None if isinstance(value, Tensor) else dtype)
    except (TypeError, ValueError, RuntimeError) as error:
        advice = " Transcripts are for a PhoneHMM." * (name == "labels" and "'str'" in str(error))
        raise TypeError(
            f"{name} must be a tensor or a rectangular array of numbers, got "
            f"{type(value).__name__} ({error}).{advice}"
        ) from None
    check_tensor(name, tensor)
    return tensor if dtype is None else tensor.to(dtype)


def as_values(name: str, value: Any, *shapes: tuple[int, ...]) -> Tensor:
    """A float64 copy of finite starting values in any of ``shapes``, reshaped to the first."""
    if isinstance(value, Tensor):
        value = value.detach().cpu()
    values = as_tensor(name, value, torch.float64).clone()
    if tuple(values.shape) not in shapes:
        listed = " or ".join(str(list(shape)) for shape in dict.fromkeys(shapes))
        raise ValueError(f"{name} must have shape {listed}, got {list(values.shape)}.")
    require(name, values, values.isfinite(), "finite")
    return values.reshape(shapes[0])


def require(name: str, values: Tensor, good: Tensor, expected: str) -> None:
    """Raise about the first entry of a parameter at which ``good`` fails, if there is one."""
    if not good.all():
        where = (~good).nonzero()[0].tolist()
        found = values[tuple(where)].item()
        raise ValueError(f"{name}{where or ''} is {found:g}, but it must be {expected}.")


def as_batch(x: Any, lengths: Any, validate: bool) -> tuple[Tensor, Tensor]:
    """Padded observations ``[B, T, ...]`` and their lengths ``[B]``, as tensors."""
    if isinstance(x, list | tuple) and any(isinstance(row, Tensor | np.ndarray) for row in x):
        raise TypeError(
            "x must be one padded tensor [batch, time, ...], got a list of sequences. "
            "torchseq.data.collate(sequences) pads them and gives their lengths."
        )
    x = as_tensor("x", x)
    if x.dim() < 2:
        raise ValueError(
            f"x must have shape [batch, time, ...], got {list(x.shape)}. "
            "For one sequence, pass x[None]."
        )
    return x, as_lengths(lengths, x.shape[0], x.shape[1], x.device, validate)
