"""The torch backend: the recursions as a textbook has them, on any device.

It works in log space and in float64, and never reads a value on the host. Autograd can
differentiate every function here to any order.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchseq.kernels.hmm.chain import NO_COUNTS, Chain, Messages, counts_shape
from torchseq.kernels.logspace import finite_or_zero, logsumexp, softmax, wide_dtype
from torchseq.kernels.random import uniform


def matrix_into(chain: Chain, frame: int) -> Tensor:
    """``[B or 1, K, K]``: the transition scores from ``frame - 1`` into ``frame``."""
    return chain.transition[:, frame - 1 if chain.transition.shape[1] > 1 else 0]


def arrivals(chain: Chain, before: Tensor, frame: int) -> Tensor:
    """``[B, from, to]``: the score of each way into ``frame``. Padding is not read."""
    scores = before[:, :, None] + matrix_into(chain, frame)
    return scores.masked_fill((frame >= chain.lengths)[:, None, None], -math.inf)


def endings(chain: Any, values: Tensor) -> Tensor:
    """``[B, K]``: the messages of each row's last frame, with the final scores."""
    scores = values[chain.last_frames()] + chain.final
    return scores.masked_fill((chain.lengths <= 0)[:, None], -math.inf)


def _recurse(chain: Chain, combine: Callable[[Tensor, int], Tensor]) -> tuple[Tensor, Tensor]:
    """Run ``alpha[t] = combine(alpha[t-1] + transition) + emission[t]``.

    Returns the total ``[B]``, and alpha less its maximum, ``[B, T, K]``.
    """
    wide, live = wide_dtype(chain.emission.device), chain.live()
    values: list[Tensor] = []
    peaks = []
    # A huge score that all of a frame's states share would round their history away.
    shared = chain.emission.detach().amax(-1).nan_to_num(0.0, 0.0, 0.0).to(wide)
    for frame, emitted in enumerate((chain.emission - shared[..., None]).unbind(1)):
        arrived = combine(arrivals(chain, values[-1], frame), 1) if frame else chain.initial
        scores = (arrived.to(wide) + emitted).masked_fill(~live[:, frame, None], -math.inf)
        peaks.append(scores.detach().amax(-1))
        values.append(scores - finite_or_zero(peaks[-1])[:, None])
    stacked = torch.stack(values, 1)
    total = (torch.stack(peaks, 1) + shared).masked_fill(~live, 0.0).sum(1)
    total = total + combine(endings(chain, stacked), 1).masked_fill(chain.lengths <= 0, 0.0)
    return total.masked_fill(total == math.inf, math.nan), stacked


def as_messages(log_likelihood: Tensor, values: Tensor) -> Messages:
    """Messages in the form that this backend reads."""
    in_log = torch.ones_like(log_likelihood, dtype=torch.uint8)
    return Messages(log_likelihood, values, values.new_empty(0), in_log)


def forward(chain: Chain) -> Messages:
    """Run the alpha recursion."""
    return as_messages(*_recurse(chain, logsumexp))


def ending(chain: Any, values: Tensor, totals: Tensor, weight: Tensor | None) -> Tensor:
    """``[B, K]``: the posterior of each row's last state, times its weight."""
    probs = softmax(endings(chain, values), -1)
    if weight is None:
        return probs
    return probs * weight.masked_fill(~(totals > -math.inf) | (chain.lengths <= 0), 0.0)[:, None]


def _possible(messages: Messages) -> Tensor:
    return messages.log_likelihood > -math.inf


def filtered(chain: Any, messages: Messages) -> Tensor:
    """``[B, T, K]``: p(state at t | frames up to t), and 0 for impossible rows."""
    probs = softmax(messages.values, -1).masked_fill(~_possible(messages)[:, None, None], 0.0)
    return probs.to(chain.emission.dtype)


def cancel_total(mass: Tensor) -> Tensor:
    """Remove what rounding left of a total of 0, which would reach every earlier frame."""
    size = mass.detach().abs()
    return mass - size * (mass.detach().sum(-1, True) / size.sum(-1, True)).nan_to_num(0.0)


