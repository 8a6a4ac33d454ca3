"""Convert between a segmentation's two forms: frame by frame, and segment by segment."""

from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import as_tensor, is_integer, refuse
from torchseq.inference.results import Segments


def to_segments(path: Tensor, starts: Tensor) -> Segments:
    """The segments of ``path``, ``[..., T]``, which begin where ``starts`` is True."""
    live, times = path >= 0, torch.arange(path.shape[-1], device=path.device).expand_as(path)
    most = int(starts.sum(-1).max()) if starts.numel() else 0
    # A further slot takes the frames that are to be left out.
    slots, blank = starts.cumsum(-1) - 1, path.new_full((*path.shape[:-1], most + 1), -1)
    states, firsts = (blank.scatter(-1, slots.masked_fill(~starts, most), v) for v in (path, times))
    lengths = (blank + 1).scatter_add(-1, slots.masked_fill(~live, most), live.long())
    return Segments._make(field[..., :most].contiguous() for field in (states, firsts, lengths))


def to_frames(
    name: str, segments: Segments, lengths: Tensor, frames: int, validate: bool
) -> tuple[Tensor, Tensor]:
    """The states and first frames, each ``[..., B, T]``, of segments ``[..., B, N]``.

    A row without segments has states of -1.
    """
    states, starts, sizes = fields = [_as_field(name, part, lengths.device) for part in segments]
    shapes = [list(part.shape) for part in fields]
    if shapes.count(shapes[0]) < 3 or shapes[0][-2:-1] != [len(lengths)] or states.dim() > 3:
        raise ValueError(
            f"The fields of {name} must all have shape [{len(lengths)}, segments], got {shapes}."
        )
    used, sizes = sizes > 0, sizes.clamp(min=0)
    ends = sizes.cumsum(-1)
    if validate:
        expected = "the sum of the lengths before it, since segments leave no gaps"
        refuse(f"{name}.starts", starts, used & (starts != ends - sizes), expected, -2)
        totals = sizes.sum(-1)
        bad = (totals != lengths) & (totals > 0)
        refuse(f"The sum of {name}.lengths", totals, bad, "the length of its row", -1)
    times = torch.arange(frames, device=lengths.device).expand(*ends.shape[:-1], -1).contiguous()
    slots = torch.searchsorted(ends, times, right=True)
    states, starts = (
        torch.nn.functional.pad(part, (0, 1), value=-1).gather(-1, slots)
        for part in (states, starts)
    )
    return states, starts == times


def _as_field(name: str, value: Any, device: torch.device) -> Tensor:
    field = as_tensor(name, value)
    if not is_integer(field) and field.numel():
        raise TypeError(f"The fields of {name} must hold integers, got {field.dtype}.")
    return field.to(device, torch.int64)


def ages(starts: Tensor) -> Tensor:
    """``[B, T]``: each frame's place in its segment, from 1."""
    times = torch.arange(starts.shape[1], device=starts.device)
    return times + 1 - (times * starts).cummax(1).values
