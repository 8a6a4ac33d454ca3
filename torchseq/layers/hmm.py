"""The hidden Markov layer."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchseq._core.calling import takes_input
from torchseq._core.checks import check_count, check_non_negative
from torchseq._core.emitting import lookback_of
from torchseq._core.parts import parameter_dtype
from torchseq._core.tables import ProbabilityTable
from torchseq._core.tracing import is_plain
from torchseq.inference import HMMPosterior
from torchseq.inference.sparse import FEWEST_STATES, Arcs, find_arcs, hmm_posterior
from torchseq.kernels.backends import Backend
from torchseq.kernels.graph.net import Index
from torchseq.layers.base import Sample
from torchseq.layers.context import Context
from torchseq.layers.feedback import sample_in_turn
from torchseq.layers.markov import MarkovLayer
from torchseq.layers.streams.base import Stream
from torchseq.layers.streams.filter import FilterStream
from torchseq.layers.topology import as_arcs
from torchseq.transitions import Neural


class HMM(MarkovLayer):
    """A hidden Markov model. Calling it returns each sequence's log-likelihood, ``[B]``.

    Args:
        num_states: K.
        emission: Any module that maps ``x``, ``[B, T, ...]``, to log scores ``[B, T, K]``. Padding
            is zeroed first, and if its ``forward`` takes ``lengths`` it gets them. With None,
            ``x`` is the scores.
        initial: Probabilities ``[K]``; ``"stationary"``, for those that the transitions settle to;
            or a module that returns log scores ``[K]`` or ``[B, K]``.
        transition: Probabilities ``[K, K]``, indexed ``[from, to]``, or a module that returns log
            scores ``[K, K]``, ``[B, K, K]`` or ``[B, T-1, K, K]``.
        topology: ``"ergodic"``, which allows everything; ``"left_to_right"``, which begins in
            state 0 and then stays or moves on by one; or a boolean mask ``[K, K]``.
        final: Fixed weights ``[K]`` for ending in each state, where 0 or False forbids it.
        stickiness: A prior that favours long stays: training counts this many more transitions
            from each state to itself.
        backend: ``"numba"``, ``"triton"``, ``"torch"``, or ``"auto"`` to choose by the device.
        validate: Whether to check the values of lengths, labels, observations and scores.

    Probabilities are the starting point for training, and their zeros stay zero. Those left out
    start from data. A module is called as the emission is, or with nothing if it takes nothing.
    Any that names ``inputs`` gets those of the query, and gets no ``x`` if they come first.

    Attributes:
        emission, initial, transition: The parts. ``part.requires_grad_(False)`` freezes one.
    """

    _chain_parts = ("initial", "transition")
    _known_arcs: Arcs | None = None

    def __init__(
        self,
        num_states: int,
        emission: nn.Module | None = None,
        *,
        initial: Any = None,
        transition: Any = None,
        topology: Any = "ergodic",
        final: Any = None,
        stickiness: float = 0.0,
        backend: Backend = "auto",
        validate: bool = True,
    ) -> None:
        super().__init__(num_states, emission, backend, validate)
        dtype = parameter_dtype(emission, initial, transition, final)
        arcs = as_arcs(topology, num_states)
        self._add_chain(initial, transition, final, topology, arcs, dtype)
        if check_non_negative("stickiness", stickiness):
            if not isinstance(self.transition, ProbabilityTable):
                raise TypeError("stickiness needs a table of transitions, not a module.")
            self.transition._stickiness = float(stickiness)

    def stream(self, batch_size: int = 1, lag: int = 0) -> Stream:
        """See ``Layer.stream``."""
        fixed = not any(takes_input(part) for part in (self.initial, self.transition))
        if fixed and check_count("lag", lag, 0) == 0 and lookback_of(self) == 0:
            return FilterStream(self, batch_size)
        return super().stream(batch_size, lag)

    if TYPE_CHECKING:

        def posterior(self, x: Tensor, lengths: Any = None, **options: Any) -> HMMPosterior:
            """See ``DiscreteLayer.posterior``."""

    def _sample(self, context: Context, generator: torch.Generator | None) -> Sample:
        if isinstance(self.transition, Neural) and self.log_final is None:
            return sample_in_turn(self, context, generator)
        return super()._sample(context, generator)

    def _posterior(self, scores: dict[str, Tensor], lengths: Tensor | None) -> HMMPosterior:
        index = self._sparse_arcs() if scores["transition"].dim() < 4 else None
        return hmm_posterior(
            index,
            scores["initial"],
            self._masked(scores["transition"]),
            scores["emission"],
            lengths,
            log_final=self.log_final,
            backend=self.backend,
            validate=self.validate,
        )

    def _sparse_arcs(self) -> Index | None:
        """The allowed transitions, if they are few enough for the graph kernels to be faster."""
        mask = (
            self.transition.allowed if isinstance(self.transition, ProbabilityTable) else self.arcs
        )
        if self.num_states < FEWEST_STATES or mask is None or mask.is_meta or not is_plain(mask):
            return None
        self._known_arcs = find_arcs(mask, self._known_arcs)
        return self._known_arcs.listed
