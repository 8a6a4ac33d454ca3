"""The hidden Markov layer of higher order."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchseq._core.calling import takes_input
from torchseq._core.checks import as_tensor, check_count
from torchseq._core.composite import check_part
from torchseq._core.parts import parameter_dtype
from torchseq._core.tables import ProbabilityTable
from torchseq.inference import HMMPosterior
from torchseq.inference.grouped import HistoryPosterior, list_histories
from torchseq.kernels.backends import Backend
from torchseq.kernels.logspace import safe_log, softmax
from torchseq.layers.discrete import MappedLayer
from torchseq.layers.markov import MarkovLayer, as_part
from torchseq.layers.numbering import Moves
from torchseq.layers.stationary import Stationary, settle
from torchseq.transitions import MixedMemory

MOST_HISTORIES = 4096


class HigherOrderHMM(MarkovLayer, MappedLayer):
    """An HMM whose next state depends on the last p. Calling it returns log-likelihoods, ``[B]``.

    It runs as an HMM over the K + K² + ... + K ** p histories, of which there may be 4,096. Queries
    and labels are about the K states. Before its first frame a chain is taken to have been in its
    first state, unless its start is stationary.

    Args:
        num_states: K.
        emission: As for ``HMM``.
        order: p.
        initial: Probabilities ``[K]``, or ``"stationary"`` for a chain that has run for ever.
        transition: Probabilities ``[K, ..., K]``, indexed by the last states, oldest first, and
            then the next. With fewer than p + 1 dimensions they depend on fewer states. A module
            that takes nothing, such as ``transitions.MixedMemory``, returns their logarithms.
        joint_emission: Whether a frame depends on all of the last p states. The emission then has
            K ** p states, numbered in base K with the oldest as the highest digit.
        backend: ``"numba"``, ``"triton"``, ``"torch"``, or ``"auto"`` to choose by the device.
        validate: Whether to check the values of lengths, labels, observations and scores.

    Attributes:
        emission, initial, transition: The parts. ``part.requires_grad_(False)`` freezes one.
    """

    _chain_parts = ("initial", "transition")
    _padded: Tensor
    _following: Tensor

    def __init__(
        self,
        num_states: int,
        emission: nn.Module | None = None,
        order: int = 2,
        *,
        initial: Any = None,
        transition: Any = None,
        joint_emission: bool = False,
        backend: Backend = "auto",
        validate: bool = True,
    ) -> None:
        size, order = check_count("num_states", num_states), check_count("order", order)
        if order > 12 or sum(size**length for length in range(1, order + 1)) > MOST_HISTORIES:
            raise ValueError(
                f"{size} states and order {order} are too many: there may be {MOST_HISTORIES:,} "
                "histories, and an order of 12. For observed symbols, use emissions.MarkovChain."
            )
        super().__init__(size, emission, backend, validate, size**order if joint_emission else size)
        self.order, self.joint_emission = order, joint_emission
        dtype, rank = parameter_dtype(emission, initial, transition), order + 1
        if isinstance(transition, nn.Module):
            check_part("transition", transition, size)
            if takes_input(transition):
                raise TypeError("A HigherOrderHMM's transition module must take no arguments.")
            if isinstance(transition, MixedMemory) and transition.order > order:
                raise ValueError(f"order is {order}, but the transition's is {transition.order}.")
        elif transition is not None:
            rank = min(max(as_tensor("transition", transition).dim(), 2), rank)
        allowed = torch.ones((size,) * rank, dtype=torch.bool)
        self._add_start(initial, allowed.flatten()[:size], dtype)
        self.transition = as_part("transition", transition, allowed, dtype)
        self.register_buffer("arcs", None)
        self.register_buffer("log_final", None)
        for name, value in zip(("_padded", "_following"), list_histories(size, order), strict=True):
            self.register_buffer(name, value, persistent=False)

    @property
    def initial_probs(self) -> Tensor:
        """``[K]``: the distribution of the first frame's state."""
        return self._fixed_score("initial").exp().reshape(-1, self.num_states)[0]

    @property
    def transition_matrix(self) -> Tensor:
        """``[K, ..., K]``: p(next state | last states), oldest first."""
        return self._fixed_score("transition").exp()

    if TYPE_CHECKING:

        def posterior(self, x: Tensor, lengths: Any = None, **options: Any) -> HMMPosterior:
            """See ``DiscreteLayer.posterior``."""

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}, order={self.order}"

    def _rows(self, table: Tensor) -> Tensor:
        """``[K ** q, K]``, for a table of order q."""
        if not 2 <= table.dim() <= self.order + 1 or set(table.shape) != {self.num_states}:
            raise ValueError(
                f"The transition module must return from 2 to {self.order + 1} dimensions of size "
                f"{self.num_states}, got {list(table.shape)}."
            )
        return table.reshape(-1, self.num_states)

    def _stationary(self, log_transition: Tensor) -> Tensor:
        """``[1 + K + ... + K ** (q - 1), K]``: the next state after each history shorter than q."""
        rows, size = self._rows(log_transition), self.num_states
        codes = torch.arange(rows.numel(), device=rows.device).view_as(rows) % len(rows)
        matrix = rows.new_full((len(rows), len(rows)), -math.inf).scatter(1, codes, rows)
        shares, found = settle(matrix), []
        for length in range(log_transition.dim() - 1):
            joint = shares.view(size**length, size, -1).sum(2)
            found.append(safe_log(softmax(safe_log(joint), 1)))
        return torch.cat(found).to(rows.dtype)

    def _posterior(self, scores: dict[str, Tensor], lengths: Tensor | None) -> HMMPosterior:
        size, count, rows = self.num_states, len(self._padded), self._rows(scores["transition"])
        rows, first = rows[self._padded % len(rows)], scores["initial"]
        if isinstance(self.initial, Stationary):
            first, rows = first[0], torch.cat([first[1:], rows[len(first) - 1 :]])
        following = self._following.clone()  # Autograd cannot save one made in inference mode.
        posterior = HistoryPosterior(
            nn.functional.pad(first, (0, count - size), value=-math.inf),
            rows.new_full((count, count), -math.inf).scatter(1, following, rows),
            self._spread(scores["emission"]),
            lengths,
            backend=self.backend,
            validate=self.validate,
        )
        return posterior.group(self._following)

    def _emitters(self) -> Tensor:
        return self._padded % self._emission_size

    def _emitting(self, states: Tensor, firsts: Tensor | None = None) -> Tensor:
        if not self.joint_emission:
            return states
        return self._codes(states, firsts, self.order).masked_fill(states < 0, -1)

    def _codes(self, states: Tensor, firsts: Tensor | None, length: int) -> Tensor:
        """The last ``length`` of ``states``, ``[..., T]``, at each frame, as a number in base K."""
        times = torch.arange(states.shape[-1], device=states.device)
        begun = torch.zeros_like(times) if firsts is None else (times * firsts).cummax(0).values
        digits = (states[..., (times - lag).maximum(begun)] for lag in range(length))
        return sum(digit * self.num_states**lag for lag, digit in enumerate(digits))  # type: ignore[return-value]

    def _moves(self) -> Moves:
        rows = self._rows(self._fixed_score("transition")).exp()
        rows = rows if isinstance(self.transition, ProbabilityTable) else torch.ones_like(rows)
        first = (
            self.initial.probs if isinstance(self.initial, ProbabilityTable) else rows[0] * 0 + 1
        )
        return Moves(first, rows.view(-1, self.num_states, self.num_states).mean(0))

    def _transition_counts(self, states: Tensor, firsts: Tensor) -> Tensor:
        table = self._fixed_score("transition")
        codes = self._codes(states, firsts, table.dim())[~firsts]
        return codes.bincount(minlength=table.numel()).view_as(table)
