"""The queries that a Markov chain's kernels answer, whether its transitions are dense or sparse."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchseq.inference.discrete import DiscretePosterior, detached
from torchseq.inference.results import Counts, Marginals, Paths
from torchseq.kernels.hmm.chain import COUNTS_LIKE_TRANSITION, COUNTS_PER_STEP, NO_COUNTS, Messages


class MarkovPosterior(DiscretePosterior):
    """A posterior over K states, of which each depends on the one before it alone."""

    _kernels: Any
    """The family's ``autograd`` module."""

    @abstractmethod
    def _like_transition(self, counts: Tensor) -> Tensor:
        """The kernels' summed counts, in the shape in which the user gave the scores."""

    def _by_step(self, counts: Tensor) -> Tensor:
        """The same for the counts of each step."""
        return counts

    def _for_kernels(self) -> Any:
        """The chain in the form that they take."""
        return self._chain

    def filter(self) -> Marginals:
        """Return p(state at t | frames up to t). Final scores play no part in it.

        Returns:
            ``probs`` of shape ``[B, T, K]`` and ``log_likelihood`` of shape ``[B]``.
        """
        probs = self._kernels.filtered(self._for_kernels(), self._messages(), self.backend)
        return Marginals(self._trim(probs), self.log_likelihood())

    def smooth(self) -> Marginals:
        """Return p(state at t | all frames).

        Returns:
            ``probs`` of shape ``[B, T, K]`` and ``log_likelihood`` of shape ``[B]``.
        """
        return Marginals(self._trim(self._marginals(NO_COUNTS)[0]), self.log_likelihood())

    def pairwise(self) -> Tensor:
        """Return p(state i at t, state j at t+1 | all frames), ``[B, T-1, K, K]``.

        For a graph it is the probability of each arc, ``[B, T-1, A]``. For its sum over time,
        ``expected_counts`` needs far less memory.
        """
        return self._by_step(self._marginals(COUNTS_PER_STEP)[1])

    def expected_counts(self) -> Counts:
        """Return how often each state and transition is used, on average over the posterior.

        Returns:
            ``states`` of shape ``[B, T, K]``, ``transitions`` shaped like ``log_transition`` or
            for a graph ``[B or 1, A]``, and ``log_likelihood`` of shape ``[B]``.
        """
        states, transitions = self._marginals(COUNTS_LIKE_TRANSITION)
        return Counts(self._trim(states), self._like_transition(transitions), self.log_likelihood())

    def viterbi(self) -> Paths:
        """Return the most probable state sequence of each row.

        Ties go to the lowest state index, settled from the last frame backwards.

        Returns:
            ``states`` of shape ``[B, T]``, -1 in padding, and ``score`` of shape ``[B]``,
            the joint log score of that path and the observations.
        """
        chain = self._for_kernels()
        states, score = self._kernels.BACKENDS[self.backend].viterbi(detached(chain))
        score = self._kernels.path_score(chain, states, self._checked(score))
        return Paths(self._trim(states), score)

    def ffbs(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Tensor:
        """Draw state sequences by forward filtering and backward sampling.

        Each sample costs O(B T K) beyond the forward pass.

        Returns:
            States of shape ``[num_samples, B, T]``, -1 in padding.
        """
        seeds, chain = self._seeds(num_samples, generator), detached(self._for_kernels())
        states = self._kernels.BACKENDS[self.backend].sample(chain, self._messages(), seeds)
        return states[..., : self._frames]

    def _usage(self) -> list[tuple[Tensor, Tensor]]:
        transition = self._chain.transition
        transition = transition.expand(self.lengths.shape[0], *transition.shape[1:])
        counts = self._with(transition=transition)._marginals(COUNTS_LIKE_TRANSITION)
        return list(zip((self._chain.emission, transition), counts, strict=True))

    def _messages(self, chain: Any = None) -> Messages:
        forward = self._kernels.BACKENDS[self.backend].forward
        return self._cached(forward, chain or self._for_kernels())

    def _total(self, dtype: torch.dtype | None) -> Tensor:
        messages = self._messages(chain := self._for_kernels())
        dtype = dtype or messages.log_likelihood.dtype
        return self._kernels.log_likelihood(chain, messages, self.backend, dtype)

    def _marginals(self, counts: int) -> tuple[Tensor, Tensor]:
        chain = self._for_kernels()
        return self._kernels.marginals(chain, self._messages(chain), self.backend, counts)
