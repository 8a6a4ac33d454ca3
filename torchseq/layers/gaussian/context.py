"""A batch as the networks of a linear-Gaussian layer see it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchseq._core.calling import arguments_of, call, prepare_input
from torchseq._core.checks import as_tensor, refuse
from torchseq._core.padding import live_frames, zero_padding

_OFFERED = ("inputs", "lengths", "observed")


class Context(NamedTuple):
    """Checked arguments of a query."""

    x: Tensor | None
    """``[B, T, ...]`` with its gaps and padding, or None if nothing is observed."""
    lengths: Tensor
    frames: int
    inputs: Tensor | None
    """``[B, T, ...]``, and 0 in padding."""

    def observed(self) -> Tensor:
        """Shaped like ``x``: False in gaps and padding."""
        assert self.x is not None
        return zero_padding(~self.x.isnan(), self.lengths)

    def run(self, name: str, network: nn.Module) -> Any:
        """Call ``network`` with what it names, and first with ``x`` unless it begins with that."""
        names, offered = arguments_of(network), dict[str, Any](lengths=self.lengths)
        takes_x = next(iter(names), "lengths") not in _OFFERED
        if self.x is None and (takes_x or "observed" in names):
            raise TypeError(
                f"The {name} module ({type(network).__name__}) depends on the observations, "
                "so it has no value without them."
            )
        if "inputs" in names and self.inputs is not None:
            offered["inputs"] = prepare_input(network, self.inputs, self.lengths)
        elif "inputs" in names and names["inputs"].default is names["inputs"].empty:
            raise TypeError(f"The {name} module ({type(network).__name__}) needs inputs.")
        if self.x is None or not (takes_x or "observed" in names):
            return call(network, **offered)
        offered["observed"] = observed = self.observed()
        x = prepare_input(network, self.x.masked_fill(~observed, 0), self.lengths)
        return call(network, *[x] * takes_x, **offered)


def reads_inputs(network: nn.Module) -> bool:
    """Whether a network takes ``inputs``."""
    return "inputs" in arguments_of(network)


def as_inputs(inputs: Any, size: int, lengths: Tensor, frames: int, validate: bool) -> Tensor:
    """Checked inputs of ``size`` components, or with 0 of any shape, whose padding is 0."""
    inputs, rows = as_tensor("inputs", inputs), [len(lengths), frames]
    if size == 1 and inputs.dim() == 2:
        inputs = inputs[..., None]
    if list(inputs.shape[:2]) != rows or (size and inputs.shape[2:] != (size,)):
        raise ValueError(
            f"inputs must have shape [batch, time, {'input_dim' if size else '...'}] = "
            f"[{rows[0]}, {frames}, {size or '...'}], got {list(inputs.shape)}."
        )
    if inputs.device != lengths.device:
        raise ValueError(f"inputs is on {inputs.device}, but the model is on {lengths.device}.")
    if validate and size:
        bad = ~torch.isfinite(inputs) & live_frames(lengths, frames)[..., None]
        refuse("inputs", inputs, bad, "finite, since only observations may be missing")
    return zero_padding(inputs, lengths)
