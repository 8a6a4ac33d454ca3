"""The Numba backend as a torch operator, with the signature of ``reference``."""

from typing import Any

import torch

from torchseq.kernels.hmm.ops import CHAIN
from torchseq.kernels.operators import define
from torchseq.kernels.sweep.trellis import Known, Sweep, Trellis


def _empty(trellis: Trellis, known: Known, *_: Any) -> Sweep:
    return Sweep._make(map(torch.empty_like, (known.entered, known.entered, known.shifts)))


_sweep = define(
    "sweep",
    "sweep",
    f"({CHAIN}, Tensor? duration, Tensor? closing, Tensor count, Tensor entered, Tensor shifts, "
    "bool best, bool backward) -> (Tensor, Tensor, Tensor)",
    (Trellis, Known),
    _empty,
)


def sweep(trellis: Trellis, known: Known, best: bool, backward: bool) -> Sweep:
    """See ``reference.sweep``."""
    return Sweep(*_sweep(*trellis, *known, best, backward))
