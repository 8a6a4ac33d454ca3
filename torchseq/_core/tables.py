"""A learned table of probabilities, in which zeros are exact."""

import math
from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import as_values, require
from torchseq._core.parts import LEAST_COUNT, REOPENED, Part, Statistics, widen, working_dtype
from torchseq._core.priors import Dirichlet, extra_counts, read_dirichlet


def as_probabilities(
    name: str, value: Any, shape: tuple[int, ...], may_be_empty: bool = False
) -> Tensor:
    """Check that ``value`` holds distributions along its last dimension, or if it may, zeros."""
    probs = as_values(name, value, shape)
    require(name, probs, probs >= 0, "a probability, not its logarithm")
    totals = probs.sum(-1)
    totals = totals.masked_fill(totals == 0, 1.0) if may_be_empty else totals
    require(f"The sum of {name}", totals, (totals - 1).abs() < 1e-3, "1")
    return probs / totals[..., None]


class ProbabilityTable(Part):
    """Distributions along the last dimension. Calling it returns their logarithms.

    Zeros are kept in masks and the logits stay finite, since weight decay turns -inf into NaN.

    Args:
        probs: Starting values. Their zeros are structural, and may fill a whole distribution.
        given: Whether the values came from the user, or only hold the place of a start from data.
        dtype: The type of the logits.

    Attributes:
        logits: The unconstrained parameter.
        allowed: False at structural zeros, which nothing changes.
        support: False there, and also where an M-step found no counts.
    """

    logits: Tensor
    allowed: Tensor
    support: Tensor

    def __init__(self, probs: Tensor, given: bool, dtype: torch.dtype) -> None:
        super().__init__()
        self.register_buffer("allowed", probs > 0)
        self.register_buffer("support", probs > 0)
        self._add_parameter("logits", probs.masked_fill(probs == 0, 1).log().to(dtype), given)
        self._stickiness = 0.0

    @property
    def probs(self) -> Tensor:
        """The probabilities."""
        return self().exp()

    def forward(self) -> Tensor:
        """Return the log-probabilities."""
        return self._normalise(self.logits.to(working_dtype(self.logits)))

    def wide(self) -> Tensor:
        """Return the log-probabilities in float64."""
        return self._normalise(widen(self.logits))

    def _normalise(self, logits: Tensor) -> Tensor:
        closed = ~self.support
        # A distribution with no support is closed only afterwards, since its softmax is NaN.
        logits = logits.masked_fill(closed & self.support.any(-1, keepdim=True), -math.inf)
        found = logits.log_softmax(-1).masked_fill(closed, -math.inf)
        return found if self._offsets is None else found + self._offsets.to(found)

    def statistics(self, counts: Tensor) -> Statistics:
        """Keep expected counts, shaped like the table."""
        return {"counts": widen(counts)}

    @torch.no_grad()
    def m_step(self, statistics: Statistics, pseudocount: float = 0.0) -> Tensor | None:
        """Normalise the counts, and return a mask of the distributions that had none."""
        if not self.logits.requires_grad:
            return None
        counts = self._with_prior(statistics["counts"], pseudocount)
        totals = counts.sum(-1, keepdim=True)
        starved = totals < LEAST_COUNT
        logits = (counts.log() - totals.log()).masked_fill(counts == 0, 0.0)
        self._set("logits", torch.where(starved, self.logits, logits))
        self.support.copy_(torch.where(starved, self.support, counts > 0))
        return starved[..., 0] & (self.allowed.sum(-1) > 1)

    def log_prior(self, pseudocount: float) -> Tensor:
        """Return the log-density, less a constant, of the Dirichlet that pseudocounts stand for."""
        counted = self.allowed & (pseudocount > 0 and self.logits.requires_grad)
        return pseudocount * self.wide().masked_fill(~counted, 0.0).sum()

    def initialize(self, counts: Tensor) -> None:
        """Start from add-one estimates, unless the table has values."""
        if self.needs_data():
            self.m_step(self.statistics(counts), pseudocount=1.0)

    def _read_prior(self, prior: Any) -> dict[str, Tensor] | None:
        return read_dirichlet(prior, self.logits.shape) if isinstance(prior, Dirichlet) else None

    def _has_prior(self) -> bool:
        return bool(self._prior or self._stickiness) and self.logits.requires_grad

    def _concentration(self) -> Tensor:
        """Of the prior, which is flat if there is none."""
        found = widen(torch.ones_like(self.allowed))
        found = self._belief("concentration") if self._prior else found
        if self._stickiness:
            return found + self._stickiness * torch.ones_like(found[0]).diag()
        return found

    def _with_prior(self, counts: Tensor | float, pseudocount: float = 0.0) -> Tensor:
        extra = extra_counts(self._concentration(), self.allowed, pseudocount)
        return (counts + (extra + pseudocount)).masked_fill(~self.allowed, 0.0)

    def _prior_density(self) -> Tensor:
        counts = self._with_prior(0.0)
        return (counts * self.wide().masked_fill(counts == 0, 0.0)).sum()

    def _degrees_of_freedom(self, name: str) -> int:
        return int((self.allowed.sum(-1) - 1).clamp(min=0).sum())

    def _reopen(self) -> None:
        closed = self.allowed & ~self.support
        if self.logits.requires_grad and closed.any():
            top = self.logits.masked_fill(~self.support, -math.inf).amax(-1, keepdim=True)
            self._set("logits", torch.where(closed, top - REOPENED, self.logits))
            self.support.copy_(self.allowed)

    def extra_repr(self) -> str:
        return " x ".join(map(str, self.logits.shape))


def uniform_table(allowed: Tensor, dtype: torch.dtype) -> ProbabilityTable:
    """A table that is even over what is allowed, until it starts from data."""
    return ProbabilityTable(
        allowed.double() / allowed.sum(-1, keepdim=True).clamp(min=1), False, dtype
    )


def random_table(shape: tuple[int, ...]) -> ProbabilityTable:
    """A table whose rows differ, so that gradient descent can tell them apart from the start."""
    return ProbabilityTable(torch.rand(shape).softmax(-1), False, torch.get_default_dtype())


def given_or_random(
    name: str, value: Any, shape: tuple[int, ...], dtype: torch.dtype
) -> ProbabilityTable:
    """A table of the user's probabilities, or with None a ``random_table``."""
    if value is None:
        return random_table(shape).to(dtype)
    return ProbabilityTable(as_probabilities(name, value, shape), True, dtype)
