"""What every way of running a process answers."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchseq.inference.approximate.gaussian import Normal
from torchseq.inference.dynamic.process import Process
from torchseq.inference.junction.cliques import Names
from torchseq.inference.junction.potential import Values

Beliefs = dict[str, Any]
"""By node, probabilities ``[B, T, K]`` or a ``Normal``."""


class Solver(ABC):
    """Its constructor only checks sizes. Results may hold anything finite in padding."""

    def __init__(self, process: Process, method: Any) -> None:
        self.process, self.method, self.sizes = process, method, process.sizes
        self.lengths, self.frames = process.evidence.lengths, process.evidence.frames

    def total(self) -> Tensor:
        """``[B]``: the log-likelihood, in float64."""
        return self.running()[:, -1]

    @abstractmethod
    def running(self) -> Tensor:
        """``[B, T]``: that of the frames so far."""

    @abstractmethod
    def beliefs(self, smoothed: bool) -> Beliefs:
        """Of each latent node."""

    @abstractmethod
    def joint(self, variables: Names) -> Any:
        """Their smoothed belief, ``[B, T, ...]``. One that looks back means nothing at frame 0."""

    @abstractmethod
    def draw(self, count: int) -> Values:
        """Paths ``[count, B, T, ...]``."""

    @abstractmethod
    def carries(self) -> list[Tensor]:
        """``[B, T, ...]``: what a ``Start`` needs to go on from each frame."""

    def best(self) -> tuple[Values, Tensor]:
        """The best path that the method can find, and its score."""
        values = self.process.restored(self._best_path())
        return values, self.process.score(values)

    def surrogate(self) -> Tensor:
        """``[B]``: its gradient by a factor's table is the expected counts."""
        return self.total()

    def _best_path(self) -> Values:
        return modes(self.beliefs(smoothed=True))

    def _resumed(self, fresh: list[Tensor]) -> list[Tensor]:
        """A carry after the first frame, but the earlier one in the rows that had begun."""
        if (start := self.process.start) is None or not start.carry:
            return fresh
        return [
            old.to(new.dtype).where(start.begun.view(-1, *[1] * (old.dim() - 1)), new)
            for old, new in zip(start.carry, fresh, strict=True)
        ]


def modes(beliefs: Beliefs) -> Values:
    """Each node's likeliest value at each frame."""
    return {k: v.mean if isinstance(v, Normal) else v.argmax(-1) for k, v in beliefs.items()}


def spans(sizes: Mapping[str, int]) -> dict[str, slice]:
    """Where each vector lies when they are put end to end."""
    ends = itertools.pairwise(itertools.accumulate(sizes.values(), initial=0))
    return {name: slice(*own) for name, own in zip(sizes, ends, strict=True)}


def each_normal(belief: Normal, sizes: Mapping[str, int]) -> Beliefs:
    """The marginals of vectors that lie end to end."""
    places = spans(sizes).items()
    return {name: Normal(belief.mean[..., at], belief.cov[..., at, at]) for name, at in places}


def arranged(belief: Normal, sizes: Mapping[str, int], order: Names) -> Normal:
    """The moments of some of those vectors, in any order."""
    every, places = torch.arange(sum(sizes.values()), device=belief.mean.device), spans(sizes)
    index = torch.cat([every[places[name]] for name in order])
    return Normal(belief.mean[..., index], belief.cov[..., index[:, None], index])
