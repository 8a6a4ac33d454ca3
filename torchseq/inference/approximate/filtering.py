"""The loop that drives any filter over a batch, or over a stream's next chunk."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchseq._core.errors import SequenceError
from torchseq._core.padding import fill_rows, live_frames, zero_padding
from torchseq._core.parts import widen
from torchseq._core.tracing import holds

TOTAL, SUMMARY, HISTORY = range(3)
"""How much of a run is kept."""


class Frame(NamedTuple):
    """One step of ``Frames``."""

    values: Tensor
    seen: Tensor | None
    """None if all is"""
    inputs: Tensor | None
    barrier: Tensor | None
    first: Tensor | None
    """``[B]``: the rows that begin here, or None if none does"""

    def seen_by(self, like: Tensor) -> Tensor | None:
        """``seen``, to go with ``like``, ``[B, ..., m]``."""
        return None if self.seen is None else by_row(self.seen, like.dim())

    def begins_all(self) -> bool:
        """Whether no row has a step into this frame."""
        return self.first is not None and holds(self.first)

    def error(self, means: Tensor) -> Tensor:
        """The reading less ``means``, ``[B, ..., m]``."""
        return by_row(self.values, means.dim()) - means

    def starting(self, prior: Tensor, later: Tensor) -> Tensor:
        """``later``, ``[B, ...]``, with ``prior`` in the rows that begin here."""
        return later if self.first is None else choose(self.first, prior, later)


class Frames(NamedTuple):
    """A batch with at least one frame, whose padding is a gap."""

    values: Tensor
    """``[B, T, m]``, float64, and 0 in gaps"""
    seen: Tensor
    lengths: Tensor
    inputs: Tensor | None = None
    barrier: Tensor | None = None
    """``[B, T, K]``: 0, or -inf for the modes that labels rule out"""

    @classmethod
    def of(
        cls, x: Tensor, lengths: Tensor, inputs: Tensor | None, barrier: Tensor | None = None
    ) -> Self:
        """From observations with NaN for a gap, and anything in padding."""
        seen = zero_padding(~x.isnan(), lengths)
        inputs = None if inputs is None else _repeat_last(inputs, lengths)
        barrier = None if barrier is None else zero_padding(barrier, lengths)
        parts: list[Any] = [widen(x).where(seen, 0.0), seen, inputs, barrier]
        if not x.shape[1]:
            parts = [p if p is None else p.new_zeros(len(p), 1, *p.shape[2:]) for p in parts]
        return cls(parts[0], parts[1], lengths, parts[2], parts[3])

    def blank(self, horizon: int, inputs: Tensor | None) -> "Frames":
        """As many rows, with nothing observed."""
        x = self.values.new_full((len(self.values), horizon, self.values.shape[2]), math.nan)
        return Frames.of(x, torch.full_like(self.lengths, horizon), inputs)

    def live(self) -> Tensor:
        """``[B, T]``."""
        return live_frames(self.lengths, self.values.shape[1])

    def repeated(self, count: int) -> "Frames":
        """With each row ``count`` times in a row."""
        return Frames(*(p if p is None else p.repeat_interleave(count, 0) for p in self))  # type: ignore[arg-type]

    def steps(self, begun: Tensor | None = None) -> Iterator[Frame]:
        """Each frame in turn, for rows that have ``begun`` earlier or begin now."""
        count = self.values.shape[1]
        whole = self.seen.all(2).all(0).tolist()
        parts = (self.values, self.seen, self.inputs, self.barrier)
        columns: Any = ([None] * count if own is None else own.unbind(1) for own in parts)
        first: Any = torch.ones_like(self.lengths, dtype=torch.bool) if begun is None else ~begun
        for is_whole, values, seen, inputs, barrier in zip(whole, *columns, strict=True):
            yield Frame(values, None if is_whole else seen, inputs, barrier, first)
            first = None


def _repeat_last(inputs: Tensor, lengths: Tensor) -> Tensor:
    """Padding gets an input that occurs, since a function may not be defined at 0."""
    if not inputs.numel():
        return inputs
    rows = torch.arange(len(lengths), device=lengths.device).where(lengths > 0, lengths.argmax())
    times = torch.arange(inputs.shape[1], device=lengths.device).minimum(lengths[rows, None] - 1)
    return inputs[rows[:, None], times]


def by_row(values: Tensor, rank: int) -> Tensor:
    """``[B, m]`` as ``[B, 1, ..., 1, m]``."""
    return values.view(len(values), *[1] * (rank - 2), values.shape[-1]) if rank > 2 else values


def choose(rows: Tensor, chosen: Any, others: Any) -> Any:
    """``torch.where`` by a mask over the leading dimensions of ``others``, or of its fields."""

    def pick(one: Tensor, other: Tensor) -> Tensor:
        return one.where(rows.view(*rows.shape, *[1] * (other.dim() - rows.dim())), other)

    return tree_map(pick, chosen, others)


def stack(steps: list[Any]) -> Any:
    """Tuples of tensors ``[B, ...]``, one for each frame, as one of tensors ``[B, T, ...]``."""
    return tree_map(lambda *parts: torch.stack(parts, 1), *steps)


def unstack(frames: Any) -> list[Any]:
    """Undo ``stack``, for a flat tuple."""
    return [type(frames)(*own) for own in zip(*(part.unbind(1) for part in frames), strict=True)]


class Method:
    """The settings of an approximate algorithm.

    Each kind is a frozen dataclass. Were this one too, a config could not name the kind.
    """


class Filter(Method):
    """One that takes a frame at a time. Its *carry* is a named tuple of tensors ``[B, ...]``."""

    def _blank(self, model: Any, batch: int) -> Any:
        """A carry for rows that have not begun. Only its shapes matter, but it is finite."""
        raise NotImplementedError

    def _step(self, model: Any, carry: Any, frame: Frame) -> tuple[Any, tuple[Tensor, ...], Tensor]:
        """The next carry, the fields of ``filter``'s result, and log p(frame | earlier ones)."""
        raise NotImplementedError

    def _smooth(self, model: Any, history: Any, frames: Frames) -> Any:
        """From the carries ``[B, T, ...]``, in whose padding each row's last is repeated."""
        raise NotImplementedError


