"""Allocate results and working memory, and launch the kernels."""

import math
from typing import Any

import torch
from torch import Tensor

from torchseq.kernels.hmm.cpu.arguments import (
    chain_arguments,
    count_parts,
    fit_width,
    longest_first,
    strides,
)
from torchseq.kernels.hsmm.chain import Flows, Messages, SemiChain, Wanted, flow_shapes
from torchseq.kernels.hsmm.cpu import backward as backward_pass
from torchseq.kernels.hsmm.cpu import curvature as curvature_pass
from torchseq.kernels.hsmm.cpu import forward as forward_pass
from torchseq.kernels.hsmm.cpu import paths
from torchseq.kernels.native.memory import empty, workspace
from torchseq.kernels.native.task import Scratch, launch
from torchseq.kernels.native.vector import register_bytes

# Threads whose sums lie closer than this take cache lines from each other.
_GAP = 1024


def _doubles(count: int) -> Scratch:
    return Scratch(count, torch.float64)


class _Launcher:
    """The arguments that all kernels share, for one chain."""

    def __init__(
        self, chain: SemiChain, messages: Messages | None = None, samples: int = 1
    ) -> None:
        self.chain, (batch, frames, states) = chain, chain.emission.shape
        if messages is None:
            shapes = (batch,), (batch, frames, states), (batch, frames, states), (batch, frames)
            messages = Messages._make(workspace(shape, torch.float64) for shape in shapes)
        self.messages, longest = messages, chain.duration.shape[2]
        self.width = fit_width(states, register_bytes() // 4)
        self.size = -(-states // self.width) * self.width
        self.ring = 1 << (longest - 1).bit_length()
        chunk = max(64, 2 * self.ring)
        self.terms = _doubles(max(longest, states) * self.width + register_bytes())
        work = frames * (16 + self.size * (longest + states) // self.width)
        self.parts = count_parts(batch * samples, work)
        duration, (table_rows, table_frames) = chain.duration.contiguous(), strides(chain.duration)
        self.shared = {
            **chain_arguments(chain.plain()),
            **messages._asdict(),
            "batch": batch,
            "order": longest_first(chain.lengths),
            "duration": duration,
            "closing": duration if chain.closing is None else chain.closing.contiguous(),
            "longest": longest,
            "table_rows": table_rows,
            "table_frames": table_frames,
            "aged": int(chain.ages is not None),
            "ages": chain.lengths if chain.ages is None else chain.ages.contiguous(),
            "terms": self.terms,
            "sources": _doubles(self.size),
            "column_tops": _doubles(self.size),
            "packed": _doubles(self.size * states),
            "chunk": chunk,
            "levels": _doubles(self.size),
            "fresh": _doubles(self.size * (chunk + longest)),
            "decay": _doubles(self.size * (chunk + longest)),
            "duration_tops": _doubles(self.size),
            "duration_weights": _doubles(self.size * longest),
        }

    def run(self, kernel: Any, **arguments: Any) -> None:
        """Launch a kernel."""
        launch(kernel, self.width, self.parts, **self.shared, **arguments)

    def _accumulator(self, shape: tuple[int, ...]) -> Tensor:
        """Zeros for flows of ``shape``, flat. Each part has its own, unless each row has."""
        size = math.prod(shape[1:])
        if shape[0] != 1:
            return empty((shape[0], size), torch.float64).zero_()
        return empty((self.parts, (size + _GAP) & -8), torch.float64).zero_()[:, :size]

    def count(
        self, kernel: Any, wanted: Wanted, weight: Tensor | None, seeds: Tensor | None, **more: Any
    ) -> Flows:
        """Launch a kernel that hands mass back, and return its flows."""
        chain, dtype = self.chain, self.chain.emission.dtype
        frames, *shapes, edge_shape = flow_shapes(chain, wanted)
        occupancy, edges = empty(frames, dtype), empty(edge_shape, dtype).zero_()
        sums = transition, duration, closing = [self._accumulator(shape) for shape in shapes]
        self.run(
            kernel,
            **more,
            **{f"want_{name}": int(value) for name, value in wanted._asdict().items()},
            weight=occupancy if weight is None else weight.contiguous(),
            weighted=int(weight is not None),
            seeds=self.messages.left if seeds is None else seeds.contiguous(),
            seeded=int(seeds is not None),
            occupancy=occupancy,
            edges=edges,
            transition_flows=transition,
            duration_flows=duration,
            closing_flows=duration if chain.closing is None else closing,
            matrices_size=transition.stride(0),
            table_size=duration.stride(0),
            mass=_doubles(self.size),
            ring=self.ring,
            beginning=_doubles(self.ring * self.size),
            covering=_doubles(self.ring * self.size),
            gathered=_doubles(self.size * self.width),
        )
        transition, duration, closing = (
            (found.sum(0) if shape[0] == 1 else found).view(shape).to(dtype)
            for found, shape in zip(sums, shapes, strict=True)
        )
        return Flows(occupancy, transition, duration, closing, edges)

    def trace(self, kernel: Any, seeds: Tensor, best: bool) -> tuple[Tensor, Tensor]:
        """Launch a kernel that writes one segmentation for each of ``seeds``."""
        shape = (*seeds.shape, self.chain.emission.shape[1])
        path, starts = empty(shape, torch.int64), empty(shape, torch.bool)
        flags = starts.view(torch.uint8)
        self.run(kernel, path=path, starts=flags, seeds=seeds, samples=len(seeds), best=best)
        return path, starts


def forward(chain: SemiChain) -> Messages:
    """See ``reference.forward``."""
    launcher = _Launcher(chain)
    launcher.run(forward_pass.forward)
    return launcher.messages


def ongoing(chain: SemiChain, messages: Messages) -> Tensor:
    """See ``reference.ongoing``."""
    scores = empty(chain.emission.shape, torch.float64)
    _Launcher(chain, messages).run(forward_pass.ongoing, scores=scores)
    return scores


def backward(
    chain: SemiChain,
    messages: Messages,
    weight: Tensor | None,
    seeds: Tensor | None,
    wanted: Wanted,
) -> Flows:
    """See ``reference.backward``."""
    return _Launcher(chain, messages).count(backward_pass.backward, wanted, weight, seeds)


def curvature(
    chain: SemiChain, messages: Messages, weight: Tensor, direction: Flows, wanted: Wanted
) -> tuple[Flows, Tensor]:
    """See ``reference.curvature``."""
    launcher, (batch, frames, _) = _Launcher(chain, messages), chain.emission.shape
    along = {f"on_{name}": part.contiguous() for name, part in direction._asdict().items()}
    if chain.closing is None:
        along["on_closing"] = along["on_duration"]
    mean, size = empty((batch,), chain.emission.dtype), launcher.size
    flows = launcher.count(
        curvature_pass.curvature,
        wanted,
        weight,
        None,
        **along,
        mean=mean,
        means=_doubles(2 * frames * size),
        values=launcher.terms,
        sums=_doubles(2 * launcher.width),
        plain=_doubles(size),
        plain_beginning=_doubles(launcher.ring * size),
        plain_gathered=_doubles(size * launcher.width),
    )
    return flows, mean


def viterbi(chain: SemiChain) -> tuple[Tensor, Tensor, Tensor]:
    """See ``reference.viterbi``."""
    launcher = _Launcher(chain)
    return *launcher.trace(paths.viterbi, chain.lengths, True), launcher.messages.log_likelihood


def sample(chain: SemiChain, messages: Messages, seeds: Tensor) -> tuple[Tensor, Tensor]:
    """See ``reference.sample``."""
    return _Launcher(chain, messages, len(seeds)).trace(paths.sample, seeds.contiguous(), False)
