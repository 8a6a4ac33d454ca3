"""The steps on Gaussian beliefs that every approximate method is made of.

A state is ``mean + root @ z`` for a standard normal z. A linear function of it, or a linearised
one, is then ``its mean + loading @ z``. A loading may have more columns than the root, for noise of
its own. Leading dimensions broadcast, and any covariance may be singular.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from torchseq._core.tracing import holds
from torchseq.inference.kalman.densities import LOG_TWO_PI
from torchseq.kernels.kalman.factors import rank_tolerance, square_root
from torchseq.kernels.kalman.model import identity, symmetric


class Normal(NamedTuple):
    """``[..., n]`` and ``[..., n, n]``."""

    mean: Tensor
    cov: Tensor


class Spread(NamedTuple):
    """A covariance ``[..., m, m]``, or if ``diagonal`` the variances ``[..., m]``."""

    values: Tensor
    diagonal: bool

    def matrix(self) -> Tensor:
        """``[..., m, m]``."""
        return self.values.diag_embed() if self.diagonal else self.values

    def is_definite(self) -> Tensor:
        """``[...]``."""
        return (self.values > 0).all(-1) if self.diagonal else ~definite_factor(self.values)[1]

    def only(self, seen: Tensor | None) -> "Spread":
        """With independent unit variances for the components that are not ``seen``."""
        if seen is None:
            return self
        if self.diagonal:
            return Spread(self.values.where(seen, 1.0), True)
        both = seen[..., None] & seen[..., None, :]
        return Spread(self.values.where(both, identity(self.values)), False)

    def whiten(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """``columns``, ``[..., m, k]``, in units of the noise, and the log of its determinant.

        Both are NaN if it is singular.
        """
        if self.diagonal:
            variances = self.values.where(self.values > 0, math.nan)
            return columns / variances.sqrt()[..., None], variances.log().sum(-1)
        lower, failed = definite_factor(self.values)
        lower = lower.masked_fill(failed[..., None, None], math.nan)
        return solve_triangular(lower, identity(lower), upper=False) @ columns, log_det(lower)

    def draw(self, white: Tensor) -> Tensor:
        """Noise from standard normal numbers ``[..., m]``."""
        return (
            square_root(self.values) * white if self.diagonal else times(factor(self.values), white)
        )


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """``matrix @ vector``. For small sizes this is quicker than a batch of matrix products."""
    if matrix.dim() == 2:
        return vector @ matrix.mT
    return (matrix * vector[..., None, :]).sum(-1)


def log_det(lower: Tensor) -> Tensor:
    """Of the matrix that has this triangular root."""
    return 2 * lower.diagonal(0, -2, -1).log().sum(-1)


def definite_factor(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor, and where there is none. There it is the identity."""
    lower, info = torch.linalg.cholesky_ex(matrix)
    least = rank_tolerance(matrix.shape[-1], matrix.dtype) * matrix.detach().diagonal(0, -2, -1)
    good = (lower.detach().diagonal(0, -2, -1).square() > least).all(-1) & (info == 0)
    if not holds(good):
        lower = torch.linalg.cholesky_ex(matrix.where(good[..., None, None], identity(matrix))).L
    return lower, ~good


def factor(cov: Tensor, tolerance: float = 0.0) -> Tensor:
    """A lower triangular root. A component that the earlier ones settle has a column of zeros.

    So has one of whose variance they leave a share of at most ``tolerance``.
    """
    lower, info = torch.linalg.cholesky_ex(cov)
    if holds(info == 0) and (
        not tolerance
        or holds(lower.diagonal(0, -2, -1).square() > tolerance * cov.diagonal(0, -2, -1))
    ):
        return lower
    size, rest, columns = cov.shape[-1], symmetric(cov), []
    least = max(tolerance, rank_tolerance(size, cov.dtype)) * cov.detach().diagonal(0, -2, -1).abs()
    for index in range(size):
        pivot = rest[..., index, index, None]
        lost = pivot <= least[..., index, None]
        column = (rest[..., index:, index] / pivot.masked_fill(lost, 1.0).sqrt()).masked_fill(
            lost, 0
        )
        columns.append(pad(column, (index, 0)))
        rest = rest - columns[-1][..., None] * columns[-1][..., None, :]
    return torch.stack(columns, -1)


def unmix(root: Tensor) -> Tensor:
    """The matrix that takes ``root @ z`` back to z, and to 0 where z has no effect."""
    lost = root.diagonal(0, -2, -1) == 0
    inverse = solve_triangular(root + lost.diag_embed(), identity(root), upper=False)
    return inverse.masked_fill(lost[..., None], 0.0)


def semidefinite(cov: Tensor) -> Tensor:
    """``cov``, symmetric and without the negative variance that rounding may have left."""
    root = factor(cov.detach())
    return symmetric(root @ root.mT + (cov - cov.detach()))


def predict(mean: Tensor, loading: Tensor, noise: Tensor) -> Normal:
    """The next state, from its mean, its loading and the covariance of the noise."""
    return Normal(mean, loading @ loading.mT + noise)


