"""The torch backend, on any device. Autograd can differentiate it to any order."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchseq.kernels.graph.net import Net, counts_shape, require_room
from torchseq.kernels.hmm.chain import COUNTS_PER_STEP, NO_COUNTS, Messages
from torchseq.kernels.hmm.reference import (
    as_messages,
    cancel_total,
    draw,
    ending,
    endings,
    filtered,
)
from torchseq.kernels.logspace import finite_or_zero, logsumexp, wide_dtype
from torchseq.kernels.random import uniform

__all__ = ["arrivals", "backward", "filtered", "forward", "gradient", "sample", "viterbi"]


def _pick(values: Tensor, places: Tensor) -> Tensor:
    """``gather`` along the last dimension, where either may have one row for all."""
    rows = torch.broadcast_shapes(values.shape[:-1], places.shape[:-1])
    return values.expand(*rows, -1).gather(-1, places.expand(*rows, -1))


def _along(net: Net, before: Tensor, frame: int) -> tuple[Tensor, Tensor]:
    """The score of each arc into ``frame``, ``[B, A]``, and each state's best, ``[B, S]``."""
    scores = _pick(before, net.sources) + net.transition[:, 0]
    scores = scores.masked_fill((frame >= net.lengths)[:, None], -math.inf)
    blank = torch.full_like(before, -math.inf)
    return scores, blank.scatter_reduce(1, net.targets.expand_as(scores), scores, "amax")


def _weigh(net: Net, scores: Tensor, top: Tensor) -> tuple[Tensor, Tensor]:
    """Each arc's weight beside its target's best, and their sums, which are 1 in place of 0."""
    weights = (scores - _pick(finite_or_zero(top.detach()), net.targets)).exp()
    return weights, net.entering(weights[:, None])[:, 0].masked_fill(top == -math.inf, 1.0)


