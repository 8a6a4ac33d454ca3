"""The kernel as an operator. The function gives the shapes of its namesake in ``reference``."""

from torchseq.kernels.operators import Family
from torchseq.kernels.sweep.trellis import Known, Sweep, Trellis

_family = Family("sweep")
BACKENDS = _family.backends


@_family.kernel()
def sweep(backend: str, trellis: Trellis, known: Known, best: bool, backward: bool) -> Sweep:
    return Sweep._make(p.new_empty(p.shape) for p in (known.entered, known.entered, known.shifts))
