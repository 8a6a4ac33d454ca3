"""A chain that skips some positions of each row."""

import math
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq._core.checks import as_tensor, is_integer, refuse
from torchseq._core.errors import SequenceError
from torchseq._core.padding import live_frames
from torchseq._core.tracing import holds
from torchseq.inference.labels import check_states, read_labels
from torchseq.inference.posterior import Posterior
from torchseq.inference.results import Counts, Marginals, Paths


class Packing:
    """Moves the kept positions of each row to its front, and results back again.

    Attributes:
        mask: ``[B, T]``: True where a position is kept and lies within its row's length.
        lengths: ``[B]``: how many are kept.
    """

    def __init__(self, mask: Any, lengths: Tensor, frames: int, validate: bool) -> None:
        mask, shape = as_tensor("mask", mask).to(lengths.device), [lengths.shape[0], frames]
        if list(mask.shape) != shape:
            raise ValueError(
                f"mask must have shape [batch, time] = {shape}, got {list(mask.shape)}."
            )
        live = live_frames(lengths, frames)
        if validate and mask.dtype != torch.bool:
            refuse("mask", mask, (mask != 0) & (mask != 1) & live, "1 to keep, or 0 to skip")
        self.mask = (mask != 0) & live
        self.lengths, self._validate = self.mask.sum(1), validate
        self._moves: tuple[Tensor, Tensor] | None = None
        """For each of the B T places, where its value comes from, in packing and in unpacking."""
        if not holds(self.mask[:, 1:] <= self.mask[:, :-1]):
            # Skipped positions go to the padding, so each row is only put in another order.
            kept, times = self.mask.cumsum(1), torch.arange(frames, device=lengths.device)
            places = torch.where(self.mask, kept - 1, self.lengths[:, None] + times - kept)
            order = torch.zeros_like(kept).scatter(1, places, times.expand_as(kept))
            starts = frames * torch.arange(shape[0], device=lengths.device)[:, None]
            self._moves = (order + starts).flatten(), (places + starts).flatten()

    def pack(self, values: Tensor, batch_dim: int = 0) -> Tensor:
        """``values``, with ``[B, T]`` at ``batch_dim``, and the kept positions first."""
        return values if self._moves is None else _reorder(values, self._moves[0], batch_dim)

    def pack_scores(self, scores: Tensor) -> Tensor:
        """As ``pack``. A bad score is reported here, while its own position is still known."""
        if self._validate and not holds(scores.detach().sum() < math.inf):
            bad = self.mask[..., None] & ~(scores < math.inf)
            refuse("scores", scores.detach(), bad, "finite, or -inf for what is forbidden")
        return self.pack(scores)

    def pack_labels(self, name: str, labels: Any, num_states: int) -> Tensor:
        """States ``[B, T]`` or boolean sets ``[B, T, K]``, checked and packed."""
        return self.pack(read_labels(name, labels, self.mask, num_states, self._validate).allowed)

    def unpack(self, values: Tensor, batch_dim: int = 0) -> Tensor:
        """Undo ``pack``. The skipped positions get what the padding holds."""
        return values if self._moves is None else _reorder(values, self._moves[1], batch_dim)


def _reorder(values: Tensor, sources: Tensor, dim: int) -> Tensor:
    dim %= values.dim()
    return values.flatten(dim, dim + 1).index_select(dim, sources).view(values.shape)


