"""The distribution of observations to come, under a layer with discrete states."""

import dataclasses
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution

from torchseq._core.calling import frame_scores, prepare_input
from torchseq._core.checks import as_tensor
from torchseq._core.emitting import draw_frames, frame_moments, lookback_of, scorable
from torchseq._core.errors import SequenceError
from torchseq._core.mixing import mixed_moments
from torchseq._core.padding import append_frames, take_frames
from torchseq.kernels.logspace import logsumexp, safe_log


@dataclasses.dataclass
class Sequel:
    """An emission, and as much of each row's past as it needs for the H frames that follow."""

    emission: nn.Module
    size: int
    """How many states it has"""
    past: Tensor
    """``[B, N, ...]``, padded"""
    lengths: Tensor
    inputs: Tensor | None
    """``[B, N + H, ...]``"""

    def require_past(self) -> None:
        """Raise unless every row has the frames that its next one is conditional on."""
        blank = self.past.new_zeros(len(self.past), 1, *self.past.shape[2:])
        known = scorable(self.emission, append_frames(self.past, self.lengths, blank))
        if (lacking := (~take_frames(known, self.lengths, 1)).nonzero()).numel():
            row = int(lacking[0, 0])
            raise SequenceError(
                f"The emission needs the last {lookback_of(self.emission)} frames to predict the "
                f"next, but row {row} of the batch is shorter or has a gap there.",
                row,
            )

    def scores(self, frames: Tensor) -> Tensor:
        """``[S, B, H, K]``, for S sets of ``frames``, ``[S, B, H, ...]``."""
        count, batch, horizon = frames.shape[:3]
        many = self._rows(torch.arange(batch, device=frames.device).repeat(count))
        x, lengths = (
            append_frames(many.past, many.lengths, frames.flatten(0, 1)),
            many.lengths + horizon,
        )
        x = prepare_input(self.emission, x, lengths)
        found = frame_scores("emission", self.emission, x, lengths, self.size, inputs=many.inputs)
        return take_frames(found, many.lengths, horizon).unflatten(0, (count, batch))

    def moments(self, horizon: int) -> list[Tensor]:
        """The means and variances in each state, ``[B, H, K, ...]``."""
        blank = self.past.new_zeros(len(self.past), horizon, *self.past.shape[2:])
        x = append_frames(self.past, self.lengths, blank)
        found = frame_moments(self.emission, x, self.lengths + horizon, self.inputs)
        if found is None:
            raise NotImplementedError(
                f"The emission ({type(self.emission).__name__}) has no moments method."
            )
        shape = (len(x), horizon, self.size, *x.shape[2:])
        return [take_frames(part, self.lengths, horizon).reshape(shape) for part in found]

    def draw(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        """``[S, B, H, ...]``, for ``states`` of shape ``[S, B, H]``."""
        count, batch, horizon = states.shape
        many = self._rows(torch.arange(batch, device=states.device).repeat(count))
        shape, drawn, order = (horizon, *self.past.shape[2:]), [], []
        for length in many.lengths.unique().tolist() or [0]:  # A past has no padding.
            order.append((many.lengths == length).nonzero()[:, 0])
            own = many._rows(order[-1])
            inputs = None if own.inputs is None else own.inputs[:, : length + horizon]
            offered = {"past": own.past[:, :length], "inputs": inputs, "generator": generator}
            found = draw_frames(self.emission, states.flatten(0, 1)[order[-1]], **offered)
            drawn.append(found.reshape(len(found), *shape))
        return torch.cat(drawn)[torch.cat(order).argsort()].view(count, batch, *shape)

    def _rows(self, rows: Tensor) -> "Sequel":
        inputs = None if self.inputs is None else self.inputs[rows]
        return Sequel(self.emission, self.size, self.past[rows], self.lengths[rows], inputs)


class Predictive(Distribution):
    """Each future frame on its own: the emission, mixed by ``probs``, ``[B, H, K]``."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, probs: Tensor, sequel: Sequel) -> None:
        self.state_probs, self._sequel = probs, sequel
        super().__init__(probs.shape[:2], sequel.past.shape[2:], validate_args=False)

    @property
    def support(self) -> None:
        """It is not known: what the emission cannot produce has a ``log_prob`` of -inf."""

    def cdf(self, value: Tensor) -> Tensor:
        """Refuse."""
        raise NotImplementedError("A predictive mixture has no cdf. Use quantiles of its samples.")

    @property
    def mean(self) -> Tensor:
        """``[B, H, ...]``."""
        return mixed_moments(self.state_probs, *self._sequel.moments(self.batch_shape[1]))[0]

    @property
    def variance(self) -> Tensor:
        """``[B, H, ...]``."""
        return mixed_moments(self.state_probs, *self._sequel.moments(self.batch_shape[1]))[1]

    def log_prob(self, value: Any) -> Tensor:
        """Return ``[..., B, H]``, for frames that broadcast to ``[..., B, H, *frame]``."""
        value, own = as_tensor("value", value), self.batch_shape + self.event_shape
        shape = torch.broadcast_shapes(value.shape, own)
        lead = shape[: len(shape) - len(own)]
        if shape[len(lead) :] != own:
            raise ValueError(f"value must end in the shape {list(own)}, got {list(value.shape)}.")
        frames = value.to(self.state_probs.device).expand(shape).reshape(lead.numel(), *own)
        mixed = logsumexp(self._sequel.scores(frames) + safe_log(self.state_probs), 3)
        return mixed.view(lead + self.batch_shape)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw frames ``[*sample_shape, B, H, ...]``, independent of each other."""
        states = Categorical(self.state_probs).sample((torch.Size(sample_shape).numel(),))
        return self._sequel.draw(states, None).view(self._extended_shape(sample_shape))


def over_symbols(probs: Tensor, sequel: Sequel, count: int) -> Categorical:
    """The same distribution, where frames are ``count`` symbols."""
    symbols = torch.arange(count, device=probs.device)
    if sequel.past.shape[1] or sequel.inputs is not None:
        each = symbols.view(count, *[1] * sequel.past.dim())
        return Categorical(logits=Predictive(probs, sequel).log_prob(each).movedim(0, 2))
    table = sequel._rows(symbols[:1]).scores(symbols.view(1, 1, count, *sequel.past.shape[2:]))
    return Categorical(probs @ table[0, 0].exp().T)
