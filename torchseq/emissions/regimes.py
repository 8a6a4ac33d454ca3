"""Points by which k-means can tell the regimes of an autoregression apart."""

import functools

import torch
from torch import Tensor

from torchseq._core.clustering import cluster
from torchseq._core.regression import balanced_solve

_REACH = 5
_MOST_FRAMES = 20_000


def regime_features(rows: Tensor, dim: int, count: int) -> Tensor:
    """``[N, F]``, for ``count`` regimes in ``rows`` of a frame of size ``dim`` and then its lags.

    Regimes may differ in level, in noise or in dynamics. Each shows in a local average of its own,
    and the others would only blur it. So the one is kept whose past best predicts the next frame.
    """
    known = ~rows[:, :dim].isnan().any(1)
    if known.sum() < 2:
        return rows[:, :dim]
    rows = (rows - rows[known].mean(0)).where(known[:, None], 0.0)
    now, lags = rows[:, :dim], rows[:, dim:]
    errors = _errors(now, lags)
    pulls = (errors[:, None] * lags.unflatten(1, (-1, dim))).flatten(1)
    aspects = [now, errors.abs(), pulls]
    aspects.append(torch.cat(aspects, 1))
    used = known.nonzero()[:_MOST_FRAMES, 0]

    def cost(aspect: Tensor) -> float:
        past = _summed(aspect, range(1, 2 * _REACH))[used]
        groups = cluster(past, count, torch.Generator().manual_seed(0), rough=True)
        return sum(
            _log_spread(now[own], lags[own], errors)
            for own in (used[groups == g] for g in range(count))
        )

    return _summed(min(aspects, key=cost), range(-_REACH, _REACH + 1))


def _summed(points: Tensor, shifts: range) -> Tensor:
    return functools.reduce(torch.add, (points.roll(shift, 0) for shift in shifts))


def _errors(now: Tensor, lags: Tensor) -> Tensor:
    regressors = torch.nn.functional.pad(lags, (0, 1), value=1.0)
    return now - regressors @ balanced_solve(regressors.T @ regressors, now.T @ regressors).T


def _log_spread(now: Tensor, lags: Tensor, overall: Tensor) -> float:
    """What a group's frames cost under their own regression. A small group's is not believed."""
    usual = overall.square().mean(0).clamp(min=torch.finfo(now.dtype).tiny)
    squares = _errors(now, lags).square().sum(0) + (lags.shape[1] + 1) * usual
    return len(now) * (squares / max(len(now), 1)).log().sum().item()
