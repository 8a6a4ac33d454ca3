"""Factor positive semi-definite matrices, whatever their rank and the units of their rows."""

import torch
from torch import Tensor

from torchseq._core.tracing import holds, opaque
from torchseq.kernels.kalman.model import identity, symmetric

SLACK = 1e-3
"""A matrix is refused if it is further than this from a covariance, in units of correlation."""

NEGLIGIBLE = 1e-12
"""A sum that is this small beside its terms is taken to be 0, where that decides a rank."""

_WELL_POSED = 1e-5


def rank_tolerance(size: int, dtype: torch.dtype) -> float:
    """The share of a variance that rounding can leave unexplained by the other rows."""
    return 4 * size * torch.finfo(dtype).eps


def decompose(matrix: Tensor, tolerance: float | None = None) -> tuple[Tensor, Tensor]:
    """L and d with ``matrix = L diag(d) Lᵀ``, where L is unit triangular in some order of the rows.

    An entry of d is exactly 0 if its share of the row's variance is within ``tolerance``, by
    default that of rounding. All of d is NaN for a matrix that is no covariance. Derivatives are
    those among matrices of the same rank.
    """
    return _decompose(matrix, tolerance)


@opaque(lambda matrix, _: (matrix.new_empty(matrix.shape), matrix.new_empty(matrix.shape[:-1])))
def _decompose(matrix: Tensor, tolerance: float | None) -> tuple[Tensor, Tensor]:
    size, rest = matrix.shape[-1], symmetric(matrix)
    variances = rest.detach().diagonal(0, -2, -1)
    spread = variances.abs().sqrt()
    slack = SLACK * spread[..., None] * spread[..., None, :]
    tolerance = tolerance or rank_tolerance(size, matrix.dtype)
    valid = (matrix - rest).abs() <= slack
    lower, failed = torch.linalg.cholesky_ex(rest)
    scales = lower.diagonal(0, -2, -1)
    if holds((failed == 0) & (scales.square() > max(_WELL_POSED, tolerance) * variances).all(-1)):
        lower, pivots = lower / scales[..., None, :], scales.square()
    else:
        lower, pivots, rest = _eliminate(rest, variances, tolerance)
        valid = valid & (rest.abs() <= slack)
    return lower, pivots.where(valid.flatten(-2).all(-1, keepdim=True), torch.nan)


def _eliminate(rest: Tensor, variances: Tensor, tolerance: float) -> tuple[Tensor, Tensor, Tensor]:
    """Take pivots in order, but pass over a row that the earlier ones almost explain."""
    lower, pivots = identity(rest), torch.zeros_like(variances)
    units = variances.reciprocal().where(variances > 0, 0.0)
    for _ in range(rest.shape[-1]):
        shares = rest.detach().diagonal(0, -2, -1) * units
        good = (shares > tolerance) & (4 * shares >= shares.amax(-1, keepdim=True))
        pick = (good & (good.cumsum(-1) == 1)).to(rest.dtype)
        row = (pick[..., None] * rest).sum(-2)
        pivot = (row * pick).sum(-1, keepdim=True)
        column = row / pivot.where(pivot > 0, 1.0)
        rest = rest - column[..., None] * row[..., None, :]
        lower = lower + (column - pick)[..., None] * pick[..., None, :]
        pivots, units = pivots + pick * pivot, units * (1 - pick)
    return lower, pivots, rest


def log_stretch(lower: Tensor, pivots: Tensor) -> Tensor:
    """What the log of the product of the non-zero eigenvalues exceeds that of the pivots by."""
    kept = pivots != 0
    if holds(kept):
        return pivots.new_zeros(pivots.shape[:-1])
    gram = (lower.mT @ lower).where(kept[..., None] & kept[..., None, :], identity(lower))
    return torch.linalg.slogdet(gram).logabsdet


def square_root(variances: Tensor) -> Tensor:
    """The square root, with a gradient of 0 at 0."""
    return variances.where(variances != 0, 1.0).sqrt().where(variances != 0, 0.0)


def root(matrix: Tensor) -> Tensor:
    """U with ``matrix = UᵀU``."""
    lower, pivots = decompose(matrix)
    return square_root(pivots)[..., None] * lower.mT


def round_definite(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    """A positive semi-definite ``matrix`` in ``dtype``, in which it still is so."""
    if matrix.dtype == dtype:
        return matrix
    # This much on the diagonal outweighs what rounding can take from any eigenvalue.
    margin = (matrix.shape[-1] - 1) * torch.finfo(dtype).eps
    coupled = matrix.count_nonzero(-1)[..., None] > 1
    return (matrix * (1 + margin * identity(matrix) * coupled)).to(dtype)


def invert(matrix: Tensor) -> Tensor:
    """The inverse, without waiting for the device to say whether there is one."""
    return torch.linalg.inv_ex(matrix).inverse
