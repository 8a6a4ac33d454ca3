"""Ask an emission for what it need not have: samples, moments, and how far back it reads."""

from typing import Any

import torch
from torch import Tensor, nn

from torchseq._core.calling import arguments_of, call, offer_inputs, prepare_input
from torchseq._core.checks import check_count


def draw_frames(emission: Any, states: Tensor, **offered: Any) -> Tensor:
    """``[B, T, ...]``: what the emission's ``sample`` draws for ``states``, ``[B, T]``."""
    if not hasattr(emission, "sample"):
        raise TypeError(
            "Sampling needs an emission with a sample(states) method, and "
            f"{type(emission).__name__} has none."
        )
    return call(emission.sample, states, **offered)


def frame_moments(
    emission: Any, x: Tensor, lengths: Tensor, inputs: Tensor | None
) -> tuple[Tensor, ...] | None:
    """Each frame's means and variances in each state, ``[B, T, K, ...]``, if they are known."""
    if not hasattr(emission, "moments"):
        return None
    if arguments_of(emission.moments):
        inputs = offer_inputs("emission", emission, inputs, lengths)
        x = prepare_input(emission, x, lengths)
        return call(emission.moments, x, lengths=lengths, inputs=inputs)
    return tuple(part.expand(*x.shape[:2], *part.shape) for part in emission.moments())


def scorable(emission: Any, x: Tensor) -> Tensor:
    """Shaped like ``x``: False where a value would go unscored, for want of earlier ones."""
    if hasattr(emission, "_scorable"):
        return emission._scorable(x)
    return torch.ones_like(x, dtype=torch.bool)


def lookback_of(module: nn.Module) -> int | None:
    """At most how many earlier frames ``module`` reads for a frame, or None if that is unknown.

    A module says so with the attribute ``lookback``. One that does not is taken to read only what
    its submodules do, unless it is of a kind that mixes frames.
    """
    module = getattr(module, "_orig_mod", module)
    if hasattr(module, "lookback"):
        own, name = module.lookback, f"The lookback of {type(module).__name__}"
        return None if own is None else check_count(name, own, 0)
    if _mixes_frames(module):
        return None
    inner = [lookback_of(child) for child in module.children()]
    return None if None in inner else sum(filter(None, inner)) + getattr(module, "_delay", 0)


def require_lookback(module: nn.Module, purpose: str) -> int:
    """As ``lookback_of``, for a use that cannot do without."""
    if (found := lookback_of(module)) is not None:
        return found
    name, blamed = next(
        (name, inner)
        for name, inner in reversed(list(module.named_modules()))
        if lookback_of(inner) is None and _is_reached(module, name)
    )
    raise TypeError(
        f"{purpose} scores a window of frames at a time, but {name} ({type(blamed).__name__}) may "
        "read any others. If a frame's result depends on at most n earlier frames and no later "
        "one, set lookback = n on it or on the network around it."
    )


def _is_reached(root: nn.Module, name: str) -> bool:
    steps, modules = name.split("."), dict(root.named_modules())
    return all(lookback_of(modules[".".join(steps[:i])]) is None for i in range(len(steps)))


def _mixes_frames(module: nn.Module) -> bool:
    if isinstance(module, nn.Conv1d | nn.ConvTranspose1d):
        return module.kernel_size != (1,)
    pools = nn.MaxPool1d | nn.AvgPool1d | nn.LPPool1d | nn.AdaptiveMaxPool1d | nn.AdaptiveAvgPool1d
    recurrent, norms = nn.RNNBase | nn.RNNCellBase, nn.InstanceNorm1d | nn.GroupNorm
    return isinstance(module, recurrent | nn.MultiheadAttention | pools | norms)
