"""The hidden Markov layer."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchseq._core.checks import as_values, require
from torchseq._core.parts import parameter_dtype
from torchseq._core.tables import ProbabilityTable, as_probabilities, uniform_table
from torchseq.inference import HMMPosterior
from torchseq.kernels.backends import Backend
from torchseq.layers.discrete import DiscreteLayer
from torchseq.layers.numbering import Moves, transition_counts
from torchseq.layers.topology import as_arcs


class HMM(DiscreteLayer):
    """A hidden Markov model. Calling it returns each sequence's log-likelihood, ``[B]``.

    Args:
        num_states: K.
        emission: Any module that maps ``x``, ``[B, T, ...]``, to log scores ``[B, T, K]``. Padding
            is zeroed first, and if its ``forward`` takes ``lengths`` it gets them. With None,
            ``x`` is the scores.
        initial: Probabilities ``[K]``, or a module that returns log scores ``[K]`` or ``[B, K]``.
        transition: Probabilities ``[K, K]``, indexed ``[from, to]``, or a module that returns log
            scores ``[K, K]``, ``[B, K, K]`` or ``[B, T-1, K, K]``.
        topology: ``"ergodic"``, which allows everything; ``"left_to_right"``, which begins in
            state 0 and then stays or moves on by one; or a boolean mask ``[K, K]``.
        final: Fixed weights ``[K]`` for ending in each state, where 0 or False forbids it.
        backend: ``"numba"``, ``"torch"``, or ``"auto"`` for Numba on the CPU and torch elsewhere.
        validate: Whether to check the values of lengths, labels, observations and scores.

    Probabilities are the starting point for training, and their zeros stay zero. Those left out
    start from data. A module is called as the emission is, or with nothing if it takes nothing.

    Attributes:
        emission, initial, transition: The parts. ``part.requires_grad_(False)`` freezes one.
    """

    arcs: Tensor | None
    log_final: Tensor | None

    def __init__(
        self,
        num_states: int,
        emission: nn.Module | None = None,
        *,
        initial: Any = None,
        transition: Any = None,
        topology: Any = "ergodic",
        final: Any = None,
        backend: Backend = "auto",
        validate: bool = True,
    ) -> None:
        super().__init__(num_states, emission, backend, validate)
        dtype = parameter_dtype(emission, initial, transition, final)
        arcs = as_arcs(topology, num_states)
        firsts = torch.ones_like(arcs[0])
        if initial is None and isinstance(topology, str) and topology == "left_to_right":
            firsts[1:] = False
        self.initial = _as_part("initial", initial, firsts, dtype)
        self.transition = _as_part("transition", transition, arcs, dtype)
        # A table holds its own zeros. A module's scores have to be masked.
        masked = isinstance(transition, nn.Module) and not arcs.all()
        self.register_buffer("arcs", arcs if masked else None)
        self.register_buffer("log_final", None if final is None else _log_final(final, arcs, dtype))

    @property
    def initial_probs(self) -> Tensor:
        """``[K]``: the distribution of the first frame's state."""
        return self._fixed_score("initial").exp()

    @property
    def transition_matrix(self) -> Tensor:
        """``[K, K]``: p(next state | state), indexed ``[from, to]``."""
        return self._masked(self._fixed_score("transition")).exp()

    if TYPE_CHECKING:

        def posterior(self, x: Tensor, lengths: Any = None, *, labels: Any = None) -> HMMPosterior:
            """See ``DiscreteLayer.posterior``."""

    def _chain_parts(self) -> dict[str, nn.Module]:
        return {"initial": self.initial, "transition": self.transition}

    def _masked(self, log_transition: Tensor) -> Tensor:
        if self.arcs is None or log_transition.shape[-2:] != self.arcs.shape:
            return log_transition
        return log_transition.masked_fill(~self.arcs, -torch.inf)

    def _posterior(self, scores: dict[str, Tensor], lengths: Tensor | None) -> HMMPosterior:
        return HMMPosterior(
            scores["initial"],
            self._masked(scores["transition"]),
            scores["emission"],
            lengths,
            log_final=self.log_final,
            backend=self.backend,
            validate=self.validate,
        )

    def _moves(self) -> Moves:
        device = next(iter([*self.parameters(), *self.buffers()]), torch.empty(0)).device
        even = torch.ones(self.num_states, self.num_states, device=device)
        initial, transition = even[0], even if self.arcs is None else even * self.arcs
        if isinstance(self.initial, ProbabilityTable):
            initial = self.initial.probs
        if isinstance(self.transition, ProbabilityTable):
            transition = self.transition.probs
        return Moves(initial, transition)

    def _initialize_chain(self, states: Tensor, lengths: Tensor) -> None:
        starts = torch.zeros_like(states, dtype=torch.bool)
        starts[lengths.cumsum(0) - lengths] = True
        if isinstance(self.initial, ProbabilityTable):
            self.initial.initialize(states[starts].bincount(minlength=self.num_states))
        if isinstance(self.transition, ProbabilityTable):
            self.transition.initialize(transition_counts(states, starts, self.num_states))


def _as_part(name: str, value: Any, allowed: Tensor, dtype: torch.dtype) -> nn.Module:
    if isinstance(value, nn.Module):
        return value
    if value is None:
        return uniform_table(allowed, dtype)
    probs = as_probabilities(name, value, tuple(allowed.shape))
    require(name, probs, allowed | (probs == 0), "0, since the topology forbids it")
    return ProbabilityTable(probs, True, dtype)


def _log_final(final: Any, arcs: Tensor, dtype: torch.dtype) -> Tensor:
    weights = as_values("final", final, (len(arcs),))
    require("final", weights, weights >= 0, "a weight of at least 0, not its logarithm")
    require("The sum of final", weights.sum(), weights.sum() > 0, "positive")
    return weights.log().to(dtype)
