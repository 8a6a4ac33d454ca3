"""Filtering and fixed-lag smoothing for layers over a linear-Gaussian chain."""

import functools
from typing import Any

import torch
from torch import Tensor

from torchseq._core.padding import append_frames, take_frames
from torchseq.inference import Gaussians
from torchseq.inference.kalman.posterior import as_gaussians
from torchseq.inference.kalman.solver import Solver
from torchseq.inference.kalman.windows import carry_on
from torchseq.kernels.kalman.model import COV
from torchseq.layers.context import Context
from torchseq.layers.streams.base import Stream

_MOMENTS = ("mean", "cov")


class GaussianStream(Stream):
    """It holds the frames that the lag and the modules can reach, and their filtered moments."""

    def _cost(self) -> int:
        size = self._model.state_dim
        return (size + getattr(self._model, "obs_dim", 0)) * size * (self.lag + 1)

    def _advance(self, piece: Context) -> list[Tensor]:
        kept, window = self._kept(), self._window(piece)
        whole, held = self._model._window_solver(window), self._held()
        rows, starts, begun = (
            torch.arange(len(kept), device=kept.device),
            (kept - 1).clamp(min=0),
            kept > 0,
        )
        mean, cov = (take_frames(part, starts, 1)[:, 0] for part in held)
        solver = carry_on(
            whole, rows, starts, window.lengths - starts, piece.frames + 1, (mean, cov, begun)
        )
        total, *found = solver.filtered()
        found = [take_frames(part, begun.long(), piece.frames) for part in found]
        held = [append_frames(old, kept, new) for old, new in zip(held, found, strict=True)]
        if self.lag:
            found = self._delayed(piece, functools.partial(_smooth, whole, held))
        self._state["log_likelihood"] = self._state["log_likelihood"] + total
        self._move_on(
            window, self._lookback + self.lag + 1, **dict(zip(_MOMENTS, held, strict=True))
        )
        return found

    def _ending(self) -> tuple[list[Tensor], Tensor]:
        def smooth(*stretches: Any) -> list[Tensor]:
            whole = self._model._window_solver(self._window(None))
            return _smooth(whole, self._held(), *stretches)

        return self._tail(smooth), self._state["log_likelihood"]

    def _held(self) -> list[Tensor]:
        return [self._by_frame[name] for name in _MOMENTS] if self._by_frame else self._blank(0)

    def _blank(self, frames: int) -> list[Tensor]:
        shape = (self.batch_size, frames, *[self._model.state_dim] * 2)
        return [self._state["total"].new_zeros(shape[:rank]) for rank in (3, 4)]

    def _result(self, fields: list[Tensor], total: Tensor) -> Gaussians:
        self._dtype = self._model._dtype()
        return as_gaussians(total.clone(), fields[0], fields[1], self._dtype)


def _smooth(
    whole: Solver,
    filtered: list[Tensor],
    rows: Tensor,
    starts: Tensor,
    frames: int,
) -> list[Tensor]:
    """The moments of windows of ``whole`` that begin from the ``filtered`` ones."""
    first = (
        filtered[0][rows, starts],
        filtered[1][rows, starts],
        torch.ones_like(rows, dtype=torch.bool),
    )
    lengths = (whole.lengths[rows] - starts).clamp(max=frames)
    return carry_on(whole, rows, starts, lengths, frames, first).smoothed(COV)[1:]
