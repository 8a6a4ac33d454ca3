"""The posterior of a hidden Markov model, or of a linear-chain conditional random field."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import check_count, is_integer
from torchseq.inference.labels import as_allowed, check_states
from torchseq.inference.posterior import Posterior
from torchseq.inference.results import Counts, Marginals, Paths
from torchseq.inference.scores import as_chain, explain_nan
from torchseq.kernels.backends import Backend, choose_backend
from torchseq.kernels.hmm import autograd, reference
from torchseq.kernels.hmm.chain import (
    COUNTS_LIKE_TRANSITION,
    COUNTS_PER_STEP,
    NO_COUNTS,
    Chain,
    Messages,
)
from torchseq.kernels.random import draw_seeds


class HMMPosterior(Posterior):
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
        backend: ``"numba"``, ``"torch"``, or ``"auto"`` for Numba on the CPU and torch elsewhere.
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
        self._chain = as_chain(scores, lengths, validate)
        self.lengths = self._chain.lengths
        self.backend = choose_backend(backend, log_emission.device)
        self._validate = validate
        self._frames, self._transition_shape = log_emission.shape[1], log_transition.shape
        self._cache: tuple[Any, Messages] | None = None

    def log_likelihood(self) -> Tensor:
        """Return the log of the summed weight of all paths, ``[B]``.

        For normalised scores that is log p(observations).
        """
        return self._total(self._chain.emission.dtype)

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
        states, score = autograd.BACKENDS[self.backend].viterbi(self._detached())
        if self._validate:
            explain_nan(self._chain, score)
        return Paths(self._trim(states), autograd.path_score(self._chain, states, score))

    def ffbs(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Tensor:
        """Draw state sequences by forward filtering and backward sampling.

        Each sample costs O(B T K) beyond the forward pass.

        Returns:
            States of shape ``[num_samples, B, T]``, -1 in padding.
        """
        shape = (check_count("num_samples", num_samples, 0), len(self.lengths))
        seeds = draw_seeds(shape, self.lengths.device, generator)
        states = autograd.BACKENDS[self.backend].sample(self._detached(), self._messages(), seeds)
        return states[..., : self._frames]

    def log_prob(self, states: Tensor) -> Tensor:
        """Return log p(states | observations).

        Args:
            states: Integer paths ``[B, T]`` or ``[S, B, T]``, or boolean sets ``[B, T, K]`` for the
                probability that the path stays within them. Padding is not read.

        Returns:
            ``[B]``, or ``[S, B]``. It is -inf, with no gradient, for a path that is forbidden.
        """
        states = torch.as_tensor(states, device=self.lengths.device)
        # The two terms grow with T while their difference need not, so both stay in float64.
        total = self._total(self._messages().log_likelihood.dtype)
        if states.dtype == torch.bool:
            joint = self._given("states", states)._total(total.dtype)
        else:
            joint = self._path_score(states, total > -math.inf)
        forbidden = (joint == -math.inf) | (total == -math.inf)
        ratio = (joint - total).masked_fill(forbidden, -math.inf)
        # Rounding must not make a probability exceed 1.
        return (ratio - ratio.detach().clamp(min=0.0)).to(self._chain.emission.dtype)

    def given(self, labels: Tensor) -> "HMMPosterior":
        """Return the posterior over only those paths that agree with ``labels``.

        Its ``log_likelihood`` is log p(labels, observations).

        Args:
            labels: Integer states ``[B, T]``, or boolean sets of allowed states ``[B, T, K]``.
                Padding is not read.
        """
        return self._given("labels", labels)

    def _given(self, name: str, labels: Tensor) -> "HMMPosterior":
        emission = self._trim(self._chain.emission)
        live = self._trim(self._chain.live())
        allowed = as_allowed(name, labels, live, emission.shape[2], self._validate)
        restricted = copy.copy(self)
        if self._frames:
            # Adding, unlike filling, lets a NaN in a state that is ruled out still be reported.
            barrier = torch.zeros_like(emission).masked_fill(~allowed, -math.inf)
            restricted._chain = self._chain._replace(emission=emission + barrier)
            restricted._cache = None
        return restricted

    def _path_score(self, states: Tensor, possible: Tensor) -> Tensor:
        live, size = self._chain.live(), self._chain.emission.shape[2]
        shape = (len(live), self._frames)
        if not is_integer(states) or states.dim() > 3 or states.shape[-2:] != shape:
            raise ValueError(
                f"states must be integers of shape {list(shape)} or [samples, {shape[0]}, "
                f"{shape[1]}], or boolean sets of shape {[*shape, size]}, got {states.dtype} of "
                f"shape {list(states.shape)}."
            )
        paths = (states if states.dim() == 3 else states[None]).long()
        paths = torch.nn.functional.pad(paths, (0, live.shape[1] - self._frames))
        if self._validate:
            # An impossible row's own Viterbi path and samples are all -1.
            check_states("states", states, self._trim(live) & possible[:, None], size)
        score = reference.path_score(self._chain, paths.clamp(0, size - 1))
        return score if states.dim() == 3 else score[0]

    def _trim(self, frames: Tensor) -> Tensor:
        """Drop the frame that stands in for an empty time dimension."""
        return frames if self._frames else frames[:, :0]

    def _detached(self) -> Chain:
        return Chain._make(part.detach() for part in self._chain)

    def _messages(self) -> Messages:
        # An optimiser may have changed the scores in place, and autograd cannot save tensors
        # that were made in inference mode.
        versions = [0 if part.is_inference() else part._version for part in self._chain]
        key = (versions, torch.is_inference_mode_enabled())
        if self._cache is None or self._cache[0] != key:
            messages = autograd.BACKENDS[self.backend].forward(self._detached())
            if self._validate:
                explain_nan(self._chain, messages.log_likelihood)
            self._cache = key, messages
        return self._cache[1]

    def _total(self, dtype: torch.dtype) -> Tensor:
        return autograd.log_likelihood(self._chain, self._messages(), self.backend, dtype)

    def _marginals(self, counts: int) -> tuple[Tensor, Tensor]:
        return autograd.marginals(self._chain, self._messages(), self.backend, counts)
