"""Allocate results, and launch the kernels."""

import math

import numpy as np
import torch
from torch import Tensor

from torchseq.kernels.hmm.chain import Chain
from torchseq.kernels.hmm.cpu.arguments import chain_arguments, count_parts, longest_first, strides
from torchseq.kernels.native.memory import empty
from torchseq.kernels.native.task import Relaunch, Scratch, launch
from torchseq.kernels.native.vector import register_bytes
from torchseq.kernels.sweep.cpu import live, passes
from torchseq.kernels.sweep.trellis import Known, Sweep, Trellis

# One width for every K means one compilation.
_WIDTH = max(4, register_bytes() // 8)
_FEW_STATES = 128


def sweep(trellis: Trellis, known: Known, best: bool, backward: bool) -> Sweep:
    """See ``reference.sweep``."""
    chain, (batch, frames, states) = Chain._make(trellis[:5]), trellis.emission.shape
    if backward:
        chain = chain._replace(initial=chain.final, transition=chain.transition.mT)
    found = Sweep._make(
        empty(part.shape, torch.float64) for part in (known.entered, known.entered, known.shifts)
    )
    if known.frames.any():
        found.entered.copy_(known.entered)
    found.shifts.copy_(known.shifts)
    tables = [chain.transition[:0] if t is None else t.contiguous() for t in trellis[5:]]
    groups, arcs = -(-states // _WIDTH), states * states
    if states > _FEW_STATES and chain.transition.numel() == arcs:
        arcs = int(torch.count_nonzero(chain.transition > -math.inf))
    capacity = min(arcs, groups * (states + _WIDTH)) + 1
    vector = Scratch((groups + 2) * _WIDTH, torch.float64)
    launch(
        passes.sweep,
        _WIDTH,
        count_parts(batch, frames * groups * (16 + states + 8 * trellis.longest())),
        **chain_arguments(chain),
        **found._asdict(),
        narrow=False,
        batch=batch,
        order=longest_first(chain.lengths),
        count=known.frames.contiguous(),
        duration=tables[0],
        closing=tables[1],
        table_row_stride=strides(tables[0])[0],
        table_step_stride=strides(tables[0])[1],
        longest=trellis.longest(),
        timed=int(trellis.duration is not None),
        best=int(best),
        backward=int(backward),
        rescale=int(not best and chain.transition.shape[1] == 1),
        firsts=Scratch(groups + 1, torch.int64),
        sources=Scratch(capacity, torch.int64),
        diagonals=Scratch(capacity * _WIDTH, torch.float64),
        flows=Scratch(capacity * _WIDTH, torch.float64),
        terms=Scratch(trellis.longest() * _WIDTH, torch.float64),
        current=vector,
        earlier=vector,
    )
    return found


class Advance:
    """Runs ``live.advance`` under float64 ``initial`` and ``transition`` scores."""

    def __init__(self, initial: Tensor, transition: Tensor) -> None:
        self._initial, self._transition = initial.contiguous(), transition.contiguous()
        self._done = np.zeros(1, dtype=np.int64)
        self._launches: dict[torch.dtype, Relaunch] = {}

    def __call__(
        self, emission: Tensor, probs: Tensor, left: Tensor, total: Tensor, position: Tensor
    ) -> bool:
        """Filter contiguous float64 scores ``[B, T, K]`` into ``probs``, or else change nothing."""
        batch, frames, states = emission.shape
        if probs.dtype not in self._launches:
            self._launches[probs.dtype] = Relaunch(
                live.advance,
                _WIDTH,
                batch=batch,
                frames=frames,
                emission=emission,
                probs=probs,
                left=left,
                total=total,
                position=position,
                initial=self._initial,
                transition=self._transition,
                done=torch.from_numpy(self._done),
                states=states,
                following=Scratch(states + _WIDTH, torch.float64),
            )
        addresses = map(Tensor.data_ptr, (emission, probs, left, total, position))
        self._launches[probs.dtype](batch, frames, *addresses)
        return bool(self._done[0])
