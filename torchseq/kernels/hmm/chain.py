"""What the HMM kernels take and return."""

from typing import NamedTuple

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
