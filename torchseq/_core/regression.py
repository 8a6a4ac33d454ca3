"""Least squares from sums that were taken about the present coefficients.

For regressors z and errors e, those are ``gram``, Σ z zᵀ, ``[K, F, F]``; ``cross``, Σ e zᵀ,
``[K, D, F]``; and ``squares``, Σ e eᵀ, ``[K, D, D]``, or its diagonal.
"""

import torch
from torch import Tensor

_COLLINEAR = 1e-14


def balanced_solve(gram: Tensor, cross: Tensor) -> Tensor:
    """``cross @ gram⁻¹`` in any units, and 0 in the directions that ``gram`` says nothing about."""
    units = gram.diagonal(0, -2, -1).sqrt()
    units = units.where(units > 0, 1.0)[..., None, :]
    inverse = torch.linalg.pinv(gram / units.mT / units, rtol=_COLLINEAR, hermitian=True)
    return (cross / units) @ inverse / units


def solve_change(gram: Tensor, cross: Tensor, free: Tensor, noise: Tensor | None) -> Tensor:
    """The best change of the coefficients that are ``free``, ``[K, D, F]``.

    ``noise`` is the errors' covariance, or None if they are independent. It only matters where the
    outputs have different regressors.
    """
    if (free == free[:, :1]).all():
        return balanced_solve(gram * (free[:, :1] & free[:, :1].mT), cross * free)
    change = torch.zeros_like(cross)
    precisions = None if noise is None else torch.linalg.inv(noise).expand(len(gram), -1, -1)
    for state, chosen in enumerate(free):
        if precisions is None:
            own = gram[state] * (chosen[:, :, None] & chosen[:, None])
            change[state] = balanced_solve(own, (cross[state] * chosen)[:, None])[:, 0]
        elif chosen.any():
            rows, columns = chosen.nonzero().unbind(1)
            joint = precisions[state][rows[:, None], rows] * gram[state][columns[:, None], columns]
            pull = (precisions[state] @ cross[state])[rows, columns]
            change[state, rows, columns] = balanced_solve(joint, pull[None])[0]
    return change * free


def after_change(
    gram: Tensor, cross: Tensor, squares: Tensor, change: Tensor
) -> tuple[Tensor, Tensor]:
    """``cross`` and ``squares`` once ``change`` has been added to the coefficients."""
    left = cross - change @ gram
    if squares.dim() < cross.dim():
        return left, squares - ((cross + left) * change).sum(-1)
    lost = (cross + left) @ change.mT
    return left, squares - (lost + lost.mT) / 2
