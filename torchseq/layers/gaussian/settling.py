"""What the state of a stable linear-Gaussian chain settles to."""

import torch
from torch import Tensor

from torchseq._core.tracing import opaque, value_check
from torchseq.kernels.kalman.model import identity, symmetric

NEAR_ONE = 0.98
"""The largest eigenvalue that a guessed matrix may have under a stationary start."""

_DOUBLINGS = 48


def radius_of(matrix: Tensor) -> float:
    """The size of the largest eigenvalue among ``matrix``, ``[..., n, n]``."""
    return torch.linalg.eigvals(matrix.detach()).abs().max().item()


def stable(matrix: Tensor, is_guess: bool) -> Tensor:
    """``matrix``, if the state settles under it. A guess is shrunk until it does."""
    if is_guess:
        return matrix * (NEAR_ONE / max(radius_of(matrix), NEAR_ONE))
    _require_stable(matrix)
    return matrix


@value_check
def _require_stable(matrix: Tensor) -> None:
    radius = radius_of(matrix)
    if radius > 1 - 1e-10:
        raise ValueError(
            f"The state never settles: transition_matrix has an eigenvalue of size {radius:g}, "
            "and all must be below 1."
        )


def settled_mean(matrix: Tensor, offset: Tensor) -> Tensor:
    """``m = A m + b``."""
    return torch.linalg.solve(identity(matrix) - matrix, offset[..., None])[..., 0]


@opaque(lambda matrix, cov: cov.new_empty(torch.broadcast_shapes(matrix.shape, cov.shape)))
def settled_cov(matrix: Tensor, cov: Tensor) -> Tensor:
    """``P = A P Aᵀ + Q``."""
    for _ in range(_DOUBLINGS):
        matrix, cov = matrix @ matrix, cov + matrix @ cov @ matrix.mT
    return symmetric(cov)
