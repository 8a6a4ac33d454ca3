"""Filtering and fixed-lag smoothing for any layer with discrete states."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchseq._core.padding import fill_rows, live_frames, take_frames, take_windows
from torchseq.inference import Marginals
from torchseq.kernels.logspace import softmax
from torchseq.kernels.sweep import windows
from torchseq.kernels.sweep.autograd import nothing_known, sweep
from torchseq.kernels.sweep.trellis import Known, Sweep, Trellis
from torchseq.layers.context import Context
from torchseq.layers.streams.base import Live, Stream


class Swept(NamedTuple):
    """A window of a stream, with its forward messages."""

    posterior: Any
    trellis: Trellis
    ahead: Sweep
    longest: int
    """The model's D, which a short window's trellis need not have"""


def sweep_window(stream: Live, window: Context, ended: bool, best: bool = False) -> Swept:
    """Carry on from the messages that ``stream`` holds, for rows that have ``ended`` or go on."""
    model, kept, held = stream._model, stream._kept(), stream._by_frame
    scores = model._window_scores(window)
    posterior = model._posterior(scores, window.lengths)
    posterior._check_scores()
    trellis, start = posterior._trellis(), torch.zeros_like(kept)
    trellis = trellis if ended else trellis._replace(closing=trellis.duration)
    known = nothing_known(trellis)
    if held:
        known = Known(
            kept, *(take_frames(held[n], start, window.frames) for n in Known._fields[1:])
        )
    ahead = sweep(trellis, known, posterior.backend, best=best)
    if trellis.duration is None:  # A sweep leaves these out for the frames that were known.
        ahead = ahead._replace(left=ahead.entered + (trellis.emission - ahead.shifts[..., None]))
    return Swept(posterior, trellis, ahead, model._longest(scores) or 1)


class DiscreteStream(Stream):
    """It holds the frames that a stay, the lag and the modules can reach, and their messages."""

    _longest = 1

    def _cost(self) -> int:
        states = self._by_frame["entered"].shape[2] if self._by_frame else self._model.num_states
        reach = self.lag + self._longest if self.lag else 1
        return states * max(self._longest, states) * reach

    def _advance(self, piece: Context) -> list[Tensor]:
        kept, window = self._kept(), self._window(piece)
        posterior, trellis, ahead, self._longest = sweep_window(self, window, ended=False)
        unfinished, live = posterior._unfinished(), live_frames(piece.lengths, piece.frames)
        weights = windows.ongoing(trellis, ahead, unfinished)
        if self.lag:
            probs = self._lagged(
                trellis._replace(closing=unfinished), ahead, kept, live, posterior.backend
            )
        else:
            probs = fill_rows(softmax(take_frames(weights, kept, piece.frames), 2), ~live, 0.0)
        total = self._state["total"] + take_frames(ahead.shifts, kept, piece.frames).where(
            live, 0.0
        ).sum(1)
        now = total + take_frames(weights, window.lengths - 1, 1)[:, 0].logsumexp(1)
        now = now.where(piece.lengths > 0, self._state["log_likelihood"])
        self._state |= {"total": total, "log_likelihood": now}
        most = self._lookback + self.lag + self._longest
        self._move_on(window, most, entered=ahead.entered, shifts=ahead.shifts)
        self._dtype = posterior._chain.emission.dtype
        return [posterior._by_state(probs)]

    def _lagged(
        self, trellis: Trellis, ahead: Sweep, kept: Tensor, live: Tensor, backend: str
    ) -> Tensor:
        """``[B, N, K]``: each new frame ends a short row of its own, which is swept backwards."""
        last = kept[:, None] + torch.arange(live.shape[1], device=live.device)
        rows, places = (live & (last >= self.lag)).nonzero().unbind(1)
        last, width = last[rows, places], self.lag + trellis.longest()
        starts = (last + 1 - width).clamp(min=0)

        def cut(part: Any, count: int = width) -> Any:
            return None if part is None else take_windows(part, rows, starts, count)

        def table(part: Any, count: int = width) -> Any:
            return part if part is None or part.shape[:2] == (1, 1) else cut(part, count)

        ends = trellis.final.new_zeros(1, trellis.final.shape[1])
        short = Trellis(
            ends,
            table(trellis.transition, width - 1),
            cut(trellis.emission),
            ends,
            last + 1 - starts,
            table(trellis.duration),
            table(trellis.closing),
        )
        ahead, anchor = Sweep._make(map(cut, ahead)), last - self.lag - starts
        back = sweep(short, nothing_known(short, ahead.shifts), backend, backward=True)
        found = take_frames(windows.usage(short, ahead, back, anchor).states, anchor, 1)[:, 0]
        return found.new_zeros(*live.shape, found.shape[1]).index_put_((rows, places), found)

    def _ending(self) -> tuple[list[Tensor], Tensor]:
        kept = self._kept()
        posterior, trellis, ahead, _ = sweep_window(self, self._window(None), ended=True)
        back = sweep(
            trellis, nothing_known(trellis, ahead.shifts), posterior.backend, backward=True
        )
        states, _, ending = windows.usage(trellis, ahead, back, (kept - 1).clamp(min=0))
        total = (self._state["total"] + ending).masked_fill(ending == math.inf, -math.inf)
        before = live_frames(self.lag - kept, self.lag)
        probs = fill_rows(take_frames(states, kept - self.lag, self.lag), before, 0.0)
        return [posterior._by_state(probs)], total.where(kept > 0, 0.0)

    def _blank(self, frames: int) -> list[Tensor]:
        return [self._state["total"].new_zeros(self.batch_size, frames, self._model.num_states)]

    def _result(self, fields: list[Tensor], total: Tensor) -> Marginals:
        return Marginals(fields[0].to(self._dtype), total.to(self._dtype, copy=True))
