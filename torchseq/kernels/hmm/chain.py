"""What the HMM kernels take and return."""

from typing import Any, NamedTuple

import torch
from torch import Tensor


class Chain(NamedTuple):
    """Log scores of one floating type on one device. A size of 1 shares a tensor."""

    initial: Tensor
    """``[B or 1, K]``"""
    transition: Tensor
    """``[B or 1, T-1 or 1, K, K]``"""
    emission: Tensor
    """``[B, T, K]``, with T at least 1"""
    final: Tensor
    """``[B or 1, K]``"""
    lengths: Tensor
    """``[B]``, int64"""

    def live(self) -> Tensor:
        """``[B, T]``: which frames are not padding."""
        frames = torch.arange(self.emission.shape[1], device=self.lengths.device)
        return frames < self.lengths[:, None]

    def last_frames(self) -> tuple[Tensor, Tensor]:
        """The index of each row's last frame in a tensor ``[B, T, ...]``."""
        rows = torch.arange(self.lengths.shape[0], device=self.lengths.device)
        return rows, (self.lengths - 1).clamp(0, self.emission.shape[1] - 1)

    def by_column(self, by_state: Tensor) -> Tensor:
        """Sum ``[B, T, K]`` over the states that read the same emission score. Here none do."""
        return by_state

    def leaving(self, pairs: Tensor) -> Tensor:
        """``[B, T-1, K]``: a value for each transition at each step, summed by its source."""
        return pairs.sum(3)

    def entering(self, pairs: Tensor) -> Tensor:
        """The same, by its target."""
        return pairs.sum(2)

    def turned(self, steps: Tensor) -> Tensor:
        """Values laid out like the transition as those of the mirrored chain, or back again."""
        return (reverse(self, steps, 1) if steps.shape[1] > 1 else steps).mT

    def mirrored(self, messages: "Messages") -> "Chain":
        """The chain whose paths are this one's, last frame first."""
        transition, emission = self.turned(self.transition), reverse(self, self.emission)
        return Chain(self.final, transition, emission, self.initial, self.lengths)


def reverse(chain: Any, values: Tensor, fewer: int = 0) -> Tensor:
    """Reverse the live frames of each row along dimension 1, or its steps if ``fewer`` is 1."""
    ends = (chain.lengths.clamp(max=chain.emission.shape[1]) - fewer)[:, None]
    times = torch.arange(values.shape[1], device=values.device)
    rows = chain.last_frames()[0][:, None] % len(values)
    return values[rows, torch.where(times < ends, ends - 1 - times, times)]


class Messages(NamedTuple):
    """The result of a forward pass. All but the first field is private to the backend."""

    log_likelihood: Tensor
    """``[B]``, float64. NaN where a live score is NaN or +inf."""
    values: Tensor
    """``[B, T, K]``, float64"""
    scales: Tensor
    """``[B, 2, T]``"""
    in_log: Tensor
    """``[B]``, uint8: whether a row's values are logarithms"""


# Which expected transition counts ``backward`` returns.
NO_COUNTS = 0  # an empty tensor
COUNTS_LIKE_TRANSITION = 1  # summed wherever the transition is shared
COUNTS_PER_STEP = 2  # [B, T-1, K, K]


def counts_shape(chain: Chain, counts: int) -> tuple[int, ...]:
    """The shape of the counts that ``backward`` returns."""
    batch, frames, states = chain.emission.shape
    if counts == COUNTS_PER_STEP:
        return (batch, frames - 1, states, states)
    return tuple(chain.transition.shape) if counts == COUNTS_LIKE_TRANSITION else (0,)
