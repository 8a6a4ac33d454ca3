"""The torch backend in parallel over time (Särkkä and García-Fernández, 2021), with square roots.

A *stretch* of frames says two things about the state x before it. The state at its end is normal
with the mean ``matrix x + offset`` and the root ``root``. Its readings have a likelihood
proportional to ``exp(-|values - sensors x|² / 2)``. Stretches from the first frame give the filter,
and those to the last give the later frames' likelihood, which turns it into the smoother.

A stretch can be ill-conditioned where the filter is not, as with unstable dynamics that have no
noise. So the results are checked against one step of the recursion, at all frames at once. If that
fails, or a reading has no noise, ``reference`` runs instead. Vectors are columns, one a problem.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchseq._core.tracing import holds
from torchseq.kernels.kalman import reference
from torchseq.kernels.kalman.factors import root
from torchseq.kernels.kalman.model import (
    CROSS,
    Model,
    Moments,
    identity,
    join,
    moment_shapes,
    symmetric,
    tidy,
)
from torchseq.kernels.kalman.readings import as_readings
from torchseq.kernels.prefixes import Element, prefixes, suffixes

_AGREEMENT = 1e-9


class _Stretch(NamedTuple):
    matrix: Tensor
    offset: Tensor
    root: Tensor
    sensors: Tensor
    values: Tensor


def _absorb(stretch: _Stretch, sensors: Tensor, values: Tensor) -> tuple[_Stretch, Tensor]:
    """Take in readings of unit noise at its end. They replace its own, and have a log-spread."""
    matrix, offset, upper = stretch[:3]
    count, loads = sensors.shape[-2], upper @ sensors.mT
    unit = torch.eye(count, count + upper.shape[-1], dtype=upper.dtype, device=upper.device)
    blocks = torch.cat([loads, upper], -1), unit.expand(*loads.shape[:2], -1, -1)
    joint = torch.linalg.qr(torch.cat(blocks, -2), mode="r").R
    spread, gain = joint[..., :count, :count].mT, joint[..., :count, count:].mT
    seen = torch.linalg.solve_triangular(spread, sensors @ matrix, upper=False)
    news = torch.linalg.solve_triangular(spread, values - sensors @ offset, upper=False)
    found = _Stretch(
        matrix - gain @ seen, offset + gain @ news, joint[..., count:, count:], seen, news
    )
    return found, spread.diagonal(0, -2, -1).abs().log().sum(-1)


def _top(size: int, *blocks: Tensor) -> Tensor:
    """The first ``size`` rows of the stacked ``blocks``, once they are rotated into a triangle."""
    return torch.linalg.qr(torch.cat(blocks, -2), mode="r").R[..., :size, :]


def _pooled(size: int, *readings: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
    """``size`` sensors and values that say as much about the state as all ``readings``."""
    both = _top(size, *(torch.cat(pair, -1) for pair in readings))
    return both[..., :size], both[..., size:]


def _join(first: Element, second: Element) -> Element:
    earlier, later = _Stretch(*first), _Stretch(*second)
    middle, size = _absorb(earlier, later.sensors, later.values)[0], later.matrix.shape[-1]
    return _Stretch(
        later.matrix @ middle.matrix,
        later.matrix @ middle.offset + later.offset,
        _top(size, middle.root @ later.matrix.mT, later.root),
        *_pooled(size, earlier[3:], middle[3:]),
    )


def _columns(vectors: Tensor, rows: torch.Size) -> Tensor:
    """``[B, T, n, problems]``."""
    vectors = vectors.expand(*rows, *vectors.shape[-2:])
    return vectors.reshape(-1, *vectors.shape[-3:]).movedim(0, -1)


def _steps(model: Model) -> tuple[_Stretch, Tensor]:
    """Each frame's step and its readings of the new state; and a term of the log-likelihood."""
    (batch, frames, _, size), rows = model.sizes(), model.observations.shape[:-2]
    model, seen = tidy(model)
    values, sensors, _, noise, constant = as_readings(model, seen)
    if model.emission_matrix is None:
        sensors = sensors * noise.sqrt()[..., None]
        values = (values * noise.rsqrt()).where(values != 0, 0.0)
        constant = constant + values.square().sum((-2, -1)) / 2
    else:
        sensors, values = sensors * noise.rsqrt()[..., None], values * noise.rsqrt()
        constant = constant - noise.log().sum(-1).expand(batch, frames).sum(1) / 2
    matrix = join(torch.zeros_like(model.initial_cov), model.transition_matrix, frames - 1, 2)
    roots = join(root(model.initial_cov), root(model.transition_cov), frames - 1, 2)
    offset = join(model.initial_mean, model.transition_offset, frames - 1, 1)
    matrix, roots, sensors = (m.expand(batch, frames, -1, size) for m in (matrix, roots, sensors))
    return _Stretch(
        matrix, _columns(offset, rows), roots, sensors, _columns(values, rows)
    ), constant


