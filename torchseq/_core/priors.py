"""Conjugate priors. A part turns one into statistics, which its M-step adds to the data's."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import as_tensor, as_values, check_non_negative, require


@dataclasses.dataclass(frozen=True)
class Dirichlet:
    """A prior on a table of probabilities, or on a law of durations.

    Args:
        concentration: Positive: one number, or an array that broadcasts to the table. An entry of c
            stands for c - 1 more counts, so EM needs at least 1. Structural zeros stay zero.
    """

    concentration: Any = 1.0


@dataclasses.dataclass(frozen=True)
class Gamma:
    """A prior on Poisson rates, which stands for ``shape - 1`` events in ``rate`` frames.

    Args:
        shape: At least 1: one number, or an array that broadcasts to the rates.
        rate: At least 0, in the same forms.
    """

    shape: Any = 1.0
    rate: Any = 0.0


@dataclasses.dataclass(frozen=True)
class NormalInverseWishart:
    """A prior on a covariance Σ, and given that, on a mean or offset and any coefficients.

    A count of 0, or no ``scale``, leaves that part of it flat.

    Args:
        mean: What means or offsets are drawn to. It broadcasts to them.
        mean_count: How many frames that is worth: the mean has the covariance ``Σ / mean_count``.
        scale: Of the inverse Wishart: one number, variances ``[D]``, or shaped like the
            covariances. Where those are variances, each has a one-dimensional inverse Wishart.
        dof: Its degrees of freedom. By default as many as make ``scale`` the mean of Σ.
        coefficients: What autoregressive coefficients or a state-space matrix are drawn to. It
            broadcasts to them. A control matrix is drawn to 0.
        coefficient_count: Each of their columns has the covariance ``Σ / coefficient_count``.
    """

    mean: Any = 0.0
    mean_count: float = 0.0
    scale: Any = None
    dof: float | None = None
    coefficients: Any = 0.0
    coefficient_count: float = 0.0


Prior = Dirichlet | Gamma | NormalInverseWishart


def broadcast(name: str, value: Any, shape: tuple[int, ...]) -> Tensor:
    """A finite field of a prior, in float64 and in ``shape``."""
    values = as_values(name, value, tuple(as_tensor(name, value).shape))
    try:
        return values.expand(shape).clone()
    except RuntimeError:
        raise ValueError(
            f"{name} must broadcast to shape {list(shape)}, got {list(values.shape)}."
        ) from None


def read_dirichlet(prior: Dirichlet, shape: tuple[int, ...]) -> dict[str, Tensor]:
    """The checked ``concentration``."""
    concentration = broadcast("concentration", prior.concentration, shape)
    require("concentration", concentration, concentration > 0, "positive")
    return {"concentration": concentration}


def extra_counts(concentration: Tensor, allowed: Tensor, pseudocount: float = 0.0) -> Tensor:
    """The counts that a Dirichlet stands for, if it has a mode."""
    counts = (concentration.to(allowed.device) - 1).masked_fill(~allowed, 0.0)
    if (counts + pseudocount < 0).any():
        raise ValueError(
            "A Dirichlet prior with a concentration below 1 has no most probable value. Raise it "
            "to at least 1, or train with method='vb'."
        )
    return counts


def read_wishart(
    prior: NormalInverseWishart,
    means: tuple[int, ...],
    covariances: tuple[int, ...],
    is_matrix: bool,
    coefficients: tuple[int, ...] | None = None,
) -> dict[str, Tensor]:
    """The checked fields, given the parameters' shapes. ``scale_count`` is what Σ is divided by."""
    if coefficients is None and prior.coefficient_count:
        raise ValueError("The prior has a coefficient_count, but this part has no coefficients.")
    if prior.scale is None and prior.dof is not None:
        raise ValueError("A prior with dof needs a scale.")
    size = covariances[-1] if is_matrix else 1
    dof = size + 2.0 if prior.dof is None else check_non_negative("dof", prior.dof)
    if dof <= size - 1:
        raise ValueError(f"dof must be above {size - 1}, got {dof:g}.")
    numbers = {
        "mean_count": check_non_negative("mean_count", prior.mean_count),
        "coefficient_count": check_non_negative("coefficient_count", prior.coefficient_count),
        "dof": dof,
        "scale_count": 0.0 if prior.scale is None else dof + size + 1,
    }
    found = {k: torch.tensor(v, dtype=torch.float64, device="cpu") for k, v in numbers.items()}
    found["mean"] = per_component("mean", prior.mean, means)
    found["scale"] = _read_scale(prior.scale, covariances, is_matrix)
    if coefficients is not None:
        found["coefficients"] = per_component("coefficients", prior.coefficients, coefficients)
    return found


def per_component(name: str, value: Any, shape: tuple[int, ...]) -> Tensor:
    """As ``broadcast``, but like a constructor it lets trailing sizes of 1 be left out."""
    short = shape
    while short[-1:] == (1,):
        short = short[:-1]
    fits = as_tensor(name, value).dim() <= len(short)
    return broadcast(name, value, short if fits else shape).view(shape)


def _read_scale(value: Any, shape: tuple[int, ...], is_matrix: bool) -> Tensor:
    if value is None:
        return torch.zeros(shape, dtype=torch.float64, device="cpu")
    if not is_matrix or as_tensor("scale", value).dim() < 2:
        variances = per_component("scale", value, shape[:-1] if is_matrix else shape)
        require("scale", variances, variances > 0, "positive")
        return variances.diag_embed() if is_matrix else variances
    scale = broadcast("scale", value, shape)
    symmetric = (scale - scale.mT).abs() <= 1e-4 * scale.abs().amax((-2, -1), keepdim=True)
    if not symmetric.all() or torch.linalg.cholesky_ex(scale).info.any():
        raise ValueError("scale must be symmetric and positive definite.")
    return (scale + scale.mT) / 2


def pull_of(gaps: Tensor, counts: Tensor, is_matrix: bool) -> tuple[Tensor, Tensor]:
    """A regression's ``cross`` and squared errors from a prior on its F columns.

    ``gaps``, ``[..., D, F]``, lead from the coefficients to the prior's; ``counts`` are ``[F]``.
    """
    cross = gaps * counts
    return cross, cross @ gaps.mT if is_matrix else (cross * gaps).sum(-1)


def log_spread_density(cov: Tensor, scatter: Tensor, count: Tensor, is_matrix: bool) -> Tensor:
    """The log-density, less a constant, of ``count`` errors with the summed squares ``scatter``."""
    if not is_matrix:
        return -(count * cov.log() + scatter / cov).sum() / 2
    factors = torch.linalg.cholesky(cov)
    terms = 2 * count * factors.diagonal(0, -2, -1).log().diag_embed()
    return -(terms + torch.cholesky_solve(scatter, factors)).diagonal(0, -2, -1).sum() / 2
