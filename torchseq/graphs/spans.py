"""Map a path through a graph back to phones and words."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq.kernels.logspace import softmax

_PIECE = 1 << 22


class Span(NamedTuple):
    """A phone, word or token, and the frames from ``start`` to before ``end`` that it takes."""

    label: Any
    start: int
    end: int
    confidence: float
    """The mean, over its frames, of the share of the frame's emission weight that goes to the
    aligned phone. It says how well the sound fits, and takes no account of the graph's weights."""


class Alignment(NamedTuple):
    """What lies along one path. Silence is a phone, and no word."""

    words: list[Span]
    phones: list[Span]
    """Of a CTC graph: the tokens, with their columns as labels."""

    @property
    def text(self) -> str:
        """The words, with spaces between them."""
        return " ".join(word.label for word in self.words)


class Tier(NamedTuple):
    """What a graph's states stand for."""

    ids: Tensor
    """``[G, S]``: a place in ``names``, or -1 for nothing"""
    starts: Tensor
    """``[G, S]``: whether entering the state from another begins a new span"""
    names: Sequence[str] | None
    """None if the ids are their own names"""

    def row(self, index: int) -> "Tier":
        """That of one graph, ``[S]``, on the CPU."""
        return Tier(self.ids[index].cpu(), self.starts[index].cpu(), self.names)


def join_tiers(tiers: Sequence[Tier | None], rows: Sequence[int], states: int) -> Tier | None:
    """The tier of a batch of graphs, if all have one of the same kind."""
    known = [tier for tier in tiers if tier is not None]
    if len(known) < len(tiers) or len({tier.names is None for tier in known}) > 1:
        return None
    ids, starts, names = [], [], list[str]()
    for tier, count in zip(known, rows, strict=True):
        room = 0, states - tier.ids.shape[1]
        own = tier.ids.where(tier.ids < 0, tier.ids + len(names))
        ids.append(pad(own, room, value=-1).expand(count, -1))
        starts.append(pad(tier.starts, room).expand(count, -1))
        names += tier.names or ()
    return Tier(torch.cat(ids), torch.cat(starts), None if known[0].names is None else names)


def read_path(
    path: Tensor, columns: Tensor, words: Tier | None, phones: Tier, scores: Tensor | None
) -> Alignment | None:
    """For one row: ``path`` is ``[T]``, ``columns`` ``[S]`` and ``scores`` ``[T, C]``."""
    path = path[path >= 0]
    if not len(path):
        return None
    fits = (
        torch.full(path.shape, math.nan) if scores is None else _fits(path, columns, phones, scores)
    )
    sums = pad(fits.double().cumsum(0), (1, 0))
    return Alignment([] if words is None else _spans(path, words, sums), _spans(path, phones, sums))


@torch.no_grad()
def _fits(path: Tensor, columns: Tensor, phones: Tier, scores: Tensor) -> Tensor:
    """``[T]``: each frame's share of weight in the columns of its phone."""
    owners, real = torch.full(scores.shape[1:], -2), columns >= 0
    owners[columns[real]] = phones.ids[real]
    found, size = [], max(1, _PIECE // len(owners))
    for own, some in zip(
        phones.ids[path].split(size), scores[: len(path)].split(size), strict=True
    ):
        found.append((softmax(some.cpu().float(), 1) * (owners == own[:, None])).sum(1))
    return torch.cat(found).clamp(max=1.0)


def _spans(path: Tensor, tier: Tier, sums: Tensor) -> list[Span]:
    ids = tier.ids[path]
    begins = ((path != path.roll(1)) & tier.starts[path]) | (ids != ids.roll(1))
    begins[0] = True
    starts = begins.nonzero()[:, 0]
    ends = pad(starts[1:], (0, 1), value=len(path))
    fields = ids[starts], starts, ends, (sums[ends] - sums[starts]) / (ends - starts)
    return [
        Span(own if tier.names is None else tier.names[own], *rest)
        for own, *rest in zip(*(field.tolist() for field in fields), strict=True)
        if own >= 0
    ]
