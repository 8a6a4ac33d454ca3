"""Allocate results and launch the kernels, with the signatures of ``reference``."""

import math
from typing import Any

import torch
from torch import Tensor

from torchseq.kernels.gpu.launch import Counts, launch, strided, warps_for
from torchseq.kernels.gpu.shapes import group_for, width_for
from torchseq.kernels.hmm.chain import Chain, Messages, counts_shape
from torchseq.kernels.hmm.gpu import passes
from torchseq.kernels.hmm.reference import as_messages, filtered

__all__ = ["backward", "filtered", "forward", "sample", "viterbi"]

_TILE = 4096
_SAMPLE_TILE = 2048


def chain_arguments(chain: Chain) -> dict[str, Any]:
    """What every kernel on a chain is given."""
    (batch, frames, states), width = chain.emission.shape, width_for("hmm", chain.emission.shape[2])
    return {
        **strided("initial", chain.initial, "row"),
        **strided("transition", chain.transition, "row", "step"),
        **strided("final", chain.final, "row"),
        "emission": chain.emission.contiguous(),
        "lengths": chain.lengths.contiguous(),
        "batch": batch,
        "frames": frames,
        "states": states,
        "width": width,
        "height": min(width, _TILE // width),
    }


def launch_rows(kernel: Any, arguments: dict[str, Any]) -> None:
    """Run one program for each row."""
    warps = warps_for(arguments["height"] * arguments["width"])
    launch(kernel, arguments["batch"], warps, arguments)


def launch_samples(kernel: Any, arguments: dict[str, Any], seeds: Tensor, widest: int) -> None:
    """Run one program for each row and group of samples, whose tiles are at most ``widest``."""
    group = group_for(len(seeds), _SAMPLE_TILE // widest)
    arguments = arguments | {"seeds": seeds.contiguous(), "samples": len(seeds), "group": group}
    programs = arguments["batch"] * math.ceil(len(seeds) / group)
    launch(kernel, programs, warps_for(group * widest), arguments)


def _recurse(chain: Chain, paths: Tensor, best: bool) -> tuple[Tensor, Tensor]:
    totals = chain.emission.new_empty(len(chain.lengths), dtype=torch.float64)
    values = totals.new_full(chain.emission.shape, -math.inf)
    own = {"totals": totals, "values": values, "paths": paths, "best": best}
    launch_rows(passes.forward, chain_arguments(chain) | own)
    return totals, values


def _given(chain: Chain, messages: Messages) -> dict[str, Any]:
    own = {"totals": messages.log_likelihood.contiguous(), "values": messages.values.contiguous()}
    return chain_arguments(chain) | own


def forward(chain: Chain) -> Messages:
    """See ``reference.forward``."""
    return as_messages(*_recurse(chain, chain.lengths, False))


def backward(
    chain: Chain, messages: Messages, weight: Tensor | None, seeds: Tensor | None, counts: int
) -> tuple[Tensor, Tensor]:
    """See ``reference.backward``."""
    occupancy = chain.emission.new_zeros(chain.emission.shape)
    found = Counts(counts_shape(chain, counts), occupancy)
    own = {
        "occupancy": occupancy,
        "weight": occupancy if weight is None else weight.contiguous(),
        "seeds": occupancy if seeds is None else seeds.contiguous(),
        "weighted": int(weight is not None),
        "seeded": int(seeds is not None),
    }
    launch_rows(passes.backward, _given(chain, messages) | own | found.arguments("counts"))
    return occupancy, found.total()


def viterbi(chain: Chain) -> tuple[Tensor, Tensor]:
    """See ``reference.viterbi``."""
    paths = chain.lengths.new_full(chain.emission.shape[:2], -1)
    return paths, _recurse(chain, paths, True)[0]


def sample(chain: Chain, messages: Messages, seeds: Tensor) -> Tensor:
    """See ``reference.sample``."""
    paths = seeds.new_full((*seeds.shape, chain.emission.shape[1]), -1)
    arguments: dict[str, Any] = _given(chain, messages) | {"paths": paths}
    launch_samples(passes.sample, arguments, seeds, arguments["width"])
    return paths
