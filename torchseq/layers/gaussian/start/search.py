"""Fit the terms of a start that the likelihood itself can settle cheaply."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchseq._core.parts import widen
from torchseq.layers.context import Context
from torchseq.layers.gaussian.noise import Noise

if TYPE_CHECKING:
    from torchseq.layers.gaussian.ssm import LinearGaussianSSM

_STEPS = tuple(2.0**-k for k in range(7))
_MOST_TRIALS = 300
_MOST_DIRECTIONS = 30
_LEAST_GAIN = 1e-4
# With less curvature than this, the data says next to nothing about a direction.
_FLAT = 1e-2


def _score(model: "LinearGaussianSSM", values: dict[str, Tensor], context: Context) -> Tensor:
    posterior = model._posterior(values, context)
    posterior._solver.validate = False
    return posterior._solver.smoothed(0)[0].sum()


def fit_scales(
    model: "LinearGaussianSSM", context: Context, scales: list[tuple[Tensor, float]]
) -> None:
    """Move each log scale by ever smaller steps while the likelihood rises, up to its reach."""
    values, trials = model._values(context), 0

    def score() -> float:
        for part in (model.transition, model.emission):
            if isinstance(part.noise, Noise):
                values[part.names["noise"]] = part.noise()
        return _score(model, values, context).nan_to_num(-math.inf).item()

    best, origins = score() if scales else 0.0, [scale.clone() for scale, _ in scales]
    for step in _STEPS:
        moved = True
        while moved and trials < _MOST_TRIALS:
            moved = False
            for (scale, reach), origin in zip(scales, origins, strict=True):
                for change in (step, -step):
                    before, trials = scale.clone(), trials + 1
                    scale += change
                    within = (scale - origin).abs().max() <= reach
                    if within and (found := score()) > best + _LEAST_GAIN:
                        best, moved = found, True
                        break
                    scale.copy_(before)


def fit_offsets(model: "LinearGaussianSSM", context: Context, units: dict[str, Tensor]) -> None:
    """Fit offsets and controls by conjugate gradients, since the likelihood is quadratic in them.

    Args:
        model: The layer.
        context: The data.
        units: By name of each term to fit, how large a change in each entry would matter.
    """
    with torch.inference_mode(False):
        values = {name: value.clone() for name, value in model._values(context).items()}
        context = Context._make(p.clone() if torch.is_tensor(p) else p for p in context)
        units = {name: unit.clone() for name, unit in units.items()}
        sizes = [unit.numel() for unit in units.values()]

        def moved(change: Tensor) -> dict[str, Tensor]:
            parts = zip(units.items(), change.split(sizes), strict=True)
            return {name: values[name] + unit * part.view_as(unit) for (name, unit), part in parts}

        @torch.enable_grad()
        def slope_at(change: Tensor) -> Tensor:
            change = change.clone().requires_grad_()
            return torch.autograd.grad(_score(model, values | moved(change), context), change)[0]

        change = widen(model._anchor().new_zeros(sum(sizes)))
        way = slope = first = slope_at(change)
        for _ in range(min(2 * len(change), _MOST_DIRECTIONS)):
            # A long probe keeps the difference of two slopes well above their rounding.
            reach = (1 + first.norm()) / way.norm()
            bend = (first - slope_at(reach * way)) / reach
            steepness, curvature = slope @ slope, way @ bend
            if not curvature > _FLAT * (way @ way):
                break
            change, slope = (
                change + steepness / curvature * way,
                slope - steepness / curvature * bend,
            )
            way = slope + slope @ slope / steepness * way
        found = moved(change)
        if _score(model, values | found, context) > _score(model, values, context):
            for name, equation, term in model._terms():
                if name in found:
                    equation._set(term, found[name][: len(getattr(equation, term))])
