"""Score a Gaussian node a few frames at a time, where each needs far more room than its table."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchseq.inference.dynamic.laws import Gaussian

_PIECE = 1 << 22
"""About the most numbers in one tensor."""
_COMMON = 16
"""So many frames with the same gaps are worth a factorisation of the noise of their own."""


def score_in_pieces(
    law: Gaussian, parents: Sequence[Tensor], value: Tensor, seen: Tensor | None
) -> Tensor:
    """As ``law.score``, for arguments that begin with ``[B or 1, T or 1]``."""
    rows = value.shape[:2]
    if math.prod(rows) * law.room(parents, seen is not None) <= _PIECE:
        return law.score(parents, value, seen)
    parents = [own if own.shape[:2] == (1, 1) else _in_a_column(own, rows) for own in parents]
    value, seen = _in_a_column(value, rows), None if seen is None else _in_a_column(seen, rows)

    def score(at: Tensor, alike: bool) -> Tensor:
        gaps = None if seen is None else seen[at[:1] if alike else at]
        return law.score([own if len(own) == 1 else own[at] for own in parents], value[at], gaps)

    pieces = [
        (at, alike)
        for frames, alike in _by_gaps(seen, value)
        for at in frames.split(max(1, _PIECE // law.room(parents, not alike)))
        if len(at)
    ]
    if torch.is_grad_enabled():  # Or else the backward pass would keep them all.
        found = [checkpoint(score, *own, use_reentrant=False) for own in pieces]
    else:
        found = [score(*own) for own in pieces]
    order = torch.cat([at for at, _ in pieces]).argsort()
    return torch.cat(found)[order, 0].unflatten(0, rows)


def _in_a_column(frames: Tensor, rows: Sequence[int]) -> Tensor:
    """``[B T, 1, ...]``."""
    return frames.expand(*rows, *frames.shape[2:]).flatten(0, 1)[:, None]


def _by_gaps(seen: Tensor | None, value: Tensor) -> Iterator[tuple[Tensor, bool]]:
    """Groups of frames, and whether all of a group have the same gaps."""
    if seen is None:
        yield torch.arange(len(value), device=value.device), True
        return
    _, index, counts = seen.flatten(1).unique(dim=0, return_inverse=True, return_counts=True)
    for pattern in (counts >= _COMMON).nonzero()[:, 0]:
        yield (index == pattern).nonzero()[:, 0], True
    yield (counts[index] < _COMMON).nonzero()[:, 0], False
