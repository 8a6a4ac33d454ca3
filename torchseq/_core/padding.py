"""Tell the frames of a padded batch from its padding."""

import torch
from torch import Tensor


def live_frames(lengths: Tensor, frames: int) -> Tensor:
    """``[B, T]``: True before each row's length."""
    return torch.arange(frames, device=lengths.device) < lengths[:, None]


def live_segments(lengths: Tensor, frames: int, longest: int) -> Tensor:
    """``[B, T, D]``: True where the segment of frames t to t + d lies within its row."""
    ends = torch.arange(frames, device=lengths.device)[:, None]
    return ends + torch.arange(longest, device=lengths.device) < lengths[:, None, None]


def zero_padding(x: Tensor, lengths: Tensor) -> Tensor:
    """A copy of ``x``, ``[B, T, ...]``, whose padding is 0."""
    padding = ~live_frames(lengths, x.shape[1])
    return x.masked_fill(padding.view(*padding.shape, *[1] * (x.dim() - 2)), 0)
