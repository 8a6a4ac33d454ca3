"""What the messages of the two directions say together. All of it is plain torch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq._core.padding import live_frames, live_segments
from torchseq._core.tracing import opaque
from torchseq.kernels.logspace import finite_or_zero
from torchseq.kernels.sweep.trellis import Sweep, Trellis

# Above this logarithm, a factor could lift into view a term that has underflowed.
_SAFE_FACTOR = 600.0


class Usage(NamedTuple):
    """The posterior within a window."""

    states: Tensor
    """``[B, T, K]``"""
    stays: Tensor | None
    """``[B, T, D, K]``, by first frame"""
    log_total: Tensor
    """``[B]``: what the sum of two messages exceeds a log-probability by; +inf if impossible"""


def _closes(trellis: Trellis) -> Tensor:
    """``[B, T, D, 1]``: whether the stay of frames t to t + d ends its row."""
    frames, device = trellis.emission.shape[1], trellis.lengths.device
    last = torch.arange(frames, device=device)[:, None] + torch.arange(
        trellis.longest(), device=device
    )
    return (last == trellis.lengths[:, None, None] - 1)[..., None]


def _ahead(values: Tensor, count: int) -> Tensor:
    """``[B, T, count, K]``: ``values``, ``[B, T, K]``, at frame t + d."""
    return pad(values, (0, 0, 0, count - 1)).unfold(1, count, 1).mT


def by_last_frame(by_first: Tensor, fill: float) -> Tensor:
    """Index ``[B, T, D, K]`` by each stay's last frame, and then by its length, longest first."""
    longest = by_first.shape[2]
    padded = pad(by_first.flip(2), (0, 0, 0, 0, longest - 1, 0), value=fill)
    return padded.unfold(1, longest, 1).diagonal(0, 2, 4).mT


def open_stays(trellis: Trellis, ahead: Sweep, table: Tensor | None = None) -> Tensor:
    """``[B, T, D, K]``: the weight of each stay, by its first frame, and of all that precedes it.

    ``table`` takes the place of the trellis's own. Stays that leave the frames are -inf.
    """
    if table is None:
        assert trellis.duration is not None
        assert trellis.closing is not None
        table = torch.where(_closes(trellis), trellis.closing, trellis.duration)
    emitted = _ahead(trellis.emission - ahead.shifts[..., None], trellis.longest()).cumsum(2)
    live = live_segments(trellis.ends(), *emitted.shape[1:3])
    return (emitted + ahead.entered[:, :, None] + table).masked_fill(~live[..., None], -math.inf)


def ongoing(trellis: Trellis, ahead: Sweep, unfinished: Tensor | None) -> Tensor:
    """``[B, T, K]``: the weight of being in each state, given the table of unfinished stays."""
    if unfinished is None:
        return ahead.left
    return by_last_frame(open_stays(trellis, ahead, unfinished), -math.inf).logsumexp(2)


def usage(trellis: Trellis, ahead: Sweep, back: Sweep, anchor: Tensor) -> Usage:
    """The posterior, wherever both directions are whole, as they are at the frames ``anchor``."""
    rows, stays = torch.arange(anchor.shape[0], device=anchor.device), None
    if trellis.duration is None:
        scores = ahead.left + back.entered
        total = scores[rows, anchor].logsumexp(1)
    else:
        scores = open_stays(trellis, ahead) + _ahead(back.entered, trellis.longest())
        ages = torch.arange(trellis.longest(), device=anchor.device)
        firsts = anchor[:, None] - ages
        covers = (ages >= ages[:, None]) & (firsts >= 0)[..., None]
        near = scores[rows[:, None], firsts.clamp(min=0)].masked_fill(~covers[..., None], -math.inf)
        total = near.logsumexp((1, 2, 3))
    total = total.masked_fill(total == -math.inf, math.inf)
    probs = scores.sub_(total.view(-1, *[1] * (scores.dim() - 1))).exp_()
    if trellis.duration is not None:
        stays, probs = probs, by_last_frame(probs.flip(2).cumsum(2).flip(2), 0.0).sum(2)
    return Usage(probs, stays, total)


def stay_counts(trellis: Trellis, stays: Tensor) -> tuple[Tensor, Tensor]:
    """``stays``, ``[B, T, D, K]``, as counts of the duration table and of the closing one."""
    assert trellis.duration is not None
    closes, shape = _closes(trellis), trellis.duration.shape
    return stays.where(~closes, 0.0).sum_to_size(shape), stays.where(closes, 0.0).sum_to_size(shape)


def transition_counts(matrices: Tensor, left: Tensor, before: Tensor, weight: Tensor) -> Tensor:
    """``weight * exp(left[from] + matrices + before[to])``, summed to the shape of ``matrices``.

    The messages are ``[B, steps, K]``, and ``weight`` is ``[B]``.
    """
    weight = weight[:, None, None, None]
    if matrices.shape[1] != 1:
        scores = left[..., None] + before[..., None, :]
        flows = (scores + matrices).masked_fill(scores == -math.inf, -math.inf).exp()
        return (flows * weight).sum_to_size(matrices.shape)
    matrices = matrices.nan_to_num(-math.inf, -math.inf, -math.inf)  # Rows of one frame.
    peak, top = left.amax(2, keepdim=True), finite_or_zero(matrices.amax((2, 3), keepdim=True))
    lifted = before + peak + top[:, 0]
    risky = lifted.amax(2, keepdim=True) > _SAFE_FACTOR
    sums = (left - finite_or_zero(peak)).exp().mT @ lifted.exp().masked_fill(risky, 0.0)
    counts = sums[:, None] * (matrices - top).exp()
    for places in risky[..., 0].nonzero().split(max(1, 2**20 // matrices[0].numel())):
        rows, steps = places.unbind(1)
        scores = left[rows, steps, :, None] + before[rows, steps, None]
        counts.index_add_(0, rows, (scores[:, None] + matrices[rows % len(matrices)]).exp())
    return (counts * weight).sum_to_size(matrices.shape)


@opaque(lambda trellis, ahead, back: ahead.left.new_empty(ahead.left.shape))
def best_through(trellis: Trellis, ahead: Sweep, back: Sweep) -> Tensor:
    """``[B, T, K]``: the best score of a path through each state, less the sum of the shifts."""
    if trellis.duration is None or trellis.closing is None:
        return ahead.left + back.entered
    frames, emission = trellis.emission.shape[1], trellis.emission - ahead.shifts[..., None]
    # A stay is covered by two blocks of 2 ** level frames, and a block by two of half that size.
    levels, opened, live = list[Tensor](), ahead.entered, live_frames(trellis.lengths, frames)
    closes = _closes(trellis)
    for age in range(min(trellis.longest(), frames)):
        count, level = frames - age, (age + 1).bit_length() - 1
        opened = opened[:, :count] + emission[:, age:]
        closing, duration = (part[:, :count, age] for part in (trellis.closing, trellis.duration))
        scores = opened + closing.where(closes[:, :count, age], duration) + back.entered[:, age:]
        scores = scores.masked_fill(~live[:, age:, None], -math.inf)
        blocks = _delay(scores, 0, frames).maximum(_delay(scores, age + 1 - 2**level, frames))
        levels[level:] = [blocks.maximum(levels[level]) if levels[level:] else blocks]
    best = levels[-1]
    for level in reversed(range(len(levels) - 1)):
        best = best.maximum(_delay(best, 2**level, frames)).maximum(levels[level])
    return best


def _delay(scores: Tensor, by: int, frames: int) -> Tensor:
    return pad(scores, (0, 0, by, frames - by - scores.shape[1]), value=-math.inf)
