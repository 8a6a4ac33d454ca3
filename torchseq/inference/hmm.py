"""The posterior of a hidden Markov model, or of a linear-chain conditional random field."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchseq.inference.discrete import DiscretePosterior, detached
from torchseq.inference.results import Counts, Marginals, Paths
from torchseq.inference.scores import as_chain, explain_nan
from torchseq.kernels.backends import Backend
from torchseq.kernels.hmm import autograd, reference
from torchseq.kernels.hmm.chain import COUNTS_LIKE_TRANSITION, COUNTS_PER_STEP, NO_COUNTS, Messages


class HMMPosterior(DiscretePosterior):
    """The distribution over state sequences that is proportional to ``exp(their total score)``.

    Scores are logarithms and need not be normalised; -inf forbids. Nothing is computed until it
    is asked for, and all queries share one forward pass. Each takes O(B T K²) time and, except
    for ``pairwise``, O(B T K) memory (Rabiner, 1989). An impossible row scores -inf, with
    probabilities and gradients of 0 and states of -1.

    Args:
        log_initial: ``[K]`` or ``[B, K]``: the score of each state at the first frame.
        log_transition: ``[K, K]``, ``[B, K, K]`` or ``[B, T-1, K, K]``, indexed ``[from, to]``.
        log_emission: ``[B, T, K]``.
        lengths: ``[B]``, or None if there is no padding. Padding is never read.
        log_final: ``[K]`` or ``[B, K]``: a further score for each row's last state.
        backend: ``"numba"``, ``"triton"``, ``"torch"``, or ``"auto"`` to choose by the device.
        validate: Whether to check values: lengths, labels, and that no live score is NaN or +inf.
            The checks wait for the device. Without them such a row scores NaN.

    In all but ``log_emission``, B may be 1.

    Attributes:
        lengths: ``[B]``, int64.
        backend: The backend that runs, with ``"auto"`` resolved.
    """

    def __init__(
        self,
        log_initial: Tensor,
        log_transition: Tensor,
        log_emission: Tensor,
        lengths: Tensor | Sequence[int] | None = None,
        *,
        log_final: Tensor | None = None,
        backend: Backend = "auto",
        validate: bool = True,
    ) -> None:
        scores = {
            "log_initial": log_initial,
            "log_transition": log_transition,
            "log_emission": log_emission,
        }
        if log_final is not None:
            scores["log_final"] = log_final
        chain = as_chain(scores, lengths, validate)
        super().__init__("hmm", chain, log_emission.shape[1], backend, validate)
        self._transition_shape = log_transition.shape
        self._stepwise = ["log_transition"] * (log_transition.dim() == 4)

    def filter(self) -> Marginals:
        """Return p(state at t | frames up to t). Final scores play no part in it.

        Returns:
            ``probs`` of shape ``[B, T, K]`` and ``log_likelihood`` of shape ``[B]``.
        """
        probs = autograd.filtered(self._chain, self._messages(), self.backend)
        return Marginals(self._trim(probs), self.log_likelihood())

    def smooth(self) -> Marginals:
        """Return p(state at t | all frames).

        Returns:
            ``probs`` of shape ``[B, T, K]`` and ``log_likelihood`` of shape ``[B]``.
        """
        return Marginals(self._trim(self._marginals(NO_COUNTS)[0]), self.log_likelihood())

    def pairwise(self) -> Tensor:
        """Return p(state i at t, state j at t+1 | all frames), ``[B, T-1, K, K]``.

        For its sum over time, ``expected_counts`` needs far less memory.
        """
        return self._marginals(COUNTS_PER_STEP)[1]

    def expected_counts(self) -> Counts:
        """Return how often each state and transition is used, on average over the posterior.

        Returns:
            ``states`` of shape ``[B, T, K]``, ``transitions`` shaped like ``log_transition``, and
            ``log_likelihood`` of shape ``[B]``.
        """
        states, transitions = self._marginals(COUNTS_LIKE_TRANSITION)
        transitions = transitions.reshape(self._transition_shape)
        return Counts(self._trim(states), transitions, self.log_likelihood())

    def viterbi(self) -> Paths:
        """Return the most probable state sequence of each row.

        Ties go to the lowest state index, settled from the last frame backwards.

        Returns:
            ``states`` of shape ``[B, T]``, -1 in padding, and ``score`` of shape ``[B]``,
            the joint log score of that path and the observations.
        """
        states, score = autograd.BACKENDS[self.backend].viterbi(detached(self._chain))
        score = autograd.path_score(self._chain, states, self._checked(score))
        return Paths(self._trim(states), score)

    def ffbs(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Tensor:
        """Draw state sequences by forward filtering and backward sampling.

        Each sample costs O(B T K) beyond the forward pass.

        Returns:
            States of shape ``[num_samples, B, T]``, -1 in padding.
        """
        seeds, chain = self._seeds(num_samples, generator), detached(self._chain)
        states = autograd.BACKENDS[self.backend].sample(chain, self._messages(), seeds)
        return states[..., : self._frames]

    def _joint_scores(self, paths: Tensor) -> Tensor:
        return reference.path_score(self._chain, paths)

    def _usage(self) -> list[tuple[Tensor, Tensor]]:
        transition = self._chain.transition.expand(self.lengths.shape[0], -1, -1, -1)
        counts = self._with(transition=transition)._marginals(COUNTS_LIKE_TRANSITION)
        return list(zip((self._chain.emission, transition), counts, strict=True))

    def _explain_nan(self, totals: Tensor) -> None:
        explain_nan(totals, self._chain)

    def _messages(self) -> Messages:
        return self._cached(autograd.BACKENDS[self.backend].forward, self._chain)

    def _total(self, dtype: torch.dtype | None) -> Tensor:
        messages = self._messages()
        dtype = dtype or messages.log_likelihood.dtype
        return autograd.log_likelihood(self._chain, messages, self.backend, dtype)

    def _marginals(self, counts: int) -> tuple[Tensor, Tensor]:
        return autograd.marginals(self._chain, self._messages(), self.backend, counts, None)
