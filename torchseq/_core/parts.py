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
        self._prior: dict[str, Tensor] = {}
        self._offsets: Tensor | None = None
        """What variational Bayes adds to the log scores, during an E-step."""

    def set_prior(self, *priors: Any) -> None:
        """Replace the priors on its parameters with ``priors``, from ``torchseq.priors``."""
        holders = [self, *(c for c in self.children() if isinstance(c, Part))]
        found: dict[Part, dict[str, Tensor]] = {}
        for prior in priors:
            read = ((part, part._read_prior(prior)) for part in holders)
            if not (taken := {part: fields for part, fields in read if fields}):
                raise TypeError(
                    f"{type(self).__name__} takes no {type(prior).__name__} as a prior."
                )
            found |= taken
        for part in holders:
            part._prior = found.get(part, {})

    def _read_prior(self, prior: Any) -> dict[str, Tensor] | None:
        """The checked fields of ``prior``, if it suits this part's own parameters."""
        return None

    def _belief(self, name: str) -> Tensor:
        """A field of the prior, on the part's device."""
        return widen(self._prior[name].to(next(self.parameters()).device))

    def _has_prior(self) -> bool:
        return bool(self._prior)

    def _prior_density(self) -> Tensor:
        """The log-density, less a constant, of the prior that it has."""
        raise NotImplementedError

    def _degrees_of_freedom(self, name: str) -> int:
        """How many free numbers a parameter holds."""
        return getattr(self, name).numel()

    def _origin(self) -> Tensor | None:
        """The values about which ``statistics`` takes its sums, if it does."""
        return None

    def _rebase(self, statistics: Statistics, moved: Tensor) -> Statistics:
        """``statistics`` as they would be about an origin that has ``moved`` so far."""
        raise NotImplementedError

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


def prior_density(module: nn.Module) -> Tensor | float:
    """The log-density, less a constant, of all the priors in ``module``."""
    return sum(
        p._prior_density() for p in module.modules() if isinstance(p, Part) and p._has_prior()
    )


def has_priors(module: nn.Module) -> bool:
    """Whether any part of ``module`` has a prior."""
    return any(isinstance(part, Part) and part._has_prior() for part in module.modules())


def degrees_of_freedom(module: nn.Module) -> int:
    """How many numbers training is free to set in ``module``."""
    sizes = {
        parameter: part._degrees_of_freedom(name) if isinstance(part, Part) else parameter.numel()
        for part in module.modules()
        for name, parameter in part.named_parameters(recurse=False)
        if parameter.requires_grad
    }
    return sum(sizes.values())


def within(statistics: Statistics, name: str) -> Statistics:
    """The statistics of the part ``name``, under its own keys."""
    prefix = f"{name}."
    return {k.removeprefix(prefix): v for k, v in statistics.items() if k.startswith(prefix)}


def under(name: str, statistics: Statistics) -> Statistics:
    """The statistics of the part ``name``, as its owner keeps them."""
    return {f"{name}.{key}": value for key, value in statistics.items()}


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
