"""The best path of rows that arrive chunk by chunk.

A *hypothesis* is a stay that covers a row's last frame, numbered ``age * K + state``; in an HMM the
age is 0. Each keeps the undecided frames of the best path that leads to it. Frames on which all
hypotheses that are still possible agree can no longer change.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchseq._core.checks import check_count
from torchseq._core.padding import append_frames, live_frames, take_frames
from torchseq.kernels.sweep import windows
from torchseq.layers.context import Context
from torchseq.layers.streams.base import PIECE, Live
from torchseq.layers.streams.discrete import Swept, sweep_window


class Decided(NamedTuple):
    """The next frames of each row's path."""

    states: Tensor
    """``[B, N]``, and -1 in padding and where a row has become impossible."""
    lengths: Tensor
    """``[B]``: how many frames each row has here."""


class ViterbiStream(Live):
    """An online decoder, which ``viterbi_stream`` makes.

    A row's results from ``update`` and then ``flush``, end to end, are what ``viterbi`` gives.
    Memory follows the number of undecided frames, which only ``max_delay`` bounds.

    Attributes:
        batch_size: B.
        max_delay: The most frames that it holds back, or None.
    """

    def __init__(self, model: Any, batch_size: int, max_delay: int | None) -> None:
        self.max_delay = None if max_delay is None else check_count("max_delay", max_delay, 0)
        super().__init__(model, batch_size, max_delay=self.max_delay)
        counts = self._state["position"]
        self._state |= {"pending": counts.clone(), "paths": counts.new_zeros(batch_size, 0, 1)}

    def update(self, chunk: Any, lengths: Any = None, *, inputs: Any = None) -> Decided:
        """Take in the next frames, and return the ``states`` that are now settled.

        Args:
            chunk: ``[B, N, ...]``.
            lengths: ``[B]``: how many of the N frames each row gets, or None for all.
            inputs: ``[B, N, ...]``, for a model that takes any.
        """
        context = self._read(chunk, lengths, inputs)

        def work() -> Decided:
            taken, found = torch.zeros_like(context.lengths), self._nothing()
            while (sizes := self._piece_sizes(context.lengths - taken)).any():
                frames = int(sizes.max())
                x, more = (
                    p if p is None else take_frames(p, taken, frames)
                    for p in (context.x, context.inputs)
                )
                with self._locating():
                    new = self._advance(Context(x, sizes, frames, more))
                states = append_frames(found.states, found.lengths, new.states)
                found, taken = _tidy(states, found.lengths + new.lengths), taken + sizes
            return found

        return self._atomically(work)

    @torch.no_grad()
    def flush(self) -> Decided:
        """Return the rest of each row's path, if it ends here. The stream is not changed."""
        if not self._state["pending"].any():
            return self._nothing()
        swept = sweep_window(self, self._window(None), ended=True, best=True)
        scores = _at_end(swept, None) + swept.trellis.final[:, None]
        return _tidy(self._path_of(scores, self._state["paths"]), self._state["pending"].clone())

    def _nothing(self) -> Decided:
        counts = torch.zeros_like(self._state["position"])
        return Decided(counts.new_zeros(self.batch_size, 0), counts)

    def _period(self) -> int:
        """Decisions are forced at multiples of this, wherever the chunks end."""
        assert self.max_delay is not None
        return self.max_delay // 2 + 1

    def _piece_sizes(self, left: Tensor) -> Tensor:
        count = self._state["paths"].shape[2]
        states = self._by_frame["entered"].shape[2] if self._by_frame else self._model.num_states
        most = max(1, PIECE // max(1, self.batch_size * max(count, states**2)))
        left = left.clamp(max=most if self._by_frame else min(most, 256))
        if self.max_delay is None:
            return left
        return left.minimum(self._period() - self._state["position"] % self._period())

    def _advance(self, piece: Context) -> Decided:
        kept, window = self._kept(), self._window(piece)
        swept = sweep_window(self, window, ended=False, best=True)
        hypotheses, origins = _trace(_pointers(swept, kept, piece))
        old, pending = self._state["paths"], self._state["pending"] + piece.lengths
        old = old.gather(
            2, origins.clamp(max=old.shape[2] - 1)[:, None].expand(-1, old.shape[1], -1)
        )
        states = swept.posterior._latest(hypotheses % swept.trellis.emission.shape[2])
        paths, entered = append_frames(old, self._state["pending"], states), swept.ahead.entered
        alive = _at_end(swept, swept.posterior._lasting()) > -math.inf
        scores = _at_end(swept, swept.posterior._unfinished()).clamp(
            min=-torch.finfo(entered.dtype).max
        )
        best = self._path_of(scores.masked_fill(~alive, -math.inf), paths)
        differs = (paths != best[..., None]) & alive.flip(1).flatten(1)[:, None]
        self._move_on(
            window, self._lookback + swept.longest, entered=entered, shifts=swept.ahead.shifts
        )
        if self.max_delay is not None:
            due = (self._state["position"] % self._period() == 0) & (piece.lengths > 0)
            forced = (pending - (self.max_delay + 1 - self._period())) * due
            losers = (differs & live_frames(forced, paths.shape[1])[..., None]).any(1)
            differs &= ~losers[:, None]
            rows, ages, lost = losers.view_as(alive).nonzero().unbind(1)
            self._by_frame["entered"][rows, self._kept()[rows] - 1 - ages, lost] = -math.inf
        settled = (differs.any(2).cumsum(1) == 0).sum(1).minimum(pending)
        pending = pending - settled
        self._state |= {
            "pending": pending,
            "paths": take_frames(paths, settled, int(pending.max())),
        }
        return _tidy(best, settled)

    def _path_of(self, scores: Tensor, paths: Tensor) -> Tensor:
        """``[B, P]``: of the best hypothesis, by ``scores``, ``[B, D, K]``, oldest stay first."""
        by_state, places = scores.max(1)
        top, state = by_state.max(1, keepdim=True)
        best = (scores.shape[1] - 1 - places.gather(1, state)) * scores.shape[2] + state
        best = best.clamp(max=paths.shape[2] - 1)[:, None].expand(-1, paths.shape[1], 1)
        return paths.gather(2, best)[..., 0].masked_fill(top == -math.inf, -1)


def _stays(swept: Swept, table: Tensor | None) -> Tensor:
    """``[B, T, D, K]``: the score of each hypothesis at each frame, oldest stay first."""
    if swept.trellis.duration is None:
        return swept.ahead.left[:, :, None]
    return windows.by_last_frame(windows.open_stays(swept.trellis, swept.ahead, table), -math.inf)


def _at_end(swept: Swept, table: Tensor | None) -> Tensor:
    return take_frames(_stays(swept, table), swept.trellis.lengths - 1, 1)[:, 0]


def _pointers(swept: Swept, kept: Tensor, piece: Context) -> Tensor:
    """``[B, N, D K]``: for each hypothesis at a new frame, the one at the frame before."""
    stays, matrices = (
        take_frames(_stays(swept, None), kept - 1, piece.frames),
        swept.trellis.transition,
    )
    (left, places), (longest, size) = stays.max(2), stays.shape[2:]
    if matrices.shape[1] != 1:
        matrices = take_frames(matrices, kept - 1, piece.frames)
    sources = (left[..., None] + matrices).argmax(2)
    entering = (longest - 1 - places.gather(2, sources)) * size + sources
    same = torch.arange(longest * size, device=kept.device).expand(*sources.shape[:2], -1)
    found = torch.cat([entering, same[..., :-size]], 2)
    return found.where(live_frames(piece.lengths, piece.frames)[..., None], same)


def _trace(pointers: Tensor) -> tuple[Tensor, Tensor]:
    """Where each last hypothesis was at each new frame, ``[B, N, H]``, and before, ``[B, H]``."""
    now = torch.arange(pointers.shape[2], device=pointers.device).expand(len(pointers), -1)
    found = []
    for step in reversed(pointers.unbind(1)):
        found.append(now)
        now = step.gather(1, now)
    return torch.stack(found[::-1], 1), now


def _tidy(states: Tensor, lengths: Tensor) -> Decided:
    states = states[:, : int(lengths.max())]
    return Decided(states.masked_fill(~live_frames(lengths, states.shape[1]), -1), lengths)
