"""Filters in information form: each belief is ``exp(hᵀx - xᵀJx / 2)``, held as the pair (J, h).

They need noise on every reading, but neither A nor Q has to be invertible.
"""

import torch
from torch import Tensor

from torchseq._core.padding import live_frames
from torchseq._core.tracing import holds, opaque
from torchseq.kernels.kalman import autograd
from torchseq.kernels.kalman.factors import NEGLIGIBLE, decompose, invert
from torchseq.kernels.kalman.implicit import as_evidence
from torchseq.kernels.kalman.model import COV, Model, apply, identity, symmetric, tidy

Belief = tuple[Tensor, Tensor]

_SAFE_TO_INVERT = 1e-6
_BALANCING_SWEEPS = 12
_LEFT_BY_ROUNDING = 1e-26


def is_definite(matrix: Tensor, tolerance: float = NEGLIGIBLE) -> Tensor:
    """Whether each of ``matrix``, ``[..., n, n]``, is positive definite by more than rounding."""
    return (decompose(matrix.detach(), tolerance)[1] > 0).all(-1)


def other_form(matrix: Tensor, vector: Tensor, live: Tensor) -> Belief:
    """Precision and information from covariance and mean, or the reverse. 0 where not ``live``."""
    live = live[..., None, None]
    matrix = matrix.where(live, identity(matrix))
    # Multiplying by the inverse would cost the derivative twice as many digits.
    solved = torch.linalg.solve_ex(matrix, vector[..., None]).result.where(live, 0.0)
    return symmetric(invert(matrix)).where(live, 0.0), solved[..., 0]


def evidence_form(model: Model) -> Model:
    """An equal tidy model whose frames are evidence, with every frame and step written out."""
    clean, _ = tidy(model)
    (precision, information), (batch, frames, _, size) = as_evidence(clean), model.sizes()
    square = (-1, frames - 1, size, size)
    return clean._replace(
        observations=information,
        transition_offset=clean.transition_offset.expand(batch, frames - 1, size),
        transition_matrix=clean.transition_matrix.expand(square),
        transition_cov=clean.transition_cov.expand(square),
        emission_matrix=None,
        emission_noise=precision.expand(-1, frames, -1, -1),
    )


def backward(model: Model, backend: str) -> Belief:
    """What the frames after each one say about its state, for a model in ``evidence_form``.

    The recursion is the covariance filter's own, run backwards with Aᵀ, in which J takes the place
    of the covariance, each frame's evidence that of Q, and Q that of the evidence.
    """
    h, precision = model.observations.flip(1), model.emission_noise.flip(1)
    none = torch.zeros_like(precision[:, :1]).expand(h.shape[0], -1, -1, -1)
    if h.shape[1] == 1:
        return none, torch.zeros_like(h)
    back = model.transition_matrix.flip(1).mT
    dual = Model(
        -model.transition_offset.flip(1),
        h[:, :1],
        h[:, 1:-1],
        precision[:, :1],
        back[:, :-1],
        precision[:, 1:-1],
        None,
        model.transition_cov.flip(1),
        model.lengths - 1,
    )
    _, pulled, blurred = autograd.moments(dual, backend, COV, False)
    return (
        torch.cat([none, symmetric(back @ blurred @ back.mT)], 1).flip(1),
        torch.cat([torch.zeros_like(h[:, :1]), apply(back, pulled)], 1).flip(1),
    )


def _no_belief(model: Model, *unused: object) -> Belief:
    (batch, frames, _, size), new = model.sizes(), model.observations.new_empty
    return new(batch, frames, size, size), new(batch, frames, size)


@opaque(_no_belief)
def forward(model: Model, lengths: Tensor, prior: Tensor, backend: str) -> Belief:
    """Each state given the frames up to it, from a ``prior`` precision that may be singular.

    The model is in ``evidence_form``. Once every belief is proper, the square-root filter takes
    over. The result is NaN from where a state is known exactly.
    """
    batch, frames, _, _ = model.sizes()
    live, found = live_frames(lengths, frames), []
    precision = symmetric(prior)[:, 0].expand(batch, -1, -1)
    information = apply(precision, model.initial_mean[:, 0])
    for frame in range(frames):
        if frame:
            matrix, cov = model.transition_matrix[:, frame - 1], model.transition_cov[:, frame - 1]
            precision, information = _predict(precision, information, matrix, cov, live[:, frame])
            information = information + apply(precision, model.transition_offset[:, frame - 1])
        precision = precision + model.emission_noise[:, frame]
        information = information + model.observations[:, frame]
        found.append((precision[:, None], information[:, None]))
        if frame + 1 < frames and holds(is_definite(precision, _SAFE_TO_INVERT) | ~live[:, frame]):
            found.append(_carry_on(model, live, frame, *found[-1], backend))
            break
    precision, information = (torch.cat(parts, 1) for parts in zip(*found, strict=True))
    return precision.where(live[..., None, None], 0.0), information.where(live[..., None], 0.0)


