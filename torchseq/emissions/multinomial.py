"""Counts of symbols."""

from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import check_count
from torchseq._core.parts import Statistics, parameter_dtype, widen
from torchseq._core.sampling import draw_categories
from torchseq._core.tables import given_or_random
from torchseq.emissions.framewise import Framewise, blend, count_scores, with_neighbours


class Multinomial(Framewise):
    """A frame counts how often each of ``dim`` symbols came up, given how many came in all.

    Observations are ``[B, T, dim]``. A frame with any NaN is missing.

    Args:
        num_states: K.
        dim: The number of symbols.
        probs: ``[K, dim]``. Zeros stay zero. By default they start from data.
        num_trials: The total count of a frame that is drawn or predicted.

    Attributes:
        table: The module that holds the parameter.
    """

    _expected = "a whole number of at least 0, or NaN if it is missing"

    def __init__(
        self, num_states: int, dim: int, probs: Any = None, *, num_trials: int = 1
    ) -> None:
        super().__init__(num_states, dim)
        self.num_trials = check_count("num_trials", num_trials)
        self.table = given_or_random("probs", probs, (num_states, dim), parameter_dtype(probs))

    @property
    def probs(self) -> Tensor:
        """``[K, dim]``."""
        return self.table.probs

    def m_step(self, statistics: Statistics, pseudocount: float = 0.0) -> Tensor | None:
        """Normalise the counts, and return a mask ``[K]`` of the states that had none."""
        return self.table.m_step(statistics, pseudocount)

    def log_prior(self, pseudocount: float) -> Tensor:
        """Return what pseudocounts add to EM's objective."""
        return self.table.log_prior(pseudocount)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the means and the variances of a frame in each state, ``[K, dim]``."""
        return self.num_trials * self.probs, self.num_trials * self.probs * (1 - self.probs)

    def _invalid(self, values: Tensor) -> Tensor:
        return (values < 0) | values.isinf() | (values.frac() > 0)

    def _score(self, frames: Tensor) -> Tensor:
        counts = _complete(frames)
        orderings = (counts.sum(1) + 1).lgamma() - (counts + 1).lgamma().sum(1)
        return count_scores(counts, self.table.wide()) + orderings[:, None]

    def _statistics(self, frames: Tensor, weights: Tensor) -> Statistics:
        return {"counts": weights.T @ _complete(frames)}

    def _features(self, frames: Tensor) -> Tensor:
        return with_neighbours((frames / frames.sum(1, keepdim=True)).sqrt())

    def _initialize(
        self, frames: Tensor, weights: Tensor, generator: torch.Generator | None
    ) -> None:
        self.table.initialize(self._statistics(frames, blend(weights))["counts"])

    def _draw(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        symbols = draw_categories(self.probs, states.repeat_interleave(self.num_trials), generator)
        symbols = symbols.view(len(states), self.num_trials)
        return widen(
            symbols.new_zeros(len(states), self.dim).scatter_add_(1, symbols, symbols * 0 + 1)
        )


def _complete(frames: Tensor) -> Tensor:
    return frames.masked_fill(frames.isnan().any(1, keepdim=True), 0.0)