def _recurse(net: Net, best: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The total; alpha less its maximum; and alpha before each frame's emission."""
    require_room(net)
    live, emission = net.live(), net.by_state().to(wide_dtype(net.emission.device))
    # A huge score that all of a frame's states share would round their history away.
    shared = emission.detach().amax(-1).nan_to_num(0.0, 0.0, 0.0)
    arrived, total = net.initial.to(emission.dtype), emission.new_zeros(len(emission), 1)
    values, whole = list[Tensor](), list[Tensor]()
    for frame, emitted in enumerate((emission - shared[..., None]).unbind(1)):
        if frame:
            scores, arrived = _along(net, values[-1], frame)
            if not best:
                arrived = arrived.detach() + _weigh(net, scores, arrived)[1].log()
        padding = ~live[:, frame, None]
        whole.append((arrived + total).masked_fill(padding, -math.inf))
        scores = (arrived + emitted).masked_fill(padding, -math.inf)
        peak = finite_or_zero(scores.detach().amax(-1, keepdim=True))
        total = total + (peak + shared[:, frame, None]).masked_fill(padding, 0.0)
        dropped = (scores < peak - net.beam[:, None]) | (scores == -math.inf)
        values.append((scores - peak).masked_fill(dropped, -math.inf))
    stacked, combine = torch.stack(values, 1), torch.amax if best else logsumexp
    last = combine(endings(net, stacked), 1).masked_fill(net.lengths <= 0, 0.0)
    return spoil(net, total[:, 0] + last), stacked, torch.stack(whole, 1)


def spoil(net: Net, totals: Tensor) -> Tensor:
    """``totals``, with NaN wherever a live score is NaN or +inf, whether or not a path uses it."""
    by_frame = net.emission.detach().amax(2).masked_fill(~net.live(), 0.0).amax(1)
    ends = torch.maximum(net.initial.detach().amax(1), net.final.detach().amax(1))
    good = (by_frame < math.inf) & ((ends < math.inf) | (net.lengths < 1)) & (totals != math.inf)
    good = good & ((net.transition.detach().amax((1, 2)) < math.inf) | (net.lengths < 2))
    return totals.masked_fill(~good, math.nan)


def forward(net: Net) -> Messages:
    """Run the alpha recursion."""
    return as_messages(*_recurse(net, False)[:2])


def arrivals(net: Net, best: bool) -> Tensor:
    """``[B, T, S]``, float64: the summed or best score of all that leads to a state at a frame."""
    return _recurse(net, best)[2]


def backward(
    net: Net, messages: Messages, weight: Tensor | None, seeds: Tensor | None, counts: int
) -> tuple[Tensor, Tensor]:
    """See ``hmm.reference.backward``."""
    values, dtype, shape = messages.values, net.emission.dtype, counts_shape(net, counts)
    last = ending(net, values, messages.log_likelihood, weight)
    mass, occupancy, flows = torch.zeros_like(last), list[Tensor](), list[Tensor]()
    for frame in reversed(range(values.shape[1])):
        if seeds is None:
            mass = torch.where((net.lengths == frame + 1)[:, None], last, mass)
        else:
            mass = cancel_total(mass + seeds[:, frame])
        occupancy.append(mass.to(dtype))
        if frame:
            weights, sums = _weigh(net, *_along(net, values[:, frame - 1], frame))
            flow = weights * _pick(mass / sums, net.targets)
            mass = net.leaving(flow[:, None])[:, 0]
            if counts != NO_COUNTS:
                flows.append(flows.pop() + flow if flows and counts != COUNTS_PER_STEP else flow)
    found = torch.stack(flows[::-1], 1).sum_to_size(shape) if flows else mass.new_zeros(shape)
    return torch.stack(occupancy[::-1], 1), found.to(dtype)


def as_gradient(net: Net, occupancy: Tensor, counts: Tensor) -> tuple[Tensor, ...]:
    """What ``gradient`` returns, from what ``backward`` does."""
    first, last = occupancy[:, 0].clone(), occupancy[net.last_frames()]
    return first, counts, net.by_column(occupancy), last


def gradient(net: Net, messages: Messages, weight: Tensor, counts: int) -> tuple[Tensor, ...]:
    """The mass in the first frame ``[B, S]``, on the arcs, in each column, and in the last."""
    return as_gradient(net, *backward(net, messages, weight, None, counts))


def _trace(
    net: Net, values: Tensor, totals: Tensor, samples: int, choose: Callable[[Tensor, int], Tensor]
) -> Tensor:
    """Walk back from each row's end, letting ``choose`` pick from scores ``[N, B, S]``."""
    (batch, frames, states), weights = values.shape, net.transition[:, 0].to(values.dtype)
    onward, path = net.final.expand(samples, batch, states), []
    blank = values.new_full((samples, batch, states), -math.inf)
    for frame in reversed(range(frames)):
        onward = torch.where((net.lengths > frame + 1)[:, None], onward, net.final)
        path.append(choose(values[:, frame] + onward, frame))
        leading = weights.masked_fill(net.targets != path[-1][..., None], -math.inf)
        onward = blank.scatter_reduce(2, net.sources.expand_as(leading), leading, "amax")
    wanted = net.live() & (totals > -math.inf)[:, None]
    return torch.stack(path[::-1], -1).masked_fill(~wanted, -1)


def viterbi(net: Net) -> tuple[Tensor, Tensor]:
    """See ``hmm.reference.viterbi``."""
    score, values, _ = _recurse(net, True)
    return _trace(net, values, score, 1, lambda scores, _: scores.argmax(-1))[0], score


def sample(net: Net, messages: Messages, seeds: Tensor) -> Tensor:
    """See ``hmm.reference.sample``."""
    total, values = messages[:2]
    fractions = uniform(seeds, values.shape[1])
    return _trace(net, values, total, len(seeds), lambda s, frame: draw(s, fractions[..., frame]))


def path_score(net: Net, states: Tensor) -> Tensor:
    """``[N, B]``, float64: the joint score of paths ``[N, B, T]``, whose padding is not read."""
    live, wide, size = net.live(), wide_dtype(states.device), net.columns.shape[1]
    states, (rows, ends) = states.masked_fill(~live, 0), net.last_frames()
    times = torch.arange(states.shape[2], device=states.device)
    emitted = net.emission[rows[:, None], times, _pick(net.columns, states)].masked_fill(~live, 0.0)
    keys = (net.targets * size + net.sources).gather(1, net.into)
    padding = torch.arange(keys.shape[1], device=keys.device) >= net.into_starts[:, -1:]
    keys = keys.masked_fill(padding, size * size).expand(*states.shape[:2], -1).contiguous()
    wanted = states[..., 1:] * size + states[..., :-1]
    places = torch.searchsorted(keys, wanted.contiguous()).clamp(max=keys.shape[2] - 1)
    moved = net.transition[rows[:, None] % len(net.transition), 0, _pick(net.into, places)]
    moved = moved.masked_fill(keys.gather(2, places) != wanted, -math.inf)
    first = net.initial[rows % len(net.initial), states[..., 0]].to(wide)
    both = first + net.final[rows % len(net.final), states[:, rows, ends]]
    total = emitted.sum(-1, dtype=wide) + moved.masked_fill(~live[:, 1:], 0.0).sum(-1, dtype=wide)
    return total + both.masked_fill(~live[:, 0], 0.0)
