"""Filtering and fixed-lag smoothing in a network, by any method that has a filter."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchseq._core.checks import refuse
from torchseq._core.padding import append_frames, take_frames, zero_padding
from torchseq._core.sampling import draw_seed
from torchseq.inference import MeanField
from torchseq.inference.approximate.gaussian import Normal
from torchseq.inference.approximate.posterior import is_random
from torchseq.inference.dynamic.network import Evidence, Network, read_evidence, separate
from torchseq.inference.dynamic.particles import require_smoother
from torchseq.inference.dynamic.posterior import as_marginals, blanked
from torchseq.inference.dynamic.solution import Solution
from torchseq.inference.junction.cliques import Names
from torchseq.inference.junction.potential import Values
from torchseq.layers.context import Context
from torchseq.layers.streams.base import PIECE, Stream


class NetworkStream(Stream):
    """It holds the frames that the lag and the emissions can reach, and the carry after each."""

    def __init__(
        self, model: Any, batch_size: int, lag: int, nodes: Names, method: Any, generator: Any
    ) -> None:
        super().__init__(model, batch_size, lag)
        if isinstance(method, MeanField):
            raise TypeError("MeanField only smooths. To stream, use Exact or Particle.")
        if self.lag:
            require_smoother(method)
        self._nodes, self._method, self._generator = nodes, method, generator
        self._latent = _may_be_latent(model._network(), nodes, method)
        self._settings |= {"method": repr(method), "latent": ", ".join(self._latent)}

    def _cost(self) -> int:
        held = sum(own[:1, :1].numel() for own in self._held().values())
        return held * (self.lag + 2) if held else PIECE

    def _held(self) -> Values:
        """``[B, N, ...]``, by the place of the process and then of the tensor in its carry."""
        return {name: own for name, own in self._by_frame.items() if name[0].isdigit()}

    def _advance(self, piece: Context) -> list[Tensor]:
        kept, window = self._kept(), self._window(piece)
        network, evidence = self._evidence(window)
        rows, held = torch.arange(len(kept), device=kept.device), self._held()
        solution = self._solve(network, evidence, held, rows, kept, piece.frames)
        cut = functools.partial(take_frames, starts=(kept > 0).long(), count=piece.frames)
        for place, carry in enumerate(solution.carries()):
            for index, new in enumerate(map(cut, carry)):
                name = f"{place}.{index}"
                held[name] = append_frames(held.get(name, new[:, :0]), kept, new)
        if self.lag:
            found = self._delayed(piece, functools.partial(self._smooth, network, evidence, held))
        else:
            live = solution.evidence.live()[:: solution.copies]
            void = ~live | solution.running.isneginf().all(2)  # From where a row is impossible.
            beliefs = blanked(solution.beliefs(self._nodes, smoothed=False), void)
            found = list(map(cut, tree_leaves(beliefs)))
        self._state["log_likelihood"] = self._state["log_likelihood"] + solution.total()
        self._move_on(window, self._lookback + self.lag + 1, **held)
        return found

    def _ending(self) -> tuple[list[Tensor], Tensor]:
        def smooth(*stretches: Any) -> list[Tensor]:
            return self._smooth(*self._evidence(self._window(None)), self._held(), *stretches)

        return self._tail(smooth), self._state["log_likelihood"]

    def _evidence(self, window: Context) -> tuple[Network, Evidence]:
        network, given = self._model._network(), self._model.unpack(window.x)
        evidence = read_evidence(network, "x", given, window.lengths, window.frames)
        for name in given.keys() - {*self._latent, *network.static}:
            if name not in network.leaves or name in self._nodes:
                gaps = zero_padding(given[name].isnan(), window.lengths)
                refuse(name, given[name], gaps, "observed, unless the stream's method is Particle")
        return network, self._model._scored(network, evidence, given)

    def _solve(
        self,
        network: Network,
        evidence: Evidence,
        held: Values,
        rows: Tensor,
        starts: Tensor,
        count: int,
    ) -> Solution:
        """For ``count`` frames from each start, after the one before them if there is any."""
        begun, starts = starts > 0, (starts - 1).clamp(min=0)
        lengths = (evidence.lengths[rows] - starts).minimum(count + begun.long())
        carry: dict[int, list[Tensor]] = {}
        for name, own in held.items():
            carry.setdefault(int(name.partition(".")[0]), []).append(own[rows, starts])
        seed = draw_seed(self._generator) if is_random(self._method) else None
        stretches = evidence.windows(rows, starts, lengths, count + 1)
        return Solution(network, stretches, self._latent, self._method, seed, (begun, carry))

    def _smooth(
        self,
        network: Network,
        evidence: Evidence,
        held: Values,
        rows: Tensor,
        starts: Tensor,
        count: int,
    ) -> list[Tensor]:
        solution = self._solve(network, evidence, held, rows, starts, count)
        void = solution.total().isneginf()[:, None]
        fields = tree_leaves(blanked(solution.beliefs(self._nodes, smoothed=True), void))
        return [
            take_frames(own, (starts > 0).long(), count).to(solution.known.like) for own in fields
        ]

    def _blank(self, frames: int) -> list[Tensor]:
        found, new = [], self._state["total"].new_zeros
        for name in self._nodes:
            size, ranks = self._model.first[name].size, range(1 + self._model._is_vector(name))
            found += [new(self.batch_size, frames, *[size] * (1 + rank)) for rank in ranks]
        return found

    def _result(self, fields: list[Tensor], total: Tensor) -> Any:
        network, rest = self._model._network(), iter(fields)
        beliefs = {
            name: Normal(next(rest), next(rest)) if name in network.continuous else next(rest)
            for name in self._nodes
        }
        self._dtype = network.dtype
        return as_marginals(network, beliefs, total)


def _may_be_latent(network: Network, nodes: Names, method: Any) -> Names:
    """The hidden nodes, and each observed one whose gaps the method could cross, vectors first."""
    wanted = [n for n in network.sizes if n in nodes or n not in network.leaves]
    wanted = [name for name in wanted if name not in network.static]
    latent = tuple(name for name in wanted if name not in network.observed)
    shown = [name for name in wanted if name in network.observed]
    for name in sorted(shown, key=lambda own: own not in network.continuous):
        groups = separate(network, (*latent, name), network.observed)
        exact = all(own.kind(network) != "hybrid" for own in groups)
        latent += (name,) * (exact or getattr(method, "proposal", None) == "bootstrap")
    return latent
