"""Sweeps on either backend, with the derivatives of the reference."""

from typing import Any

import torch
from torch import Tensor

from torchseq._core.tracing import opaque
from torchseq.kernels.derivatives import evaluate
from torchseq.kernels.operators import regroup
from torchseq.kernels.sweep import ops, reference
from torchseq.kernels.sweep.ops import BACKENDS
from torchseq.kernels.sweep.trellis import Known, Sweep, Trellis


def nothing_known(trellis: Trellis, shifts: Tensor | None = None) -> Known:
    """For a sweep over whole rows. A backward one needs the forward one's ``shifts``."""
    blank = trellis.emission.new_zeros(()).expand_as(trellis.emission)
    return Known(
        torch.zeros_like(trellis.lengths), blank, blank[..., 0] if shifts is None else shifts
    )


def sweep(
    trellis: Trellis, known: Known, backend: str, *, best: bool = False, backward: bool = False
) -> Sweep:
    """See ``reference.sweep``. The shifts are constants, which cancel in whatever has a meaning."""
    entered, left, shifts = _messages(backend, trellis, known, best, backward)
    return Sweep(entered, left, shifts.detach())


@opaque(ops.sweep)
def _messages(backend: str, trellis: Trellis, known: Known, best: bool, backward: bool) -> Sweep:
    def on(kernels: Any) -> Any:
        return lambda *flat: tuple(kernels.sweep(*regroup(flat, Trellis, Known), best, backward))

    return Sweep(*evaluate(on(BACKENDS[backend]), on(reference), *trellis, *known))


def both_ways(trellis: Trellis, backend: str, best: bool = False) -> tuple[Sweep, Sweep]:
    """The forward and the backward messages of whole rows, with the same shifts."""
    ahead = sweep(trellis, nothing_known(trellis), backend, best=best)
    known = nothing_known(trellis, ahead.shifts)
    return ahead, sweep(trellis, known, backend, best=best, backward=True)
