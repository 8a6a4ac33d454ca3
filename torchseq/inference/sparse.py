"""An HMM whose transitions are few enough for the graph kernels."""

import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchseq.inference.hmm import HMMPosterior
from torchseq.kernels.backends import Backend, Problem, choose_backend
from torchseq.kernels.graph import autograd
from torchseq.kernels.graph.net import Index, Net, index_arcs
from torchseq.kernels.hmm.chain import NO_COUNTS

FEWEST_STATES, LEAST_SAVING = 128, 64
"""The graph kernels run from so many states, if at most one transition in so many is allowed."""


class Arcs(NamedTuple):
    """The allowed transitions."""

    mask: Tensor
    """``[K, K]``"""
    listed: Index | None
    """What ``index_arcs`` gives, or None if they are too many"""


def find_arcs(mask: Tensor, known: Arcs | None) -> Arcs:
    """Those of ``mask``, which are ``known`` unless it has changed."""
    if known and known.mask.device == mask.device and torch.equal(known.mask, mask):
        return known
    with torch.inference_mode(False):  # They are kept, and autograd may want to save them.
        if not 0 < int(mask.sum()) * LEAST_SAVING <= mask.numel():
            return Arcs(mask.clone(), None)
        sources, targets = mask.nonzero().T[:, None]
        return Arcs(mask.clone(), index_arcs(sources, targets, len(mask)))


def hmm_posterior(index: Index | None, *scores: Any, **options: Any) -> HMMPosterior:
    """An ``HMMPosterior``, on the graph kernels if there is an ``index`` of few arcs."""
    if index is None:
        return HMMPosterior(*scores, **options)
    return SparsePosterior(*scores, **options).along(index, options["backend"])


class SparsePosterior(HMMPosterior):
    """Takes and gives matrices, of which it reads only the entries that ``along`` names."""

    _kernels: Any = autograd

    def along(self, index: Index, backend: Backend) -> Self:
        """Set the arcs."""
        like, self._index = self._chain.emission, index
        self._entries = index[0][0] * self._num_states + index[1][0]
        problem = Problem(
            "graph", len(like), self._frames, self._num_states, like.dtype, like.device
        )
        self.backend = choose_backend(backend, problem)
        return self

    def _for_kernels(self) -> Net:
        initial, transition, emission, final, lengths = self._chain
        weights = transition.flatten(2).index_select(2, self._entries)
        columns = torch.arange(self._num_states, device=lengths.device)[None]
        beam = emission.new_full((1,), math.inf)
        return Net(initial, weights, emission, final, lengths, columns, *self._index, beam)

    def _marginals(self, counts: int) -> tuple[Tensor, Tensor]:
        states, arcs = super()._marginals(counts)
        if counts == NO_COUNTS:
            return states, arcs
        matrices = arcs.new_zeros(*arcs.shape[:2], self._num_states**2)
        return states, matrices.index_copy(2, self._entries, arcs).unflatten(
            2, (self._num_states,) * 2
        )
