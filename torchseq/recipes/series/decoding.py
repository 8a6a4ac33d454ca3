"""What a fitted model says about each row of a sequence, and about the rows to come."""

import copy
import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchseq._core.errors import SequenceError
from torchseq.data.series import Series
from torchseq.recipes.series.models import SeriesModel
from torchseq.recipes.series.report import batches

_HALVINGS, _PIECE = 48, 1 << 20


class Interval(NamedTuple):
    """Each is ``[rows, size]``."""

    mean: Tensor
    lower: Tensor
    upper: Tensor


class Decoded(NamedTuple):
    """For a sequence's T rows and then H forecast ones. States are in the order of a report."""

    readings: Interval
    """What a new reading of each value would be, noise included"""
    states: Tensor | None = None
    """``[T + H]``: the best path, and then each row's likeliest state"""
    probs: Tensor | None = None
    """``[T + H, K]``"""
    components: Interval | None = None
    """Of a continuous state"""


@torch.no_grad()
def decode(
    fitted: SeriesModel, series: Sequence[Series], horizon: int, coverage: float
) -> list[Decoded]:
    """One result for each sequence. It raises a ``SequenceError`` about one that is impossible."""
    found: list[Any] = [None] * len(series)
    for rows, batch in batches(fitted, series):
        posterior = fitted.model.posterior(batch.observations, batch.lengths)
        if (lost := (~posterior.log_likelihood().isfinite()).nonzero()).numel():
            raise SequenceError("the model gives it a probability of 0", rows[int(lost[0, 0])])
        lengths = batch.lengths
        # Each sequence's own rows, and then those of its forecast, one sequence after another.
        live = torch.arange(int(lengths.max()), device=lengths.device) < lengths[:, None]
        kept = torch.nn.functional.pad(live, (0, horizon), value=True)
        work = _discrete if fitted._is_discrete else _continuous
        joined, sizes = (
            work(fitted, posterior, kept, horizon, coverage),
            (lengths + horizon).tolist(),
        )
        for row, own in zip(rows, _split(joined, sizes), strict=True):
            found[row] = own
    return found


@torch.no_grad()
def forced_start(fitted: SeriesModel, series: Sequence[Series]) -> int | None:
    """A sequence that would fit far better if it could begin in any state, if there is one."""
    if not fitted._is_discrete or fitted.model.initial_probs.min() > 1e-4:
        return None
    free = copy.deepcopy(fitted.model)
    free.initial.m_step({"counts": torch.ones_like(free.initial_probs)})
    for rows, batch in batches(fitted, series):
        gain = free(batch.observations, batch.lengths) - fitted.model(
            batch.observations, batch.lengths
        )
        if gain.max() > 2:
            return rows[int(gain.argmax())]
    return None


def _split(value: Any, sizes: list[int]) -> list[Any]:
    if isinstance(value, tuple):
        parts = zip(*(_split(own, sizes) for own in value), strict=True)
        return [type(value)(*own) for own in parts]
    return [None] * len(sizes) if value is None else list(value.cpu().split(sizes))


def _discrete(
    fitted: SeriesModel, posterior: Any, kept: Tensor, horizon: int, coverage: float
) -> Decoded:
    order, ahead = fitted._shown(), posterior.forecast(horizon).probs
    probs = torch.cat([posterior.smooth().probs, ahead], 1)[kept][:, order]
    states = torch.cat([posterior.viterbi().states, ahead.argmax(2)], 1)[kept]
    means, variances = (own[order] for own in fitted._moments())
    is_count = fitted._design["emission"] == "poisson"
    pieces = probs.split(max(1, _PIECE // means.numel()))
    bounds = [
        torch.cat([_quantile(own, means, variances, level, is_count) for own in pieces])
        for level in ((1 - coverage) / 2, (1 + coverage) / 2)
    ]
    ranks = torch.tensor(order, device=states.device).argsort()
    return Decoded(Interval(probs @ means, *bounds), ranks[states], probs)


def _quantile(
    probs: Tensor, means: Tensor, variances: Tensor, level: float, is_count: bool
) -> Tensor:
    """``[N, m]``, by bisection, for the mixtures ``probs``, ``[N, K]``, of states ``[K, m]``."""
    spreads = variances.sqrt()
    reach = (1 + abs(statistics.NormalDist().inv_cdf(level))) * (spreads + 5 * is_count)
    low, high = (
        own.expand(len(probs), -1) for own in ((means - reach).amin(0), (means + reach).amax(0))
    )
    if is_count:  # The answer is above ``low``, and at most ``high``.
        low, high = low.floor().clamp(min=-1), high.ceil()
    for _ in range(int((high - low).max()).bit_length() if is_count else _HALVINGS):
        middle = ((low + high) / 2).ceil() if is_count else (low + high) / 2
        if is_count:
            below = torch.special.gammaincc(middle[:, None] + 1, means)
        else:
            below = torch.erfc((means - middle[:, None]) / (math.sqrt(2) * spreads)) / 2
        enough = (below * probs[..., None]).sum(1) >= level
        low, high = low.where(enough, middle), middle.where(enough, high)
    return high + 0.0  # Not -0.


def _continuous(
    fitted: SeriesModel, posterior: Any, kept: Tensor, horizon: int, coverage: float
) -> Decoded:
    model, shown, parts = fitted.model, fitted._shown(), [posterior.smooth()]
    parts += [posterior.forecast(horizon)] if horizon else []
    sensor, reach = model.emission_matrix, statistics.NormalDist().inv_cdf((1 + coverage) / 2)

    def interval(means: list[Tensor], variances: list[Tensor]) -> Interval:
        mean, half = (
            torch.cat(means, 1)[kept],
            reach * torch.cat(variances, 1)[kept].clamp(min=0).sqrt(),
        )
        return Interval(mean, mean - half, mean + half)

    readings = interval(
        [own.mean @ sensor.T + model.emission_offset for own in parts],
        [((sensor @ own.cov) * sensor).sum(3) + model.emission_cov.diagonal() for own in parts],
    )
    components = interval(
        [own.mean[..., shown] for own in parts],
        [own.cov.diagonal(0, 2, 3)[..., shown] for own in parts],
    )
    return Decoded(readings, components=components)
