"""Independent bits."""

from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import as_values, require
from torchseq._core.parts import Statistics, parameter_dtype
from torchseq._core.sampling import source_device
from torchseq._core.tables import ProbabilityTable, random_table
from torchseq.emissions.framewise import (
    Framewise,
    blend,
    count_scores,
    split_missing,
    with_neighbours,
)


class Bernoulli(Framewise):
    """Each state turns on each of ``dim`` bits with a probability of its own.

    Observations are ``[B, T, dim]``, or ``[B, T]`` if ``dim`` is 1: 0, 1, or NaN if missing.

    Args:
        num_states: K.
        dim: The number of bits in a frame.
        probs: ``[K, dim]``, or ``[K]`` if ``dim`` is 1. Zeros and ones stay as they are.
            By default they start from data.

    Attributes:
        table: The module that holds the parameter.
    """

    _expected = "0 or 1, or NaN if it is missing"

    def __init__(self, num_states: int, dim: int = 1, probs: Any = None) -> None:
        super().__init__(num_states, dim)
        shape = (num_states, dim)
        if probs is None:
            self.table = random_table((*shape, 2))
        else:
            on = as_values("probs", probs, shape, shape[:1] if dim == 1 else shape)
            require("probs", on, (on >= 0) & (on <= 1), "from 0 to 1")
            both = torch.stack([1 - on, on], -1)
            self.table = ProbabilityTable(both, True, parameter_dtype(probs))

    @property
    def probs(self) -> Tensor:
        """``[K, dim]``: the probability of a 1."""
        return self.table.probs[..., 1]

    def m_step(self, statistics: Statistics, pseudocount: float = 0.0) -> Tensor | None:
        """Normalise the counts, and return a mask ``[K, dim]`` of the bits that had none."""
        return self.table.m_step(statistics, pseudocount)

    def log_prior(self, pseudocount: float) -> Tensor:
        """Return what pseudocounts add to EM's objective."""
        return self.table.log_prior(pseudocount)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the means and the variances of a frame in each state, ``[K, dim]``."""
        return self.probs, self.table.probs.prod(-1)

    def _invalid(self, values: Tensor) -> Tensor:
        return (values != 0) & (values != 1) & ~values.isnan()

    def _outcomes(self, frames: Tensor) -> Tensor:
        """``[N, 2 D]``: for each bit, whether it was seen off and whether it was seen on."""
        on, observed = split_missing(frames)
        return torch.stack([observed - on, on], -1).flatten(1)

    def _score(self, frames: Tensor) -> Tensor:
        return count_scores(self._outcomes(frames), self.table.wide().flatten(1))

    def _statistics(self, frames: Tensor, weights: Tensor) -> Statistics:
        return {"counts": (weights.T @ self._outcomes(frames)).unflatten(1, (self.dim, 2))}

    def _features(self, frames: Tensor) -> Tensor:
        return with_neighbours(frames)

    def _initialize(
        self, frames: Tensor, weights: Tensor, generator: torch.Generator | None
    ) -> None:
        self.table.initialize(self._statistics(frames, blend(weights))["counts"])

    def _draw(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        probs = self.probs[states].to(source_device(states.device, generator))
        return torch.bernoulli(probs, generator=generator).to(states.device)
