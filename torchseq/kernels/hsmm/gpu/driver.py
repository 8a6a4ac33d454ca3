"""Allocate results and launch the kernels, with the signatures of ``reference``.

There is no kernel for ``curvature``.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchseq.kernels.gpu.launch import Counts, launch, strided, warps_for
from torchseq.kernels.gpu.shapes import depth_for
from torchseq.kernels.hmm.gpu.driver import chain_arguments, launch_rows, launch_samples
from torchseq.kernels.hsmm.chain import Flows, Messages, SemiChain, Wanted, flow_shapes
from torchseq.kernels.hsmm.gpu import passes


def _arguments(chain: SemiChain, messages: Messages) -> dict[str, Any]:
    found = chain_arguments(chain.plain())
    closing = chain.duration if chain.closing is None else chain.closing
    names = "totals", "entered", "left", "shifts"
    return found | {
        **strided("duration", chain.duration, "row", "step"),
        **strided("closing", closing, "row", "step"),
        **{name: part.contiguous() for name, part in zip(names, messages, strict=True)},
        "ages": (chain.lengths if chain.ages is None else chain.ages).contiguous(),
        "aged": int(chain.ages is not None),
        "longest": chain.duration.shape[2],
        "depth": depth_for(found["width"]),
    }


def _nothing(chain: SemiChain) -> Tensor:
    return chain.emission.new_full(chain.emission.shape, -math.inf, dtype=torch.float64)


def _no_paths(chain: SemiChain, *rows: int) -> tuple[Tensor, Tensor]:
    paths = chain.lengths.new_full((*rows, chain.emission.shape[1]), -1)
    return paths, torch.zeros_like(paths, dtype=torch.bool)


def _recurse(chain: SemiChain, paths: Tensor, starts: Tensor, best: bool) -> Messages:
    entered, (batch, frames, _) = _nothing(chain), chain.emission.shape
    new = entered.new_zeros
    messages = Messages(new(batch), entered, _nothing(chain), new(batch, frames))
    own = {"paths": paths, "starts": starts, "best": best}
    launch_rows(passes.forward, _arguments(chain, messages) | own)
    return messages


def forward(chain: SemiChain) -> Messages:
    """See ``reference.forward``."""
    return _recurse(chain, *_no_paths(chain, 1), False)


def ongoing(chain: SemiChain, messages: Messages) -> Tensor:
    """See ``reference.ongoing``."""
    arguments: dict[str, Any] = _arguments(chain, messages) | {"found": _nothing(chain)}
    warps = warps_for(arguments["depth"] * arguments["width"])
    launch(passes.ongoing, messages.shifts.numel(), warps, arguments)
    return arguments["found"]


def backward(
    chain: SemiChain,
    messages: Messages,
    weight: Tensor | None,
    seeds: Tensor | None,
    wanted: Wanted,
) -> Flows:
    """See ``reference.backward``."""
    shapes = flow_shapes(chain, wanted)
    occupancy, edges = (chain.emission.new_zeros(shapes[index]) for index in (0, 4))
    counts, stays, last_stays = (Counts(shape, occupancy) for shape in shapes[1:4])
    beginning = torch.zeros_like(occupancy, dtype=torch.float64)
    own = {
        **counts.arguments("counts"),
        **stays.arguments("stays"),
        **(stays if chain.closing is None else last_stays).arguments("last_stays"),
        "beginning": beginning,
        "occupancy": occupancy,
        "edges": edges if wanted.edges else occupancy,
        "weight": occupancy if weight is None else weight.contiguous(),
        "seeds": beginning if seeds is None else seeds.contiguous(),
        "edges_wanted": int(wanted.edges),
        "weighted": int(weight is not None),
        "seeded": int(seeds is not None),
    }
    launch_rows(passes.backward, _arguments(chain, messages) | own)
    return Flows(occupancy, counts.total(), stays.total(), last_stays.total(), edges)


def viterbi(chain: SemiChain) -> tuple[Tensor, Tensor, Tensor]:
    """See ``reference.viterbi``."""
    paths, starts = _no_paths(chain, len(chain.lengths))
    return paths, starts, _recurse(chain, paths, starts, True).log_likelihood


def sample(chain: SemiChain, messages: Messages, seeds: Tensor) -> tuple[Tensor, Tensor]:
    """See ``reference.sample``."""
    paths, starts = _no_paths(chain, *seeds.shape)
    arguments: dict[str, Any] = _arguments(chain, messages) | {"paths": paths, "starts": starts}
    launch_samples(passes.sample, arguments, seeds, max(arguments["width"], arguments["depth"]))
    return paths, starts
