"""Allocate results and launch the kernels, with the signatures of ``reference``."""

import math
from typing import Any

import torch
from torch import Tensor

from torchseq.kernels.gpu.launch import launch, strided
from torchseq.kernels.gpu.shapes import width_for
from torchseq.kernels.graph.gpu import passes
from torchseq.kernels.graph.net import Net, cells_shape, counts_shape, require_room
from torchseq.kernels.graph.reference import as_gradient, spoil
from torchseq.kernels.hmm.chain import COUNTS_PER_STEP, NO_COUNTS, Messages
from torchseq.kernels.hmm.reference import as_messages, filtered

__all__ = ["backward", "filtered", "forward", "gradient", "sample", "viterbi"]

_WARPS = 8


def _arguments(net: Net, messages: Messages | None = None) -> dict[str, Any]:
    batch, frames, states = cells_shape(net)
    found: dict[str, Any] = {name: part.contiguous() for name, part in net._asdict().items()}
    for name in ("initial", "transition", "final", "beam"):
        found |= strided(name, getattr(net, name), "row")
    if messages is not None:
        found["totals"], found["values"] = (part.contiguous() for part in messages[:2])
    return found | {
        "batch": batch,
        "frames": frames,
        "states": states,
        "arcs": net.sources.shape[1],
        "num_columns": net.emission.shape[2],
        "graph_row": int(len(net.columns) > 1),
        "width": width_for("graph", states),
    }


def _recurse(net: Net, paths: Tensor, best: bool) -> tuple[Tensor, Tensor]:
    require_room(net)
    totals = net.emission.new_empty(len(net.lengths), dtype=torch.float64)
    values = totals.new_full(cells_shape(net), -math.inf)
    own = {"totals": totals, "values": values, "paths": paths, "best": best}
    launch(passes.forward, len(totals), _WARPS, _arguments(net) | own)
    return spoil(net, totals), values


def forward(net: Net) -> Messages:
    """See ``reference.forward``."""
    return as_messages(*_recurse(net, net.lengths, False))


def backward(
    net: Net, messages: Messages, weight: Tensor | None, seeds: Tensor | None, counts: int
) -> tuple[Tensor, Tensor]:
    """See ``reference.backward``."""
    (batch, _, states), shape = cells_shape(net), counts_shape(net, counts)
    occupancy = net.emission.new_zeros(cells_shape(net))
    found = messages.values.new_zeros(shape if counts == NO_COUNTS else (batch, *shape[1:]))
    own = {
        "occupancy": occupancy,
        "weight": occupancy if weight is None else weight.contiguous(),
        "seeds": occupancy if seeds is None else seeds.contiguous(),
        "weighted": int(weight is not None),
        "seeded": int(seeds is not None),
        "counts": found if found.numel() else messages.values,
        "counts_row": math.prod(shape[1:]),
        "counts_step": net.sources.shape[1] * (counts == COUNTS_PER_STEP),
        "counts_wanted": int(found.numel() > 0),
        "work": messages.values.new_zeros(batch, 3, states),
    }
    launch(passes.backward, batch, _WARPS, _arguments(net, messages) | own)
    return occupancy, found.sum_to_size(shape).to(occupancy.dtype)


def gradient(net: Net, messages: Messages, weight: Tensor, counts: int) -> tuple[Tensor, ...]:
    """See ``reference.gradient``."""
    return as_gradient(net, *backward(net, messages, weight, None, counts))


def viterbi(net: Net) -> tuple[Tensor, Tensor]:
    """See ``reference.viterbi``."""
    paths = net.lengths.new_full(net.emission.shape[:2], -1)
    score = _recurse(net, paths, True)[0]
    return paths.masked_fill_(score.isnan()[:, None], -1), score


def sample(net: Net, messages: Messages, seeds: Tensor) -> Tensor:
    """See ``reference.sample``."""
    paths = seeds.new_full((*seeds.shape, net.emission.shape[1]), -1)
    arguments = _arguments(net, messages)
    arguments |= {"seeds": seeds.contiguous(), "samples": len(seeds), "paths": paths}
    programs = arguments["batch"] * math.ceil(len(seeds) / arguments["width"])
    launch(passes.sample, programs, _WARPS, arguments)
    return paths
