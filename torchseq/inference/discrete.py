"""What posteriors over K discrete states share: labels, path probabilities and one forward pass."""

import copy
import math
from abc import abstractmethod
from typing import Any, Self

import torch
from torch import Tensor

from torchseq._core.checks import check_count, is_integer
from torchseq.inference.labels import check_states, read_labels
from torchseq.inference.posterior import Posterior
from torchseq.kernels.backends import Backend, choose_backend
from torchseq.kernels.hmm.chain import Chain
from torchseq.kernels.random import draw_seeds


class DiscretePosterior(Posterior):
    """A posterior whose labels are barriers in the emission scores of its ``Chain``."""

    _path_advice = ""
    """Ends the error about paths of the wrong shape, if ``log_prob`` takes another form too."""

    def __init__(self, chain: Chain, frames: int, backend: Backend, validate: bool) -> None:
        self._chain, self._frames, self._validate = chain, frames, validate
        self.lengths = chain.lengths
        self.backend = choose_backend(backend, chain.emission.device)
        self._cache: tuple[Any, Any] | None = None

    @abstractmethod
    def _total(self, dtype: torch.dtype | None) -> Tensor:
        """The log-likelihood in ``dtype``, or with None as precisely as it is known."""

    @abstractmethod
    def _joint_scores(self, paths: Tensor) -> Tensor:
        """``[S, B]``: as ``_total(None)``, for each of the valid ``paths``, ``[S, B, T]``."""

    @abstractmethod
    def _explain_nan(self, totals: Tensor) -> None:
        """If any of ``totals``, ``[B]``, is NaN, raise about the score that made it so."""

    def log_likelihood(self) -> Tensor:
        """Return the log of the summed weight of all paths, ``[B]``.

        For normalised scores that is log p(observations).
        """
        return self._total(self._chain.emission.dtype)

    def log_prob(self, states: Any) -> Tensor:
        """Return log p(states | observations).

        Args:
            states: Integer paths ``[B, T]`` or ``[S, B, T]``, or boolean sets ``[B, T, K]`` for the
                probability that the path stays within them. Padding is not read.

        Returns:
            ``[B]``, or ``[S, B]``. It is -inf, with no gradient, for a path that is forbidden.
        """
        total = self._total(None)
        return self._ratio(self._joint(states, total > -math.inf), total)

    def _ratio(self, joint: Tensor, total: Tensor) -> Tensor:
        # The two terms grow with T while their difference need not, so both come in float64.
        forbidden = (joint == -math.inf) | (total == -math.inf)
        ratio = (joint - total).masked_fill(forbidden, -math.inf)
        # Rounding must not make a probability exceed 1.
        return (ratio - ratio.detach().clamp(min=0.0)).to(self._chain.emission.dtype)

    def given(self, labels: Any) -> Self:
        """Return the posterior over only those paths that agree with ``labels``.

        Its ``log_likelihood`` is log p(labels, observations).

        Args:
            labels: Integer states ``[B, T]``, or boolean sets of allowed states ``[B, T, K]``.
                Padding is not read.
        """
        return self._given("labels", labels)

    def _given(self, name: str, labels: Any) -> Self:
        live, size = self._trim(self._chain.live()), self._chain.emission.shape[2]
        return self._within(read_labels(name, labels, live, size, self._validate).allowed)

    def _within(self, allowed: Tensor) -> Self:
        restricted, emission = copy.copy(self), self._chain.emission
        if self._frames:
            # Adding, unlike filling, lets a NaN in a state that is ruled out still be reported.
            barrier = torch.zeros_like(emission).masked_fill(~allowed, -math.inf)
            restricted._chain = self._chain._replace(emission=emission + barrier)
            restricted._cache = None
        return restricted

    def _joint(self, states: Any, possible: Tensor) -> Tensor:
        states = torch.as_tensor(states, device=self.lengths.device)
        if states.dtype == torch.bool:
            return self._given("states", states)._total(None)
        joint = self._joint_scores(self._as_paths(states, possible))
        return joint if states.dim() == 3 else joint[0]

    def _as_paths(self, states: Tensor, possible: Tensor) -> Tensor:
        """``[S, B, T]``: checked ``states`` that can index the chain, padding included."""
        live, size = self._chain.live(), self._chain.emission.shape[2]
        shape = (len(live), self._frames)
        if not is_integer(states) or states.dim() > 3 or states.shape[-2:] != shape:
            raise ValueError(
                f"states must be integers of shape {list(shape)} or [samples, {shape[0]}, "
                f"{shape[1]}], or boolean sets of shape {[*shape, size]}, got {states.dtype} of "
                f"shape {list(states.shape)}.{self._path_advice}"
            )
        if self._validate:
            # An impossible row's own Viterbi path and samples are all -1.
            check_states("states", states, self._trim(live) & possible[:, None], size)
        paths = (states if states.dim() == 3 else states[None]).long()
        return torch.nn.functional.pad(paths, (0, live.shape[1] - self._frames)).clamp(0, size - 1)

    def _trim(self, frames: Tensor) -> Tensor:
        """Drop the frame that stands in for an empty time dimension."""
        return frames if self._frames else frames[:, :0]

    def _seeds(self, num_samples: int, generator: torch.Generator | None) -> Tensor:
        shape = (check_count("num_samples", num_samples, 0), len(self.lengths))
        return draw_seeds(shape, self.lengths.device, generator)

    def _checked(self, totals: Tensor) -> Tensor:
        if self._validate:
            self._explain_nan(totals)
        return totals

    def _cached(self, forward: Any, chain: Any, *sources: Tensor) -> Any:
        """``forward(chain)``, which is kept while the chain and its other ``sources`` are."""
        # An optimiser may have changed the scores in place, and autograd cannot save tensors
        # that were made in inference mode.
        versions = [0 if s.is_inference() else s._version for s in (*self._chain, *sources)]
        key = (versions, torch.is_inference_mode_enabled())
        if self._cache is None or self._cache[0] != key:
            messages = forward(detached(chain))
            self._checked(messages.log_likelihood)
            self._cache = key, messages
        return self._cache[1]


def detached(chain: Any) -> Any:
    """A named tuple of tensors, cut from their graphs."""
    return chain._make(part if part is None else part.detach() for part in chain)
