"""An HMM over histories of states, whose answers are about the states themselves."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchseq.inference.hmm import HMMPosterior
from torchseq.inference.results import Counts, Marginals, Paths


class Histories(NamedTuple):
    """The S sequences of 1 to p states: shorter ones first, and each length in counting order."""

    padded: Tensor
    """``[S]``: as one of the K ** p, with its oldest state repeated to fill it"""
    following: Tensor
    """``[S, K]``: the history after one more state"""


def list_histories(size: int, order: int) -> Histories:
    """For K = ``size`` states and p = ``order``. A history's latest state is its index modulo K."""
    padded, following, offset = [], [], 0
    states = torch.arange(size, device="cpu")
    for length in range(1, order + 1):
        codes = torch.arange(size**length, device="cpu")
        oldest = codes // size ** (length - 1)
        padded.append(codes + oldest * sum(size**place for place in range(length, order)))
        offset += size**length * (length < order)
        following.append(offset + (codes[:, None] * size + states) % size ** min(length + 1, order))
    return Histories(torch.cat(padded), torch.cat(following))


class HistoryPosterior(HMMPosterior):
    """Takes scores over ``Histories``. Each path of histories is one path of states."""

    def group(self, following: Tensor) -> Self:
        """Answer in terms of states from now on."""
        self._following, self._num_states = following, following.shape[1]
        return self

    def filter(self) -> Marginals:
        """Return p(state at t | frames up to t), ``[B, T, K]``."""
        probs, total = super().filter()
        return Marginals(self._by_state(probs), total)

    def smooth(self) -> Marginals:
        """Return p(state at t | all frames), ``[B, T, K]``."""
        probs, total = super().smooth()
        return Marginals(self._by_state(probs), total)

    def pairwise(self) -> Tensor:
        """Return p(state i at t, state j at t+1 | all frames), ``[B, T-1, K, K]``."""
        size, probs = self._num_states, super().smooth().probs
        if len(self._following) == size:
            return super().pairwise()
        return probs[:, 1:, size:].unflatten(2, (-1, size, size)).sum(2)

    def expected_counts(self) -> Counts:
        """Return ``states``, ``[B, T, K]``, and the ``transitions`` between them, ``[K, K]``."""
        probs, total = self.smooth()
        return Counts(probs, self.pairwise().sum((0, 1)), total)

    def viterbi(self) -> Paths:
        """Return the most probable ``states``, ``[B, T]``, and their ``score``, ``[B]``."""
        states, score = super().viterbi()
        return Paths(self._latest(states), score)

    def ffbs(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Tensor:
        """Draw state sequences, ``[num_samples, B, T]``."""
        return self._latest(super().ffbs(num_samples, generator=generator))

    def _latest(self, histories: Tensor) -> Tensor:
        return torch.where(histories < 0, -1, histories % self._num_states)

    def _by_state(self, probs: Tensor) -> Tensor:
        return probs.unflatten(-1, (-1, self._num_states)).sum(-2)

    def _spread(self, by_state: Tensor) -> Tensor:
        return by_state.tile(len(self._following) // self._num_states)

    def _max_marginals(self) -> Tensor:
        best = super()._max_marginals().unflatten(-1, (-1, self._num_states)).amax(-2)
        return best.masked_fill(best == -math.inf, -math.inf)

    def _joint_scores(self, paths: Tensor) -> Tensor:
        return super()._joint_scores(trace_histories(paths, self._following))


def trace_histories(paths: Tensor, following: Tensor) -> Tensor:
    """The history at each frame of ``paths``, ``[..., T]``."""
    histories, size = paths, following.shape[1]
    # Each round lengthens all histories by one state, until the longest are reached.
    longest = size
    while longest < len(following):
        later = following[histories[..., :-1], paths[..., 1:]]
        histories, longest = torch.cat([paths[..., :1], later], -1), size * (longest + 1)
    return histories
