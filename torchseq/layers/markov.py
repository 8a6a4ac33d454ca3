"""What the HMM and the HSMM share: how their states begin, follow each other and end."""

from typing import Any

import torch
from torch import Tensor, nn

from torchseq._core.checks import as_values, require
from torchseq._core.tables import ProbabilityTable, as_probabilities, uniform_table
from torchseq.layers.discrete import DiscreteLayer
from torchseq.layers.numbering import Moves, transition_counts
from torchseq.layers.topology import first_states


class MarkovLayer(DiscreteLayer):
    """A discrete layer with the parts ``initial`` and ``transition``, and fixed final weights."""

    arcs: Tensor | None
    log_final: Tensor | None

    def _add_chain(
        self,
        initial: Any,
        transition: Any,
        final: Any,
        topology: Any,
        arcs: Tensor,
        dtype: torch.dtype,
        dead_ends: bool = False,
    ) -> None:
        firsts = first_states(topology if initial is None else None, len(arcs))
        self.initial = as_part("initial", initial, firsts, dtype)
        self.transition = as_part("transition", transition, arcs, dtype, dead_ends)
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

    def _masked(self, log_transition: Tensor) -> Tensor:
        if self.arcs is None or log_transition.shape[-2:] != self.arcs.shape:
            return log_transition
        return log_transition.masked_fill(~self.arcs, -torch.inf)

    def _moves(self) -> Moves:
        device = next(iter([*self.parameters(), *self.buffers()]), torch.empty(0)).device
        even = torch.ones(self.num_states, self.num_states, device=device)
        initial, transition = even[0], even if self.arcs is None else even * self.arcs
        if isinstance(self.initial, ProbabilityTable):
            initial = self.initial.probs
        if isinstance(self.transition, ProbabilityTable):
            transition = self.transition.probs
        return Moves(initial, transition)

    def _initialize_chain(self, states: Tensor, firsts: Tensor, starts: Tensor) -> None:
        if isinstance(self.initial, ProbabilityTable):
            self.initial.initialize(states[firsts].bincount(minlength=self.num_states))
        if isinstance(self.transition, ProbabilityTable):
            self.transition.initialize(transition_counts(states, firsts, self.num_states))


def as_part(
    name: str, value: Any, allowed: Tensor, dtype: torch.dtype, dead_ends: bool = False
) -> nn.Module:
    """A user's module, or a table over what is ``allowed`` that starts from ``value`` or data."""
    if isinstance(value, nn.Module):
        return value
    if value is None:
        return uniform_table(allowed, dtype)
    probs = as_probabilities(name, value, tuple(allowed.shape), dead_ends)
    require(name, probs, allowed | (probs == 0), "0, since the topology forbids it")
    return ProbabilityTable(probs, True, dtype)


def _log_final(final: Any, arcs: Tensor, dtype: torch.dtype) -> Tensor:
    weights = as_values("final", final, (len(arcs),))
    require("final", weights, weights >= 0, "a weight of at least 0, not its logarithm")
    require("The sum of final", weights.sum(), weights.sum() > 0, "positive")
    return weights.log().to(dtype)