class Run(NamedTuple):
    """What a filter leaves."""

    total: Tensor
    last: Any
    summary: list[Tensor]
    """``[B, T, ...]``: 0 in padding, and from where a row is impossible"""
    history: Any


def run(
    method: Filter, model: Any, frames: Frames, depth: int, start: tuple[Any, Tensor] | None = None
) -> Run:
    """Filter a batch. ``start`` is a carry, and the mask of the rows for which it counts."""
    carry, begun = start or (method._blank(model, len(frames.lengths)), None)
    total, shortest = (
        frames.values.new_zeros(len(frames.lengths)),
        min(frames.lengths.tolist(), default=0),
    )
    summaries, history, totals = [], [], []
    for time, frame in enumerate(frames.steps(begun)):
        after, summary, score = method._step(model, carry, frame)
        if time >= shortest:  # A row waits at its end, where the dynamics cannot run away.
            live = frames.lengths > time
            after, score = choose(live, after, carry), score.where(live, 0.0)
        carry, total = after, total + score
        if model.validate and not holds(total < math.inf):
            row = int((~(total < math.inf)).nonzero()[0, 0])
            raise SequenceError(f"Frame {time} of row {row} has no density. {model.advice}", row)
        if depth >= SUMMARY:
            summaries.append(summary)
            totals.append(total.detach())
        history += [carry] * (depth >= HISTORY)
    void = ~frames.live() | stack(totals).isneginf() if totals else None
    found = [] if void is None else [fill_rows(own, void, 0.0) for own in stack(summaries)]
    total = total.masked_fill(total.isneginf(), -math.inf)
    return Run(total, carry, found, stack(history) if history else None)
