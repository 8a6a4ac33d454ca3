"""What the graph kernels take."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchseq.kernels.hmm.chain import (
    COUNTS_LIKE_TRANSITION,
    COUNTS_PER_STEP,
    Chain,
    Messages,
    reverse,
)

Index = tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]

MOST_CELLS = 2**31
"""The most rows × frames × states for which a value of each is kept."""


class Net(NamedTuple):
    """Log scores of one floating type, and int64 indices. G is B, or 1 for a shared graph."""

    initial: Tensor
    """``[B or 1, S]``"""
    transition: Tensor
    """``[B or 1, 1, A]``: -inf for arcs that are padding"""
    emission: Tensor
    """``[B, T, C]``, with T at least 1. All columns of a live frame count as live."""
    final: Tensor
    """``[B or 1, S]``"""
    lengths: Tensor
    """``[B]``"""
    columns: Tensor
    """``[G, S]``"""
    sources: Tensor
    """``[G, A]``, with A at least 1, and 0 in padding"""
    targets: Tensor
    into: Tensor
    """``[G, A]``: the arcs by target and then by source, with padding last"""
    into_starts: Tensor
    """``[G, S+1]``: where each state's arcs begin in ``into``"""
    out: Tensor
    """The same by source and then by target"""
    out_starts: Tensor
    beam: Tensor
    """``[B or 1]``, and +inf for none"""

    def live(self) -> Tensor:
        """See ``Chain``, as for the methods below."""
        return Chain(*self[:5]).live()

    def last_frames(self) -> tuple[Tensor, Tensor]:
        return Chain(*self[:5]).last_frames()

    def by_state(self) -> Tensor:
        """``[B, T, S]``: the emission score that each state reads."""
        return self.emission.gather(2, self.columns[:, None].expand(*self.emission.shape[:2], -1))

    def by_column(self, by_state: Tensor) -> Tensor:
        return _sums(by_state, self.columns, self.emission.shape[2])

    def leaving(self, pairs: Tensor) -> Tensor:
        return _sums(pairs, self.sources, self.columns.shape[1])

    def entering(self, pairs: Tensor) -> Tensor:
        return _sums(pairs, self.targets, self.columns.shape[1])

    def turned(self, steps: Tensor) -> Tensor:
        return steps

    def widened(self, messages: Messages | None) -> "Net":
        """The same paths, with a column for each state, and no beam.

        What the beam dropped from ``messages`` is forbidden instead.
        """
        emission, states = self.by_state(), self.columns.shape[1]
        if messages is not None:
            dropped = (messages.values == -math.inf) & (self.beam < math.inf)[:, None, None]
            emission = emission.masked_fill(dropped, -math.inf)
        columns = torch.arange(states, device=emission.device).expand_as(self.columns)
        return self._replace(emission=emission, columns=columns, beam=self.beam + math.inf)

    def mirrored(self, messages: Messages | None) -> "Net":
        net = self.widened(messages)
        scores = net.final, net.transition, reverse(net, net.emission), net.initial
        arcs = net.targets, net.sources, net.out, net.out_starts, net.into, net.into_starts
        return Net(*scores, net.lengths, net.columns, *arcs, net.beam)


def _sums(values: Tensor, places: Tensor, size: int) -> Tensor:
    blank = values.new_zeros(*values.shape[:2], size)
    return blank.scatter_add(2, places[:, None].expand_as(values), values)


def index_arcs(sources: Tensor, targets: Tensor, states: int) -> Index:
    """The fields from ``sources`` to ``out_starts``, for arcs ``[G, A]`` that are -1 in padding."""
    padding, found = sources < 0, []
    edges = torch.arange(states + 1, device=sources.device).repeat(sources.shape[0], 1) * states
    for major, minor in ((targets, sources), (sources, targets)):
        keys, order = (major * states + minor).masked_fill(padding, states * states).sort(1)
        found.append((order, torch.searchsorted(keys, edges)))
    return sources.clamp(min=0), targets.masked_fill(padding, 0), *found[0], *found[1]


def counts_shape(net: Net, counts: int) -> tuple[int, ...]:
    """The shape of the counts that ``backward`` returns."""
    if counts == COUNTS_PER_STEP:
        return (net.emission.shape[0], net.emission.shape[1] - 1, net.sources.shape[1])
    return tuple(net.transition.shape) if counts == COUNTS_LIKE_TRANSITION else (0,)


def cells_shape(net: Net) -> tuple[int, int, int]:
    """``[B, T, S]``."""
    return net.emission.shape[0], net.emission.shape[1], net.columns.shape[1]


def require_room(net: Net) -> None:
    """Raise before a value is kept for each of too many frames and states."""
    if math.prod(shape := cells_shape(net)) > MOST_CELLS:
        raise ValueError(
            "This query keeps a value for each of {} rows x {:,} frames x {:,} states, and the "
            "limit is 2^31. viterbi() on the CPU keeps none, and with a beam it is fast "
            "too.".format(*shape)
        )
