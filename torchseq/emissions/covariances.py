"""The four forms of covariance: their shapes, their unconstrained parameter, and their floor."""

from typing import Any, Literal

import torch
from torch import Tensor

from torchseq._core.checks import as_values, require
from torchseq._core.parts import Statistics, widen, working_dtype

Covariance = Literal["spherical", "diagonal", "full", "tied"]
FORMS = ("spherical", "diagonal", "full", "tied")
MATRIX_FORMS = ("full", "tied")


def covariance_shape(form: str, group: tuple[int, ...], dim: int) -> tuple[int, ...]:
    """The shape of the covariances of Gaussians arranged as ``group``."""
    return {
        "spherical": group,
        "diagonal": (*group, dim),
        "full": (*group, dim, dim),
        "tied": (*group[:-1], dim, dim),
    }[form]


def as_covariances(value: Any, form: str, group: tuple[int, ...], dim: int) -> Tensor:
    """Check a user's covariances."""
    shape = covariance_shape(form, group, dim)
    short = covariance_shape("spherical", group[:-1] if form == "tied" else group, dim)
    values = as_values(f"covariances ({form})", value, shape, short if dim == 1 else shape)
    if form not in MATRIX_FORMS:
        require("covariances", values, values > 0, "a positive variance")
        return values
    spreads = values.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    slack = 1e-4 * spreads[..., :, None] * spreads[..., None, :]
    require("covariances", values, (values - values.mT).abs() <= slack, "symmetric")
    failed = torch.linalg.cholesky_ex(values).info > 0
    if failed.any():
        raise ValueError(
            f"covariances{failed.nonzero()[0].tolist() or ''} must be positive definite."
        )
    return values


def to_log_scale(covariances: Tensor, form: str) -> Tensor:
    """The unconstrained parameter: for variances, the logarithms of their roots.

    For a matrix it is the Cholesky factor, with logarithms on the diagonal and each row's other
    entries divided by its diagonal one. The data's units then only shift the diagonal.
    """
    if form not in MATRIX_FORMS:
        return 0.5 * covariances.log()
    factors = torch.linalg.cholesky(covariances)
    diagonal = factors.diagonal(dim1=-2, dim2=-1)
    return (factors / diagonal[..., None]).tril(-1) + diagonal.log().diag_embed()


def to_factors(log_scale: Tensor) -> Tensor:
    """The Cholesky factors that a matrix parameter stands for."""
    diagonal = log_scale.diagonal(dim1=-2, dim2=-1).exp()
    return log_scale.tril(-1) * diagonal[..., None] + diagonal.diag_embed()


def data_variances(moments: Statistics, means: Tensor) -> Tensor:
    """``[D]``: the variance of all the data, from moments about ``means``, ``[G, D]``.

    A constant column has none, so its square stands in, and failing that another column's.
    """
    count, first, second = moments["count"], moments["first"], moments["second"]
    squares = second if second.dim() == 2 else second.diagonal(dim1=-2, dim2=-1)
    shifts = (first / count).masked_fill(count == 0, 0.0)
    centres, total = means + shifts, count.sum(0)
    centre = (count * centres).sum(0) / total
    within = (squares - first * shifts).sum(0)
    variances = (within + (count * (centres - centre).square()).sum(0)) / total
    # What is left of these terms after rounding is no variance.
    precision = 16 * torch.finfo(means.dtype).eps
    noise = precision * squares.sum(0) / total + (precision * centre).square()
    size = centre.square().masked_fill(centre.square() <= noise, 0.0)
    variances = torch.where(variances > noise, variances, size)
    known = variances > 0
    return torch.where(known, variances, variances[known].mean() if known.any() else 1.0)


def floored(
    covariances: Tensor, form: str, floors: Tensor, log_scale: Tensor
) -> tuple[Tensor, bool]:
    """The likeliest covariances that exceed ``diag(floors)`` in every direction.

    Matrices are also kept well enough conditioned to be positive definite in the type of
    ``log_scale``, the parameter that they will replace. The flag says if that was out of bounds.
    """
    if form not in MATRIX_FORMS:
        least = floors.mean() if form == "spherical" else floors
        return covariances.maximum(least), bool(
            ((2 * widen(log_scale)).exp() < 0.999 * least).any()
        )
    units = (floors[:, None] * floors).sqrt()
    values, vectors = torch.linalg.eigh(covariances / units)
    rounding = torch.finfo(working_dtype(log_scale)).eps * values[..., -1:]
    # The bound follows the old matrix where it can, so that it does not cost likelihood by moving.
    factors = to_factors(widen(log_scale))
    old = torch.linalg.eigvalsh(factors @ factors.mT / units)[..., :1]
    least = old.clamp(4 * rounding, 16 * rounding).clamp(min=1.0)
    lift = (vectors * (least - values).clamp(min=0.0)[..., None, :]) @ vectors.mT
    return covariances + lift * units, bool((old < 0.999 * least).any())
