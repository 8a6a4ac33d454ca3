"""What all streams share: a state that can be reset and saved, and a window of recent frames."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import as_tensor, check_count, is_integer, require
from torchseq._core.emitting import require_lookback
from torchseq._core.errors import counting_from
from torchseq._core.padding import append_frames, fill_rows, live_frames, take_frames
from torchseq._core.parts import widen
from torchseq.layers.context import Context

STREAM_FORMAT = 1

PIECE = 1 << 21
"""About the most numbers in one tensor of an update. A larger chunk is taken in pieces."""

Smoother = Callable[[Tensor, Tensor, int], list[Tensor]]
"""From rows, starts and a count: the fields ``[N, count, ...]`` of stretches of the window."""


class Live:
    """Rows that each carry on from where they were. No result has a gradient.

    The state is a few tensors whose first dimension is the row. Those in ``_by_frame`` hold a row's
    last frames, from index 0.
    """

    def __init__(self, model: Any, batch_size: int, **settings: int | None) -> None:
        self._model, self.batch_size = model, check_count("batch_size", batch_size, 0)
        self._lookback = require_lookback(model, "A stream")
        self._settings = {"kind": type(self).__name__, "batch_size": batch_size, **settings}
        self._settings["states"] = getattr(model, "num_states", None) or getattr(
            model, "state_dim", None
        )
        counts = torch.zeros(batch_size, dtype=torch.long, device=model._device())
        self._state: dict[str, Tensor] = {"position": counts, "total": widen(counts)}
        self._by_frame: dict[str, Tensor] = {}

    @property
    def lengths(self) -> Tensor:
        """``[B]``: how many frames each row has had since it was last reset."""
        return self._state["position"].clone()

    def reset(self, rows: Any = None) -> None:
        """Begin new sequences in ``rows``: an index, indices, a mask ``[B]``, or None for all."""
        size, chosen = self.batch_size, torch.zeros_like(self._state["position"], dtype=torch.bool)
        rows = ~chosen if rows is None else as_tensor("rows", rows).to(chosen.device)
        if rows.dtype == torch.bool and rows.shape == chosen.shape:
            chosen = rows
        elif is_integer(rows) or not rows.numel():
            require("rows", rows, (rows >= -size) & (rows < size), f"one of the {size} rows")
            chosen[rows.long()] = True
        else:
            raise ValueError(
                f"rows must be indices or a boolean mask of shape [{size}], got {rows.dtype} of "
                f"shape {list(rows.shape)}."
            )
        for name, value in self._state.items():
            if value.dim() == 1:
                self._state[name] = value.masked_fill(chosen, 0)

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the state, for ``torch.save``. The model's parameters are not in it."""
        copies = [{k: v.clone() for k, v in own.items()} for own in (self._state, self._by_frame)]
        return {"format": STREAM_FORMAT, **self._settings, "rows": copies[0], "frames": copies[1]}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Carry on from what ``state_dict`` returned, for an equal model and equal settings."""
        if not isinstance(state, Mapping) or not {"format", "rows", "frames"} <= state.keys():
            raise ValueError("This is not the state of a torchseq stream.")
        if state["format"] > STREAM_FORMAT:
            raise ValueError(
                f"The stream's state has format {state['format']}, but this version of torchseq "
                f"reads up to {STREAM_FORMAT}. Upgrade torchseq."
            )
        for name, own in self._settings.items():
            if state.get(name) != own:
                raise ValueError(f"The state has {name}={state.get(name)}, but this stream {own}.")
        for name, held in self._state.items():
            found, rank = state["rows"].get(name), 1 if name == "paths" else held.dim()
            if found is None or (found.dtype, found.shape[:rank], found.dim()) != (
                held.dtype,
                held.shape[:rank],
                held.dim(),
            ):
                raise ValueError(f"The state's {name} is missing, or has another shape or type.")
        device = self._state["position"].device
        self._state, self._by_frame = (
            {
                k: v.to(device, copy=True, memory_format=torch.contiguous_format)
                for k, v in state[part].items()
            }
            for part in ("rows", "frames")
        )

    def _read(self, chunk: Any, lengths: Any, inputs: Any) -> Context:
        context = self._model._read(chunk, lengths, inputs)
        if len(context.x) != self.batch_size:
            raise ValueError(
                f"The chunk must have shape [{self.batch_size}, time, ...], with one row for each "
                f"of the stream's, got {list(context.x.shape)}."
            )
        for name, new in (("x", context.x), ("inputs", context.inputs)):
            old = self._by_frame.get(name)
            shapes = [None if part is None else list(part.shape[2:]) for part in (old, new)]
            if self._by_frame and shapes[0] != shapes[1]:
                raise ValueError(
                    f"A frame of {name} had the shape {shapes[0]}, but now has {shapes[1]}."
                )
        if not self._by_frame:  # With no parameters, a model follows the data's device.
            self._state = {k: v.to(context.lengths.device) for k, v in self._state.items()}
        return context

    def _atomically(self, work: Callable[[], Any]) -> Any:
        """A chunk that fails leaves the state as it was."""
        before = dict(self._state), dict(self._by_frame)
        try:
            with torch.no_grad():
                return work()
        except BaseException:
            self._state, self._by_frame = before
            raise

    def _kept(self) -> Tensor:
        """``[B]``: how many frames of each row are held."""
        width = self._by_frame["x"].shape[1] if self._by_frame else 0
        return self._state["position"].clamp(max=width)

    def _window(self, piece: Context | None) -> Context:
        """The frames that are held, and then those of ``piece``."""
        kept, old = self._kept(), self._by_frame
        if piece is None:
            return Context(old["x"], kept, old["x"].shape[1], old.get("inputs"))
        if not old:
            return piece
        assert piece.x is not None
        x = append_frames(old["x"], kept, piece.x)
        inputs = None if piece.inputs is None else append_frames(old["inputs"], kept, piece.inputs)
        return Context(x, kept + piece.lengths, x.shape[1], inputs)

    def _locating(self) -> Any:
        return counting_from(self._state["position"] - self._kept())

    def _move_on(self, window: Context, most: int, **by_frame: Tensor) -> None:
        """Hold the last frames of ``window``, and of ``by_frame``, which are aligned with it."""
        self._state["position"] = self._state["position"] + window.lengths - self._kept()
        width = min(window.frames, most)
        starts, held = (
            (window.lengths - width).clamp(min=0),
            {"x": window.x, "inputs": window.inputs},
        )
        self._by_frame = {
            name: take_frames(value, starts, width)
            for name, value in (held | by_frame).items()
            if value is not None
        }


class Stream(Live, ABC):
    """A filter, or a fixed-lag smoother, that ``Layer.stream`` makes.

    Attributes:
        batch_size: B.
        lag: How many frames each result is delayed by.
    """

    def __init__(self, model: Any, batch_size: int, lag: int) -> None:
        self.lag = check_count("lag", lag, 0)
        super().__init__(model, batch_size, lag=self.lag)
        self._state["log_likelihood"], self._dtype = self._state["total"].clone(), model._dtype()

    @property
    def log_likelihood(self) -> Tensor:
        """``[B]``: log p(each row's frames so far), for a sequence that goes on."""
        return self._state["log_likelihood"].to(self._dtype, copy=True)

    def update(self, chunk: Any, lengths: Any = None, *, inputs: Any = None) -> Any:
        """Take in the next frames, and return what ``filter`` would for them.

        With a lag, the entry for frame t is p(state at t - lag | frames up to t), and 0 if there is
        no such state. A chunk that raises leaves the stream as it was.

        Args:
            chunk: ``[B, N, ...]``.
            lengths: ``[B]``: how many of the N frames each row gets, or None for all.
            inputs: ``[B, N, ...]``, for a model that takes any.

        Returns:
            ``probs``, ``[B, N, K]``, or ``mean`` and ``cov``; and the ``log_likelihood`` so far.
        """
        context = self._read(chunk, lengths, inputs)

        def work() -> list[Tensor]:
            found, start = [], 0
            while start < context.frames:
                size = max(1, PIECE // max(1, self.batch_size * self._cost()))
                size = size if self._by_frame else min(size, 256)  # Until it knows the true cost.
                with self._locating():
                    found.append(self._advance(context.window(start, start + size)))
                start += size
            return [torch.cat(field, 1) for field in zip(*found or [self._blank(0)], strict=True)]

        return self._result(self._atomically(work), self._state["log_likelihood"])

    @torch.no_grad()
    def flush(self) -> Any:
        """Return what ``smooth`` gives for the last ``lag`` frames, if the rows end here.

        The stream is not changed. The ``log_likelihood`` is that of the ended sequences.
        """
        if not self._state["position"].any():
            return self._result(self._blank(self.lag), self._state["log_likelihood"])
        return self._result(*self._ending())

    def _delayed(self, piece: Context, smooth: Smoother) -> list[Tensor]:
        """The fields for a piece, where each new frame ends a stretch that is smoothed alone."""
        kept = self._kept()
        anchors = kept[:, None] + torch.arange(piece.frames, device=kept.device) - self.lag
        wanted = live_frames(piece.lengths, piece.frames) & (anchors >= 0)
        smoothed = smooth(wanted.nonzero()[:, 0], anchors[wanted], self.lag + 1)
        pairs = zip(self._blank(piece.frames), smoothed, strict=True)
        return [blank.index_put_((wanted,), own[:, 0]) for blank, own in pairs]

    def _tail(self, smooth: Smoother) -> list[Tensor]:
        """The fields for the last ``lag`` frames, with 0 before a row's first."""
        if not self.lag:
            return self._blank(0)
        kept = self._kept()
        count = kept.clamp(max=self.lag)
        smoothed = smooth(torch.arange(len(kept), device=kept.device), kept - count, self.lag)
        before = live_frames(self.lag - count, self.lag)
        return [
            fill_rows(take_frames(p, count - self.lag, self.lag), before, 0.0) for p in smoothed
        ]

    @abstractmethod
    def _cost(self) -> int:
        """The size of the largest tensor for one frame of one row."""

    @abstractmethod
    def _advance(self, piece: Context) -> list[Tensor]:
        """Move the state on, and return the fields of the result that are by frame."""

    @abstractmethod
    def _ending(self) -> tuple[list[Tensor], Tensor]:
        """The same fields for ``flush``, and the log-likelihood."""

    @abstractmethod
    def _blank(self, frames: int) -> list[Tensor]: ...

    @abstractmethod
    def _result(self, fields: list[Tensor], total: Tensor) -> Any: ...
