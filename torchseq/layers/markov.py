"""What the HMM and the HSMM share: how their states begin, follow each other and end."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchseq._core.checks import as_values, check_choice, require
from torchseq._core.composite import Composite, check_part
from torchseq._core.parts import Part, Statistics, widen, working_dtype
from torchseq._core.tables import ProbabilityTable, as_probabilities, uniform_table
from torchseq.kernels.logspace import safe_log
from torchseq.layers.context import Context
from torchseq.layers.discrete import DiscreteLayer
from torchseq.layers.numbering import Moves, transition_counts
from torchseq.layers.stationary import Stationary, polish, settle
from torchseq.layers.topology import first_states
from torchseq.transitions import MixedMemory
from torchseq.transitions.driven import Driven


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
        self._add_start(initial, firsts, dtype)
        if (
            isinstance(self.initial, Stationary)
            and isinstance(topology, str)
            and topology != "ergodic"
        ):
            raise ValueError(
                "A left-to-right chain settles in its last state, so it cannot be stationary."
            )
        if isinstance(transition, MixedMemory) and transition.order > 1:
            raise TypeError(f"A MixedMemory of order {transition.order} needs a HigherOrderHMM.")
        if isinstance(transition, nn.Module):
            check_part("transition", transition, len(arcs))
        self.transition = as_part("transition", transition, arcs, dtype, dead_ends)
        # A table holds its own zeros. A module's scores have to be masked.
        masked = isinstance(transition, nn.Module) and not arcs.all()
        self.register_buffer("arcs", arcs if masked else None)
        self.register_buffer("log_final", None if final is None else _log_final(final, arcs, dtype))

    def _add_start(self, initial: Any, allowed: Tensor, dtype: torch.dtype) -> None:
        if isinstance(initial, str):
            check_choice("initial", initial, ("stationary",))
            initial = Stationary()
        self.initial = as_part("initial", initial, allowed, dtype)

    def m_step(self, statistics: Statistics, pseudocount: float = 0.0) -> list[str]:
        """Update each part that ``statistics`` covers, and name what had no counts."""
        table, firsts = self.transition, statistics.get("initial.firsts")
        if firsts is None or not isinstance(table, ProbabilityTable) or table._is_frozen("logits"):
            return super().m_step(statistics, pseudocount)
        old = table.logits.detach().clone(), table.support.clone()
        starved = super().m_step(statistics, pseudocount)
        with torch.no_grad():
            counts = table._with_prior(statistics["transition.counts"], pseudocount)
            polish(table, old, counts, firsts, self._stationary)
        return starved

    def num_free_parameters(self) -> int:
        """See ``Layer.num_free_parameters``."""
        idle = self.transition._idle(self.arcs) if isinstance(self.transition, Driven) else 0
        return super().num_free_parameters() - idle

    def _closed_form_parts(self) -> dict[str, Any]:
        parts = super()._closed_form_parts()
        # A module's own M-step would leave out what a stationary first state says about it.
        if isinstance(self.initial, Stationary) and not isinstance(
            self.transition, ProbabilityTable
        ):
            parts.pop("transition", None)
        return parts

    def _names(self) -> list[str]:
        names = super()._names()
        return [names[1], names[0], *names[2:]] if isinstance(self.initial, Stationary) else names

    def _parameters_behind(self, name: str) -> Iterable[nn.Parameter]:
        derived = name == "initial" and isinstance(self.initial, Stationary)
        return super()._parameters_behind("transition" if derived else name)

    def _score(
        self, name: str, context: Context, earlier: dict[str, Tensor], **offered: Any
    ) -> Tensor:
        if name == "initial" and isinstance(self.initial, Stationary):
            return self._stationary(earlier["transition"])
        offered |= {"arcs": self.arcs} if name == "transition" else {}
        return super()._score(name, context, earlier, **offered)

    def _fixed_score(self, name: str) -> Tensor:
        if name == "initial" and isinstance(self.initial, Stationary):
            return self._stationary(self._fixed_score("transition"))
        return super()._fixed_score(name)

    def _statistics(
        self, name: str, x: Tensor, counts: Tensor, lengths: Tensor, **offered: Any
    ) -> Statistics:
        if name == "initial" and isinstance(self.initial, Stationary):
            is_table = isinstance(self.transition, ProbabilityTable)
            return {"initial.firsts": widen(counts)} if is_table else {}
        return super()._statistics(name, x, counts, lengths, **offered)

    def _stationary(self, log_transition: Tensor) -> Tensor:
        """The initial scores of a stationary start."""
        if log_transition.dim() > 3:
            raise ValueError(
                "initial='stationary' needs transitions that are the same at every step."
            )
        return safe_log(settle(self._masked(log_transition))).to(working_dtype(log_transition))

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
        even = torch.ones(self.num_states, self.num_states, device=self._device())
        initial, transition = even[0], even if self.arcs is None else even * self.arcs
        if isinstance(self.initial, ProbabilityTable):
            initial = self.initial.probs
        if isinstance(self.transition, ProbabilityTable):
            transition = self.transition.probs
        return Moves(initial, transition)

    def _initialize_chain(self, states: Tensor, firsts: Tensor, starts: Tensor) -> None:
        if isinstance(self.initial, ProbabilityTable):
            self.initial.initialize(states[firsts].bincount(minlength=self.num_states))
        transition: Any = self.transition
        start: Any = getattr(transition, "initialize", None)
        if isinstance(transition, Part | Composite) and start is not None:
            start(self._transition_counts(states, firsts))

    def _transition_counts(self, states: Tensor, firsts: Tensor) -> Tensor:
        return transition_counts(states, firsts, self.num_states)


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
