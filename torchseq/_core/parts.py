"""What the built-in parts of a model share: starting values, and the types of the EM protocol.

The protocol itself is described in docs/extending.md. No part needs this base class to follow it.
"""

from typing import Any

import torch
from torch import Tensor, nn

Statistics = dict[str, Tensor]
"""Sums over frames, which add up across batches."""

LEAST_COUNT = 1e-10
"""An expected count below this says nothing about a parameter."""


class Part(nn.Module):
    """A module that knows which of its parameters are still waiting for a start from data."""

    def __init__(self) -> None:
        super().__init__()
        self._placeholders: dict[str, Tensor] = {}

    def _add_parameter(self, name: str, value: Tensor, given: bool) -> None:
        self.register_parameter(name, nn.Parameter(value))
        if not given and not value.is_meta:
            self._placeholders[name] = value.detach().clone()

    def _is_unset(self, name: str) -> bool:
        # Comparing values notices every way of setting them, ``.data`` and optimisers included.
        parameter, placeholder = getattr(self, name), self._placeholders.get(name)
        if placeholder is None or not parameter.requires_grad:
            return False
        return torch.equal(parameter, placeholder.to(parameter))

    def _set(self, name: str, value: Tensor) -> None:
        self._placeholders.pop(name, None)
        with torch.no_grad():
            getattr(self, name).copy_(value)

    def needs_data(self) -> bool:
        """Whether a parameter has been neither given, changed, frozen nor loaded."""
        inner = (child.needs_data() for child in self.children() if isinstance(child, Part))
        return any(map(self._is_unset, self._placeholders)) or any(inner)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        for name in list(self._placeholders):
            if prefix + name in state_dict:
                del self._placeholders[name]
        super()._load_from_state_dict(state_dict, prefix, *args)


def parameter_dtype(*sources: Any) -> torch.dtype:
    """float64 if any source is a float64 tensor or module, and otherwise torch's default type."""
    for source in sources:
        tensors = source.parameters() if isinstance(source, nn.Module) else [source]
        if any(isinstance(t, Tensor) and t.dtype == torch.float64 for t in tensors):
            return torch.float64
    return torch.get_default_dtype()


def working_dtype(parameter: Tensor) -> torch.dtype:
    """The type of a part's results: its own, but never less than float32."""
    return torch.promote_types(parameter.dtype, torch.float32)


def widen(tensor: Tensor) -> Tensor:
    """``tensor`` in float64, wherever the device has that type."""
    return tensor.to(torch.float32 if tensor.is_mps else torch.float64)


def add_statistics(total: Statistics, more: Statistics) -> Statistics:
    """The sum of two sets of statistics, either of which may be empty."""
    return total | {
        name: total[name] + value if name in total else value for name, value in more.items()
    }
