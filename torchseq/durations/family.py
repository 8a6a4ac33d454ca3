"""Negative binomial laws over a range of durations, and their best fit to counts.

A stay lasts n frames beyond its minimum. Before the law is cut to the range, n has mean ``excess``
and variance ``excess + dispersion * excess²``. A dispersion of 1 is geometric, and 0 Poisson.
Parameters are float64 and ``[..., K]``.
"""

import math

import torch
from torch import Tensor

LOG_EXCESS_RANGE = (-20.0, 14.0)
_LOG_DISPERSION_RANGE = (-12.0, 6.0)
_GRID, _ZOOMS = 17, 7
_MOST_STEPS, _CLOSE = 100, 1e-11


def _extra_frames(allowed: Tensor) -> Tensor:
    """``[K, D]``: n, which is 0 below the minimum too."""
    return (allowed.cumsum(-1) - 1).clamp(min=0)


def _base(allowed: Tensor, dispersion: Tensor) -> Tensor:
    """The part of ``log p(n) - log p(0)`` that the mean has no say in."""
    extra = _extra_frames(allowed)
    n = extra.clamp(min=1).to(dispersion.dtype)
    ratios = ((n - 1) * dispersion[..., None]).log1p() - n.log()
    return ratios.cumsum(-1).masked_fill(~allowed, -math.inf)


def _slope(log_excess: Tensor, dispersion: Tensor) -> Tensor:
    """What the rest of it adds for each frame."""
    return (log_excess - (log_excess.exp() * dispersion).log1p())[..., None]


def _log_weights(allowed: Tensor, log_excess: Tensor, dispersion: Tensor) -> Tensor:
    return _base(allowed, dispersion) + _extra_frames(allowed) * _slope(log_excess, dispersion)


def log_probs(allowed: Tensor, log_excess: Tensor, dispersion: Tensor) -> Tensor:
    """``[..., K, D]``: the law, renormalised over the durations that are ``allowed``."""
    return _log_weights(allowed, log_excess, dispersion).log_softmax(-1)


def cut_mass(allowed: Tensor, log_excess: Tensor, dispersion: Tensor) -> Tensor:
    """``[K]``: the probability that the whole law gives to longer stays than are allowed."""
    excess = log_excess.exp()
    log_first = -torch.where(dispersion > 0, (excess * dispersion).log1p() / dispersion, excess)
    kept = _log_weights(allowed, log_excess, dispersion).logsumexp(-1) + log_first
    return (-kept.expm1()).clamp(min=0.0)


def fit_score(counts: Tensor, allowed: Tensor, log_excess: Tensor, dispersion: Tensor) -> Tensor:
    """``[..., K]``: the log-likelihood of ``counts``, ``[K, D]``."""
    return (counts * log_probs(allowed, log_excess, dispersion).masked_fill(~allowed, 0.0)).sum(-1)


def fit_excess(counts: Tensor, allowed: Tensor, dispersion: Tensor) -> Tensor:
    """The best ``log_excess``: the one at which the cut law has the mean of ``counts``.

    That mean rises with it, so Newton's steps can be kept within a bracket.
    """
    extra, base = _extra_frames(allowed), _base(allowed, dispersion)
    target = ((counts * extra).sum(-1) / counts.sum(-1)).nan_to_num(0.0)
    low, high = (torch.full_like(dispersion, bound) for bound in LOG_EXCESS_RANGE)
    guess = target.log().clamp(low, high)
    for _ in range(_MOST_STEPS):
        probs = (base + extra * _slope(guess, dispersion)).softmax(-1)
        mean = (probs * extra).sum(-1)
        variance = (probs * (extra - mean[..., None]).square()).sum(-1)
        short = mean < target
        low, high = torch.where(short, guess, low), torch.where(short, high, guess)
        newton = guess + (target - mean) * (1 + guess.exp() * dispersion) / variance
        inside = (newton >= low) & (newton <= high)
        guess, before = torch.where(inside, newton, (low + high) / 2), guess
        if (guess - before).abs().max() < _CLOSE:
            break
    return guess


def fit_dispersion(counts: Tensor, allowed: Tensor, log_excess: Tensor | None) -> Tensor:
    """The best log dispersion, by ever finer grids. A ``log_excess`` of None is fitted too."""
    low, high = (counts.new_full((len(counts),), bound) for bound in _LOG_DISPERSION_RANGE)
    fractions = torch.linspace(0, 1, _GRID, dtype=counts.dtype, device=counts.device)[:, None]
    for _ in range(_ZOOMS):
        grid = torch.lerp(low, high, fractions)
        excess = fit_excess(counts, allowed, grid.exp()) if log_excess is None else log_excess
        best = fit_score(counts, allowed, excess, grid.exp()).argmax(0, keepdim=True)
        low, found, high = (grid.gather(0, (best + i).clamp(0, _GRID - 1))[0] for i in (-1, 0, 1))
    return found
