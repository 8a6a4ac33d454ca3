"""Guess the states, in keeping with whichever parameters are known."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchseq._core.parts import widen
from torchseq.inference.kalman.arguments import laid_out
from torchseq.kernels.kalman.model import apply, identity
from torchseq.layers.context import Context
from torchseq.layers.gaussian.chain import Values
from torchseq.layers.gaussian.equation import Equation
from torchseq.layers.gaussian.noise import Noise
from torchseq.layers.gaussian.start import guesses

if TYPE_CHECKING:
    from torchseq.layers.gaussian.ssm import LinearGaussianSSM

# A shift of the states must explain at least this share of itself, or it is not made.
_LEAST_EFFECT = 1e-3


def terms_at_frames(
    model: "LinearGaussianSSM", context: Context, values: Values, part: str
) -> list[Tensor]:
    """The matrix and the whole offset of an equation, with both leading dimensions."""
    found = model._arguments(values, context)
    return [laid_out(name, found[name]) for name in (f"{part}_matrix", f"{part}_offset")]


def guess_states(
    model: "LinearGaussianSSM", context: Context, values: Values, x: Tensor, live: Tensor
) -> Tensor:
    """``[B, T, n]``, for readings ``x`` with their gaps filled."""
    inputs = widen(context.inputs) if model.input_dim and context.inputs is not None else None
    sensor, offset = terms_at_frames(model, context, values, "emission")
    x, unset = (x - offset).where(live[..., None], 0.0), model.emission._unset_names()
    if "matrix" not in unset:
        free = _regressors(model.emission, x, inputs)
        x = x - free @ _regress(x[live], free[live])[1:] if "control" in unset else x
        x = x - x[live].mean(0) if "offset" in unset else x
        return guesses.through_sensor(x.where(live[..., None], 0.0), sensor)
    states = guesses.predictive_states(x, live, inputs, model.state_dim)
    if live[:, 1:].sum() <= 2 * model.state_dim + model.input_dim:
        return states
    matrix, pushes = terms_at_frames(model, context, values, "transition")
    fixed = "matrix" not in model.transition._unset_names() and matrix.shape[:2] == (1, 1)
    known, steps = matrix[0, 0] if fixed else None, live[:, 1:]
    pushes = pushes.expand_as(states[:, 1:])[steps]
    free = _regressors(model.transition, x, inputs)[:, 1:][steps]
    states = apply(_basis(model.transition, states, live, known, pushes, free), states)

    # The guess is centred. Shift it so as to need no offset where none can be learned.
    before, after, needs = states[:, :-1][steps], states[:, 1:][steps] - pushes, []
    if "offset" not in model.transition._unset_names():
        matrix, gap = _intercept(after, before, free, known)
        needs.append((matrix - identity(matrix), gap, guesses.roughness(states, live)))
    if "offset" not in unset:
        free = _regressors(model.emission, x, inputs)[live]
        needs.append((*_intercept(x[live], states[live], free), guesses.roughness(x, live)))
    if not needs:
        return states
    matrix, gap, variances = (torch.cat(parts) for parts in zip(*needs, strict=True))
    units, weights = guesses.spread(states[live]).sqrt(), variances.rsqrt()
    inverse = torch.linalg.pinv(weights[:, None] * matrix * units, atol=_LEAST_EFFECT)
    return states + units * (inverse @ (weights * gap))


def _regressors(equation: Equation, x: Tensor, inputs: Tensor | None) -> Tensor:
    """``[B, T, k]``: the inputs if their control is unset, and otherwise nothing."""
    return inputs if inputs is not None and "control" in equation._unset_names() else x[..., :0]


def _regress(outputs: Tensor, columns: Tensor) -> Tensor:
    """The intercept of a regression, and then a row of coefficients for each column."""
    centre, sizes = columns.mean(0), columns.square().mean(0).sqrt().clamp(min=1e-300)
    slopes = torch.linalg.pinv((columns - centre) / sizes, atol=1e-10) @ (outputs - outputs.mean(0))
    slopes = slopes / sizes[:, None]
    return torch.cat([(outputs.mean(0) - centre @ slopes)[None], slopes])


def _intercept(
    outputs: Tensor, states: Tensor, free: Tensor, matrix: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The states' ``matrix``, which is fitted if it is None, and the intercept that it leaves."""
    if matrix is not None:
        return matrix, _regress(outputs - states @ matrix.T, free)[0]
    found = _regress(outputs, torch.cat([states, free], 1))
    return found[1 : 1 + states.shape[1]].T, found[0]


def _basis(
    step: Equation,
    states: Tensor,
    live: Tensor,
    matrix: Tensor | None,
    pushes: Tensor,
    free: Tensor,
) -> Tensor:
    """``[n, n]``: the change of basis that suits what is known about a ``step``."""
    noise, cov, unset = step.noise, None, step.unset_noise() is not None
    if isinstance(noise, Noise) and noise.active.any() and (not unset or noise.form == "scaled"):
        cov = noise().diag() if noise.form == "diagonal" else noise()
    if matrix is None and cov is None and step.form == "full" and (pushes == pushes[0]).all():
        return identity(states)
    from torchseq.layers.gaussian.start.basis import Known, rebase  # SciPy is slow to import.

    with torch.inference_mode(False):

        def host(tensor: Tensor) -> Tensor:
            return tensor.to("cpu", torch.float64, copy=True)

        regressors = host(torch.cat([torch.ones_like(pushes[:, :1]), free], 1))
        given = (None if part is None else host(part) for part in (matrix, cov))
        known = Known(next(given), next(given), step.form, unset, host(pushes), regressors)
        before, after = host(states[:, :-1][live[:, 1:]]), host(states[:, 1:][live[:, 1:]])
        return rebase(before, after, host(guesses.roughness(states, live) / 100), known).to(states)
