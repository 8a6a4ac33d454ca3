"""A prior given by its precision, which may be singular.

Given the first state, the rest is an ordinary model whose means are affine in that state. The
backward information filter says how the first state is distributed (de Jong, 1991).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchseq.inference.kalman import information
from torchseq.inference.kalman.densities import LOG_TWO_PI
from torchseq.kernels.kalman import autograd
from torchseq.kernels.kalman.factors import decompose, log_stretch, rank_tolerance
from torchseq.kernels.kalman.model import COV, CROSS, MEAN, Model, apply, symmetric


class FirstState(NamedTuple):
    """The first state given all frames."""

    mean: Tensor
    """``[B, 1, n]``."""
    cov: Tensor
    """``[B, 1, n, n]``."""
    log_volume: Tensor
    """``[B]``: minus its log-density at the mean."""
    proper: Tensor
    """``[B]``: whether the frames settle every flat direction. If not, the rest means nothing."""


def first_state(model: Model, prior: Tensor, backend: str) -> FirstState:
    """For a ``prior`` precision ``[B or 1, 1, n, n]`` about the model's initial mean."""
    live, evidence = (model.lengths > 0)[:, None], information.evidence_form(model)
    later, pull = (part[:, :1] for part in information.backward(evidence, backend))
    seen, pull = later + evidence.emission_noise[:, :1], pull + evidence.observations[:, :1]
    precision = symmetric(prior).where(live[..., None, None], 0.0) + seen
    proper = information.is_definite(precision)
    pull = pull - apply(seen, evidence.initial_mean)
    cov, shift = information.other_form(precision, pull, live & proper)
    unit = torch.eye(cov.shape[-1], dtype=cov.dtype, device=cov.device)
    spread = torch.linalg.slogdet(precision.where((live & proper)[..., None, None], unit)).logabsdet
    volume = (cov.shape[-1] * LOG_TWO_PI - spread).where(live, 0.0) / 2
    return FirstState(evidence.initial_mean + shift, cov, volume[:, 0], (proper | ~live)[:, 0])


def log_prior(model: Model, prior: Tensor, first: Tensor, dtype: torch.dtype) -> Tensor:
    """``[..., B]``: the density of ``first``, ``[..., B, 1, n]``. It is 1 along flat directions."""
    live = (model.lengths > 0)[:, None, None]
    prior, error = prior.where(live[..., None], 0.0), (first - model.initial_mean).where(live, 0.0)
    lower, pivots = decompose(prior, rank_tolerance(prior.shape[-1], dtype))
    height = (pivots.where(pivots != 0, 1.0).log() - LOG_TWO_PI).where(pivots != 0, 0.0)
    return ((height - error * apply(prior, error)).sum(-1) + log_stretch(lower, pivots))[..., 0] / 2


def add_doubt(model: Model, cov: Tensor, backend: str, found: list[Tensor]) -> list[Tensor]:
    """Widen the smoothed moments, ``found`` for a known first state, by that state's ``cov``."""
    if len(found) <= COV:
        return found
    (batch, frames, _, size), y = model.sizes(), model.observations.detach()
    basis = torch.eye(size, dtype=y.dtype, device=y.device)[:, None, None]
    probes = model._replace(
        observations=torch.zeros_like(y).where(~y.isnan(), y).expand(size, -1, -1, -1),
        initial_mean=basis.expand(-1, batch, -1, -1),
        transition_offset=y.new_zeros(size, batch, frames - 1, size),
    )
    response = autograd.moments(probes, backend, MEAN, True)[MEAN].movedim(0, -1)
    found[COV] = found[COV] + symmetric(response @ cov @ response.mT)
    if len(found) > CROSS:
        found[CROSS] = found[CROSS] + response[:, :-1] @ cov @ response[:, 1:].mT
    return found
