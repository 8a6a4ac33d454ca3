"""Say in words what a fitted model has found."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchseq.data import Batch, collate
from torchseq.data.buckets import longest_first
from torchseq.data.series import Series
from torchseq.recipes.series.models import SeriesModel

_BATCH_FRAMES, _MOST_SHOWN = 1 << 15, 12


def batches(fitted: SeriesModel, series: Sequence[Series]) -> Iterator[tuple[list[int], Batch]]:
    """Sequences of similar lengths on the model's device, each batch with their indices."""
    for rows in longest_first([len(own.values) for own in series], _BATCH_FRAMES):
        yield rows, collate(series[row].values for row in rows).to(fitted.model._device())


@torch.no_grad()
def likelihood(fitted: SeriesModel, series: Sequence[Series]) -> tuple[float, str]:
    """The values' log-likelihood, given the rows that settle a wide prior, and a line about it."""
    total, left_out = 0.0, 0
    for rows, batch in batches(fitted, series):
        total += fitted.model(batch.observations, batch.lengths).sum().item()
        if any(starts := [fitted._start_rows(series[row].values) for row in rows]):
            total -= fitted.model(batch.observations[:, : max(starts)], starts).sum().item()
            left_out = max(left_out, *starts)
    given = ", given the first row" if left_out == 1 else f", given the first {left_out} rows"
    return total, f"Log-likelihood{given * bool(left_out)}: {total:.4f}"


@torch.no_grad()
def summary(fitted: SeriesModel, series: Sequence[Series]) -> str:
    """The likelihood of the training data, the criteria, and the parameters."""
    (total, line), count = likelihood(fitted, series), fitted.model.num_free_parameters()
    rows = sum(
        int((~own.values[fitted._start_rows(own.values) :].isnan()).any(1).sum()) for own in series
    )
    aic, bic = (weight * count - 2 * total for weight in (2, math.log(max(rows, 1))))
    found = (_states if fitted._is_discrete else _noises)(fitted)
    return "\n".join([line, f"AIC: {aic:.2f}, BIC: {bic:.2f} ({count} parameters)", *found])


def _listed(names: Sequence[str], values: Tensor) -> str:
    pairs = [f"{name} {value:.6g}" for name, value in zip(names, values.tolist(), strict=True)]
    return ", ".join(pairs[:_MOST_SHOWN]) + ", ..." * (len(pairs) > _MOST_SHOWN)


def _states(fitted: SeriesModel) -> Iterator[str]:
    model, order, (means, variances) = fitted.model, fitted._shown(), fitted._moments()
    names, matrix = fitted.state_names, model.transition_matrix
    stays = 1 / (1 - matrix.diagonal())
    if fitted._design["family"] == "hsmm":
        probs = model.duration_probs
        stays = probs @ torch.arange(1, probs.shape[1] + 1).to(probs)
    for state in order:
        yield f"State {names[state]}"
        if fitted._design["emission"] == "poisson":
            yield f"  rate: {_listed(fitted.values, means[state])}"
        else:
            yield f"  mean: {_listed(fitted.values, means[state])}"
            yield f"  standard deviation: {_listed(fitted.values, variances[state].sqrt())}"
        yield f"  mean stay: {stays[state]:.4g} rows"
        moves = [f"{names[to]} ({p:.3f})" for to in order if (p := matrix[state, to]) >= 5e-4]
        yield f"  next: {', '.join(moves)}"


def _noises(fitted: SeriesModel) -> Iterator[str]:
    model, names, size = fitted.model, fitted.state_names, len(fitted.values)
    steps: Any = model.transition_cov.diagonal()
    if fitted._design["structure"] == "autoregression":
        for index, name in enumerate(fitted.values):
            lags = [f"{own}[t-{1 + n}]" for n in range(len(names) // size) for own in fitted.values]
            yield f"Coefficients for {name}: {_listed(lags, model.transition_matrix[index])}"
        yield f"Offset: {_listed(fitted.values, model.transition_offset[:size])}"
        yield f"Noise variance: {_listed(fitted.values, steps[:size])}"
        return
    shown = fitted._shown()
    yield f"Observation variance: {_listed(fitted.values, model.emission_cov.diagonal())}"
    yield f"State variance: {_listed([names[own] for own in shown], steps[shown])}"
