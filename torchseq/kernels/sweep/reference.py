"""The torch backend, on any device. Autograd can differentiate it to any order."""

import math

import torch
from torch import Tensor

from torchseq.kernels.logspace import finite_or_zero, logsumexp
from torchseq.kernels.sweep.trellis import Known, Sweep, Trellis


def sweep(trellis: Trellis, known: Known, best: bool, backward: bool) -> Sweep:
    """Fill in the messages that are not ``known``: sums, or with ``best`` maxima."""
    (batch, frames, states), ends = trellis.emission.shape, trellis.ends()
    combine = torch.amax if best else logsumexp
    rows, steps = (torch.arange(size, device=ends.device) for size in (batch, frames))
    # Each row's frames in the order of the sweep. That order is its own inverse.
    live = steps < ends[:, None]
    order = torch.where(live & backward, ends[:, None] - 1 - steps, steps)
    emission, given, old_shifts = (p[rows[:, None], order] for p in (trellis.emission, *known[1:]))
    arrived = (trellis.final if backward else trellis.initial).expand(batch, -1)
    opened, peak = emission.new_empty(batch, 0, states), emission.new_zeros(batch)
    entered, left, shifts = list[Tensor](), list[Tensor](), list[Tensor]()
    for step, (emitted, inside) in enumerate(zip(emission.unbind(1), live.unbind(1), strict=True)):
        frame, is_known = order[:, step], step < known.frames
        if step:
            matrix = _matrix(trellis, rows, frame if backward else frame - 1)
            scores = left[-1][:, :, None] + (matrix.mT if backward else matrix)
            arrived = combine(scores.masked_fill(~inside[:, None, None], -math.inf), 1)
        arrived = torch.where(is_known[:, None], given[:, step], arrived)
        entered.append(arrived.masked_fill(~inside[:, None], -math.inf))
        shift = finite_or_zero(emitted.detach().amax(1)) + peak
        shifts.append(torch.where(is_known | backward, old_shifts[:, step], shift).where(inside, 0))
        opened = torch.cat([entered[-1][:, None], opened[:, : trellis.longest() - 1]], 1)
        opened = opened + (emitted - shifts[-1][:, None])[:, None]
        peak = finite_or_zero(opened.detach().amax((1, 2)))
        scores = opened + _durations(trellis, rows, frame, opened.shape[1], backward)
        unused = ~inside | (step < known.frames - 1)
        left.append(combine(scores.masked_fill(unused[:, None, None], -math.inf), 1))
    found = [torch.stack(part, 1)[rows[:, None], order] for part in (entered, left, shifts)]
    return Sweep._make(part.masked_fill(part == -math.inf, -math.inf) for part in found)


def _matrix(trellis: Trellis, rows: Tensor, steps: Tensor) -> Tensor:
    owners, count = trellis.transition.shape[:2]
    if count == 1:
        return trellis.transition[:, 0]
    return trellis.transition[rows % owners, steps % count]


def _durations(
    trellis: Trellis, rows: Tensor, frame: Tensor, count: int, backward: bool
) -> Tensor | float:
    """``[B, count, K]``: the scores of the stays that the sweep finishes at ``frame``."""
    if trellis.duration is None or trellis.closing is None:
        return 0.0
    ages, frame = torch.arange(count, device=rows.device), frame[:, None]
    first, last = (frame, frame + ages) if backward else (frame - ages, frame)
    index = rows[:, None] % len(trellis.duration), first % trellis.duration.shape[1], ages
    closes = (last == trellis.lengths[:, None] - 1)[..., None]
    return torch.where(closes, trellis.closing[index], trellis.duration[index])
