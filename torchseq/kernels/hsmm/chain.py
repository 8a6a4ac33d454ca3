"""What the HSMM kernels take and return."""

from typing import NamedTuple

from torch import Tensor

from torchseq.kernels.hmm.chain import Chain


class SemiChain(NamedTuple):
    """The fields of a ``Chain``, whose transitions now join stays, and the scores of the stays."""

    initial: Tensor
    transition: Tensor
    emission: Tensor
    final: Tensor
    lengths: Tensor
    duration: Tensor
    """``[B or 1, T or 1, D, K]``, by first frame and length less 1, with D at most T"""
    closing: Tensor | None
    """Shaped like ``duration``, which it replaces for a row's last stay"""
    ages: Tensor | None
    """``[B, T]``, int64: if the boundaries are known, each frame's place in its stay, from 1"""

    def plain(self) -> Chain:
        """The fields that an HMM has too."""
        return Chain._make(self[:5])


class Messages(NamedTuple):
    """The result of a forward pass, in float64 logarithms. Padding holds anything."""

    log_likelihood: Tensor
    """``[B]``. NaN where a live score is NaN or +inf."""
    entered: Tensor
    """``[B, T, K]``: the weight of the frames before t, and of a stay beginning at t"""
    left: Tensor
    """``[B, T, K]``: the weight of the frames up to t, and of a stay ending at t"""
    shifts: Tensor
    """``[B, T]``: what was taken from each frame's emissions, to keep the messages near 0"""


class Flows(NamedTuple):
    """The mass that passes through each score. What was not wanted has the shape ``[0]``."""

    emission: Tensor
    transition: Tensor
    duration: Tensor
    closing: Tensor
    edges: Tensor
    """``[B, T, 2, K]``: through the first and the last frames of stays"""


class Wanted(NamedTuple):
    """Which flows to work out beside the emission's."""

    transition: bool = False
    duration: bool = False
    """With the closing's, if there is one."""
    edges: bool = False


def flow_shapes(chain: SemiChain, wanted: Wanted) -> list[tuple[int, ...]]:
    """The shape of each of the ``Flows``."""
    batch, frames, states = chain.emission.shape
    duration = tuple(chain.duration.shape) if wanted.duration else (0,)
    return [
        (batch, frames, states),
        tuple(chain.transition.shape) if wanted.transition else (0,),
        duration,
        (0,) if chain.closing is None else duration,
        (batch, frames, 2, states) if wanted.edges else (0,),
    ]
