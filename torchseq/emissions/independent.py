"""Several emissions, each over its own columns of a frame."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchseq._core.calling import call, frame_scores, prepare_input
from torchseq._core.checks import as_batch, check_count
from torchseq._core.composite import Composite, check_part
from torchseq._core.emitting import draw_frames, frame_moments, scorable
from torchseq._core.errors import SequenceError
from torchseq._core.parts import Statistics


class Independent(Composite):
    """Streams that are independent given the state, such as a position, a count and a symbol.

    Observations are one floating tensor ``[B, T, dim]``, with the streams' columns side by side.
    Each stream gets its own as ``[B, T, size]``, and ``emission[i]`` is stream i.

    Args:
        num_states: K.
        streams: Emissions of frames, each over K states.
        sizes: How many columns each takes. By default its ``dim``.
    """

    _reads_raw_input = _only_passes_inputs = True

    def __init__(
        self, num_states: int, streams: Sequence[nn.Module], sizes: Sequence[int] | None = None
    ) -> None:
        super().__init__()
        self.num_states = check_count("num_states", num_states)
        listed = isinstance(streams, Sequence | nn.ModuleList) and len(streams) > 0
        if not listed or not all(isinstance(stream, nn.Module) for stream in streams):
            raise TypeError(f"streams must be a list of emission modules, got {streams!r}.")
        if len(set(streams)) < len(streams):
            raise ValueError("A module is in streams twice. Each stream needs one of its own.")
        found: Any = (
            [getattr(stream, "dim", None) for stream in streams] if sizes is None else sizes
        )
        if len(found) != len(streams) or None in found:
            raise ValueError(f"sizes must give the columns of each of the {len(streams)} streams.")
        self.sizes = [check_count("A stream's size", size) for size in found]
        self.dim = sum(self.sizes)
        for index, stream in enumerate(streams):
            check_part(f"stream {index}", stream, num_states)
            self.add_module(str(index), stream)

    def __getitem__(self, index: int) -> Any:
        return list(self.children())[index]

    @property
    def m_step_under_sgd(self) -> bool:
        """Whether a stream needs an M-step even under gradient descent."""
        return any(getattr(stream, "m_step_under_sgd", False) for stream in self.children())

    def forward(
        self,
        x: Tensor,
        lengths: Any = None,
        *,
        inputs: Tensor | None = None,
        validate: bool = True,
        e_step_memo: dict[str, Any] | None = None,
    ) -> Tensor:
        """Return the sum of the streams' log scores, ``[B, T, K]``."""
        x, lengths = as_batch(x, lengths, validate)
        scores = []
        for name, stream, own in self._columns(x):
            memo = None if e_step_memo is None else e_step_memo.setdefault(name, {})
            offered = {"inputs": inputs, "validate": validate, "e_step_memo": memo}
            own, size = prepare_input(stream, own, lengths), self.num_states
            try:
                scores.append(frame_scores("stream", stream, own, lengths, size, None, **offered))
            except SequenceError as error:
                raise SequenceError(
                    f"In the columns of stream {name}, {error}", error.row
                ) from None
        return functools.reduce(torch.add, scores)

    def statistics(
        self,
        x: Tensor,
        weights: Tensor,
        lengths: Any = None,
        *,
        inputs: Tensor | None = None,
        e_step_memo: dict[str, Any] | None = None,
        under_sgd: bool = False,
    ) -> Statistics:
        """Return each stream's sums under its number, given ``weights``, ``[B, T, K]``."""
        (x, lengths), found = as_batch(x, lengths, False), Statistics()
        for name, stream, own in self._columns(x):
            if not under_sgd or getattr(stream, "m_step_under_sgd", False):
                offered = {"inputs": inputs, "e_step_memo": (e_step_memo or {}).get(name)}
                found |= self._statistics(
                    name, own, weights, lengths, under_sgd=under_sgd, **offered
                )
        return found

    def set_prior(self, *priors: Any) -> None:
        """Refuse, since a prior belongs to one stream."""
        raise TypeError("Set each stream's prior on its own: emission[i].set_prior(prior).")

    def initialize(
        self, frames: Tensor, weights: Tensor, generator: torch.Generator | None = None
    ) -> None:
        """Start what has no value from ``frames``, ``[N, dim]``, and ``weights``, ``[N, K]``."""
        for _, stream, own in self._columns(frames[None]):
            if hasattr(stream, "initialize"):
                call(stream.initialize, own[0], weights, generator=generator)

    def features(self, frames: Tensor) -> Tensor | None:
        """Return the points ``[N, F]`` by which k-means groups ``frames``, ``[N, dim]``."""
        found = self._ask("features", frames)
        return torch.cat(found, 1) if found else None

    def affinities(self, frames: Tensor) -> Tensor | None:
        """Return how well ``frames`` fit each state, ``[N, K]``, or None if nothing says yet."""
        found = self._ask("affinities", frames)
        return functools.reduce(torch.add, found) if found else None

    def sample(
        self,
        states: Tensor,
        generator: torch.Generator | None = None,
        *,
        past: Tensor | None = None,
        inputs: Tensor | None = None,
    ) -> Tensor:
        """Draw frames ``[B, T, dim]`` for ``states``, ``[B, T]``."""
        pasts = [None] * len(self.sizes) if past is None else past.split(self.sizes, 2)
        drawn = [
            draw_frames(stream, states, generator=generator, past=own, inputs=inputs).reshape(
                *states.shape, size
            )
            for stream, own, size in zip(self.children(), pasts, self.sizes, strict=True)
        ]
        return torch.cat(drawn, -1)

    def moments(
        self, x: Tensor, lengths: Any = None, *, inputs: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        """Return each frame's means and variances, ``[B, T, K, dim]``, or NaN if it has none."""
        (x, lengths), parts = as_batch(x, lengths, False), []
        for _, stream, own in self._columns(x):
            shape = (*x.shape[:2], self.num_states, own.shape[2])
            blank = [torch.full(shape, torch.nan, device=x.device)] * 2
            parts.append(
                [p.reshape(shape) for p in frame_moments(stream, own, lengths, inputs) or blank]
            )
        return tuple(torch.cat(columns, 3) for columns in zip(*parts, strict=True))

    def _scorable(self, x: Tensor) -> Tensor:
        return torch.cat([scorable(stream, own) for _, stream, own in self._columns(x)], 2)

    def _is_emission(self, name: str) -> bool:
        return True

    def _columns(self, x: Tensor) -> Iterator[tuple[str, Any, Tensor]]:
        if x.shape[2:] != (self.dim,):
            raise ValueError(
                f"x must have shape [batch, time, {self.dim}] for streams of sizes {self.sizes}, "
                f"got {list(x.shape)}."
            )
        for (name, stream), own in zip(self.named_children(), x.split(self.sizes, 2), strict=True):
            yield name, stream, own

    def _ask(self, method: str, frames: Tensor) -> list[Tensor]:
        streams = self._columns(frames[None])
        found = (getattr(s, method)(own[0]) for _, s, own in streams if hasattr(s, method))
        return [answer for answer in found if answer is not None]
