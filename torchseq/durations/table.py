"""A free probability for each duration."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import require
from torchseq._core.errors import TrainingWarning
from torchseq._core.parts import Statistics, parameter_dtype
from torchseq._core.tables import ProbabilityTable, as_probabilities
from torchseq.durations.limits import Limit, allowed_durations, shortest_stays

# Stays have piled up at the last of n durations if its probability is over _PILE / (n - _SLACK).
# A fixed share would also catch a table that is still near its even start. The slack spares short
# tables, whose limit is usually meant: up to four durations, no probability is enough.
_PILE, _SLACK = 1.5, 3


class Table(ProbabilityTable):
    """A free probability for each state and duration.

    It needs many stays of each state. With few, give EM a pseudocount or use a parametric law.
    Unless ``probs`` is given, it warns, once, if training ends with stays piled up at
    ``max_duration``, in a state that has more than four durations.

    Args:
        num_states: K.
        max_duration: The longest stay, in frames: one number or ``[K]``. D is the largest.
        probs: ``[K, D]``, where entry d is for d + 1 frames. Zeros stay zero. By default they
            start from data.
        min_duration: The shortest stay: one number or ``[K]``.
    """

    def __init__(
        self, num_states: int, max_duration: Limit, probs: Any = None, *, min_duration: Limit = 1
    ) -> None:
        allowed = allowed_durations(num_states, min_duration, max_duration)
        values = allowed.double() / allowed.sum(1, keepdim=True)
        if probs is not None:
            values = as_probabilities("probs", probs, tuple(allowed.shape))
            expected = "0, since it lies outside min_duration to max_duration"
            require("probs", values, allowed | (values == 0), expected)
        super().__init__(values, probs is not None, parameter_dtype(probs))
        self.num_states, self.max_duration = allowed.shape
        self._may_warn = probs is None

    @property
    def min_duration(self) -> int:
        """The shortest stay that any state allows, as ``max_duration`` is the longest."""
        return int(shortest_stays(self.allowed).min())

    def m_step(self, statistics: Statistics, pseudocount: float = 0.0) -> Tensor | None:
        """Normalise the counts, ``[K, D]``, and return a mask of the states that had none."""
        started = not self.needs_data()
        starved = super().m_step(statistics, pseudocount)
        if started:
            self._review()
        return starved

    @torch.no_grad()
    def _review(self) -> None:
        if self._under_training or not self._may_warn or self._is_frozen("logits"):
            return
        last, choices = self.allowed.cumsum(1).argmax(1, keepdim=True), self.allowed.sum(1)
        tail = self.probs.gather(1, (last - torch.arange(3, device=last.device)).clamp(min=0))
        # Censored stays spread evenly over the durations that no stay was seen to reach.
        level = tail.isclose(tail[:, :1], rtol=1e-3).all(1)
        piled = (tail[:, 0] * (choices - _SLACK) > _PILE) & ~level
        if states := piled.nonzero()[:, 0].tolist():
            self._may_warn = False
            warnings.warn(
                f"The stays of states {states} pile up at max_duration, which probably cuts off "
                "longer ones. Raise max_duration.",
                TrainingWarning,
                stacklevel=2,
            )
