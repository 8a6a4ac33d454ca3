"""Find EM a good place to start from, on an excerpt of the data."""

import contextlib
import copy
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchseq._core.parts import add_statistics, mark_training
from torchseq._core.sampling import varied_starts
from torchseq.data import Batch, collate
from torchseq.data.buckets import longest_first

_STRETCHES, _STRETCH = 40, 1000
_TRIAL_STEPS, _MOST_CLIMBING_STEPS = 25, 200
# Nothing that the excerpt lacks may become impossible.
_PSEUDOCOUNT = 0.01


def excerpt(sequences: Sequence[Tensor]) -> list[Tensor]:
    """All the sequences if they are short, or else stretches from all over them."""
    if sum(map(len, sequences)) <= _STRETCHES * _STRETCH:
        return list(sequences)
    stretches = list(itertools.chain(*(own.split(_STRETCH) for own in sequences)))
    return stretches[:: math.ceil(sum(map(len, sequences)) / (_STRETCHES * _STRETCH))]


def best_of_starts(model: Any, sequences: list[Tensor], count: int) -> None:
    """Take a few EM steps from each of ``count`` starts, and give ``model`` the best result."""
    batches, best = _batches(sequences), (-math.inf, None)
    for index in range(count):
        trial, score = copy.deepcopy(model), -math.inf
        mark_training(trial, True)
        with varied_starts() if index else contextlib.nullcontext():
            trial.initialize(sequences)
        for _ in range(_TRIAL_STEPS):
            steps = [trial.e_step(own.observations, own.lengths) for own in batches]
            score = sum(own.score.sum().item() for own in steps)
            totals = functools.reduce(add_statistics, (own.statistics for own in steps))
            trial.m_step(totals, _PSEUDOCOUNT)
        best = max(best, (score, trial), key=lambda pair: pair[0])
    if best[1] is not None:
        model.load_state_dict(best[1].state_dict())


def climb(model: Any, sequences: list[Tensor]) -> None:
    """Raise the likelihood by L-BFGS. For variances, EM alone takes thousands of steps."""
    model.initialize(sequences)
    batches, frames = _batches(sequences), sum(map(len, sequences))
    optimizer = torch.optim.LBFGS(
        [own for own in model.parameters() if own.requires_grad],
        max_iter=_MOST_CLIMBING_STEPS,
        tolerance_grad=1e-9,
        tolerance_change=1e-13,
        line_search_fn="strong_wolfe",
    )
    best = math.inf, copy.deepcopy(model.state_dict())

    def closure() -> Tensor:
        nonlocal best
        optimizer.zero_grad()
        loss: Any = -sum(model(own.observations, own.lengths).sum() for own in batches) / frames
        if loss < best[0]:
            best = loss.item(), copy.deepcopy(model.state_dict())
        loss.backward()
        return loss

    # A variance that heads for 0 may leave the range in which the filter works.
    with torch.enable_grad(), contextlib.suppress(ValueError):
        optimizer.step(closure)
    optimizer.zero_grad()
    model.load_state_dict(best[1])


def _batches(sequences: list[Tensor]) -> list[Batch]:
    groups = longest_first([len(own) for own in sequences], _STRETCHES * _STRETCH)
    return [collate(sequences[row] for row in rows).to(sequences[0].device) for rows in groups]
