"""Transitions of a high order from few parameters."""

from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import check_count
from torchseq._core.composite import Composite, set_prior
from torchseq._core.parts import Statistics, parameter_dtype, widen, working_dtype
from torchseq._core.tables import given_or_random
from torchseq.kernels.logspace import logsumexp, softmax


class MixedMemory(Composite):
    """For a ``HigherOrderHMM``: the next state follows one of the last p, picked at random.

    That takes p K² numbers where a full table takes K ** (p + 1) (Saul and Jordan, 1999).

    Args:
        num_states: K.
        order: p.
        weights: ``[p]``: the probability of picking each lag, latest first.
        probs: ``[p, K, K]``: each lag's matrix, indexed ``[from, to]``.

    Zeros stay zero, and what is left out starts from data.

    Attributes:
        memory, table: The parts behind ``weights`` and ``probs``.
    """

    def __init__(
        self, num_states: int, order: int, *, weights: Any = None, probs: Any = None
    ) -> None:
        super().__init__()
        self.num_states, self.order = (
            check_count("num_states", num_states),
            check_count("order", order),
        )
        dtype = parameter_dtype(weights, probs)
        self.memory = given_or_random("weights", weights, (order,), dtype)
        self.table = given_or_random("probs", probs, (order, num_states, num_states), dtype)

    @property
    def weights(self) -> Tensor:
        """``[p]``."""
        return self.memory.probs

    @property
    def probs(self) -> Tensor:
        """``[p, K, K]``."""
        return self.table.probs

    def forward(self) -> Tensor:
        """Return log p(next state | last p states), ``[K, ..., K]``, oldest first."""
        return logsumexp(self._terms(), 0).to(working_dtype(self.table.logits))

    @torch.no_grad()
    def statistics(self, counts: Tensor) -> Statistics:
        """Share expected ``counts``, shaped like the result of ``forward``, among the lags."""
        shares = softmax(self._terms(), 0) * widen(counts)
        pairs = torch.stack(
            [
                own.sum_to_size(self._shape(lag)).view(self.num_states, -1)
                for lag, own in enumerate(shares)
            ]
        )
        return {"memory.counts": pairs.sum((1, 2)), "table.counts": pairs}

    def initialize(self, counts: Tensor) -> None:
        """Start what has no value from ``counts``, shaped like the result of ``forward``."""
        pairs = [widen(counts).sum_to_size(self._shape(lag)) for lag in range(self.order)]
        self.table.initialize(torch.stack([own.view(self.num_states, -1) for own in pairs]))
        self.memory.initialize(counts.new_zeros(self.order))

    def set_prior(self, *priors: Any) -> None:
        """Replace the prior on ``probs``. ``set_priors(memory=...)`` sets that on ``weights``."""
        set_prior("table", self.table, priors)

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}, order={self.order}"

    def _shape(self, lag: int) -> list[int]:
        """Of one lag's matrix, within the whole table."""
        return [*[1] * (self.order - 1 - lag), self.num_states, *[1] * lag, self.num_states]

    def _terms(self) -> Tensor:
        """``[p, K, ..., K]``."""
        scores = self.table.wide() + self.memory.wide()[:, None, None]
        views = (matrix.view(self._shape(lag)) for lag, matrix in enumerate(scores))
        return torch.stack(torch.broadcast_tensors(*views))
