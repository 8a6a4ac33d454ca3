"""For the torch backend: the stays that end at one frame, as ``[B, n, K]``, shortest first."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq.kernels.hsmm.chain import Flows, SemiChain, Wanted, flow_shapes
from torchseq.kernels.logspace import wide_dtype


def window(chain: SemiChain, values: Tensor, frame: int) -> Tensor:
    """``values``, ``[B, T, K]``, at ``frame`` and at each earlier one that a stay can reach."""
    return values[:, max(0, frame + 1 - chain.duration.shape[2]) : frame + 1].flip(1)


def entries(table: Tensor, frame: int) -> Tensor:
    """What a table shaped like ``duration`` holds for the stays that end at ``frame``."""
    count = min(table.shape[2], frame + 1)
    if table.shape[1] == 1:
        return table[:, 0, :count]
    back = torch.arange(count, device=table.device)
    return table[:, frame - back, back]


def is_last(chain: SemiChain, frame: int) -> Tensor:
    """``[B, 1, 1]``: whether ``frame`` ends the row."""
    return (chain.lengths == frame + 1)[:, None, None]


def durations(chain: SemiChain, frame: int) -> Tensor:
    """The duration scores, which at a row's last frame are the closing ones."""
    ordinary = entries(chain.duration, frame)
    if chain.closing is None:
        return ordinary
    return torch.where(is_last(chain, frame), entries(chain.closing, frame), ordinary)


def within_reach(chain: SemiChain, scores: Tensor, frame: int) -> Tensor:
    """``scores`` with -inf for stays that end in padding or cross a known boundary."""
    barred = (frame >= chain.lengths)[:, None]
    if chain.ages is not None:
        back = torch.arange(scores.shape[1], device=scores.device)
        barred = barred | (back >= chain.ages[:, frame, None])
    return scores.masked_fill(barred[..., None], -math.inf)


class Ledger:
    """Adds up the flows of a backward pass, which brings them from the last frame to the first."""

    def __init__(self, chain: SemiChain, wanted: Wanted) -> None:
        self._chain, self._wanted = chain, wanted
        batch, _, states = chain.emission.shape
        wide = wide_dtype(chain.emission.device)
        # The mass that covers, and that begins at, the current frame and the D - 1 before it.
        self._covering = self._beginning = chain.emission.new_zeros(
            batch, chain.duration.shape[2], states, dtype=wide
        )
        self._kept: dict[str, list[Tensor]] = {name: [] for name in Flows._fields}

    def add_stays(self, ordinary: Tensor, closing: Tensor) -> Tensor:
        """Count the stays that end at the next frame. Returns what begins there, ``[B, K]``."""
        short = (0, 0, 0, self._covering.shape[1] - ordinary.shape[1])
        ordinary, closing = pad(ordinary, short), pad(closing, short)
        flows = ordinary + closing
        covering = self._covering + flows.flip(1).cumsum(1).flip(1)
        beginning = self._beginning + flows
        self._covering, self._beginning = (
            pad(mass[:, 1:], (0, 0, 0, 1)) for mass in (covering, beginning)
        )
        dtype = self._chain.emission.dtype
        self._kept["emission"].append(covering[:, 0].to(dtype, copy=True))
        if self._wanted.edges:
            self._kept["edges"].append(torch.stack([beginning[:, 0], flows.sum(1)], 1).to(dtype))
        if self._wanted.duration and self._chain.closing is None:
            self._keep("duration", flows)
        elif self._wanted.duration:
            self._keep("duration", ordinary)
            self._keep("closing", closing)
        return beginning[:, 0]

    def add_switches(self, flows: Tensor) -> Tensor:
        """Count the transitions ``[B, K, K]`` into the frame. Returns what ends before it."""
        if self._wanted.transition:
            self._keep("transition", flows)
        return flows.sum(2)

    def _keep(self, name: str, flows: Tensor) -> None:
        (rows, steps, *_), kept = getattr(self._chain, name).shape, self._kept[name]
        flows = flows.sum(0, keepdim=True) if rows == 1 else flows
        kept.append(kept.pop() + flows if steps == 1 and kept else flows)

    def close(self) -> Flows:
        """All that was counted, in the type of the scores."""
        found, like = [], self._chain.emission
        shapes = flow_shapes(self._chain, self._wanted)
        for (name, kept), shape in zip(self._kept.items(), shapes, strict=True):
            flows = torch.stack(kept[::-1], 1).to(like.dtype) if kept else like.new_zeros(shape)
            found.append(_by_start(flows) if kept and name in ("duration", "closing") else flows)
        return Flows._make(found)


def _by_start(by_end: Tensor) -> Tensor:
    """Index ``[B, T or 1, D, K]`` by each stay's first frame, not its last."""
    _, frames, longest, _ = by_end.shape
    if frames == 1:
        return by_end
    back = torch.arange(longest, device=by_end.device)
    ends = torch.arange(frames, device=by_end.device)[:, None] + back
    return pad(by_end, (0, 0, 0, 0, 0, longest))[:, ends, back]
