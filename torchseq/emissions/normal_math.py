"""Densities and moments of G Gaussians over N frames of D numbers, some of them NaN.

All is in float64, and frames are centred first, so a large offset in the data costs no accuracy.
Moments are taken about each Gaussian's current mean.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchseq._core.parts import Statistics
from torchseq._core.tracing import holds, is_plain, is_readable, opaque
from torchseq.emissions.covariances import data_variances
from torchseq.emissions.framewise import split_missing

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# The most numbers in one piece of a tensor over frames, Gaussians and dimensions.
_PIECE = 1 << 21
# An expanded square loses about the precision of its type times its largest term.
_MOST_ERROR = 1e-10
# A pattern of gaps with this many frames is worth a factorisation and a product of its own.
_COMMON = 16


def _has_gaps(frames: Tensor) -> bool:
    return not holds(~frames.detach().sum().isnan())


def _pieces(size: int, *tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Cut tensors along their frames, given the ``size`` of the work for one frame."""
    return zip(*(tensor.split(max(1, _PIECE // size)) for tensor in tensors), strict=True)


def _no_scores(frames: Tensor, means: Tensor, _: Tensor) -> Tensor:
    return frames.new_empty(frames.shape[0], means.shape[0])


@opaque(_no_scores)
def diagonal_scores(frames: Tensor, means: Tensor, log_scales: Tensor) -> Tensor:
    """``[N, G]`` log-densities, for ``means`` and ``log_scales`` of shape ``[G, D]``."""
    centre = means.detach().median(0).values
    offsets, precisions = means - centre, (-2 * log_scales).exp()
    squares = offsets.square() * precisions
    is_sharp = squares.sum(1) * torch.finfo(means.dtype).eps > _MOST_ERROR
    if not (is_plain(frames) or holds(~is_sharp)):
        return _direct_scores(frames, means, log_scales)
    constants = -0.5 * squares - log_scales - _LOG_ROOT_TWO_PI
    centred = (frames - centre).T
    if _has_gaps(frames):
        centred, observed = split_missing(centred)
        scores = constants @ observed
    else:
        scores = constants.sum(1, keepdim=True)
    # Frames lie last in memory, where a mixture's sum over a few components is vectorised.
    scores = torch.addmm(scores, offsets * precisions, centred)
    if not is_plain(frames):
        return scores.addmm(precisions, centred * centred, alpha=-0.5).T
    scores.addmm_(precisions, centred * centred, alpha=-0.5)
    if is_readable(is_sharp) and len(sharp := is_sharp.nonzero()[:, 0]):
        pieces = _pieces(len(sharp) * means.shape[1], frames)
        direct = [_direct_scores(piece, means[sharp], log_scales[sharp]) for (piece,) in pieces]
        scores.index_copy_(0, sharp, torch.cat(direct).T)
    return scores.T


def _direct_scores(frames: Tensor, means: Tensor, log_scales: Tensor) -> Tensor:
    values, observed = split_missing(frames)
    errors = (values[:, None] - means) * observed[:, None] * (-log_scales).exp()
    return -0.5 * errors.square().sum(2) - observed @ (log_scales + _LOG_ROOT_TWO_PI).T


def diagonal_moments(frames: Tensor, weights: Tensor, means: Tensor) -> Statistics:
    """The weight, sum and sum of squares of the observed values, each ``[G, D]``."""
    if _has_gaps(frames):
        centre = frames.nanmean(0).nan_to_num(0.0)
        centred, observed = split_missing(frames - centre)
        count = weights.T @ observed
    else:
        centre = frames.sum(0) / max(len(frames), 1)
        centred, count = frames - centre, weights.sum(0)[:, None].expand_as(means)
    first, shift = weights.T @ centred, means - centre
    second = weights.T @ centred.mul_(centred)
    return {
        "count": count,
        "first": first - count * shift,
        "second": second - shift * (2 * first - count * shift),
    }


def log_spread(frames: Tensor) -> Tensor:
    """``[D]``: the logarithm of each column's standard deviation."""
    centre = frames.nanmean(0, keepdim=True).nan_to_num(0.0)
    moments = diagonal_moments(frames, torch.ones_like(frames[:, :1]), centre)
    return 0.5 * data_variances(moments, centre).log()


def _inverse(factors: Tensor) -> Tensor:
    identity = torch.eye(factors.shape[-1], dtype=factors.dtype, device=factors.device)
    return torch.linalg.solve_triangular(factors, identity, upper=False)


def _log_root_determinant(factors: Tensor) -> Tensor:
    return factors.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def _by_pattern(frames: Tensor, size: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Groups of frames: their indices ``[P, n]``, and what each row of them observes, ``[P, D]``.

    A common pattern of gaps comes as one row. Rare ones come together, a frame to a row.
    """
    observed = ~frames.isnan()
    if not is_readable(observed):
        yield torch.arange(len(frames), device=frames.device)[:, None], observed
        return
    patterns, which, counts = observed.unique(dim=0, return_inverse=True, return_counts=True)
    order, ends = which.argsort(stable=True), counts.cumsum(0).tolist()
    for pattern in (counts >= _COMMON).nonzero()[:, 0].tolist():
        members = order[ends[pattern] - int(counts[pattern]) : ends[pattern]]
        for (index,) in _pieces(size, members):
            yield index[None], patterns[pattern, None]
    for (index,) in _pieces(size * frames.shape[1], (counts < _COMMON)[which].nonzero()[:, 0]):
        yield index[:, None], observed[index]


def _observed_factors(covariances: Tensor, observed: Tensor) -> Tensor:
    """``[P, G, D, D]``: Cholesky factors, with the identity for the dimensions not observed."""
    both = (observed[:, :, None] & observed[:, None, :])[:, None]
    identity = torch.eye(observed.shape[1], dtype=covariances.dtype, device=observed.device)
    return torch.linalg.cholesky(torch.where(both, covariances, identity))


def _errors(frames: Tensor, index: Tensor, observed: Tensor, means: Tensor) -> Tensor:
    """``[P, G, n, D]``: frames less means, and 0 where not observed."""
    return (frames[index][:, None] - means[:, None]).masked_fill(~observed[:, None, None], 0.0)


@opaque(_no_scores)
def full_scores(frames: Tensor, means: Tensor, factors: Tensor) -> Tensor:
    """``[N, G]`` log-densities, for Cholesky ``factors``, ``[G, D, D]`` or ``[1, D, D]``."""
    if _has_gaps(frames):
        return _gappy_scores(frames, means, factors @ factors.mT)
    centre, whiteners = means.detach().median(0).values, _inverse(factors)
    centred, log_volumes = frames - centre, _log_root_determinant(factors)
    targets = (whiteners @ (means - centre)[..., None])[..., 0]
    if len(factors) == 1:
        white = centred @ whiteners[0].T
        return diagonal_scores(white, targets, torch.zeros_like(targets)) - log_volumes
    distances = [
        torch.addmm(-targets.flatten(), piece, whiteners.flatten(0, 1).T)
        .unflatten(1, means.shape)
        .square()
        .sum(2)
        for (piece,) in _pieces(means.numel(), centred)
    ]
    return -0.5 * torch.cat(distances) - log_volumes - means.shape[1] * _LOG_ROOT_TWO_PI


def _gappy_scores(frames: Tensor, means: Tensor, covariances: Tensor) -> Tensor:
    places, scores = [], []
    for index, observed in _by_pattern(frames, means.numel()):
        factors = _observed_factors(covariances, observed)
        errors = _errors(frames, index, observed, means)
        white = torch.linalg.solve_triangular(factors, errors.mT, upper=False)
        sizes = observed.sum(1, keepdim=True).to(means.dtype)
        constants = _log_root_determinant(factors) + sizes * _LOG_ROOT_TWO_PI
        places.append(index.flatten())
        scores.append((-0.5 * white.square().sum(2) - constants[..., None]).mT.flatten(0, 1))
    return torch.cat(scores)[torch.cat(places).argsort()]


def full_moments(frames: Tensor, weights: Tensor, means: Tensor, factors: Tensor) -> Statistics:
    """The weight ``[G, D]``, sum ``[G, D]`` and sum of outer products ``[G, D, D]`` of the frames.

    A missing value enters by its distribution given the rest of its frame. A frame with nothing
    observed is left out, since it says nothing.
    """
    first = torch.zeros_like(means)
    second = means.new_zeros(*means.shape, means.shape[1])
    if not _has_gaps(frames):
        for piece, shares in _pieces(means.numel(), frames, weights):
            errors = piece - means[:, None]
            weighted = errors * shares.T[..., None]
            first += weighted.sum(1)
            second.baddbmm_(weighted.mT, errors)
    else:
        weights = weights.masked_fill(frames.isnan().all(1, keepdim=True), 0.0)
        covariances = factors @ factors.mT
        for index, observed in _by_pattern(frames, means.numel()):
            seen = covariances * observed[:, None, :, None]
            gains = torch.cholesky_solve(seen, _observed_factors(covariances, observed))
            errors = _errors(frames, index, observed, means) @ gains
            shares = weights[index].mT[..., None]
            unexplained = covariances - seen.mT @ gains
            first += (errors * shares).sum((0, 2))
            second += ((errors * shares).mT @ errors + shares.sum(2, True) * unexplained).sum(0)
    return {"count": weights.sum(0)[:, None].expand_as(means), "first": first, "second": second}


def diagonal_error_scores(errors: Tensor, log_scales: Tensor) -> Tensor:
    """``[N, G]`` log-densities of each Gaussian's own ``errors``, ``[G, N, D]``."""
    errors, observed = split_missing(errors)
    squares = (errors.square() @ (-2 * log_scales).exp()[..., None])[..., 0]
    return -0.5 * squares.T - observed[0] @ (log_scales + _LOG_ROOT_TWO_PI).T


@opaque(lambda errors, _: errors.new_empty(errors.shape[1], errors.shape[0]))
def full_error_scores(errors: Tensor, factors: Tensor) -> Tensor:
    """The same for Cholesky ``factors``, ``[G, D, D]`` or ``[1, D, D]``."""
    if _has_gaps(errors[0]):
        origin, factors = errors.new_zeros(1, errors.shape[2]), factors.expand(len(errors), -1, -1)
        pairs = zip(errors, factors, strict=True)
        return torch.cat([full_scores(own, origin, factor[None]) for own, factor in pairs], 1)
    distances = (errors @ _inverse(factors).mT).square().sum(2).T
    return -0.5 * distances - _log_root_determinant(factors) - errors.shape[2] * _LOG_ROOT_TWO_PI


def fill_errors(errors: Tensor, weights: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
    """``errors``, ``[G, N, D]``, with each gap's mean given the rest of its frame.

    Also the gaps' covariances, ``[G, D, D]``, summed under ``weights``, ``[N, G]``.
    """
    covariances, filled = factors @ factors.mT, errors.nan_to_num(0.0)
    doubt = errors.new_zeros(len(errors), *factors.shape[1:])
    for index, observed in _by_pattern(errors[0], len(errors) * errors.shape[2]):
        seen = covariances * observed[:, None, :, None]
        gains = torch.cholesky_solve(seen, _observed_factors(covariances, observed))
        filled[:, index] = (filled[:, index].transpose(0, 1) @ gains).transpose(0, 1)
        doubt += (weights[index].sum(1)[..., None, None] * (covariances - seen.mT @ gains)).sum(0)
    return filled, doubt