def from_moments(cov: Tensor, mean: Tensor, live: Tensor) -> Belief:
    """``other_form``, but NaN where a state is known exactly."""
    doubt = is_definite(cov.where(live[..., None, None], identity(cov)))
    precision, information = other_form(cov, mean, live & doubt)
    return precision.where(doubt[..., None, None], torch.nan), information


def _carry_on(
    model: Model, live: Tensor, frame: int, precision: Tensor, information: Tensor, backend: str
) -> Belief:
    """The beliefs after ``frame``, from the proper one at it."""
    cov, mean = other_form(precision, information, live[:, frame, None])
    matrix, later = model.transition_matrix[:, frame, None], slice(frame + 1, None)
    rest = Model(
        model.observations[:, later],
        apply(matrix, mean) + model.transition_offset[:, frame, None],
        model.transition_offset[:, later],
        symmetric(matrix @ cov @ matrix.mT) + model.transition_cov[:, frame, None],
        model.transition_matrix[:, later],
        model.transition_cov[:, later],
        None,
        model.emission_noise[:, later],
        model.lengths - frame - 1,
    )
    _, mean, cov = autograd.moments(rest, backend, COV, False)
    return from_moments(cov, mean, live[:, later])


def _predict(
    precision: Tensor, information: Tensor, matrix: Tensor, cov: Tensor, live: Tensor
) -> Belief:
    """The belief about ``A x + noise``, from the equations for the likeliest x that leads there."""
    size = precision.shape[-1]
    spoilt = ~precision.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    precision, matrix = precision.where(~spoilt, 0.0), matrix.expand_as(precision)
    cov = symmetric(cov).where(live[:, None, None], identity(cov))
    system = torch.cat([torch.cat([precision, matrix.mT], -1), torch.cat([matrix, -cov], -1)], -2)
    units = _balance(system.detach())
    scales = units[..., None] * units[..., None, :]
    # It is singular where a flat direction is one that A forgets, which does no harm.
    inverse = torch.linalg.pinv(system * scales, rtol=NEGLIGIBLE, hermitian=True)
    reached = (inverse @ (system * scales)).diagonal(0, -2, -1)[..., size:]
    cause, pull = (inverse * scales)[..., size:].split(size, -2)
    # As a sum of squares it is never negative, and what should be 0 comes out tiny.
    found = symmetric(cause.mT @ precision @ cause + pull.mT @ cov @ pull)
    flat = found.diagonal(0, -2, -1) < _LEFT_BY_ROUNDING * units[..., size:].square()
    found = found - found.detach() * (flat[..., None] | flat[..., None, :])
    exact = ((reached - 1).abs() > 0.01).any(-1)[:, None, None]
    return found.where(~(exact | spoilt), torch.nan), apply(cause.mT, information)


def _balance(system: Tensor) -> Tensor:
    """Units in which the largest entry of each row of ``system`` is near 1 (Ruiz, 2001)."""
    size = system.shape[-1] // 2
    top = system[:, :size, :size].amax((1, 2))[:, None].expand(-1, size)
    top = top.where(top > 0, 1.0).sqrt()
    units = torch.cat([1 / top, top], 1)
    for _ in range(_BALANCING_SWEEPS):
        largest = (system * units[..., None] * units[..., None, :]).abs().amax(-1)
        units = units * largest.where(largest > 0, 1.0).rsqrt()
    return units


def absorb(cov: Tensor, mean: Tensor, precision: Tensor, information: Tensor) -> Belief:
    """The covariance and mean of a Gaussian, which may be singular, times evidence."""
    kept = invert(identity(cov) + cov @ precision)
    gain = kept @ cov
    both = symmetric(gain @ kept.mT + gain @ precision @ gain.mT)
    return both, mean + apply(gain, information - apply(precision, mean))
