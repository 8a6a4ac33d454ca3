"""Call a user's module with the arguments that it takes, in the form that it can read."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchseq._core.checks import is_among
from torchseq._core.padding import zero_padding


def _signature(function: Callable[..., Any], bound: bool) -> Mapping[str, inspect.Parameter]:
    try:
        return dict(list(inspect.signature(function).parameters.items())[bound:])
    except ValueError:  # A built-in or scripted function need not have one.
        return {"x": inspect.Parameter("x", inspect.Parameter.POSITIONAL_ONLY)}


_known_signature = functools.lru_cache(maxsize=1024)(_signature)


def arguments_of(function: Any) -> Mapping[str, inspect.Parameter]:
    """What a function, or a module's ``forward``, takes."""
    if isinstance(function, nn.Module):
        function = getattr(function, "_orig_mod", function).forward  # See through torch.compile.
    bound = inspect.ismethod(function)
    read = _signature if torch.compiler.is_compiling() else _known_signature
    return read(function.__func__ if bound else function, bound)


def takes_input(module: nn.Module) -> bool:
    """Whether the module's ``forward`` has any argument."""
    return bool(arguments_of(module))


def reads_observations(module: nn.Module) -> bool:
    """Whether the first argument of a module other than an emission is for the observations."""
    return next(iter(arguments_of(module)), "lengths") not in ("inputs", "lengths", "observed")


def reads_inputs(module: nn.Module) -> bool:
    """Whether a module names ``inputs``."""
    return "inputs" in arguments_of(module)


def offer_inputs(
    role: str, module: nn.Module, inputs: Tensor | None, lengths: Tensor
) -> Tensor | None:
    """``inputs`` as ``module`` can read them. It raises if the module cannot do without."""
    names = arguments_of(module)
    if "inputs" not in names or (role == "emission" and next(iter(names)) == "inputs"):
        return None
    if inputs is None and names["inputs"].default is names["inputs"].empty:
        raise TypeError(f"The {role} module ({type(module).__name__}) needs inputs.")
    return None if inputs is None else prepare_input(module, inputs, lengths)


def call(function: Any, *args: Any, **offered: Any) -> Any:
    """Call a function or module with ``args``, and with those of ``offered`` that it names."""
    names = list(arguments_of(function).items())
    taken = {name for name, own in names[: len(args)] if own.kind is own.POSITIONAL_OR_KEYWORD}
    wanted = dict(names).keys() - taken
    return function(*args, **{name: value for name, value in offered.items() if name in wanted})


def prepare_input(module: nn.Module, x: Tensor, lengths: Tensor) -> Tensor:
    """``x`` with its padding zeroed and, if it is floating, in the type of the module's weights.

    A module that sees to both itself says so with ``_reads_raw_input``, which saves a copy.
    """
    if getattr(module, "_reads_raw_input", False):
        return x
    if x.is_floating_point():
        x = x.to(next((p.dtype for p in module.parameters() if p.is_floating_point()), x.dtype))
    return zero_padding(x, lengths)


def frame_scores(
    role: str,
    module: nn.Module,
    x: Tensor,
    lengths: Tensor,
    num_states: int,
    longest: int | None = None,
    **offered: Any,
) -> Tensor:
    """Run ``module`` on prepared input, and check that it returns ``[B, T, num_states]``.

    If there is a ``longest`` segment, it may return ``[B, T, longest, num_states]`` instead.
    """
    forms = {"[batch, time, states]": [*x.shape[:2], num_states]}
    if longest is not None:
        forms["[batch, time, duration, states]"] = [*x.shape[:2], longest, num_states]
        offered["max_duration"] = longest
    elif (own := arguments_of(module).get("max_duration")) and own.default is own.empty:
        raise TypeError(
            f"The {role} ({type(module).__name__}) scores segments, so it must be the emission of "
            "an HSMM."
        )
    if (
        inputs := offer_inputs("emission", module, offered.pop("inputs", None), lengths)
    ) is not None:
        offered["inputs"] = inputs
    scores = call(module, x, lengths=lengths, **offered)
    if not isinstance(scores, Tensor) or not is_among(scores.shape, forms.values()):
        found = list(scores.shape) if isinstance(scores, Tensor) else f"a {type(scores).__name__}"
        listed = " or ".join(f"{names} = {shape}" for names, shape in forms.items())
        raise ValueError(
            f"The {role} ({type(module).__name__}) must return a tensor of shape {listed}, "
            f"got {found}."
        )
    return scores
