"""Independent counts."""

from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import as_values, require
from torchseq._core.parts import (
    LEAST_COUNT,
    REOPENED,
    Statistics,
    parameter_dtype,
    widen,
    working_dtype,
)
from torchseq._core.priors import Gamma, per_component
from torchseq._core.sampling import source_device
from torchseq.emissions.framewise import Framewise, count_scores, split_missing


class Poisson(Framewise):
    """Each state produces each of ``dim`` counts at a rate of its own.

    Observations are ``[B, T, dim]``, or ``[B, T]`` if ``dim`` is 1: counts, or NaN if missing.

    Args:
        num_states: K.
        dim: The number of counts in a frame.
        rates: ``[K, dim]``, or ``[K]`` if ``dim`` is 1. Zeros stay zero. By default they start
            from data.

    Attributes:
        log_rates: ``[K, dim]``: the unconstrained parameter.
        allowed: ``[K, dim]``: False where a rate was given as zero.
        support: False there, and also where an M-step found no counts.
    """

    log_rates: Tensor
    allowed: Tensor
    support: Tensor
    _expected = "a whole number of at least 0, or NaN if it is missing"

    def __init__(self, num_states: int, dim: int = 1, rates: Any = None) -> None:
        super().__init__(num_states, dim)
        shape = (num_states, dim)
        if rates is None:
            values = torch.rand(shape).exp()
        else:
            values = as_values("rates", rates, shape, shape[:1] if dim == 1 else shape)
            require("rates", values, values >= 0, "at least 0")
        self.register_buffer("allowed", values > 0)
        self.register_buffer("support", values > 0)
        log_rates = values.masked_fill(values == 0, 1.0).log().to(parameter_dtype(rates))
        self._add_parameter("log_rates", log_rates, rates is not None)

    @property
    def rates(self) -> Tensor:
        """``[K, dim]``."""
        return self.log_rates.to(working_dtype(self.log_rates)).exp() * self.support

    @torch.no_grad()
    def m_step(self, statistics: Statistics, pseudocount: float = 0.0) -> Tensor | None:
        """Set the rates to mean counts, and return a mask ``[K, dim]`` of those with no frames.

        No rate is set below that of ``pseudocount`` events in all the data.
        """
        if not self.log_rates.requires_grad:
            return None
        frames, events = statistics["frames"], statistics["sum"]
        if self._prior:
            frames, events = frames + self._belief("rate"), events + self._belief("shape") - 1
        floors = pseudocount / frames.sum(0)
        rates = (events / frames).maximum(floors)
        self._was_below_floor = bool((self.allowed & (self.rates < 0.999 * floors)).any())
        starved = frames < LEAST_COUNT
        log_rates = rates.masked_fill(rates == 0, 1.0).log()
        self._set("log_rates", torch.where(starved, self.log_rates, log_rates))
        self.support.copy_(torch.where(starved, self.support, self.allowed & (rates > 0)))
        return starved

    def _read_prior(self, prior: Any) -> dict[str, Tensor] | None:
        if not isinstance(prior, Gamma):
            return None
        shape, rate = (
            per_component(n, getattr(prior, n), self.allowed.shape) for n in ("shape", "rate")
        )
        require("shape", shape, shape >= 1, "at least 1")
        require("rate", rate, rate >= 0, "at least 0")
        return {"shape": shape, "rate": rate}

    def _prior_density(self) -> Tensor:
        log_rates = widen(self.log_rates)
        terms = (self._belief("shape") - 1) * log_rates - self._belief("rate") * log_rates.exp()
        return terms[self.support].sum()

    def _degrees_of_freedom(self, name: str) -> int:
        return int(self.allowed.sum())

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the means and the variances of a frame in each state, ``[K, dim]``."""
        return self.rates, self.rates

    def _reopen(self) -> None:
        closed = self.allowed & ~self.support
        if self.log_rates.requires_grad and closed.any():
            self._set("log_rates", self.log_rates.masked_fill(closed, -REOPENED))
            self.support.copy_(self.allowed)

    def _invalid(self, values: Tensor) -> Tensor:
        return (values < 0) | values.isinf() | (values.frac() > 0)

    def _score(self, frames: Tensor) -> Tensor:
        counts, observed = split_missing(frames)
        log_rates = widen(self.log_rates).masked_fill(~self.support, -torch.inf)
        orderings = (counts + 1).lgamma().sum(1, keepdim=True)
        return count_scores(counts, log_rates) - observed @ log_rates.exp().T - orderings

    def _statistics(self, frames: Tensor, weights: Tensor) -> Statistics:
        counts, observed = split_missing(frames)
        return {"frames": weights.T @ observed, "sum": weights.T @ counts}

    def _features(self, frames: Tensor) -> Tensor:
        return frames.sqrt()  # The root of a Poisson count has about one variance at any rate.

    def _initialize(
        self, frames: Tensor, weights: Tensor, generator: torch.Generator | None
    ) -> None:
        found = self._statistics(frames, weights)
        # Half a count keeps a cluster of zeros from ruling out everything else.
        self._set("log_rates", ((found["sum"] + 0.5) / found["frames"].clamp(min=1.0)).log())

    def _draw(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        rates = self.rates[states].to(source_device(states.device, generator))
        return torch.poisson(rates, generator).to(states.device)
