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

# Stays have piled up at the limit if it has this share of them, and twice its neighbour's count,
# which is this many standard deviations more.
_PILE_SHARE, _PILE_DEVIATIONS = 0.1, 3.5


class Table(ProbabilityTable):
    """A free probability for each state and duration.

    It needs many stays of each state. With few, give EM a pseudocount or use a parametric law.
    Unless ``probs`` is given, an M-step warns, once, if stays pile up at ``max_duration``.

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
        if self._may_warn and self.logits.requires_grad and not self.needs_data():
            self._warn_of_piles(statistics["counts"])
        return super().m_step(statistics, pseudocount)

    def _warn_of_piles(self, counts: Tensor) -> None:
        last = self.allowed.cumsum(1).argmax(1, keepdim=True)
        top, before = counts.gather(1, torch.cat([last, (last - 1).clamp(min=0)], 1)).unbind(1)
        piled = (top > _PILE_SHARE * counts.sum(1)) & (top > 2 * before)
        piled &= top - before > _PILE_DEVIATIONS * (top + before).sqrt()
        if states := (piled & (self.allowed.sum(1) > 2)).nonzero()[:, 0].tolist():
            self._may_warn = False
            warnings.warn(
                f"The stays of states {states} pile up at max_duration, which probably cuts off "
                "longer ones. Raise max_duration.",
                TrainingWarning,
                stacklevel=2,
            )