def update(
    mean: Tensor, root: Tensor, loading: Tensor, error: Tensor, noise: Spread, seen: Tensor | None
) -> tuple[Normal, Tensor]:
    """Condition a state on a reading, and return the reading's log-density too.

    That is NaN, with the state still finite, where the reading's covariance is singular.

    Args:
        mean: ``[..., n]``.
        root: ``[..., n, j]``.
        loading: The reading's, ``[..., m, k]`` with k ≥ j.
        error: The reading less its mean, ``[..., m]``.
        noise: The reading's.
        seen: Which of its components are there, or None for all.
    """
    (channels, width), count = loading.shape[-2:], error.shape[-1] * LOG_TWO_PI
    if seen is not None:
        loading, error = loading.where(seen[..., None], 0.0), error.where(seen, 0.0)
        noise, count = noise.only(seen), seen.sum(-1).to(error) * LOG_TWO_PI  # type: ignore[assignment]
    root = root if root.shape[-1] == width else pad(root, (0, width - root.shape[-1]))
    if noise.diagonal and channels > 2 * width and holds(noise.values > 0):
        return _update_by_many(mean, root, loading, error, noise, count)
    cov = noise.matrix()
    lower, failed = definite_factor(loading @ loading.mT + cov)
    inverse = solve_triangular(lower, identity(lower), upper=False)
    white = times(inverse, error)
    half = root @ (inverse @ loading).mT
    gain = half @ inverse
    # Joseph's form is a sum of squares, so a precise reading cannot make a variance negative.
    left = root - gain @ loading
    after = Normal(mean + times(half, white), left @ left.mT + gain @ cov @ gain.mT)
    score = -(white.square().sum(-1) + log_det(lower) + count) / 2
    return after, score.masked_fill(failed, math.nan)


def _update_by_many(
    mean: Tensor, root: Tensor, loading: Tensor, error: Tensor, noise: Spread, count: float | Tensor
) -> tuple[Normal, Tensor]:
    """The same in z, where the matrix to factor is only k × k."""
    (loading, size), error = noise.whiten(loading), noise.whiten(error[..., None])[0][..., 0]
    lower = torch.linalg.cholesky_ex(loading.mT @ loading + identity(loading)).L
    inverse = solve_triangular(lower, identity(lower), upper=False)
    shift = times(inverse.mT, times(inverse, times(loading.mT, error)))
    cost = (error - times(loading, shift)).square().sum(-1) + shift.square().sum(-1)
    left = root @ inverse.mT
    return Normal(mean + times(root, shift), left @ left.mT), -(
        cost + size + log_det(lower) + count
    ) / 2


def collapse(weights: Tensor, parts: Normal) -> Normal:
    """The moments of a mixture, from ``weights``, ``[..., M]``, and means ``[..., M, n]``."""
    mean = (weights[..., None] * parts.mean).sum(-2)
    gaps = parts.mean - mean[..., None, :]
    each = parts.cov + gaps[..., None] * gaps[..., None, :]
    return Normal(mean, (weights[..., None, None] * each).sum(-3))


def scatter(weights: Tensor, points: Tensor) -> Normal:
    """The moments of ``points``, ``[..., M, n]``, with ``weights``, ``[..., M]``."""
    mean = (weights[..., None] * points).sum(-2)
    gaps = points - mean[..., None, :]
    return Normal(mean, (weights[..., None] * gaps).mT @ gaps)


class Reversal(NamedTuple):
    """A state given the next, x: ``offset + gain @ (x - centre)``, with the covariance ``rest``."""

    offset: Tensor
    gain: Tensor
    centre: Tensor
    rest: Tensor

    def given(self, later: Normal) -> Normal:
        """The state, if the next has the belief ``later``: a step of the RTS smoother."""
        mean = self.offset + times(self.gain, later.mean - self.centre)
        return Normal(mean, self.rest + self.gain @ later.cov @ self.gain.mT)

    def joint(self, later: Normal) -> Normal:
        """As ``given``, but of both states, one after the other, ``[..., 2 n]``."""
        (mean, cov), cross = self.given(later), self.gain @ later.cov
        top = torch.cat([cov, cross], -1)
        bottom = torch.cat([cross.mT, later.cov.expand_as(cov)], -1)
        return Normal(
            torch.cat([mean, later.mean.expand_as(mean)], -1), torch.cat([top, bottom], -2)
        )


def reverse(earlier: Normal, predicted: Normal, cross: Tensor) -> Reversal:
    """Turn a step round. ``cross`` is the covariance of the earlier state with the predicted."""
    inverse = unmix(factor(predicted.cov))
    half = cross @ inverse.mT
    return Reversal(earlier.mean, half @ inverse, predicted.mean, earlier.cov - half @ half.mT)


def absorb(belief: Normal, precision: Tensor, pull: Tensor) -> tuple[Normal, Tensor]:
    """Multiply a belief by ``exp(pullᵀd - dᵀ precision d / 2)``, where d is x less its mean.

    It returns the new belief and the log of its mass, which is NaN if that is not finite.
    """
    root = factor(belief.cov)
    lower, failed = definite_factor(root.mT @ precision @ root + identity(root))
    left = solve_triangular(lower, root.mT, upper=False)
    white = times(left, pull)
    mass = (white.square().sum(-1) - log_det(lower)) / 2
    after = Normal(belief.mean + times(left.mT, white), left.mT @ left)
    return after, mass.masked_fill(failed, math.nan)


def log_normal(error: Tensor, noise: Spread, seen: Tensor | None) -> Tensor:
    """The log-density of the ``seen`` components of ``error``, or NaN if the noise is singular."""
    count = error.shape[-1] if seen is None else seen.sum(-1).to(error)
    error, noise = error if seen is None else error.where(seen, 0.0), noise.only(seen)
    if noise.diagonal:
        white, size = noise.whiten(error[..., None])
        white = white[..., 0]
    else:
        inverse, size = noise.whiten(identity(error))
        white = torch.einsum("...ij,...j->...i", inverse, error)
    return -(white.square().sum(-1) + size + count * LOG_TWO_PI) / 2
