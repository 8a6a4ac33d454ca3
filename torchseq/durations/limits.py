"""The shortest and longest stay of each state."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchseq._core.checks import as_tensor, check_count, is_integer, require

Limit = int | Sequence[int]


def _each_state(name: str, value: Limit, num_states: int) -> Tensor:
    limits = as_tensor(name, value).cpu()
    if not is_integer(limits):
        raise TypeError(f"{name} must be a whole number of frames, got {value!r}.")
    if limits.shape not in ((), (num_states,)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {num_states} states, "
            f"got shape {list(limits.shape)}."
        )
    require(name, limits, limits >= 1, "at least 1")
    return limits.expand(num_states)


def allowed_durations(num_states: int, min_duration: Limit, max_duration: Limit) -> Tensor:
    """``[K, D]``, boolean: whether each state may stay for d + 1 frames."""
    check_count("num_states", num_states)
    shortest = _each_state("min_duration", min_duration, num_states)
    longest = _each_state("max_duration", max_duration, num_states)
    require("min_duration", shortest, shortest <= longest, "at most max_duration")
    frames = torch.arange(1, int(longest.max()) + 1, device="cpu")
    return (frames >= shortest[:, None]) & (frames <= longest[:, None])


def shortest_stays(allowed: Tensor) -> Tensor:
    """``[K]``: the fewest frames that ``allowed``, ``[K, D]``, lets each state stay."""
    return allowed.byte().argmax(1) + 1
