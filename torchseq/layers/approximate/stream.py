"""Filtering and fixed-lag smoothing by any approximate filter."""

import functools
from typing import Any

import torch
from torch import Tensor

from torchseq._core.padding import append_frames, live_frames, take_frames
from torchseq._core.sampling import seeded
from torchseq.inference.approximate.filtering import HISTORY, SUMMARY, Frames, choose, run
from torchseq.inference.approximate.posterior import is_random, rounded
from torchseq.inference.approximate.switching.posterior import require_filter
from torchseq.inference.labels import read_labels
from torchseq.layers.context import Context
from torchseq.layers.streams.base import Stream


class ApproximateStream(Stream):
    """It holds the last ``lag + 1`` frames, and the filter's carry after each."""

    def __init__(
        self, model: Any, batch_size: int, lag: int, method: Any, generator: torch.Generator | None
    ) -> None:
        require_filter(method)
        super().__init__(model, batch_size, lag)
        self._method, self._generator = method, generator if is_random(method) else None
        self._settings |= {
            "method": type(method).__name__,
            "size": getattr(method, "num_particles", 1),
        }
        self._settings["modes"] = getattr(model, "num_modes", 1)
        self._barrier: Tensor | None = None

    def update(
        self, chunk: Any, lengths: Any = None, *, inputs: Any = None, labels: Any = None
    ) -> Any:
        """As ``Stream.update``. A ``SwitchingSSM`` also takes ``labels`` for the chunk's modes."""
        self._barrier = None
        if labels is not None:
            if not hasattr(self._model, "num_modes"):
                raise TypeError(f"{type(self._model).__name__} takes no labels.")
            context = self._read(chunk, lengths, inputs)
            live = live_frames(context.lengths, context.frames)
            allowed = read_labels(
                "labels", labels, live, self._model.num_modes, self._model.validate
            )
            self._barrier = allowed.allowed.to(context.x).log()
        return super().update(chunk, lengths, inputs=inputs)

    def _cost(self) -> int:
        sizes: Any = self._settings
        return sizes["size"] * sizes["modes"] * self._model.state_dim**2 * (self.lag + 1) ** 2

    def _advance(self, piece: Context) -> list[Tensor]:
        view, kept, window, barrier = (
            self._model._view(),
            self._kept(),
            self._window(piece),
            self._barrier,
        )
        if barrier is not None:
            barrier, self._barrier = barrier[:, : piece.frames], barrier[:, piece.frames :]
        frames = Frames.of(piece.x, piece.lengths, piece.inputs, barrier)  # type: ignore[arg-type]
        blank, held = self._held(view)
        last = type(blank)(*(take_frames(own, (kept - 1).clamp(min=0), 1)[:, 0] for own in held))
        with seeded(self._generator, kept.device):
            start = choose(kept > 0, last, blank), kept > 0
            found = run(self._method, view, frames, HISTORY if self.lag else SUMMARY, start)
            summary = found.summary
            if self.lag:
                pairs = zip(held, found.history, strict=True)
                held = [append_frames(old, kept, new) for old, new in pairs]
                summary = self._delayed(piece, functools.partial(self._smooth, view, held, window))
        self._state["log_likelihood"] = self._state["log_likelihood"] + found.total
        if self.lag:
            self._move_on(window, self.lag + 1, **dict(zip(blank._fields, held, strict=True)))
        else:
            self._move_on(window, 1)
            self._by_frame |= {name: own[:, None] for name, own in found.last._asdict().items()}
        return summary

    def _held(self, view: Any) -> tuple[Any, list[Tensor]]:
        """A blank carry, and the fields ``[B, N, ...]`` of those that are held."""
        blank = self._method._blank(view, self.batch_size)
        return blank, [
            self._by_frame.get(name, own[:, None][:, :0]) for name, own in blank._asdict().items()
        ]

    def _smooth(
        self,
        view: Any,
        held: list[Tensor],
        window: Context,
        rows: Tensor,
        starts: Tensor,
        count: int,
    ) -> list[Tensor]:
        """The fields ``[N, count, ...]`` for windows, which stop at their row's end."""
        lengths = (window.lengths[rows] - starts).clamp(max=count)
        steps = torch.arange(count, device=rows.device).minimum(lengths[:, None] - 1)
        places = rows[:, None], (starts[:, None] + steps).clamp(min=0)
        inputs = None if window.inputs is None else window.inputs[places]
        frames = Frames.of(window.x[places], lengths, inputs)  # type: ignore[index]
        history = type(self._method._blank(view, 0))(*(own[places] for own in held))
        found = self._method._smooth(view, history, frames)
        return list(found.summary() if hasattr(found, "summary") else found)

    def _ending(self) -> tuple[list[Tensor], Tensor]:
        def smooth(*stretches: Any) -> list[Tensor]:
            view = self._model._view()
            return self._smooth(view, self._held(view)[1], self._window(None), *stretches)

        with seeded(self._generator, self._state["total"].device):
            return self._tail(smooth), self._state["log_likelihood"]

    def _blank(self, frames: int) -> list[Tensor]:
        size, new = self._model.state_dim, self._state["total"].new_zeros
        modes = [(self._model.num_modes,)] if hasattr(self._model, "num_modes") else []
        return [new(self.batch_size, frames, *own) for own in (*modes, (size,), (size, size))]

    def _result(self, fields: list[Tensor], total: Tensor) -> Any:
        self._dtype = self._model._dtype()
        return self._model._result_class(*rounded(fields, total.clone(), self._dtype))
