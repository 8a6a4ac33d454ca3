"""The verbs that every layer has, and what the trainers ask of it."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchseq._core.checks import as_batch, check_count
from torchseq._core.composite import Composite
from torchseq._core.emitting import scorable
from torchseq._core.padding import zero_padding
from torchseq._core.parts import Statistics, degrees_of_freedom, prior_density, widen, working_dtype
from torchseq.inference import Paths, Posterior

if TYPE_CHECKING:
    from torchseq.layers.streams.base import Stream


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
    None, and the keywords of the family's ``posterior``, such as ``labels``, ``inputs`` or
    ``chunk_size``. Each runs the model anew: for several queries about one batch, call
    ``posterior`` once. The shapes below are for K discrete states; ``KalmanPosterior`` gives those
    for continuous ones.

    A layer's *parts* are its direct submodules. One with an ``m_step`` method has a closed form.
    """

    _is_exact = True
    """Whether its posterior is, so that EM cannot lower the likelihood."""
    _is_conditional = False
    """Whether it models only the states given ``x``. Such a layer's queries take a ``mask``."""

    @abstractmethod
    def posterior(self, x: Tensor, lengths: Any = None, *, labels: Any = None) -> Posterior:
        """Return the distribution of the hidden states given ``x``."""

    def forward(
        self,
        x: Tensor,
        lengths: Any = None,
        *,
        labels: Any = None,
        inputs: Any = None,
        **options: Any,
    ) -> Tensor:
        """Return the log-likelihood of each sequence, ``[B]``."""
        # torch.export gives dynamic shapes only to arguments that have names.
        named = {"labels": labels, "inputs": inputs}
        options |= {name: value for name, value in named.items() if value is not None}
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

    def entropy(self, x: Tensor, lengths: Any = None, **options: Any) -> Tensor:
        """Return the entropy of the whole state sequence given ``x``, in nats, ``[B]``."""
        return self.posterior(x, lengths, **options).entropy()

    def nbest(self, x: Tensor, lengths: Any = None, *, n: int, **options: Any) -> Paths:
        """Return the ``n`` best ``states``, ``[n, B, T]``, and their ``score``, best first."""
        return self.posterior(x, lengths, **options).nbest(n)

    def max_marginals(self, x: Tensor, lengths: Any = None, **options: Any) -> Tensor:
        """Return the score of the best path through each state at each frame, ``[B, T, K]``."""
        return self.posterior(x, lengths, **options).max_marginals()

    def posterior_decode(
        self, x: Tensor, lengths: Any = None, *, possible: bool = False, **options: Any
    ) -> Paths:
        """Return each frame's likeliest state, ``[B, T]``; if ``possible``, on an allowed path."""
        return self.posterior(x, lengths, **options).posterior_decode(possible=possible)

    def forecast(
        self,
        x: Tensor,
        lengths: Any = None,
        *,
        horizon: int,
        future_inputs: Any = None,
        **options: Any,
    ) -> Any:
        """Return the states of the ``horizon`` frames after each row's end, ``[B, horizon, K]``.

        A model with ``inputs`` also needs ``future_inputs``, ``[B, horizon, ...]``.
        """
        return self._ahead(x, lengths, horizon, future_inputs, **options).forecast()

    def predictive(
        self,
        x: Tensor,
        lengths: Any = None,
        *,
        horizon: int = 1,
        future_inputs: Any = None,
        **options: Any,
    ) -> Distribution:
        """Return the distribution of each of the ``horizon`` observations after a row's end.

        It is a ``torch.distributions`` object with the batch shape ``[B, horizon]`` and a frame as
        its event. The arguments are those of ``forecast``.
        """
        check_count("horizon", horizon)
        return self._ahead(x, lengths, horizon, future_inputs, **options).predictive()

    @torch.no_grad()
    def simulate(
        self,
        x: Tensor,
        lengths: Any = None,
        *,
        horizon: int,
        num_samples: int = 1,
        future_inputs: Any = None,
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> Sample:
        """Draw how each row goes on: ``states`` and ``observations``, ``[S, B, horizon, ...]``."""
        future = self._ahead(x, lengths, horizon, future_inputs, **options)
        return future.simulate(check_count("num_samples", num_samples, 0), generator)

    def stream(self, batch_size: int = 1, lag: int = 0) -> "Stream":
        """Return a filter for ``batch_size`` rows that arrive chunk by chunk, in constant memory.

        With a ``lag``, each frame's result waits for that many later frames, and uses them.
        """
        raise TypeError(f"{type(self).__name__} has no stream.")

    def viterbi_stream(self, batch_size: int = 1, max_delay: int | None = None) -> Any:
        """Return a decoder for rows that arrive chunk by chunk, if the states are discrete."""
        raise TypeError(f"viterbi_stream needs discrete states, which {type(self).__name__} lacks.")

    def num_free_parameters(self) -> int:
        """Return how many numbers training sets, less those that sum to 1 or are frozen or zero."""
        return degrees_of_freedom(self)

    def aic(self, x: Tensor, lengths: Any = None, **options: Any) -> float:
        """Return Akaike's criterion for training data ``[B, T, ...]``. Lower is better."""
        return self._deviance(x, lengths, options) + 2 * self.num_free_parameters()

    def bic(self, x: Tensor, lengths: Any = None, **options: Any) -> float:
        """Return the Bayesian criterion, with each frame of which anything is scored as a case."""
        x, lengths = as_batch(x, lengths, True)
        scored = ~x.isnan() & scorable(getattr(self, "emission", None), x)
        cases = int(zero_padding(scored.unsqueeze(2).flatten(2).any(2), lengths).sum())
        if not cases:
            raise ValueError("bic needs at least one observed frame.")
        return self._deviance(x, lengths, options) + math.log(cases) * self.num_free_parameters()

    @torch.no_grad()
    def log_prior(self, pseudocount: float = 0.0) -> float:
        """Return what pseudocounts and priors add to the log-likelihood to make EM's objective."""
        return super().log_prior(pseudocount) + float(prior_density(self))

    def _anchor(self) -> Tensor:
        """A parameter with the model's type and device."""
        tensors = (
            t for t in itertools.chain(self.parameters(), self.buffers()) if t.is_floating_point()
        )
        found = next(tensors, None)
        return torch.empty(0) if found is None else found

    def _dtype(self) -> torch.dtype:
        return working_dtype(self._anchor())

    def _device(self) -> torch.device:
        return self._anchor().device

    @torch.no_grad()
    def _deviance(self, x: Tensor, lengths: Any, options: dict[str, Any]) -> float:
        return -2 * widen(self(x, lengths, **options)).sum().item()

    def _ahead(self, *arguments: Any, chunk_size: Any = None, **options: Any) -> Any:
        if chunk_size is not None:
            raise TypeError("With a chunk_size there are only log_likelihood, filter and smooth.")
        return self._future(*arguments, **options)

    def _future(
        self,
        x: Tensor,
        lengths: Any,
        horizon: int,
        future_inputs: Any,
        *,
        inputs: Any = None,
        labels: Any = None,
    ) -> Any:
        """An object with the methods ``forecast``, ``predictive`` and ``simulate``."""
        raise TypeError(f"{type(self).__name__} has no forecast.")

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

    def _transcript_score(
        self, objective: str, x: Tensor, lengths: Any, labels: Any, **options: Any
    ) -> tuple[Tensor, Posterior]:
        """An objective's value, ``[B]``, for labels that are text, and the posterior given them."""
        raise TypeError(
            f"The labels are text, but {type(self).__name__} takes one for each frame. "
            "PhoneHMM learns from transcripts."
        )

    def sgd_statistics(self, x: Tensor, posterior: Posterior, *, inputs: Any = None) -> Statistics:
        """Return the statistics of the parts that need an M-step even under gradient descent."""
        return {}
