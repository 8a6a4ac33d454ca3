"""The verbs that every layer has, and what the trainers ask of it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchseq._core.composite import Composite
from torchseq._core.parts import Statistics
from torchseq.inference import Paths, Posterior


class Sample(NamedTuple):
    """Sequences drawn from a model."""

    states: Tensor
    """``[B, T, ...]``."""
    observations: Tensor
    """``[B, T, ...]``."""


class Expectation(NamedTuple):
    """The E-step of one batch."""

    statistics: Statistics
    """What ``m_step`` needs. Those of several batches add up, key by key."""
    score: Tensor
    """``[B]``: the log-likelihood, or the best path's score under Viterbi training."""
    surrogate: Tensor
    """A scalar whose gradient is that of the expected log-likelihood, for parts with no M-step."""


class Layer(Composite, ABC):
    """A model with a hidden state over time.

    Every query takes observations ``x`` of shape ``[B, T, ...]``, ``lengths`` of shape ``[B]`` or
    None, and the keywords of the family's ``posterior``, such as ``labels`` or ``inputs``. Each
    runs the model anew: for several queries about one batch, call ``posterior`` once. The shapes
    below are for K discrete states; ``KalmanPosterior`` gives those for continuous ones.

    A layer's *parts* are its direct submodules. One with an ``m_step`` method has a closed form.
    """

    @abstractmethod
    def posterior(self, x: Tensor, lengths: Any = None, *, labels: Any = None) -> Posterior:
        """Return the distribution of the hidden states given ``x``."""

    def forward(self, x: Tensor, lengths: Any = None, **options: Any) -> Tensor:
        """Return the log-likelihood of each sequence, ``[B]``."""
        return self.log_likelihood(x, lengths, **options)

    def log_likelihood(self, x: Tensor, lengths: Any = None, **options: Any) -> Tensor:
        """Return log p(x), ``[B]``, or log p(x, labels) if there are labels."""
        return self.posterior(x, lengths, **options).log_likelihood()

    def filter(self, x: Tensor, lengths: Any = None, **options: Any) -> Any:
        """Return each frame's state given the frames up to it: for K states, ``[B, T, K]``."""
        return self.posterior(x, lengths, **options).filter()

    def smooth(self, x: Tensor, lengths: Any = None, **options: Any) -> Any:
        """Return each frame's state given the whole sequence: for K states, ``[B, T, K]``."""
        return self.posterior(x, lengths, **options).smooth()

    def pairwise(self, x: Tensor, lengths: Any = None, **options: Any) -> Tensor:
        """Return the joint distribution of neighbouring states, ``[B, T-1, K, K]``."""
        return self.posterior(x, lengths, **options).pairwise()

    def viterbi(self, x: Tensor, lengths: Any = None, **options: Any) -> Paths:
        """Return the most probable ``states``, ``[B, T]``, and their joint log ``score``."""
        return self.posterior(x, lengths, **options).viterbi()

    def ffbs(
        self,
        x: Tensor,
        lengths: Any = None,
        num_samples: int = 1,
        *,
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> Tensor:
        """Draw state sequences given ``x``, ``[num_samples, B, T]``."""
        return self.posterior(x, lengths, **options).ffbs(num_samples, generator=generator)

    def log_prob(self, x: Tensor, states: Tensor, lengths: Any = None, **options: Any) -> Tensor:
        """Return log p(states | x), ``[B]``, for ``states`` of shape ``[B, T]``."""
        return self.posterior(x, lengths, **options).log_prob(states)

    @abstractmethod
    def sample(
        self, batch_size: int, length: int, *, generator: torch.Generator | None = None
    ) -> Sample:
        """Draw ``states`` and ``observations``, each ``[batch_size, length, ...]``."""

    @abstractmethod
    def initialize(
        self,
        sequences: Sequence[Any],
        labels: Sequence[Any] | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> None:
        """Start from data those parameters that were neither given, changed, frozen nor loaded.

        Args:
            sequences: Unpadded observations, each ``[T, ...]``.
            labels: Their labels, each ``[T]`` or ``[T, K]``.
            generator: The source of randomness.
        """

    @abstractmethod
    def e_step(
        self, x: Tensor, lengths: Any = None, *, labels: Any = None, viterbi: bool = False
    ) -> Expectation:
        """Return one batch's statistics: over the posterior, or with ``viterbi`` its best path."""

    def _marginal(self, x: Tensor, posterior: Posterior) -> Tensor:
        """What ``log_likelihood`` gives, for an ``x`` whose posterior is at hand."""
        return posterior.log_likelihood()

    def sgd_statistics(self, x: Tensor, posterior: Posterior) -> Statistics:
        """Return the statistics of the parts that need an M-step even under gradient descent."""
        return {}
