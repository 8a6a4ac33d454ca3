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
    return fill_rows(x, ~live_frames(lengths, x.shape[1]), 0)


def take_frames(values: Tensor, starts: Tensor, count: int) -> Tensor:
    """``[B, count, ...]``: each row's frames from its own start. Beyond T they hold anything."""
    return take_windows(values, torch.arange(starts.shape[0], device=starts.device), starts, count)


def take_windows(values: Tensor, rows: Tensor, starts: Tensor, count: int) -> Tensor:
    """As ``take_frames``, for any ``rows``, ``[N]``. ``values`` may have one row for all."""
    if not values.shape[1]:
        return values.new_zeros(starts.shape[0], count, *values.shape[2:])
    times = starts[:, None] + torch.arange(count, device=starts.device)
    return values[rows[:, None] % max(values.shape[0], 1), times.clamp(0, values.shape[1] - 1)]


def append_frames(values: Tensor, lengths: Tensor, more: Tensor) -> Tensor:
    """``[B, T + N, ...]``: each row's live frames, then ``more``, ``[B, N, ...]``, then zeros."""
    dtype, (batch, count) = torch.promote_types(values.dtype, more.dtype), more.shape[:2]
    room = more.new_zeros(more.shape, dtype=dtype)
    joined = torch.cat([zero_padding(values, lengths).to(dtype), room], 1)
    rows = torch.arange(batch, device=lengths.device)[:, None]
    times = lengths[:, None] + torch.arange(count, device=lengths.device)
    return joined.index_put((rows, times), more.to(dtype))


def fill_rows(values: Tensor, chosen: Tensor, value: float) -> Tensor:
    """``masked_fill`` with a mask over the leading dimensions."""
    return values.masked_fill(
        chosen.view(*chosen.shape, *[1] * (values.dim() - chosen.dim())), value
    )
