"""Scores for a batch that goes on, unobserved, after each row's end."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq._core.padding import live_frames, zero_padding


def extend_frames(scores: Tensor, lengths: Tensor, frames: int) -> Tensor:
    """``[B, frames, ...]``: ``scores``, and 0 from each row's end."""
    more = (0, 0) * (scores.dim() - 2) + (0, frames - scores.shape[1])
    return pad(zero_padding(scores.expand(lengths.shape[0], *scores.shape[1:]), lengths), more)


def extend_segments(scores: Tensor, lengths: Tensor, frames: int) -> Tensor:
    """``[B, frames, D, K]``: a segment that passes its row's end scores as the part before it."""
    scores = extend_frames(scores, lengths, frames)
    room = lengths[:, None] - 1 - torch.arange(frames, device=lengths.device)
    ages = torch.arange(scores.shape[2], device=lengths.device).minimum(room[..., None])
    seen = scores.gather(2, ages.clamp(min=0)[..., None].expand_as(scores))
    return seen.where(live_frames(lengths, frames)[..., None, None], 0.0)


def refuse_steps(name: str) -> None:
    """Raise about a parameter that is given for each step, and so has no future."""
    raise ValueError(
        f"A forecast needs {name} to be the same at every step. To give it future values, append "
        "frames with nothing observed and call filter()."
    )
