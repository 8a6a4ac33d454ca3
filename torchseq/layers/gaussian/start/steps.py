"""The steps of a start from data: guess the states, fit the equations, and refine."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchseq._core.checks import refuse
from torchseq._core.padding import live_frames
from torchseq._core.parts import Part, widen
from torchseq._core.sampling import starts_vary
from torchseq.inference.kalman.arguments import laid_out
from torchseq.kernels.kalman.model import apply
from torchseq.layers.context import Context
from torchseq.layers.gaussian.chain import Values
from torchseq.layers.gaussian.equation import Cases, Equation
from torchseq.layers.gaussian.noise import levels_of
from torchseq.layers.gaussian.settling import NEAR_ONE, radius_of
from torchseq.layers.gaussian.start import guesses, search
from torchseq.layers.gaussian.start.excerpt import excerpt
from torchseq.layers.gaussian.start.states import guess_states, terms_at_frames

if TYPE_CHECKING:
    from torchseq.layers.gaussian.ssm import LinearGaussianSSM

_MOST_SCALES = 6
_MOST_LAGS = 4
# How far the log scales of Q and R may move. Densely sampled data has a Q far below its roughness.
_REACH = 24.0, 8.0
# While the matrices are only guesses, EM does better than a search.
_REACH_OF_GUESSES = 2.0, 2.0


class WidePrior(NamedTuple):
    """How a prior that is not learned is placed around the data."""

    anchor: Tensor
    """``[n, m]``: the first state that goes with an observation."""
    width: Tensor
    """``[n]``: component i has this many times the variance of channel ``i % m``."""


@torch.no_grad()
def start_from_data(
    model: "LinearGaussianSSM", sequences: Sequence[Any], inputs: Sequence[Any] | None
) -> None:
    """See ``LinearGaussianSSM.initialize``."""
    context, model._is_starting = excerpt(model, sequences, inputs), True
    parts = [part for part in model.modules() if isinstance(part, Part)]
    unset = [(part, name) for part in parts for name in part._unset_names()]
    try:
        _start(model, context)
    finally:
        model._is_starting = False
    for part, name in unset if starts_vary() else ():
        _shake(part, name, part is model.transition)
    if model._stationary_names() and (model.transition, "matrix") in unset:
        while radius_of(model._fixed("transition_matrix")) > NEAR_ONE:
            model.transition._set("matrix", NEAR_ONE * model.transition.matrix)


def _shake(part: Part, name: str, is_transition: bool) -> None:
    """Move a parameter that has just started, for a run that should end elsewhere."""
    value = getattr(part, name)
    if name in part._unset_names():
        return
    if name == "log_scale":
        part._set(name, value + torch.randn_like(value))
    elif name == "matrix" and is_transition:  # Added noise could make it explode.
        part._set(name, value * (1 - torch.rand_like(value[:, :1]) / 2))
    elif name == "matrix":
        part._set(name, value + value.norm(dim=1, keepdim=True) * torch.randn_like(value) / 2)


def _start(model: "LinearGaussianSSM", context: Context) -> None:
    assert context.x is not None
    seen, values = context.observed(), model._values(context)
    refuse("x", context.x, seen & context.x.isinf(), "finite, or NaN where missing")
    if not seen.any():
        return
    live = live_frames(context.lengths, context.frames)
    x = guesses.fill_gaps(widen(context.x), seen).where(live[..., None], 0.0)
    guessed = any("matrix" in part._unset_names() for part in (model.transition, model.emission))
    scales = _unset_scales(model, _REACH_OF_GUESSES if guessed else _REACH)
    offsets, states = _unset_offsets(model), guess_states(model, context, values, x, live)
    if model._wide_prior is not None:
        offset = terms_at_frames(model, context, values, "emission")[1]
        _place_prior(model, model._wide_prior, (x - offset)[live], values["emission_matrix"], live)
    if guessed:
        _fit_equations(model, context, x, states)
    else:
        _size_noises(model, context, values, x, live)
    _fit_first_state(model.initial, values["initial_mean"], states, live)
    for part in (model.initial, model.transition, model.emission):
        part.stop_waiting()
    # The offsets and the noises depend on each other, unless a regression has given both.
    for _ in range(2 if offsets and not guessed else 1):
        if offsets:
            search.fit_offsets(model, context, _units(model, context, offsets, x, states))
        search.fit_scales(model, context, scales)


def _unset_scales(
    model: "LinearGaussianSSM", reaches: tuple[float, float]
) -> list[tuple[Tensor, float]]:
    """Views of the log scales that the search may move, each as one, and how far."""
    found: list[tuple[Tensor, float]] = []
    for part, reach in zip((model.transition, model.emission), reaches, strict=True):
        if (noise := part.unset_noise()) is not None:
            separate = noise.form != "scaled" and noise.active.sum() <= _MOST_SCALES
            places = noise.unset_scales or noise.active.nonzero()[:, 0].tolist()
            views = [noise.log_scale[i] for i in places] if separate else [noise.log_scale]
            found += [(view, reach) for view in views]
    return found


def _unset_offsets(model: "LinearGaussianSSM") -> list[str]:
    """The offsets and controls to fit to the likelihood. If C is unset, regressions give them."""
    if "matrix" in model.emission._unset_names():
        return []
    parts = model.transition, model.emission
    found = [p.names[term] for p in parts for term in p._unset_names() if term != "matrix"]
    learned = "offset" in model.initial._unset_names() and model.initial.offset.requires_grad
    return found + ["initial_mean"] * (learned and bool(found))


def _units(
    model: "LinearGaussianSSM", context: Context, names: list[str], x: Tensor, states: Tensor
) -> Values:
    """For each entry of the named terms, a change whose effect is about as large as the noise."""
    live, found = live_frames(context.lengths, context.frames), {}
    for name, equation, term in model._terms():
        if name in names:
            unit = guesses.roughness(x if equation is model.emission else states, live).sqrt()
            if equation.shift is not None:
                unit[-len(equation.shift) :] = 0.0
            if term == "control":
                assert context.inputs is not None
                sizes = widen(context.inputs)[live].square().mean(0)
                unit = unit[:, None] * sizes.where(sizes > 0, 1.0).rsqrt()
            found[name] = unit
    return found


def _place_prior(
    model: "LinearGaussianSSM", prior: WidePrior, x: Tensor, sensor: Tensor, live: Tensor
) -> None:
    anchor, width = (part.to(x) for part in prior)
    mean = anchor @ x.mean(0)
    sensors = laid_out("emission_matrix", sensor)
    sensors = (
        sensors[0] if sensors.shape[:2] == (1, 1) else sensors.expand(*live.shape, -1, -1)[live]
    )
    spread = (x - apply(sensors, mean)).square().mean(0)
    spread = spread.where(spread > 0, x.square().mean(0)).repeat(len(mean))[: len(mean)]
    reach = sensors.square().mean(0).amax(0)
    variances = width * spread.where(spread > 0, 1.0) / reach.where(reach > 0, 1.0)
    if "offset" in model.initial._unset_names():
        model.initial._set("offset", mean)
    if (noise := model.initial.unset_noise()) is not None:
        noise.start_at(variances.diag())


def _fit_equations(model: "LinearGaussianSSM", context: Context, x: Tensor, states: Tensor) -> None:
    live, ones = live_frames(context.lengths, context.frames), torch.ones_like(x[..., :1])
    inputs: Any = widen(context.inputs) if model.input_dim and context.inputs is not None else None
    if "matrix" in model.emission._unset_names():
        # A component that the guess leaves out keeps its column, so that EM can find it a use.
        places = torch.arange(model.emission.matrix.numel()).to(x).view(model.obs_dim, -1)
        sizes = guesses.roughness(x, live)[:, None] / guesses.spread(states[live])
        model.emission._set("matrix", (1 + places).square().sin() * (sizes / len(sizes.T)).sqrt())
        model.emission._await_data("matrix")
    for name, outputs, start in (("transition", states, 1), ("emission", x, 0)):
        used, causes = live[:, start:], states[:, : context.frames - start]
        own = None if inputs is None else inputs[:, start:][used]
        cases = Cases(ones[:, start:][used], levels_of(outputs, live[..., None]), causes[used], own)
        equation, extra = getattr(model, name), guesses.roughness(outputs, live) / 100
        # Errors about placeholders can dwarf the noise, so a first pass comes near.
        for last in (False, True):
            matrix, offset = terms_at_frames(model, context, model._values(context), name)
            errors = (outputs[:, start:] - apply(matrix, causes) - offset)[used]
            if last:
                _fit(equation, cases, errors, extra)
            else:
                equation.approach(cases, errors)


def _fit_first_state(equation: Equation, mean: Tensor, states: Tensor, live: Tensor) -> None:
    errors = (states[:, :1] - laid_out("initial_mean", mean))[live[:, 0], 0]
    cases = Cases(torch.ones_like(errors[:, :1]), levels_of(states, live[..., None]))
    _fit(equation, cases, errors, guesses.spread(states[live]))


def _fit(equation: Equation, cases: Cases, errors: Tensor, extra: Tensor) -> None:
    """Guessed states can fit far too well, so a noise that starts here gets ``extra`` variances."""
    noise = equation.unset_noise()
    equation.initialize(cases, errors)
    if noise is not None:
        noise.start_at(noise() + (extra if noise.form == "diagonal" else extra.diag()))


def _size_noises(
    model: "LinearGaussianSSM", context: Context, values: Values, x: Tensor, live: Tensor
) -> None:
    """With known matrices: let each component of each noise account for the roughness alone."""
    rough = guesses.roughness(x, live)
    sensor = _typical(values, "emission_matrix", live) * rough.rsqrt()[:, None]
    matrix, effects = _typical(values, "transition_matrix", live), []
    for _ in range(min(model.state_dim, _MOST_LAGS)):
        effects.append(sensor.square().sum(0))
        sensor = sensor @ matrix
    effect = torch.stack(effects).amax(0)
    for equation, variances in (
        (model.transition, 1 / effect.where(effect > 0, 1.0)),
        (model.emission, rough),
    ):
        if (noise := equation.unset_noise()) is not None:
            noise.start_at(variances / 4 if noise.form == "diagonal" else variances.diag() / 4)


def _typical(values: Values, name: str, live: Tensor) -> Tensor:
    """A matrix, or if it varies the root mean square of each entry."""
    matrix = laid_out(name, values[name])
    if matrix.shape[:2] == (1, 1):
        return matrix[0, 0]
    live = live[:, 1:] if name.startswith("transition") else live
    return matrix.expand(*live.shape, -1, -1)[live].square().nanmean(0).nan_to_num(0.0).sqrt()
