"""An emission from a network that returns a ``torch.distributions`` object."""

import contextlib
import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent

from torchseq._core.calling import (
    call,
    offer_inputs,
    prepare_input,
    reads_observations,
    takes_input,
)
from torchseq._core.checks import as_batch, check_count, is_among
from torchseq._core.emitting import lookback_of
from torchseq._core.errors import SequenceError
from torchseq._core.fillers import filler_for
from torchseq._core.padding import fill_rows, zero_padding
from torchseq._core.parts import parameter_dtype, working_dtype
from torchseq._core.sampling import seeded
from torchseq._core.tracing import holds, value_check


class FromDistribution(nn.Module):
    """Scores frames by the ``torch.distributions`` object that a network returns.

    The distribution's batch and event shapes together are ``[K, ...]`` if the network takes
    nothing, and otherwise ``[B, T, K, ...]``, where ``...`` is the shape of a frame. A NaN is left
    out, together with any components that share its event. A value outside a state's support scores
    -inf there.

    Args:
        num_states: K.
        network: It may name ``inputs`` and ``lengths``. Any other first argument gets the past:
            ``x`` delayed by one frame, with 0 at the first frame and in gaps.
        dim: The size of a frame, if frames are vectors. It is only needed to sample from a network
            that reads the past, or in a stream of ``Independent``.
        num_symbols: V, if frames are symbols. The past is then integers, even where ``x`` has gaps.
    """

    _reads_raw_input = _only_passes_inputs = True

    def __init__(
        self,
        num_states: int,
        network: nn.Module,
        dim: int | None = None,
        *,
        num_symbols: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise TypeError(f"network must be an nn.Module, got {type(network).__name__}.")
        self.num_states, self.network = check_count("num_states", num_states), network
        self.dim = None if dim is None else check_count("dim", dim)
        self.num_symbols = None if num_symbols is None else check_count("num_symbols", num_symbols)
        self._delay = int(reads_observations(network))

    def forward(
        self, x: Tensor, lengths: Any = None, *, inputs: Tensor | None = None, validate: bool = True
    ) -> Tensor:
        """Return log p(frame | state), ``[B, T, K]``, for ``x`` of shape ``[B, T, ...]``."""
        x, lengths = as_batch(x, lengths, validate)
        found = self._distribution(x, lengths, inputs)
        while isinstance(found, Independent):
            found = found.base_dist
        rank = len(found.batch_shape + found.event_shape) - 2 * takes_input(self.network)
        x = x[..., 0] if x.shape[2:] == (1,) and rank == 1 else x
        shape = (*x.shape[:2], self.num_states, *x.shape[2:])
        self._check_shape(found, shape)
        if not x.numel():
            return torch.zeros(shape[:3], dtype=self._dtype(), device=x.device)
        rank = len(shape) - len(found.event_shape)
        value = x.to(self._dtype())[:, :, None].expand(shape)
        used = zero_padding(~x.isnan(), lengths)[:, :, None].unsqueeze(rank).flatten(rank).all(-1)
        inside = torch.ones_like(used)
        with contextlib.suppress(
            NotImplementedError, AttributeError
        ):  # It need not have a support.
            inside = found.support.check(value)  # type: ignore[union-attr]
        good = (used & inside).expand(shape[:rank])
        if not holds(good):
            filler = filler_for(found, value).to(value.dtype)
            value = value.where(good.view(*good.shape, *[1] * len(found.event_shape)), filler)
        scores = found.log_prob(value).where(good, 0.0).masked_fill(used & ~inside, -math.inf)
        if validate:
            nowhere = (used & ~inside).unsqueeze(3).flatten(3).any(3).all(2)
            _refuse_unsupported(nowhere, type(found).__name__)
        return scores.unsqueeze(3).flatten(3).sum(3, dtype=working_dtype(scores))

    def moments(
        self, x: Tensor, lengths: Any = None, *, inputs: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        """Return each frame's means and variances given those before it, ``[B, T, K, ...]``."""
        x, lengths = as_batch(x, lengths, False)
        found = self._distribution(x, lengths, inputs)
        lead = 0 if not takes_input(self.network) else 2
        return tuple(p.expand(*x.shape[:2], *p.shape[lead:]) for p in (found.mean, found.variance))

    @torch.no_grad()
    def sample(
        self,
        states: Tensor,
        generator: torch.Generator | None = None,
        *,
        past: Tensor | None = None,
        inputs: Tensor | None = None,
    ) -> Tensor:
        """Draw frames ``[B, T, ...]`` for ``states``, ``[B, T]``. Where one is -1 the frame is 0.

        ``past``, ``[B, N, ...]``, comes just before them, and ``inputs`` are for all N + T frames.
        """
        if past is None:
            shape = (len(states), 0, *[self.dim] * (self.dim is not None))
            past = torch.zeros(shape, dtype=self._dtype(), device=states.device)  # type: ignore[arg-type]
        known, reach = past.shape[1], lookback_of(self)
        x = torch.cat([past, past.new_zeros(*states.shape, *past.shape[2:])], 1)
        with seeded(generator, states.device):
            if not self._delay or not states.shape[1]:
                return self._draw(x, states, inputs)
            for end, chosen in enumerate(states.split(1, 1), known + 1):
                window = slice(0 if reach is None else max(end - 1 - reach, 0), end)
                drawn = self._draw(
                    x[:, window], chosen, None if inputs is None else inputs[:, window]
                )
                x = x if known or end > 1 else x.to(drawn.dtype)
                x[:, end - 1] = drawn.reshape(x[:, 0].shape)
        return x[:, known:]

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}"

    def _dtype(self) -> torch.dtype:
        return parameter_dtype(self, *self.buffers())

    def _draw(self, x: Tensor, states: Tensor, inputs: Tensor | None) -> Tensor:
        """The last frames of ``x``, as many as there are ``states``."""
        found = self._distribution(*as_batch(x, None, False), inputs)
        lead = 2 * takes_input(self.network)
        drawn = found.expand((*x.shape[:2], *found.batch_shape[lead:])).sample()
        rows, times = (torch.arange(size, device=x.device) for size in states.shape)
        return fill_rows(drawn[rows[:, None], times - len(times), states], states < 0, 0)

    def _distribution(self, x: Tensor, lengths: Tensor, inputs: Tensor | None) -> Distribution:
        network, first = self.network, []
        offered: dict[str, Any] = {"lengths": lengths}
        if (inputs := offer_inputs("distribution's", network, inputs, lengths)) is not None:
            offered["inputs"] = inputs
        if self._delay:
            past = x.masked_fill(x.isnan(), 0).roll(1, 1)
            past[:, :1] = 0
            past = past if self.num_symbols is None else past.long()
            first = [prepare_input(network, past, lengths)]
        found = call(network, *first, **offered)
        if not isinstance(found, Distribution):
            raise TypeError(
                f"The network must return a torch.distributions object, got {type(found).__name__}."
            )
        return found

    def _check_shape(self, found: Distribution, shape: tuple[int, ...]) -> None:
        own = (*found.batch_shape, *found.event_shape)
        forms = [(rows, times, *shape[2:]) for rows in (shape[0], 1) for times in (shape[1], 1)]
        forms = forms if takes_input(self.network) else [shape[2:]]
        if not is_among(own, forms) or len(found.event_shape) > len(shape) - 3:
            raise ValueError(
                f"The network's distribution must have the shape {list(forms[0])}, with the "
                f"states in its batch shape, got batch shape {list(found.batch_shape)} and event "
                f"shape {list(found.event_shape)}."
            )


@value_check
def _refuse_unsupported(bad: Tensor, kind: str) -> None:
    if bad.any():
        row, frame = bad.nonzero()[0].tolist()
        raise SequenceError(
            f"x[{row}, {frame}] is outside the support of the {kind} in every state.",
            row,
        )
