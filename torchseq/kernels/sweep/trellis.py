"""What a sweep takes and returns."""

from typing import NamedTuple

from torch import Tensor


class Trellis(NamedTuple):
    """Float64 scores of T frames, laid out as a ``SemiChain``'s. An HMM has no tables."""

    initial: Tensor
    transition: Tensor
    emission: Tensor
    """Finite in padding"""
    final: Tensor
    lengths: Tensor
    """``[B]``. More than T for a row that goes on past these frames."""
    duration: Tensor | None
    closing: Tensor | None
    """There is one whenever there is a ``duration``"""

    def longest(self) -> int:
        """D."""
        return 1 if self.duration is None else self.duration.shape[2]

    def ends(self) -> Tensor:
        """``[B]``: how many of the frames are live."""
        return self.lengths.clamp(0, self.emission.shape[1])


class Known(NamedTuple):
    """The messages from which a sweep carries on."""

    frames: Tensor
    """``[B]``: for how many frames, at the end where the sweep begins. Either all or D at least."""
    entered: Tensor
    """``[B, T, K]``, read at those frames"""
    shifts: Tensor
    """``[B, T]``, read there too, and at every frame by a backward sweep"""


class Sweep(NamedTuple):
    """Messages, which are -inf in padding. So is ``left`` before the last frame that was known."""

    entered: Tensor
    """``[B, T, K]``"""
    left: Tensor
    """``[B, T, K]``"""
    shifts: Tensor
    """``[B, T]``: what was taken from each frame's emissions to keep the messages near 0"""
