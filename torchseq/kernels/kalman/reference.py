"""The torch backend, with Python loops over time. Nothing here is differentiated."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchseq._core.padding import live_frames
from torchseq._core.tracing import holds
from torchseq.kernels.kalman.factors import NEGLIGIBLE, root
from torchseq.kernels.kalman.model import (
    COV,
    CROSS,
    MEAN,
    Model,
    Moments,
    apply,
    identity,
    moment_shapes,
    readable,
    symmetric,
)
from torchseq.kernels.kalman.readings import as_readings


class _Frame(NamedTuple):
    """The filter after one frame. The last frame's z is ``shift + linkᵀ z + restᵀ noise``."""

    total: Tensor
    mean: Tensor
    root: Tensor
    shift: Tensor
    link: Tensor
    rest: Tensor


def _at(parameter: Tensor, frame: int, rank: int) -> Tensor:
    time = -rank - 1
    return parameter.select(time, frame if parameter.shape[time] > 1 else 0)


def _triangulate(*blocks: Tensor) -> Tensor:
    """The upper triangular root of the sum of the covariances whose roots are ``blocks``."""
    return torch.linalg.qr(torch.cat(torch.broadcast_tensors(*blocks), -2), mode="r").R


def _frames(model: Model) -> Iterator[_Frame]:
    live = live_frames(model.lengths, model.sizes()[1])[..., None]
    (model, seen), ragged = readable(model), not holds(live)
    (_, frames, _, size), readings = model.sizes(), as_readings(model, seen)
    mean, upper = model.initial_mean[..., 0, :], root(model.initial_cov[:, 0])
    noises, unit = root(model.transition_cov), identity(upper)
    total, link, rest = readings.constant, unit, unit

    def padded(frame: int, vector: Tensor, *matrices: Tensor) -> tuple[Tensor, ...]:
        """In padding the state is exactly 0."""
        if not ragged:
            return vector, *matrices
        inside = live[:, frame]
        return vector.where(inside, 0.0), *(m.where(inside[..., None], 0.0) for m in matrices)

    mean, upper = padded(0, mean, upper)
    for frame in range(frames):
        if frame:
            matrix = _at(model.transition_matrix, frame - 1, 2)
            mean = apply(matrix, mean) + _at(model.transition_offset, frame - 1, 1)
            mean, moved, noise = padded(frame, mean, upper @ matrix.mT, _at(noises, frame - 1, 2))
            joint = _triangulate(
                torch.cat([moved, unit.expand_as(moved)], -1),
                torch.cat([noise, torch.zeros_like(noise)], -1),
            )
            upper, (link, rest) = joint[:, :size, :size], joint[..., size:].split(size, 1)
        # Both z's are updated as one state of twice the size.
        both = torch.cat(torch.broadcast_tensors(upper, link), -1)
        means = torch.cat([mean, torch.zeros_like(mean)], -1)
        values, noise = _at(readings.values, frame, 1), _at(readings.noise, frame, 1)
        sensors, bounds = _at(readings.sensors, frame, 2), _at(readings.bounds, frame, 2)
        for i in range(values.shape[-1]):
            reading = values[..., i, None], sensors[:, i], bounds[:, i], noise[:, i, None]
            means, both, score = _update(means, both, *reading, model.emission_matrix is None)
            total = total + score
        (mean, shift), (upper, link) = means.split(size, -1), both.split(size, -1)
        yield _Frame(total, mean, upper, shift, link, rest)


def _update(
    means: Tensor,
    both: Tensor,
    value: Tensor,
    sensor: Tensor,
    bound: Tensor,
    noise: Tensor,
    is_evidence: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Potter's update by one reading, and its log score."""
    size = sensor.shape[-1]
    loads = (both[..., :size] * sensor[:, None]).sum(-1)
    spread, gain = loads.square().sum(-1, keepdim=True), (loads[..., None] * both).sum(-2)
    expected = (means[..., :size] * sensor).sum(-1, keepdim=True)
    if is_evidence:
        kept = 1 / (1 + noise * spread)
        weight, pull = noise * kept, kept * (value - noise * expected)
        score = pull * expected + (weight * expected.square() + kept * spread * value.square()) / 2
        score, exact = score + kept.log() / 2, torch.zeros_like(noise, dtype=torch.bool)
    else:
        exact, terms = noise == 0, (both[..., :size].abs() * bound[:, None]).sum(-1)
        lost = exact & (spread <= NEGLIGIBLE**2 * terms.square().sum(-1, keepdim=True))
        weight = (1 / (noise + spread)).where(~lost, torch.nan)
        kept, pull = noise * weight, weight * (value - expected)
        score = (weight.log() - pull * (value - expected)) / 2
    shrunk = both - (weight / (1 + kept.sqrt()) * loads)[..., None] * gain[:, None]
    cancelled = exact[..., None] & (shrunk.abs() <= NEGLIGIBLE * both.abs().sum(-2, keepdim=True))
    return means + pull * gain, shrunk.masked_fill(cancelled, 0.0), score[..., 0]


def _results(model: Model, last: _Frame, depth: int, *lists: list[Tensor]) -> Moments:
    found = Moments._make(map(model.observations.new_empty, moment_shapes(model, depth)))
    # A bad parameter must show even if no frame is observed after it.
    found.log_likelihood.copy_(last.total + 0 * (last.mean.sum(-1) + last.root.sum((-2, -1))))
    for whole, parts, time in zip(found[1 : depth + 1], lists, (-2, -3, -3), strict=False):
        if parts:
            whole.copy_(torch.stack(torch.broadcast_tensors(*parts), time))
    return found


def filter(model: Model, depth: int) -> Moments:
    """The moments of each state given the frames up to it."""
    means, covs = [], []
    for frame in _frames(model):
        if depth >= MEAN:
            means.append(frame.mean)
        if depth >= COV:
            covs.append(symmetric(frame.root.mT @ frame.root))
    return _results(model, frame, depth, means, covs)


def smooth(model: Model, depth: int) -> Moments:
    """The moments of each state given all frames."""
    frames = list(_frames(model))
    centre, spread = torch.zeros_like(frames[-1].mean), identity(frames[-1].root)
    means, covs, crosses = [], [], []
    for index in reversed(range(len(frames))):
        frame = frames[index]
        means.append(frame.mean + apply(frame.root.mT, centre))
        centre = frame.shift + apply(frame.link.mT, centre)
        if depth >= COV:
            upper, carried = spread @ frame.root, spread @ frame.link
            covs.append(symmetric(upper.mT @ upper))
            spread = _triangulate(carried, frame.rest)
        if depth >= CROSS and index:
            crosses.append((carried @ frames[index - 1].root).mT @ upper)
    return _results(model, frames[-1], depth, means[::-1], covs[::-1], crosses[::-1])


def scan(matrices: Tensor, terms: Tensor, both_sides: bool) -> Tensor:
    """X[0] = terms[0], and X[t+1] = X[t] Fᵀ + terms[t+1], or F X[t] Fᵀ + ... on ``both_sides``.

    Args:
        matrices: F, ``[B, T-1, n, n]``.
        terms: ``[B, T, k, n]``.
        both_sides: Needs k = n.
    """
    found = [terms[:, 0]]
    for matrix, term in zip(matrices.unbind(1), terms.unbind(1)[1:], strict=True):
        moved = found[-1] @ matrix.mT
        found.append(term + (matrix @ moved if both_sides else moved))
    return torch.stack(found, 1)