def _shifted(values: Tensor, by: int) -> Tensor:
    """Move ``values`` one frame later or earlier, with zeros in the room that leaves."""
    return torch.nn.functional.pad(values, (0, 0, 0, 0, by, -by))


def _differs(found: _Stretch, mean: Tensor, upper: Tensor) -> Tensor:
    """Whether any mean or covariance is not ``found``'s, by more than rounding can explain."""
    spread = upper.square().sum(-2)[..., None].sqrt()
    by_mean = (found.offset - mean).abs() <= _AGREEMENT * (spread + 1e-4 * mean.abs().amax(1, True))
    by_cov = (
        found.root.mT @ found.root - upper.mT @ upper
    ).abs() <= _AGREEMENT * spread * spread.mT
    return ~(by_mean.all() & by_cov.all())


def _moved(steps: _Stretch, before: _Stretch) -> tuple[Tensor, Tensor]:
    """The mean and a root of 2n rows that ``steps`` make of the frames ``before`` them."""
    upper = torch.cat([_shifted(before.root, 1) @ steps.matrix.mT, steps.root], -2)
    return steps.matrix @ _shifted(before.offset, 1) + steps.offset, upper


def _moments(model: Model, depth: int, smoothed: bool) -> Moments | None:
    (steps, constant), size = _steps(model), model.sizes()[3]
    single = _absorb(steps, *steps[3:])[0]
    blank = single.matrix * 0, single.offset * 0
    single = _Stretch(*single[:3], *_pooled(size, single[3:], blank))
    found, cross = _Stretch(*prefixes(_join, single)), None
    mean, upper = _moved(steps, found)
    again, log_spread = _absorb(steps._replace(offset=mean, root=upper), *steps[3:])
    total = -again.values.square().sum((1, 2)) / 2 - log_spread.sum(1, keepdim=True)
    spoilt = _differs(found, *again[1:3]) | ~total.isfinite().all()
    if smoothed and depth:
        later = [_shifted(part, -1) for part in suffixes(_join, single)[3:]]
        found, informed = _absorb(found, *later)[0], _absorb(single, *later)[0]
        spoilt = spoilt | _differs(found, *_moved(informed, found))
        if depth >= CROSS:
            cross = found.root[:, :-1].mT @ found.root[:, :-1] @ informed.matrix[:, 1:].mT
    if holds(spoilt):
        return None
    shapes, cov = moment_shapes(model, depth), symmetric(found.root.mT @ found.root)
    parts = [total.T.reshape(shapes[0]) + constant, found.offset.movedim(-1, 0), cov, cross]
    return Moments._make(
        total.new_empty(0) if index > depth or part is None else part.reshape(shapes[index])
        for index, part in enumerate(parts)
    )


def filter(model: Model, depth: int) -> Moments:
    """See ``reference.filter``."""
    return _moments(model, depth, False) or reference.filter(model, depth)


def smooth(model: Model, depth: int) -> Moments:
    """See ``reference.smooth``."""
    return _moments(model, depth, True) or reference.smooth(model, depth)


def scan(matrices: Tensor, terms: Tensor, both_sides: bool) -> Tensor:
    """See ``reference.scan``."""

    def combine(earlier: Element, later: Element) -> Element:
        moved = earlier[1] @ later[0].mT
        return later[0] @ earlier[0], later[1] + (later[0] @ moved if both_sides else moved)

    first = identity(matrices).expand(len(matrices), 1, -1, -1)
    found = prefixes(combine, (torch.cat([first, matrices], 1), terms))[1]
    # A product of many matrices can overflow in a direction in which the terms have nothing.
    return reference.scan(matrices, terms, both_sides) if holds(~found.isfinite().all()) else found