def backward(
    chain: Chain, messages: Messages, weight: Tensor | None, seeds: Tensor | None, counts: int
) -> tuple[Tensor, Tensor]:
    """Hand mass back in time, from each state to its predecessors by their posterior odds.

    Args:
        chain: The scores.
        messages: Their forward pass.
        weight: ``[B]`` or None for 1. This much mass starts at each row's end, spread by the
            posterior, which gives the gradient of ``weight * log_likelihood``.
        seeds: ``[B, T, K]``. If given, this mass starts at each frame instead, which gives the
            gradient of ``seeds * log(alpha)``. It must be 0 wherever alpha is, and sum to 0 at
            each frame.
        counts: Which transition counts to return; see ``chain``.

    Returns:
        The mass that passes through each state, ``[B, T, K]``, and along each transition.
    """
    values, dtype = messages.values, chain.emission.dtype
    shape, frames = counts_shape(chain, counts), values.shape[1]
    last = ending(chain, values, messages.log_likelihood, weight)
    mass = torch.zeros_like(last)
    occupancy: list[Tensor] = []
    flows: list[Tensor] = []
    for frame in reversed(range(frames)):
        if seeds is None:
            mass = torch.where((chain.lengths == frame + 1)[:, None], last, mass)
        else:
            mass = cancel_total(mass + seeds[:, frame])
        occupancy.append(mass.to(dtype))
        if frame:
            flow = softmax(arrivals(chain, values[:, frame - 1], frame), 1) * mass[:, None, :]
            mass = flow.sum(2)
            if counts != NO_COUNTS:
                flow = flow.sum(0, keepdim=True) if shape[0] == 1 else flow
                flows.append(flows.pop() + flow if shape[1] == 1 and flows else flow)
    found = torch.stack(flows[::-1], 1).to(dtype) if flows else chain.emission.new_zeros(shape)
    return torch.stack(occupancy[::-1], 1), found


def _trace(
    chain: Chain,
    values: Tensor,
    possible: Tensor,
    samples: int,
    choose: Callable[[Tensor, int], Tensor],
) -> Tensor:
    """Walk back from each row's end, letting ``choose`` pick from scores ``[S, B, K]``."""
    batch, frames, _ = values.shape
    rows = torch.arange(batch, device=values.device)
    onward = chain.final.expand(samples, batch, -1)
    path = []
    for frame in reversed(range(frames)):
        onward = torch.where((chain.lengths > frame + 1)[:, None], onward, chain.final)
        path.append(choose(values[:, frame] + onward, frame))
        if frame:
            onward = matrix_into(chain, frame).expand(batch, -1, -1)[rows, :, path[-1]]
    return torch.stack(path[::-1], -1).masked_fill(~(chain.live() & possible[:, None]), -1)


def viterbi(chain: Chain) -> tuple[Tensor, Tensor]:
    """The best path ``[B, T]`` and its score ``[B]``, which is NaN as a log-likelihood would be."""
    score, values = _recurse(chain, torch.amax)
    return _trace(chain, values, score > -math.inf, 1, lambda s, _: s.argmax(-1))[0], score


def draw(scores: Tensor, fractions: Tensor) -> Tensor:
    """The index, in the last dimension, at which the weights pass ``fractions`` of their sum."""
    probs = softmax(scores, -1)
    sums = probs.cumsum(-1)
    passed = (sums > fractions[..., None] * sums[..., -1:]) & (probs > 0)
    return torch.where(passed.any(-1), passed.byte().argmax(-1), probs.argmax(-1))


def sample(chain: Chain, messages: Messages, seeds: Tensor) -> Tensor:
    """``[S, B, T]``: a path from the posterior for each of ``seeds``, ``[S, B]``."""
    fractions, possible = uniform(seeds, messages.values.shape[1]), _possible(messages)
    return _trace(
        chain,
        messages.values,
        possible,
        len(seeds),
        lambda s, frame: draw(s, fractions[..., frame]),
    )


def path_score(chain: Chain, states: Tensor, moves: Tensor | None = None) -> Tensor:
    """``[S, B]``, float64: the joint score of paths ``[S, B, T]``, whose padding is not read.

    Only the steps that ``moves``, ``[B, T-1]``, marks take a transition. By default all do.
    """
    batch, frames, _ = chain.emission.shape
    live, wide = chain.live(), wide_dtype(states.device)
    states = states.masked_fill(~live, 0)
    rows = torch.arange(batch, device=states.device)
    times = torch.arange(frames, device=states.device)
    emitted = chain.emission[rows[:, None], times, states].masked_fill(~live, 0.0)
    # Indexing shared scores with 0, not expanding them, keeps their gradient as small as they are.
    owners, steps = chain.transition.shape[:2]
    moved = chain.transition[
        rows[:, None] % owners, times[:-1] % max(steps, 1), states[..., :-1], states[..., 1:]
    ].masked_fill(~(live[:, 1:] if moves is None else moves), 0.0)
    last = states[:, *chain.last_frames()]
    first = chain.initial[rows % chain.initial.shape[0], states[..., 0]].to(wide)
    ends = (first + chain.final[rows % chain.final.shape[0], last]).masked_fill(~live[:, 0], 0.0)
    return emitted.sum(-1, dtype=wide) + moved.sum(-1, dtype=wide) + ends