class MaskedPosterior(Posterior):
    """An ``HMMPosterior`` over the positions that a mask keeps. ``CRF.posterior`` makes one.

    Arguments and results are at the original positions. A skipped one is as padding: it is never
    read, its probabilities are 0 and its state is -1.

    Attributes:
        mask: ``[B, T]``: the kept positions.
        lengths: ``[B]``: how many there are.
    """

    def __init__(self, packed: Any, packing: Packing, num_states: int) -> None:
        self._packed, self._packing, self._num_states = packed, packing, num_states
        self.mask, self.lengths = packing.mask, packing.lengths

    @property
    def backend(self) -> str:
        """The backend that runs."""
        return self._packed.backend

    def log_likelihood(self) -> Tensor:
        """Return the log of the summed weight of all paths, ``[B]``."""
        return self._packed.log_likelihood()

    def filter(self) -> Marginals:
        """Return ``probs``, ``[B, T, K]``, given the positions up to each."""
        return self._marginals(self._packed.filter())

    def smooth(self) -> Marginals:
        """Return ``probs``, ``[B, T, K]``, given all positions."""
        return self._marginals(self._packed.smooth())

    def pairwise(self) -> Tensor:
        """Return ``[B, T-1, K, K]``. Entry t is for the step into t + 1 from the last kept one."""
        steps = pad(self._packed.pairwise(), (0, 0, 0, 0, 1, 0))[:, : self.mask.shape[1]]
        return self._packing.unpack(steps)[:, 1:]

    def expected_counts(self) -> Counts:
        """Return the expected uses of ``states``, ``[B, T, K]``, and ``transitions``."""
        counts = self._packed.expected_counts()
        return counts._replace(states=self._packing.unpack(counts.states))

    def viterbi(self) -> Paths:
        """Return the best ``states``, ``[B, T]``, and their ``score``."""
        return self._paths(self._packed.viterbi())

    def nbest(self, n: int) -> Paths:
        """Return the ``n`` best ``states``, ``[n, B, T]``, and their ``score``, best first."""
        return self._paths(self._packed.nbest(n))

    def posterior_decode(self, *, possible: bool = False) -> Paths:
        """Return each position's likeliest state, ``[B, T]``, if ``possible`` on a valid path."""
        return self._paths(self._packed.posterior_decode(possible=possible))

    def ffbs(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Tensor:
        """Draw state sequences, ``[num_samples, B, T]``."""
        return self._packing.unpack(self._packed.ffbs(num_samples, generator=generator), 1)

    def log_prob(self, states: Any) -> Tensor:
        """Return log p(states), for paths ``[B, T]`` or ``[S, B, T]``, or sets ``[B, T, K]``."""
        states, packing = as_tensor("states", states).to(self.mask.device), self._packing
        if not (is_integer(states) and states.shape[-2:] == self.mask.shape):
            return self._packed.log_prob(packing.pack_labels("states", states, self._num_states))
        try:
            return self._packed.log_prob(packing.pack(states, -2))
        except SequenceError:  # Name the original position.
            possible = self.log_likelihood() > -math.inf
            check_states("states", states, self.mask & possible[:, None], self._num_states)
            raise

    def entropy(self) -> Tensor:
        """Return the entropy of the whole state sequence in nats, ``[B]``."""
        return self._packed.entropy()

    def max_marginals(self) -> Tensor:
        """Return the score of the best path through each state, ``[B, T, K]``."""
        return self._packing.unpack(self._packed.max_marginals())

    def forward_messages(self) -> Tensor:
        """Return log alpha, ``[B, T, K]``."""
        return self._packing.unpack(self._packed.forward_messages())

    def backward_messages(self) -> Tensor:
        """Return log beta, ``[B, T, K]``."""
        return self._packing.unpack(self._packed.backward_messages())

    def forecast(self, horizon: int) -> Marginals:
        """Return ``probs``, ``[B, horizon, K]``, for the steps after each row's last kept one."""
        return self._packed.forecast(horizon)

    def given(self, labels: Any) -> Self:
        """Return the posterior over the paths that agree with states or sets of ``labels``."""
        packed = self._packing.pack_labels("labels", labels, self._num_states)
        return type(self)(self._packed.given(packed), self._packing, self._num_states)

    def _marginals(self, packed: Marginals) -> Marginals:
        return packed._replace(probs=self._packing.unpack(packed.probs))

    def _paths(self, packed: Paths) -> Paths:
        return packed._replace(states=self._packing.unpack(packed.states, -2))
