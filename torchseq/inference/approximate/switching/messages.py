"""What later frames say about a state, and how it meets a belief about two states."""

from typing import NamedTuple, Self

from torch import Tensor
from torch.nn.functional import pad

from torchseq.inference.approximate.gaussian import Normal, absorb, times


class Message(NamedTuple):
    """``exp(log_scale + pullᵀd - dᵀ precision d / 2)``, where d is the state less ``centre``."""

    log_scale: Tensor
    pull: Tensor
    precision: Tensor
    centre: Tensor

    def about(self, centre: Tensor) -> Self:
        """The same function, with another centre."""
        gap = centre - self.centre
        pull = self.pull - times(self.precision, gap)
        log_scale = self.log_scale + ((self.pull + pull) * gap).sum(-1) / 2
        return type(self)(log_scale, pull, self.precision, centre)

    def meet(self, belief: Normal) -> tuple[Normal, Tensor]:
        """The product with a belief whose last components are the state, and its log mass."""
        size = self.pull.shape[-1]
        own, rest = self.about(belief.mean[..., -size:]), belief.mean.shape[-1] - size
        found, mass = absorb(
            belief, pad(own.precision, (rest, 0, rest, 0)), pad(own.pull, (rest, 0))
        )
        return found, mass + own.log_scale
