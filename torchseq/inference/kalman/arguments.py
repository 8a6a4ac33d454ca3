"""Check the tensors of a linear-Gaussian model, and bring them to the kernels' one layout."""

import math
from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import as_tensor, refuse
from torchseq._core.padding import live_frames
from torchseq._core.parts import widen
from torchseq._core.tracing import holds
from torchseq.inference.extension import extend_frames, refuse_steps
from torchseq.inference.scores import check_sharing
from torchseq.kernels.kalman.model import Model

Arguments = dict[str, Tensor]
"""By the names of ``KalmanPosterior``'s arguments. The observations or information come first."""

AXES = {
    "observations": "m",
    "information": "n",
    "precision": "nn",
    "initial_mean": "n",
    "initial_cov": "nn",
    "initial_precision": "nn",
    "transition_matrix": "nn",
    "transition_offset": "n",
    "transition_cov": "nn",
    "emission_matrix": "mn",
    "emission_offset": "m",
    "emission_cov": "mm",
    "emission_var": "m",
}
"""The sizes of one value of each argument."""

_WORTH_A_LOOK = 8


def _require_one(arguments: Arguments, first: str, second: str) -> None:
    if (first in arguments) == (second in arguments):
        raise TypeError(f"Give either {first} or {second}, and not both.")


def check_shapes(arguments: Arguments) -> None:
    """Raise unless each parameter is shared, or given for each sequence or each step."""
    (name, data), *parameters = arguments.items()
    _require_one(arguments, "initial_cov", "initial_precision")
    if name == "observations":
        _require_one(arguments, "emission_cov", "emission_var")
    if data.dim() != 3 or data.shape[2] == 0:
        raise ValueError(
            f"{name} must have shape [batch, time, size], got {list(data.shape)}."
            + (f" For one sequence [time, size], pass {name}[None]." if data.dim() == 2 else "")
        )
    first = arguments["initial_mean"]
    if first.dim() == 0 or first.shape[-1] == 0:
        raise ValueError(
            f"initial_mean must have shape [n] or [batch, n], got {list(first.shape)}."
        )
    batch, frames, channels = data.shape
    sizes = {"m": channels, "n": first.shape[-1] if name == "observations" else channels}
    for name, tensor in parameters:
        base = tuple(sizes[axis] for axis in AXES[name])
        steps = max(frames - 1, 0) if name.startswith("transition") else frames
        forms = [base, (batch, *base), (batch, steps, *base)]
        check_sharing(name, tensor, forms[:2] if name.startswith("initial") else forms)


def read_paths(states: Any, live: Tensor, frames: int, size: int, validate: bool) -> Tensor:
    """Checked paths ``[B, T, n]`` or ``[S, B, T, n]`` in float64, with at least one frame."""
    states, shape = (
        widen(as_tensor("states", states).to(live.device)),
        [live.shape[0], frames, size],
    )
    if states.dim() > 4 or list(states.shape[-3:]) != shape:
        raise ValueError(
            f"states must have shape {shape}, or that after a dimension of samples, got "
            f"{list(states.shape)}."
        )
    if not frames:
        states = torch.nn.functional.pad(states, (0, 0, 0, 1))
    if validate:
        refuse("states", states, ~states.isfinite() & live[..., None], "finite", -3)
    return states


def laid_out(name: str, tensor: Tensor) -> Tensor:
    """An argument in float64 with both leading dimensions, ``[B or 1, steps or 1, ...]``."""
    rank = len(AXES[name])
    if tensor.dim() < rank + 2:
        tensor = tensor[None, None] if tensor.dim() == rank else tensor[:, None]
    if tensor.shape[1] == 0:  # The kernels want a frame, and never read padding.
        tensor = torch.nn.functional.pad(tensor, (0, 0) * rank + (0, 1))
    return widen(tensor)


def is_stepwise(name: str, tensor: Tensor) -> bool:
    """Whether an argument is given for each step or frame."""
    return tensor.dim() == len(AXES[name]) + 2


def extend(arguments: Arguments, lengths: Tensor, horizon: int) -> Arguments:
    """The arguments of rows that go on, with nothing observed, for ``horizon`` more frames."""
    frames, found = next(iter(arguments.values())).shape[1] + horizon, {}
    for name, tensor in arguments.items():
        if is_stepwise(name, tensor) and name.startswith("transition"):
            refuse_steps(name)
        found[name] = (
            extend_frames(tensor, lengths, frames) if is_stepwise(name, tensor) else tensor
        )
    if "observations" in found:
        later = ~live_frames(lengths, frames)[..., None]
        found["observations"] = widen(found["observations"]).masked_fill(later, math.nan)
    return found


def as_model(arguments: Arguments, lengths: Tensor) -> Model:
    """With an ``initial_precision``, the model's first state is known to be the initial mean."""
    found = {name: laid_out(name, tensor) for name, tensor in arguments.items()}
    y, first = next(iter(found.values())), found["initial_mean"]
    if (offset := found.get("emission_offset")) is not None:
        y = y - offset.masked_fill(offset.isnan(), math.inf)  # NaN would pass for a gap.
    noise = next(found[n] for n in ("precision", "emission_cov", "emission_var") if n in found)
    if "emission_cov" in found and _acts_as_diagonal(noise):
        noise = noise.diagonal(0, -2, -1)
    size, drift, cov = first.shape[-1], found.get("transition_offset"), found.get("initial_cov")
    return Model(
        y,
        first,
        first.new_zeros(1, 1, size) if drift is None else drift,
        first.new_zeros(1, 1, size, size) if cov is None else cov,
        found["transition_matrix"],
        found["transition_cov"],
        found.get("emission_matrix"),
        noise,
        lengths,
    )


def _acts_as_diagonal(cov: Tensor) -> bool:
    """Whether a large matrix is diagonal, and nobody can ask for a gradient by the rest."""
    if cov.shape[-1] <= _WORTH_A_LOOK or (cov.requires_grad and torch.is_grad_enabled()):
        return False
    return holds(cov.count_nonzero() == cov.diagonal(0, -2, -1).count_nonzero())
