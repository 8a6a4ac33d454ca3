"""Durations with one or two parameters for each state."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import as_values, require
from torchseq._core.errors import TrainingWarning
from torchseq._core.parts import (
    LEAST_COUNT,
    Part,
    Statistics,
    parameter_dtype,
    widen,
    working_dtype,
)
from torchseq._core.priors import Dirichlet, extra_counts, read_dirichlet
from torchseq._core.tracing import is_plain
from torchseq.durations import family
from torchseq.durations.limits import Limit, allowed_durations, shortest_stays

_REAL_MASS = 0.01


class Law(Part):
    """A member of ``family``, cut at ``max_duration`` and renormalised."""

    allowed: Tensor
    log_excess: Tensor
    _fixed_dispersion: float

    def __init__(
        self, num_states: int, max_duration: Limit, means: Any = None, *, min_duration: Limit = 1
    ) -> None:
        super().__init__()
        self.register_buffer("allowed", allowed_durations(num_states, min_duration, max_duration))
        self.num_states, self.max_duration = self.allowed.shape
        if means is None:
            excess = self.allowed.sum(1).double() / 5
        else:
            values = as_values("means", means, (num_states,))
            excess = values - shortest_stays(self.allowed)
            require("means", values, excess >= 0, "at least min_duration")
        log_excess = excess.log().clamp(min=family.LOG_EXCESS_RANGE[0])
        self._add_parameter("log_excess", log_excess.to(parameter_dtype(means)), means is not None)
        self._may_warn = True

    @property
    def min_duration(self) -> int:
        """The shortest stay that any state allows, as ``max_duration`` is the longest."""
        return int(shortest_stays(self.allowed).min())

    @property
    def probs(self) -> Tensor:
        """``[K, D]``: the probability of a stay of d + 1 frames."""
        return self().exp()

    @property
    def means(self) -> Tensor:
        """``[K]``: the mean stay in frames, before the law is cut."""
        excess = self.log_excess.to(working_dtype(self.log_excess)).exp()
        return shortest_stays(self.allowed) + excess

    @property
    def cut_mass(self) -> Tensor:
        """``[K]``: the probability beyond ``max_duration``, before the law is cut."""
        mass = family.cut_mass(self.allowed, *(value.detach() for value in self._values()))
        return mass.to(working_dtype(self.log_excess))

    def forward(self) -> Tensor:
        """Return the log-probabilities, ``[K, D]``."""
        return family.log_probs(self.allowed, *self._values()).to(working_dtype(self.log_excess))

    def statistics(self, counts: Tensor) -> Statistics:
        """Keep the expected number of stays of each duration, ``[K, D]``."""
        return {"counts": widen(counts)}

    @torch.no_grad()
    def m_step(self, statistics: Statistics) -> Tensor | None:
        """Maximise the likelihood of the cut law. Returns a mask of the states with no stays."""
        learned = [name for name, value in self.named_parameters() if value.requires_grad]
        if not learned:
            return None
        counts = statistics["counts"] + (self._extra_counts() if self._prior else 0.0)
        self._estimate(counts, learned)
        self._review()
        return (counts.sum(1) < LEAST_COUNT) & (self.allowed.sum(1) > 1)

    @torch.no_grad()
    def initialize(self, counts: Tensor) -> None:
        """Start what has no value from stays counted by duration, ``[K, D]``, and one more."""
        if unset := self._unset_names():
            self._estimate(widen(counts) + widen(self.probs), unset)

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}, max_duration={self.max_duration}"

    def _read_prior(self, prior: Any) -> dict[str, Tensor] | None:
        return read_dirichlet(prior, self.allowed.shape) if isinstance(prior, Dirichlet) else None

    def _extra_counts(self) -> Tensor:
        return extra_counts(self._belief("concentration"), self.allowed)

    def _prior_density(self) -> Tensor:
        return family.fit_score(self._extra_counts(), self.allowed, *self._values()).sum()

    def _values(self) -> tuple[Tensor, Tensor]:
        """The log excess and the dispersion, in float64."""
        log_excess = widen(self.log_excess)
        return log_excess, torch.full_like(log_excess, self._fixed_dispersion)

    def _estimate(self, counts: Tensor, names: list[str]) -> None:
        counts, found = counts.masked_fill(~self.allowed, 0.0), {}
        log_excess, dispersion = old = self._values()
        if "log_dispersion" in names:
            known = None if "log_excess" in names else log_excess
            found["log_dispersion"] = family.fit_dispersion(counts, self.allowed, known)
            dispersion = found["log_dispersion"].exp()
        if "log_excess" in names:
            found["log_excess"] = log_excess = family.fit_excess(counts, self.allowed, dispersion)
        gain = family.fit_score(counts, self.allowed, log_excess, dispersion)
        gain = gain - family.fit_score(counts, self.allowed, *old)
        # The search has limits, and old values that lie beyond them may be better.
        better = (gain > 0) & (counts.sum(1) >= LEAST_COUNT)
        for name, value in found.items():
            self._set(name, torch.where(better, value, getattr(self, name)))

    def _review(self) -> None:
        if self._under_training or not self._may_warn:
            return
        if self.allowed.is_meta or not is_plain(self.allowed) or self._is_unset("log_excess"):
            return
        mass = self.cut_mass * (self.allowed.sum(1) > 1)
        if states := (mass > _REAL_MASS).nonzero()[:, 0].tolist():
            self._may_warn = False
            warnings.warn(
                f"max_duration cuts off up to {mass.max():.0%} of the stays of states {states}, "
                "so their durations are distorted. Raise max_duration. (If a state only ever ends "
                "right-censored sequences, nothing bounds its mean and that will not help.)",
                TrainingWarning,
                stacklevel=2,
            )


class Geometric(Law):
    """Past its minimum, a stay ends with the same probability at every frame, as in an HMM.

    The law is cut at ``max_duration`` and renormalised. It warns, once, if that takes over 1 %.

    Args:
        num_states: K.
        max_duration: The longest stay, in frames: one number or ``[K]``. D is the largest.
        means: ``[K]``: the mean stay in frames. By default they start from data.
        min_duration: The shortest stay: one number or ``[K]``.

    Attributes:
        log_excess: ``[K]``, the parameter: the logarithm of ``means - min_duration``.
    """

    _fixed_dispersion = 1.0


class ShiftedPoisson(Law):
    """A stay lasts ``min_duration`` plus a Poisson number of frames.

    The law is cut at ``max_duration`` and renormalised. It warns, once, if that takes over 1 %.

    Args:
        num_states: K.
        max_duration: The longest stay, in frames: one number or ``[K]``. D is the largest.
        means: ``[K]``: the mean stay in frames. By default they start from data.
        min_duration: The shortest stay: one number or ``[K]``.

    Attributes:
        log_excess: ``[K]``, the parameter: the logarithm of ``means - min_duration``.
    """

    _fixed_dispersion = 0.0


class NegativeBinomial(Law):
    """A stay lasts ``min_duration`` plus a number of mean m and variance m + dispersion × m².

    A dispersion of 1 is geometric, one near 0 is Poisson, and 1 / r is r geometric stages in a row.
    The law is cut at ``max_duration`` and renormalised. It warns, once, if that takes over 1 %.

    Args:
        num_states: K.
        max_duration: The longest stay, in frames: one number or ``[K]``. D is the largest.
        means: ``[K]``: the mean stay in frames. By default they start from data.
        dispersions: ``[K]``, all positive. By default they start from data.
        min_duration: The shortest stay: one number or ``[K]``.

    Attributes:
        log_excess: ``[K]``, a parameter: the logarithm of ``means - min_duration``.
        log_dispersion: ``[K]``, a parameter.
    """

    log_dispersion: Tensor

    def __init__(
        self,
        num_states: int,
        max_duration: Limit,
        means: Any = None,
        dispersions: Any = None,
        *,
        min_duration: Limit = 1,
    ) -> None:
        super().__init__(num_states, max_duration, means, min_duration=min_duration)
        given = [0.25] * num_states if dispersions is None else dispersions
        values = as_values("dispersions", given, (num_states,))
        require("dispersions", values, values > 0, "positive")
        dtype = parameter_dtype(means, dispersions)
        self._add_parameter("log_dispersion", values.log().to(dtype), dispersions is not None)
        self.to(dtype)

    @property
    def dispersions(self) -> Tensor:
        """``[K]``."""
        return self.log_dispersion.to(working_dtype(self.log_dispersion)).exp()

    def _values(self) -> tuple[Tensor, Tensor]:
        return widen(self.log_excess), widen(self.log_dispersion).exp()
