"""The base of emissions that score each frame on its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchseq._core.checks import as_batch, as_tensor, check_count, is_integer, refuse
from torchseq._core.padding import fill_rows, live_frames, zero_padding
from torchseq._core.parts import Part, Statistics, add_statistics, widen, working_dtype
from torchseq._core.tracing import holds, is_readable
from torchseq.kernels.logspace import finite_or_zero

Memo = dict[str, Any]
Scorer = Callable[[np.ndarray], np.ndarray | None]

_PIECE = 1 << 20
_LEAST_FRAMES = 4096


class Framewise(Part, ABC):
    """Sees to shapes, padding and types, so that a subclass deals only in live frames ``[N, D]``.

    Frames and weights reach the subclass in float64, with NaN for what is missing.
    """

    _reads_raw_input = True
    _expected = "finite, or NaN if it is missing"

    def __init__(self, num_states: int, dim: int) -> None:
        super().__init__()
        self.num_states = check_count("num_states", num_states)
        self.dim = check_count("dim", dim)

    def forward(
        self,
        x: Tensor,
        lengths: Any = None,
        *,
        validate: bool = True,
        e_step_memo: Memo | None = None,
    ) -> Tensor:
        """Return log p(frame | state), ``[B, T, K]``, and 0 in padding.

        Args:
            x: ``[B, T, dim]``, or ``[B, T]`` if a frame is one number. NaN is missing.
            lengths: ``[B]``, or None if there is no padding.
            validate: Whether to check that the model can have produced each value.
            e_step_memo: An empty dict, in which to keep work that ``statistics`` would repeat.
        """
        x, lengths = as_batch(x, lengths, validate)
        frames, index = self._pack(x, lengths, validate)
        pieces, dtype = self._split(frames), working_dtype(next(self.parameters()))
        memos: list[Memo | None] = [None if e_step_memo is None else {} for _ in pieces]
        if e_step_memo is not None:
            e_step_memo.update(packed=(frames, index), memos=memos)
        found = [
            self._score_and_keep(piece, memo).to(dtype, memory_format=torch.contiguous_format)
            for piece, memo in zip(pieces, memos, strict=True)
        ]
        scores = found[0] if len(found) == 1 else torch.cat(found)
        del found
        if index is not None:
            padded = scores.new_zeros(x.shape[0] * x.shape[1], self.num_states)
            scores = padded.index_put_((index,), scores)
        scores = scores.reshape(*x.shape[:2], self.num_states)
        return scores if is_readable(lengths) else zero_padding(scores, lengths)

    @torch.no_grad()
    def statistics(
        self, x: Tensor, weights: Tensor, lengths: Any = None, *, e_step_memo: Memo | None = None
    ) -> Statistics:
        """Return the sums that ``m_step`` needs. Those of several batches can be added.

        Args:
            x: Observations, as for ``forward``.
            weights: ``[B, T, K]``: the probability of each state at each frame.
            lengths: ``[B]``, or None if there is no padding.
            e_step_memo: What ``forward`` kept of this same batch.
        """
        x, lengths = as_batch(x, lengths, False)
        if weights.shape != (*x.shape[:2], self.num_states):
            raise ValueError(
                f"weights must have shape {[*x.shape[:2], self.num_states]}, "
                f"got {list(weights.shape)}."
            )
        frames, index = e_step_memo["packed"] if e_step_memo else self._pack(x, lengths, False)
        pieces, total = self._split(frames), Statistics()
        memos = e_step_memo["memos"] if e_step_memo else [None] * len(pieces)
        for piece, shares, memo in zip(
            pieces, self._split(select_frames(weights, index)), memos, strict=True
        ):
            total = add_statistics(total, self._statistics_from_kept(piece, widen(shares), memo))
        return total

    @abstractmethod
    def m_step(self, statistics: Statistics, pseudocount: float = 0.0) -> Tensor | None:
        """Set what is not frozen to its best value, and return a mask of what had no counts."""

    @torch.no_grad()
    def features(self, frames: Tensor) -> Tensor:
        """Return the points ``[N, F]`` by which k-means groups ``frames``, ``[N, ...]``."""
        return self._features(self._check_frames(frames))

    @torch.no_grad()
    def affinities(self, frames: Tensor) -> Tensor | None:
        """Return how well ``frames`` fit each state, ``[N, K]``, or None if nothing says yet."""
        return self._affinities(self._check_frames(frames))

    @torch.no_grad()
    def initialize(
        self, frames: Tensor, weights: Tensor, generator: torch.Generator | None = None
    ) -> None:
        """Start what has no value from ``frames``, ``[N, ...]``, and ``weights``, ``[N, K]``."""
        if self.needs_data():
            self._initialize(self._check_frames(frames), widen(weights), generator)

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw a frame for each of ``states``, ``[B, T]``. Where a state is -1 the frame is 0.

        Returns:
            ``[B, T, dim]``, or ``[B, T]`` for symbols.
        """
        states = self._check_states(states)
        drawn = self._draw(states.flatten().clamp(min=0), generator)
        drawn[states.flatten() < 0] = 0
        if drawn.is_floating_point():
            drawn = drawn.to(working_dtype(next(self.parameters())))
        return drawn.reshape(*states.shape, *drawn.shape[1:])

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}, dim={self.dim}"

    @abstractmethod
    def _score(self, frames: Tensor) -> Tensor:
        """``[N, K]``."""

    @abstractmethod
    def _statistics(self, frames: Tensor, weights: Tensor) -> Statistics: ...

    @abstractmethod
    def _initialize(
        self, frames: Tensor, weights: Tensor, generator: torch.Generator | None
    ) -> None: ...

    @abstractmethod
    def _draw(self, states: Tensor, generator: torch.Generator | None) -> Tensor: ...

    def _score_and_keep(self, frames: Tensor, memo: Memo | None) -> Tensor:
        return self._score(frames)

    def _statistics_from_kept(
        self, frames: Tensor, weights: Tensor, memo: Memo | None
    ) -> Statistics:
        return self._statistics(frames, weights)

    def _quick_scorer(self) -> Scorer | None:
        """``forward`` for a few frames under the present values, in float64.

        It uses NumPy, whose operations start sooner, and checks little. For frames that need more
        care it returns None, or gives scores that are not finite.
        """
        return None

    def _invalid(self, values: Tensor) -> Tensor:
        """Where ``values`` are not what ``_expected`` says."""
        return values.isinf()

    def _features(self, frames: Tensor) -> Tensor:
        return frames

    def _affinities(self, frames: Tensor) -> Tensor | None:
        return None if self.needs_data() else self._score(frames)

    def _split(self, rows: Tensor) -> tuple[Tensor, ...]:
        """Cut rows ``[N, ...]`` so that, on the CPU, each piece reuses the last one's memory."""
        if not rows.is_cpu or torch.compiler.is_compiling():
            return (rows,)
        return rows.split(max(_LEAST_FRAMES, _PIECE // max(self.num_states, self.dim)))

    def _check_states(self, states: Any) -> Tensor:
        states = as_tensor("states", states)
        if not is_integer(states):
            raise TypeError(f"states must hold integers, got {states.dtype}.")
        listed = torch.atleast_1d(states.long())
        bad = (listed < -1) | (listed >= self.num_states)
        refuse("states", listed, bad, f"from -1 to {self.num_states - 1}")
        return states.long()

    def _check_frames(self, frames: Tensor) -> Tensor:
        return self._pack(*as_batch(frames[None], None, False), True)[0]

    def _pack(self, x: Tensor, lengths: Tensor, validate: bool) -> tuple[Tensor, Tensor | None]:
        """The live frames ``[N, D]``, and their places among all, or None if all are taken."""
        if x.shape[2:] != (self.dim,) and not (x.dim() == 2 and self.dim == 1):
            form = "[batch, time]" if self.dim == 1 else f"[batch, time, {self.dim}]"
            advice = " For one sequence, pass x[None]." if x.shape[1:] == (self.dim,) else ""
            raise ValueError(
                f"x must have shape {form} for this {type(self).__name__} emission, "
                f"got {list(x.shape)}.{advice}"
            )
        live = live_frames(lengths, x.shape[1])
        frames, index = x.reshape(*live.shape, self.dim), None
        if not is_readable(lengths):  # Padding cannot be left out, so it counts as missing.
            frames = fill_rows(widen(frames), ~live, torch.nan)
        elif not live.all():
            index = live.flatten().nonzero()[:, 0]
        frames = widen(select_frames(frames, index))
        if validate and self._any_invalid(frames):
            live = live if x.dim() == 2 else live[..., None]
            refuse("x", x, self._invalid(widen(x)) & live, self._expected)
        return frames, index

    def _any_invalid(self, frames: Tensor) -> bool:
        return not holds(~self._invalid(frames).any())


def select_frames(padded: Tensor, index: Tensor | None) -> Tensor:
    """The rows ``index`` of ``padded``, ``[B, T, ...]``, counted over both, or with None all."""
    rows = padded.flatten(0, 1)
    return rows if index is None else rows.index_select(0, index)


def split_missing(frames: Tensor) -> tuple[Tensor, Tensor]:
    """``frames`` with 0 for NaN, and 1 where a value was observed and 0 where it was not."""
    missing = frames.isnan()
    return frames.masked_fill(missing, 0.0), (~missing).to(frames.dtype)


def count_scores(counts: Tensor, log_probs: Tensor) -> Tensor:
    """``counts @ log_probs.T``, ``[N, K]``, in which 0 times -inf is 0."""
    forbidden = log_probs.detach().isneginf().to(counts.dtype)
    scores = counts @ finite_or_zero(log_probs).T
    return scores.masked_fill(counts.detach() @ forbidden.T > 0, -torch.inf)


def with_neighbours(points: Tensor) -> Tensor:
    """``[N, 2F]``: each point beside the mean of its neighbours in time.

    Discrete frames take too few values to be clustered alone, and states tend to last.
    """
    return torch.cat([points, (points.roll(1, 0) + points.roll(-1, 0)) / 2], 1)


def blend(weights: Tensor) -> Tensor:
    """Give each state a small share of every frame, so that a start rules nothing out."""
    return weights + 0.2 * weights.mean(0)
