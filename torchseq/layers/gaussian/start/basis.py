"""Bring guessed states into the basis that the known part of the transition implies."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment, minimize
from torch import Tensor

from torchseq.kernels.kalman.model import identity

# The pull towards a basis that is not skewed, in nats a frame.
_SKEW_COST = 0.002
# A known Q is widened by this share of its variances, since no guess fits a singular one.
_SLACK = 0.01
_MOST_ITERATIONS = 200


class Known(NamedTuple):
    """What is given about a step. All is on the CPU, in float64."""

    matrix: Tensor | None
    """A, ``[n, n]``."""
    cov: Tensor | None
    """Q, ``[n, n]``, or if the form is scaled a multiple of it."""
    form: str
    """Of Q."""
    scaled: bool
    """Whether only the shape of ``cov`` is known."""
    pushes: Tensor
    """``[N, n]``: the known terms that do not depend on the state."""
    regressors: Tensor
    """``[N, k]``: what the unknown terms multiply."""


def rebase(before: Tensor, after: Tensor, doubt: Tensor, known: Known) -> Tensor:
    """The matrix T under which steps from ``T before`` to ``T after``, ``[N, n]``, are likeliest.

    ``doubt``, ``[n]``, holds positive variances that are added to the error of each guess.
    """
    size = before.shape[1]
    free = (
        known.regressors if known.matrix is not None else torch.cat([before, known.regressors], 1)
    )
    free = free / free.norm(dim=0).clamp(min=1e-300)
    columns = torch.cat([after, before, known.pushes], 1)
    columns = columns - free @ (torch.linalg.pinv(free) @ columns)
    gram = columns.T @ columns / len(columns)
    gram[:size, :size] += doubt.diag()
    earlier = gram[size : 2 * size, size : 2 * size]
    fitted = gram[:size, size : 2 * size] @ torch.linalg.inv(earlier + doubt.diag())
    # In these units both the guessed errors and the model's are white, so T is near a rotation.
    own = torch.linalg.cholesky(gram[:size, :size] - fitted @ gram[size : 2 * size, :size])
    units, whiten = _units(known, size), torch.linalg.inv(own)
    inward = torch.linalg.inv(units)
    matrix = identity(units) * 0 if known.matrix is None else inward @ known.matrix @ units
    both = torch.block_diag(whiten, whiten, inward)
    gram = both @ gram @ both.T
    # Nothing but a known Q or known pushes says how large the states are.
    sized = (known.cov is not None and not known.scaled) or gram[-size:, -size:].trace() > 1e-12

    def cost(turn: Tensor) -> Tensor:
        errors = torch.cat([turn, -matrix @ turn, -identity(turn)], 1)
        squares, volume = errors @ gram @ errors.T, torch.linalg.slogdet(turn).logabsdet
        if known.cov is not None:
            misfit = size * squares.trace().log() if known.scaled else squares.trace()
        elif known.form == "diagonal":
            misfit = squares.diagonal().log().sum()
        else:
            misfit = torch.linalg.slogdet(squares).logabsdet
        skew = size * turn.square().sum().log() / 2 - volume
        return misfit / 2 - volume + _SKEW_COST * skew

    def cost_and_slope(flat: np.ndarray) -> tuple[float, np.ndarray]:
        turn = torch.tensor(flat, device="cpu").view(size, size).requires_grad_()
        with torch.enable_grad():
            found = cost(turn)
        return found.item(), torch.autograd.grad(found, turn)[0].flatten().numpy()

    options = {"maxiter": _MOST_ITERATIONS}
    runs = [
        minimize(cost_and_slope, start.flatten(), method="L-BFGS-B", jac=True, options=options)
        for start in _starts(whiten @ fitted @ own, matrix)
    ]
    best = min(runs, key=lambda run: np.nan_to_num(run.fun, nan=np.inf))
    found = units @ torch.from_numpy(best.x).view(size, size) @ whiten
    return found if sized else found * size**0.5 / found.norm()


def _units(known: Known, size: int) -> Tensor:
    """A root of Q, or failing that the identity."""
    if known.cov is None:
        return known.pushes.new_ones(size).diag()
    variances = known.cov.diagonal()
    slack = _SLACK * variances.where(variances > 0, variances.max())
    return torch.linalg.cholesky(known.cov + slack.diag())


def _starts(fitted: Tensor, matrix: Tensor) -> list[np.ndarray]:
    """The identity, a mirror, which no path from it reaches, and a match of like eigenvectors."""
    unit = np.eye(len(matrix))
    mirror = unit - 2 * np.outer(unit[0], unit[0])
    (own, own_vectors), (wanted, vectors) = (np.linalg.eig(m.numpy()) for m in (fitted, matrix))
    _, order = linear_sum_assignment(abs(own[:, None] - wanted))
    matched = vectors[:, order] @ np.linalg.pinv(own_vectors)
    matched = matched.real + matched.imag
    return [unit, mirror] + [matched] * bool(matrix.any() and np.linalg.cond(matched) < 1e6)
