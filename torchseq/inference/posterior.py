"""The verbs that every family's posterior has."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchseq.inference.results import Paths


class Posterior(ABC):
    """The distribution of a batch's hidden states, given its observations."""

    lengths: Tensor
    """``[B]``: the number of frames in each row."""

    @abstractmethod
    def log_likelihood(self) -> Tensor:
        """Return log p(observations), ``[B]``."""

    @abstractmethod
    def filter(self) -> Any:
        """Return the distribution of each frame's state, given the frames up to it."""

    @abstractmethod
    def smooth(self) -> Any:
        """Return the distribution of each frame's state, given the whole sequence."""

    @abstractmethod
    def pairwise(self) -> Tensor:
        """Return the joint distribution of neighbouring states, ``[B, T-1, ...]``."""

    @abstractmethod
    def viterbi(self) -> Paths:
        """Return the most probable state sequence of each row."""

    @abstractmethod
    def ffbs(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Tensor:
        """Draw state sequences, ``[S, B, T, ...]``."""

    @abstractmethod
    def log_prob(self, states: Tensor) -> Tensor:
        """Return log p(states | observations), ``[B]``."""

    def entropy(self) -> Tensor:
        """Return the entropy of the whole state sequence in nats, ``[B]``."""
        raise TypeError(f"{type(self).__name__} has no entropy.")

    def forecast(self, horizon: int) -> Any:
        """Return the distribution of the ``horizon`` states after each row's own end."""
        raise TypeError(f"{type(self).__name__} has no forecast.")

    def posterior_decode(self, *, possible: bool = False) -> Paths:
        """Return the most probable state of each frame on its own."""
        raise TypeError(f"{type(self).__name__} has no posterior_decode.")

    def nbest(self, n: int) -> Paths:
        """Return the ``n`` most probable state sequences, if the states are discrete."""
        raise TypeError(
            f"{type(self).__name__} has no nbest, which needs one chain of discrete states."
        )

    def max_marginals(self) -> Tensor:
        """Return the best score of a path through each state, if the states are discrete."""
        raise TypeError(
            f"{type(self).__name__} has no max_marginals, which need one chain of discrete states."
        )

    def given(self, labels: Tensor) -> "Posterior":
        """Return the posterior over only those state sequences that agree with ``labels``."""
        raise TypeError(f"{type(self).__name__} takes no labels.")

    def _label_log_prob(self, labels: Tensor) -> Tensor:
        """log p(labels | observations), ``[B]``, for whatever ``given`` takes."""
        return self.log_prob(labels)
