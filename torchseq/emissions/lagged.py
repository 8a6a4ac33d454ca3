"""The base of emissions that score a frame given the few before it."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq._core.checks import as_tensor
from torchseq._core.padding import zero_padding
from torchseq._core.parts import widen, working_dtype
from torchseq._core.tracing import is_readable
from torchseq.emissions.framewise import Framewise, select_frames


class Lagged(Framewise):
    """A subclass gets rows ``[N, (1 + p) D]``: a frame, and then those before it, latest first.

    Where a lag that it uses is missing, as at the start of a sequence, so is the whole frame. The
    lags themselves hold 0 for NaN.
    """

    order: int

    @property
    def lookback(self) -> int:
        """How many earlier frames a frame's score depends on."""
        return self.order

    @torch.no_grad()
    def sample(
        self, states: Tensor, generator: torch.Generator | None = None, *, past: Any = None
    ) -> Tensor:
        """Draw a frame for each of ``states``, ``[B, T]``, in turn. Where one is -1 the frame is 0.

        Args:
            states: ``[B, T]``.
            generator: The source of randomness.
            past: ``[B, N, ...]``: the frames that come just before. Those not given are 0.

        Returns:
            ``[B, T, dim]``, or ``[B, T]`` for symbols.
        """
        states, like = self._check_states(states), next(self.parameters())
        if states.dim() != 2:
            raise ValueError(f"states must have shape [batch, time], got {list(states.shape)}.")
        size = self.order * self.dim
        lags = widen(like.new_zeros(len(states), size))
        if past is not None:
            given = widen(as_tensor("past", past)).flip(1).flatten(1)
            lags = torch.cat([given, lags], 1)[:, :size]
            if (lags.isnan() & self._used_lags()).any():
                raise ValueError(f"The last {self.order} frames must be observed to draw the next.")
        drawn = []
        for chosen in states.unbind(1):
            frame = self._draw_next(chosen.clamp(min=0), lags.nan_to_num(0.0), generator)
            drawn.append(frame.masked_fill(chosen[:, None] < 0, 0))
            lags = torch.cat([widen(drawn[-1]), lags], 1)[:, :size]
        found = torch.stack(drawn, 1) if drawn else lags.new_zeros(*states.shape, self.dim)
        return self._as_sample(found, working_dtype(like))

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, order={self.order}"

    @abstractmethod
    def _draw_next(self, states: Tensor, lags: Tensor, generator: torch.Generator | None) -> Tensor:
        """``[N, D]``."""

    def _draw(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        return self.sample(states[None], generator)[0]

    def _as_sample(self, frames: Tensor, dtype: torch.dtype) -> Tensor:
        return frames.to(dtype)

    def _used_lags(self) -> Tensor | bool:
        """Which of the p D lagged values any state reads."""
        return True

    def _lags(self, x: Tensor) -> Tensor:
        """``[B, T, p D]``, with NaN before the first frame."""
        frames = widen(x).reshape(*x.shape[:2], self.dim)
        padded = pad(frames, (0, 0, self.order, 0), value=torch.nan)
        return torch.cat([padded[:, i : i + x.shape[1]] for i in reversed(range(self.order))], 2)

    def _scorable(self, x: Tensor) -> Tensor:
        known = ~(self._lags(x).isnan() & self._used_lags()).any(2, keepdim=True)
        return known.expand(-1, -1, self.dim).reshape(x.shape)

    def _pack(self, x: Tensor, lengths: Tensor, validate: bool) -> tuple[Tensor, Tensor | None]:
        frames, index = super()._pack(x, lengths, validate)
        x = x if is_readable(lengths) else zero_padding(x, lengths)
        lags = select_frames(self._lags(x), index)
        unknown = lags.isnan()
        frames = frames.masked_fill((unknown & self._used_lags()).any(1, keepdim=True), torch.nan)
        return torch.cat([frames, lags.masked_fill(unknown, 0.0)], 1), index
