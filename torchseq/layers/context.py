"""A batch as the modules of a layer see it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchseq._core.calling import (
    arguments_of,
    call,
    offer_inputs,
    prepare_input,
    reads_observations,
)
from torchseq._core.checks import as_tensor, check_count, refuse
from torchseq._core.padding import append_frames, live_frames, zero_padding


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

    def extended(self, horizon: int, future_inputs: Any, validate: bool) -> "Context":
        """The batch with ``horizon`` more frames after each row's end: NaN, or integer 0."""
        assert self.x is not None
        shape = (self.x.shape[0], check_count("horizon", horizon, 0), *self.x.shape[2:])
        blank = self.x.new_full(shape, torch.nan if self.x.is_floating_point() else 0)
        inputs = None
        if (self.inputs is None) != (future_inputs is None):
            raise ValueError(
                "A model with inputs needs inputs for the past and future_inputs for the horizon."
            )
        if self.inputs is not None:
            more, wanted = (
                as_tensor("future_inputs", future_inputs),
                [*shape[:2], *self.inputs.shape[2:]],
            )
            more = more[..., None] if more.dim() == 2 and wanted[2:] == [1] else more
            if list(more.shape) != wanted:
                raise ValueError(f"future_inputs must have shape {wanted}, got {list(more.shape)}.")
            if validate:
                refuse("future_inputs", more, ~more.isfinite(), "finite")
            inputs = append_frames(self.inputs, self.lengths, more)
        x = append_frames(self.x, self.lengths, blank)
        return Context(x, self.lengths + horizon, self.frames + horizon, inputs)

    def window(self, start: int, stop: int) -> "Context":
        """The frames from ``start`` to before ``stop``."""
        x, inputs = (
            None if part is None else part[:, start:stop] for part in (self.x, self.inputs)
        )
        frames = min(stop, self.frames) - start
        return Context(x, (self.lengths - start).clamp(0, frames), frames, inputs)

    def run(self, name: str, network: nn.Module) -> Any:
        """Call ``network`` with what it names, and first with ``x`` unless it begins with that."""
        names = arguments_of(network)
        offered: dict[str, Any] = {"lengths": self.lengths}
        takes_x = reads_observations(network)
        if self.x is None and (takes_x or "observed" in names):
            raise TypeError(
                f"The {name} module ({type(network).__name__}) depends on the observations, "
                "so it has no value without them."
            )
        if (inputs := offer_inputs(name, network, self.inputs, self.lengths)) is not None:
            offered["inputs"] = inputs
        if self.x is None or not (takes_x or "observed" in names):
            return call(network, **offered)
        offered["observed"] = observed = self.observed()
        x = prepare_input(network, self.x.masked_fill(~observed, 0), self.lengths)
        return call(network, *[x] * takes_x, **offered)


def as_inputs(inputs: Any, size: int, lengths: Tensor, frames: int, validate: bool) -> Tensor:
    """Checked inputs of ``size`` components, or with 0 of any shape, whose padding is 0."""
    inputs, rows = as_tensor("inputs", inputs), [lengths.shape[0], frames]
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


def refuse_whole(name: str, module: nn.Module) -> None:
    """Raise about a module that makes one value of a whole sequence, when it sees only a window."""
    raise TypeError(
        f"The {name} module ({type(module).__name__}) gives one value for a whole sequence, so the "
        "model cannot run chunk by chunk."
    )
