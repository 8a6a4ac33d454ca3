"""Start a linear-Gaussian model from data."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchseq._core.checks import as_tensor, refuse
from torchseq._core.padding import live_frames
from torchseq._core.parts import widen
from torchseq.inference.kalman.arguments import laid_out
from torchseq.kernels.kalman.model import apply
from torchseq.layers.gaussian import guesses
from torchseq.layers.gaussian.chain import Values
from torchseq.layers.gaussian.context import Context
from torchseq.layers.gaussian.equation import Cases, Equation
from torchseq.layers.gaussian.noise import Noise, levels_of

if TYPE_CHECKING:
    from torchseq.layers.gaussian.ssm import LinearGaussianSSM

_MOST_FRAMES = 20_000
_MOST_VALUES = 2_000_000
_MOST_SCALES = 6
_MOST_LAGS = 4
_STEPS = tuple(2.0**-k for k in range(7))
_MOST_TRIALS = 300
_LEAST_GAIN = 1e-4
# How far a log scale may move. While the matrices are only guesses, EM does better than a search.
_REACH, _REACH_OF_GUESSES = 8.0, 2.0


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
    context = _excerpt(model, sequences, inputs)
    assert context.x is not None
    seen, values = context.observed(), model._values(context)
    refuse("x", context.x, seen & context.x.isinf(), "finite, or NaN where missing")
    if not seen.any():
        return
    live = live_frames(context.lengths, context.frames)
    x = guesses.fill_gaps(widen(context.x), seen).where(live[..., None], 0.0)
    scales, states = _unset_scales(model), _guess_states(model, context, values, x, live)
    guessed = any("matrix" in part._unset_names() for part in (model.transition, model.emission))
    if model._wide_prior is not None:
        _place_prior(model, model._wide_prior, x[live], values["emission_matrix"], live)
    if guessed:
        _fit_equations(model, context, values, x, states)
    else:
        _size_noises(model, context, values, x, live)
    _fit_first_state(model.initial, values["initial_mean"], states, live)
    for part in (model.initial, model.transition, model.emission):
        part.stop_waiting()
    _search(model, context, scales, _REACH_OF_GUESSES if guessed else _REACH)


def _excerpt(
    model: "LinearGaussianSSM", sequences: Sequence[Any], inputs: Sequence[Any] | None
) -> Context:
    """A batch of limited size: the beginnings of evenly spaced sequences."""
    if inputs is not None and len(inputs) != len(sequences):
        raise ValueError(
            f"There are {len(sequences)} sequences, but inputs has {len(inputs)} items."
        )
    if not len(sequences):
        raise ValueError("There are no sequences.")
    budget = max(200, min(_MOST_FRAMES, _MOST_VALUES // (model.obs_dim + model.state_dim**2)))
    sizes = sorted(map(len, sequences))
    chosen = range(0, len(sizes), max(1, len(sizes) * min(sizes[len(sizes) // 2], 500) // budget))
    longest, device = max(budget // len(chosen), 1), model._anchor().device

    def padded(name: str, rows: Sequence[Any]) -> Tensor:
        cut = [
            as_tensor(name, rows[i][:longest], None if name == "inputs" else torch.float64)
            for i in chosen
        ]
        return pad_sequence(cut, batch_first=True).to(device)

    lengths = [min(len(sequences[index]), longest) for index in chosen]
    return model._read(
        padded("x", sequences), lengths, None if inputs is None else padded("inputs", inputs)
    )


def _unset_noise(equation: Equation) -> Noise | None:
    noise = equation.noise
    return noise if isinstance(noise, Noise) and noise.needs_data() and noise.active.any() else None


def _unset_scales(model: "LinearGaussianSSM") -> list[Tensor]:
    """Views of the log scales that the search may move, each as one."""
    found: list[Tensor] = []
    for noise in filter(None, map(_unset_noise, (model.transition, model.emission))):
        separate = noise.form != "scaled" and noise.active.sum() <= _MOST_SCALES
        places = noise.unset_scales or noise.active.nonzero()[:, 0].tolist()
        found += [noise.log_scale[i] for i in places] if separate else [noise.log_scale]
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
    if (noise := _unset_noise(model.initial)) is not None:
        noise.start_at(variances.diag())


def _at_frames(
    model: "LinearGaussianSSM", context: Context, values: Values, part: str
) -> list[Tensor]:
    """The matrix and the whole offset of an equation, with both leading dimensions."""
    found = model._arguments(values, context)
    return [laid_out(name, found[name]) for name in (f"{part}_matrix", f"{part}_offset")]


def _guess_states(
    model: "LinearGaussianSSM", context: Context, values: Values, x: Tensor, live: Tensor
) -> Tensor:
    """``[B, T, n]``."""
    matrix, offset = _at_frames(model, context, values, "emission")
    unset = model.emission._unset_names()
    if "matrix" not in unset:
        centre = (x - offset)[live].mean(0) if "offset" in unset else 0.0
        return guesses.through_sensor((x - offset - centre).where(live[..., None], 0.0), matrix)
    inputs = widen(context.inputs) if model.input_dim and context.inputs is not None else None
    return guesses.predictive_states(x, live, inputs, model.state_dim)


def _fit_equations(
    model: "LinearGaussianSSM", context: Context, values: Values, x: Tensor, states: Tensor
) -> None:
    live = live_frames(context.lengths, context.frames)
    inputs: Any = widen(context.inputs) if model.input_dim and context.inputs is not None else None
    ones = torch.ones_like(x[..., :1])
    for name, outputs, start in (("transition", states, 1), ("emission", x, 0)):
        matrix, offset = _at_frames(model, context, values, name)
        used, causes = live[:, start:], states[:, : context.frames - start]
        errors = (outputs[:, start:] - apply(matrix, causes) - offset)[used]
        own = None if inputs is None else inputs[:, start:][used]
        cases = Cases(ones[:, start:][used], levels_of(outputs, live[..., None]), causes[used], own)
        _fit(getattr(model, name), cases, errors, guesses.roughness(outputs, live) / 100)


def _fit_first_state(equation: Equation, mean: Tensor, states: Tensor, live: Tensor) -> None:
    errors = (states[:, :1] - laid_out("initial_mean", mean))[live[:, 0], 0]
    cases = Cases(torch.ones_like(errors[:, :1]), levels_of(states, live[..., None]))
    _fit(equation, cases, errors, guesses.spread(states[live]))


def _fit(equation: Equation, cases: Cases, errors: Tensor, extra: Tensor) -> None:
    """Guessed states can fit far too well, so a noise that starts here gets ``extra`` variances."""
    noise = _unset_noise(equation)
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
        if (noise := _unset_noise(equation)) is not None:
            noise.start_at(variances / 4 if noise.form == "diagonal" else variances.diag() / 4)


def _typical(values: Values, name: str, live: Tensor) -> Tensor:
    """A matrix, or if it varies the root mean square of each entry."""
    matrix = laid_out(name, values[name])
    if matrix.shape[:2] == (1, 1):
        return matrix[0, 0]
    live = live[:, 1:] if name.startswith("transition") else live
    return matrix.expand(*live.shape, -1, -1)[live].square().nanmean(0).nan_to_num(0.0).sqrt()


def _search(
    model: "LinearGaussianSSM", context: Context, scales: list[Tensor], reach: float
) -> None:
    """Move each scale by ever smaller steps while the likelihood rises."""
    values, trials = model._values(context), 0

    def score() -> float:
        for part in (model.transition, model.emission):
            if isinstance(part.noise, Noise):
                values[part.names["noise"]] = part.noise()
        posterior = model._posterior(values, context)
        posterior._solver.validate = False
        return posterior._solver.smoothed(0)[0].sum().nan_to_num(-math.inf).item()

    best, origins = score() if scales else 0.0, [scale.clone() for scale in scales]
    for step in _STEPS:
        moved = True
        while moved and trials < _MOST_TRIALS:
            moved = False
            for scale, origin in zip(scales, origins, strict=True):
                for change in (step, -step):
                    before, trials = scale.clone(), trials + 1
                    scale += change
                    if (scale - origin).abs().max() <= reach and (
                        found := score()
                    ) > best + _LEAST_GAIN:
                        best, moved = found, True
                        break
                    scale.copy_(before)
