"""Allocate results and launch the kernels, with the signatures of ``reference``."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchseq.kernels.graph import reference
from torchseq.kernels.graph.cpu import passes, paths, trellis
from torchseq.kernels.graph.cpu.packed import logarithms
from torchseq.kernels.graph.net import Net, cells_shape, counts_shape, require_room
from torchseq.kernels.hmm.chain import COUNTS_PER_STEP, NO_COUNTS, Messages
from torchseq.kernels.hmm.cpu.arguments import count_parts, longest_first
from torchseq.kernels.native.memory import empty
from torchseq.kernels.native.task import Scratch, launch

__all__ = ["arrivals", "backward", "filtered", "forward", "gradient", "sample", "viterbi"]

_FIRST_ROOM, _MOST_ROOM = 2**16, 2**28
_TRELLIS_CELLS = 2**24  # A row's choices are float32, which counts no higher.
_LANES = 8  # One AVX-512 register. With AVX2, two hide each other's latency.


def _arguments(net: Net, emission: bool = True) -> dict[str, Any]:
    """Only the emission keeps its type, so that there are fewer kernels to compile."""
    batch, frames, states = cells_shape(net)
    found: dict[str, Any] = {name: part.contiguous() for name, part in net._asdict().items()}
    for name in ("initial", "transition", "final", "beam"):
        part = found[name] = found[name].double()
        found[f"{name}_stride"] = part[0].numel() if len(part) > 1 else 0
    if not emission:
        del found["emission"]
    return found | {
        "narrow": False,
        "batch": batch,
        "frames": frames,
        "states": states,
        "arcs": net.sources.shape[1],
        "num_columns": net.emission.shape[2],
        "own_graphs": int(len(net.columns) > 1),
        "order": longest_first(net.lengths),
    }


def _parts(net: Net, samples: int = 1) -> int:
    return count_parts(
        len(net.emission) * samples, net.emission.shape[1] * net.sources.shape[1] * 4
    )


def _slots(net: Net) -> dict[str, Any]:
    """Room for what ``slots`` lays out, and for vectors of states."""
    lanes, states = _LANES, net.columns.shape[1]
    depths = np.maximum.reduceat(np.diff(net.into_starts.numpy()), range(0, states, lanes), 1)
    capacity, groups = int(depths.sum(1).max(initial=0)), depths.shape[1]
    vector = Scratch((groups + 2) * lanes, torch.float64)
    return {
        "capacity": capacity,
        "firsts": Scratch(groups + 1, torch.int64),
        "bases": Scratch(capacity, torch.int64),
        "numbers": Scratch(capacity * lanes, torch.int64),
        "origins": Scratch(capacity * lanes, torch.int32),
        "kinds": Scratch(capacity, torch.int32),
        "factors": Scratch(capacity * lanes, torch.float64),
        "powers": Scratch(capacity * lanes, torch.float64),
        "terms": Scratch(2 * int(depths.max(initial=0)) * lanes, torch.float64),
        "reads": Scratch(groups * lanes, torch.int32),
        "used": Scratch((groups + 1) * lanes, torch.int32),
        "places": Scratch(net.emission.shape[2], torch.int32),
        "emitted": vector,
        "current": vector,
        "following": vector,
    }


def _recurse(net: Net, best: bool, whole: bool) -> tuple[Tensor, Tensor]:
    require_room(net)
    total, values = empty(net.lengths.shape, torch.float64), empty(cells_shape(net), torch.float64)
    own = {"log_likelihood": total, "messages": values, "best": int(best), "whole": int(whole)}
    launch(passes.forward, _LANES, _parts(net), **_arguments(net), **_slots(net), **own)
    return total, values


def forward(net: Net) -> Messages:
    """See ``reference.forward``."""
    messages = reference.as_messages(*_recurse(net, False, False))
    return messages._replace(in_log=messages.in_log.zero_())


def filtered(net: Net, messages: Messages) -> Tensor:
    """See ``reference.filtered``."""
    return reference.filtered(net, messages._replace(values=logarithms(messages.values)))


def arrivals(net: Net, best: bool) -> Tensor:
    """See ``reference.arrivals``."""
    return _recurse(net, best, True)[1]


def _hand_back(
    net: Net,
    messages: Messages,
    weight: Tensor | None,
    seeds: Tensor | None,
    counts: int,
    by_column: bool,
) -> tuple[Tensor, ...]:
    (batch, frames, states), dtype, parts = cells_shape(net), net.emission.dtype, _parts(net)
    breadth, shape = net.emission.shape[2] if by_column else states, counts_shape(net, counts)
    occupancy, slots = empty((batch, frames, breadth), dtype), _slots(net)
    first, last = (net.emission.new_zeros(batch, states) for _ in range(2))
    by_row = counts != NO_COUNTS and shape[0] != 1  # Otherwise each part has counts of its own.
    size = 0 if counts == NO_COUNTS else math.prod(shape[1:])
    found = messages.values.new_zeros(batch if by_row else parts, size)
    launch(
        passes.backward,
        _LANES,
        parts,
        **_arguments(net, False),
        **slots,
        log_likelihood=messages.log_likelihood.contiguous(),
        messages=messages.values.contiguous(),
        weight=occupancy if weight is None else weight.contiguous(),
        seeds=occupancy if seeds is None else seeds.contiguous(),
        weighted=int(weight is not None),
        seeded=int(seeds is not None),
        occupancy=occupancy,
        breadth=breadth,
        by_column=int(by_column),
        first=first,
        last=last,
        counts=found,
        counts_stride=size,
        counts_by_row=int(by_row),
        by_step=int(counts == COUNTS_PER_STEP),
        earlier=slots["current"],
        flows=slots["factors"],
        sums=Scratch(breadth + _LANES, torch.float64),
    )
    return first, (found if by_row else found.sum(0)).view(shape).to(dtype), occupancy, last


def backward(
    net: Net, messages: Messages, weight: Tensor | None, seeds: Tensor | None, counts: int
) -> tuple[Tensor, Tensor]:
    """See ``reference.backward``."""
    _, found, occupancy, _ = _hand_back(net, messages, weight, seeds, counts, False)
    return occupancy, found


def gradient(net: Net, messages: Messages, weight: Tensor, counts: int) -> tuple[Tensor, ...]:
    """See ``reference.gradient``."""
    return _hand_back(net, messages, weight, None, counts, True)


def viterbi(net: Net) -> tuple[Tensor, Tensor]:
    """See ``reference.viterbi``."""
    batch, frames, states = cells_shape(net)
    path, score = net.lengths.new_full((batch, frames), -1), empty((batch,), torch.float64)
    arguments = _arguments(net) | {"path": path, "score": score}
    if frames * states <= _TRELLIS_CELLS and net.beam.isinf().all():
        choices = Scratch(frames * (states + _LANES), torch.float32)
        launch(trellis.viterbi, _LANES, _parts(net), **arguments, **_slots(net), choices=choices)
        return path, score
    room = _FIRST_ROOM + 4 * states
    scores, indices = Scratch(states, torch.float64), Scratch(states + 1, torch.int32)
    arguments |= dict.fromkeys(("values", "offers"), scores)
    arguments |= dict.fromkeys(("active", "reached", "tokens", "senders", "sent"), indices)
    while True:
        records = Scratch(room, torch.int32)
        arguments |= dict.fromkeys(("entered", "since", "before", "places"), records)
        launch(paths.viterbi, _LANES, min(_parts(net), max(batch, 1)), **arguments, room=room)
        unfinished = (score == math.inf).nonzero()[:, 0].contiguous()
        if not (batch := len(unfinished)):
            return path, score
        if room >= _MOST_ROOM:
            raise ValueError(
                f"The rival paths through {frames:,} frames and {states:,} states need more than "
                "4 GB. Give a beam, or a narrower one."
            )
        arguments, room = (
            arguments | {"order": unfinished, "batch": batch},
            min(4 * room, _MOST_ROOM),
        )


def sample(net: Net, messages: Messages, seeds: Tensor) -> Tensor:
    """See ``reference.sample``."""
    path = seeds.new_full((*seeds.shape, net.emission.shape[1]), -1)
    widest = max(net.columns.shape[1], net.sources.shape[1]) + _LANES
    launch(
        paths.sample,
        _LANES,
        _parts(net, len(seeds)),
        **_arguments(net, False),
        log_likelihood=messages.log_likelihood.contiguous(),
        messages=messages.values.contiguous(),
        seeds=seeds.contiguous(),
        samples=len(seeds),
        path=path,
        following=Scratch(widest, torch.float64),
    )
    return path
