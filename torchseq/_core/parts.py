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

REOPENED = 20.0
"""A learned zero comes back this many nats below a rate of 1, or its likeliest alternative."""


class Part(nn.Module):
    """A module that knows which of its parameters are still waiting for a start from data."""

    def __init__(self) -> None:
        super().__init__()
        self._placeholders: dict[str, Tensor] = {}
        self._was_below_floor = False
        self._under_training = False
        self._starts_while_frozen = False

    def _add_parameter(self, name: str, value: Tensor, given: bool) -> None:
        self.register_parameter(name, nn.Parameter(value))
        if not given:
            self._await_data(name)

    def _await_data(self, *names: str) -> None:
        """Say that the present values of some parameters only hold a place."""
        for name in names:
            if not (value := getattr(self, name)).is_meta:
                self._placeholders[name] = value.detach().clone()

    def _is_frozen(self, name: str) -> bool:
        return not getattr(self, name).requires_grad

    def _is_unset(self, name: str) -> bool:
        # Comparing values notices every way of setting them, ``.data`` and optimisers included.
        parameter, placeholder = getattr(self, name), self._placeholders.get(name)
        if placeholder is None or (self._is_frozen(name) and not self._starts_while_frozen):
            return False
        return torch.equal(parameter, placeholder.to(parameter))

    def _set(self, name: str, value: Tensor) -> None:
        self._placeholders.pop(name, None)
        with torch.no_grad():
            getattr(self, name).copy_(value)

    def _unset_names(self) -> list[str]:
        return list(filter(self._is_unset, self._placeholders))

    def needs_data(self) -> bool:
        """Whether a parameter has been neither given, changed, frozen nor loaded."""
        inner = (child.needs_data() for child in self.children() if isinstance(child, Part))
        return bool(self._unset_names()) or any(inner)

    def _reopen(self) -> None:
        """Give a little probability back to what an M-step set to zero."""

    def _review(self) -> None:
        """Warn about values that only matter if training ends on them."""

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, metadata: Any, *args: Any
    ) -> None:
        for name in list(self._placeholders):
            if prefix + name in state_dict:
                del self._placeholders[name]
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)
        self._await_data(*metadata.get("unset", ()))


def note_unset(module: nn.Module, state_dict: Any) -> None:
    """Record in ``module``'s state dict which values only hold a place, so that they still will."""
    for name, part in module.named_modules():
        if isinstance(part, Part) and (unset := part._unset_names()):
            state_dict._metadata[name]["unset"] = unset


def was_below_floor(module: nn.Module) -> bool:
    """Whether the last M-step had to lift a value up to its floor, which may cost likelihood."""
    return any(part._was_below_floor for part in module.modules() if isinstance(part, Part))


def reopen(module: nn.Module) -> None:
    """Make possible again whatever M-steps without pseudocounts ruled out in ``module``."""
    for part in module.modules():
        if isinstance(part, Part):
            part._reopen()


def mark_training(module: nn.Module, under_way: bool) -> None:
    """Tell the parts of ``module`` whether their values are only passing ones."""
    for part in module.modules():
        if isinstance(part, Part):
            part._under_training = under_way


def review(module: nn.Module) -> None:
    """Have the parts of ``module`` warn about the values that training left them with."""
    mark_training(module, False)
    for part in module.modules():
        if isinstance(part, Part):
            part._review()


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
