"""The torch backend, in float64 log space on any device.

It never reads a value on the host, and autograd can differentiate it to any order.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq.kernels.hmm.reference import arrivals, draw, ending, endings, matrix_into
from torchseq.kernels.hmm.reference import path_score as frame_path_score
from torchseq.kernels.hsmm.chain import Flows, Messages, SemiChain, Wanted
from torchseq.kernels.hsmm.windows import Ledger, durations, entries, is_last, window, within_reach
from torchseq.kernels.logspace import finite_or_zero, logsumexp, softmax, wide_dtype
from torchseq.kernels.random import uniform


def _recurse(chain: SemiChain, combine: Callable[[Tensor, int], Tensor]) -> Messages:
    plain, wide = chain.plain(), wide_dtype(chain.emission.device)
    live, (batch, _, states) = plain.live(), chain.emission.shape
    emission = chain.emission.masked_fill(~live[..., None], 0.0).to(wide)
    tops = finite_or_zero(emission.detach().amax(-1))
    # ``opened`` is the weight of each stay in progress, before its duration is scored.
    opened, peak = emission.new_empty(batch, 0, states), emission.new_zeros(batch)
    entered, left, shifts = [chain.initial.to(wide).expand(batch, -1)], list[Tensor](), []
    for frame, emitted in enumerate(emission.unbind(1)):
        if frame:
            entered.append(combine(arrivals(plain, left[-1], frame), 1))
        if chain.ages is not None:
            entered[-1] = entered[-1].masked_fill(chain.ages[:, frame, None] > 1, -math.inf)
        shifts.append(tops[:, frame] + peak)
        opened = torch.cat([entered[-1][:, None], opened[:, : chain.duration.shape[2] - 1]], 1)
        opened = within_reach(chain, opened + (emitted - shifts[-1][:, None])[:, None], frame)
        peak = finite_or_zero(opened.detach().amax((1, 2)))
        left.append(combine(within_reach(chain, opened + durations(chain, frame), frame), 1))
    messages = [torch.stack(values, 1) for values in (entered, left, shifts)]
    total = combine(endings(plain, messages[1]), 1).masked_fill(chain.lengths <= 0, 0.0)
    total = total + messages[2].masked_fill(~live, 0.0).sum(1)
    return Messages(total.masked_fill(total == math.inf, math.nan), *messages)


def forward(chain: SemiChain) -> Messages:
    """Run the recursion from the first frame to the last."""
    return _recurse(chain, logsumexp)


def _stays(chain: SemiChain, messages: Messages, frame: int, table: Tensor) -> Tensor:
    """``[B, n, K]``: the terms of ``left[frame]``, with ``table`` as their duration scores."""
    emitted = (
        window(chain, chain.emission, frame) - window(chain, messages.shifts, frame)[..., None]
    )
    opened = window(chain, messages.entered, frame) + emitted.cumsum(1)
    return within_reach(chain, opened + table, frame)


def _stay_shares(chain: SemiChain, messages: Messages, frame: int) -> Tensor:
    return softmax(_stays(chain, messages, frame, durations(chain, frame)), 1)


def _switch_shares(chain: SemiChain, messages: Messages, frame: int) -> Tensor:
    return softmax(arrivals(chain.plain(), messages.left[:, frame - 1], frame), 1)


def _ongoing_stays(chain: SemiChain, messages: Messages, frame: int) -> Tensor:
    assert chain.closing is not None
    return _stays(chain, messages, frame, entries(chain.closing, frame))


def _possible(messages: Messages) -> Tensor:
    return messages.log_likelihood > -math.inf


def ongoing(chain: SemiChain, messages: Messages) -> Tensor:
    """``[B, T, K]``, float64: ``left`` as it would be if each frame were the row's last.

    It is -inf in padding and in impossible rows.
    """
    frames = range(chain.emission.shape[1])
    found = torch.stack([logsumexp(_ongoing_stays(chain, messages, t), 1) for t in frames], 1)
    return found.masked_fill(~_possible(messages)[:, None, None], -math.inf)


def _ending(chain: SemiChain, messages: Messages, weight: Tensor | None) -> Tensor:
    return ending(chain.plain(), messages.left, messages.log_likelihood, weight)


def _count_stays(chain: SemiChain, ledger: Ledger, flows: Tensor, frame: int) -> Tensor:
    last = is_last(chain, frame)
    return ledger.add_stays(flows.masked_fill(last, 0.0), flows.masked_fill(~last, 0.0))


def backward(
    chain: SemiChain,
    messages: Messages,
    weight: Tensor | None,
    seeds: Tensor | None,
    wanted: Wanted,
) -> Flows:
    """Hand mass back in time, from each message to its terms by their shares of it.

    Args:
        chain: The scores.
        messages: Their forward pass.
        weight: ``[B]`` or None for 1. This much mass starts at each row's end, spread by the
            posterior, which gives the gradient of ``weight * log_likelihood``.
        seeds: ``[B, T, K]``, float64. If given, this mass starts at each frame instead, which
            gives the gradient of ``seeds * ongoing``. It must sum to 0 at each frame.
        wanted: Which flows to return.
    """
    ledger, closed = Ledger(chain, wanted), _ending(chain, messages, weight)
    mass = torch.zeros_like(closed)
    for frame in reversed(range(chain.emission.shape[1])):
        shares = _stay_shares(chain, messages, frame)
        if seeds is None:
            mass = torch.where(is_last(chain, frame)[:, 0], closed, mass)
            mass = _count_stays(chain, ledger, shares * mass[:, None], frame)
        else:
            seeded = softmax(_ongoing_stays(chain, messages, frame), 1) * seeds[:, frame, None]
            mass = ledger.add_stays(shares * mass[:, None], seeded)
        if frame:
            mass = ledger.add_switches(_switch_shares(chain, messages, frame) * mass[:, None])
    return ledger.close()


def curvature(
    chain: SemiChain, messages: Messages, weight: Tensor, direction: Flows, wanted: Wanted
) -> tuple[Flows, Tensor]:
    """Differentiate ``weight * E[V]``, where V adds up ``direction`` along a segmentation.

    A forward pass finds the mean of V so far at each message. The backward pass then hands on,
    beside the mass, each term's excess over the mean of its message.

    Args:
        chain: The scores.
        messages: Their forward pass.
        weight: ``[B]``.
        direction: Finite values in the shapes of all the flows.
        wanted: Which derivatives to return.

    Returns:
        The derivatives by the scores, and ``E[V]``, ``[B]``.
    """
    (batch, frames, states), wide = chain.emission.shape, messages.left.dtype
    closing = None if chain.closing is None else direction.closing
    along = chain._replace(transition=direction.transition, duration=direction.duration)
    along = along._replace(closing=closing)

    def stay_values(recent: Tensor, frame: int) -> Tensor:
        emitted = window(chain, direction.emission, frame).cumsum(1, dtype=wide)
        return recent + emitted + durations(along, frame)

    def switch_values(before: Tensor, frame: int) -> Tensor:
        return before[:, :, None] + matrix_into(along.plain(), frame)

    begun, ended, recent = list[Tensor](), list[Tensor](), messages.left.new_empty(batch, 0, states)
    for frame in range(frames):
        mean = direction.edges[:, frame, 0].to(wide)
        if frame:
            shares = _switch_shares(chain, messages, frame)
            mean = mean + (shares * switch_values(ended[-1], frame)).sum(1)
        begun.append(mean)
        recent = torch.cat([mean[:, None], recent[:, : chain.duration.shape[2] - 1]], 1)
        mean = (_stay_shares(chain, messages, frame) * stay_values(recent, frame)).sum(1)
        ended.append(mean + direction.edges[:, frame, 1])
    starts, ends = torch.stack(begun, 1), torch.stack(ended, 1)

    def hand_back(shares: Tensor, values: Tensor, mass: Tensor, excess: Tensor) -> list[Tensor]:
        flows = shares * mass[:, None]
        surplus = flows * (values - (shares * values).sum(1, keepdim=True))
        return [flows, surplus + shares * excess[:, None]]

    last_values = ends[chain.plain().last_frames()]
    total = (_ending(chain, messages, None) * last_values).sum(1)
    closed = _ending(chain, messages, weight)
    seeds = [closed, closed * (last_values - total[:, None])]
    ledgers, masses = (
        [Ledger(chain, Wanted()), Ledger(chain, wanted)],
        [torch.zeros_like(closed)] * 2,
    )
    for frame in reversed(range(frames)):
        last = is_last(chain, frame)[:, 0]
        masses = [torch.where(last, *pair) for pair in zip(seeds, masses, strict=True)]
        values = stay_values(window(chain, starts, frame), frame)
        flows = hand_back(_stay_shares(chain, messages, frame), values, *masses)
        masses = [_count_stays(chain, *pair, frame) for pair in zip(ledgers, flows, strict=True)]
        if frame:
            values = switch_values(ends[:, frame - 1], frame)
            flows = hand_back(_switch_shares(chain, messages, frame), values, *masses)
            masses = list(map(Ledger.add_switches, ledgers, flows))
    return ledgers[1].close(), total.to(chain.emission.dtype)


def _trace(
    chain: SemiChain, messages: Messages, samples: int, choose: Callable[[Tensor, int], Tensor]
) -> tuple[Tensor, Tensor]:
    """Walk back from each row's end. ``choose`` picks a state, then a length, longest first."""
    plain, (batch, frames, _) = chain.plain(), chain.emission.shape
    rows = torch.arange(batch, device=chain.lengths.device)
    state = remaining = rows.new_zeros(samples, batch)
    onward = chain.final.expand(samples, batch, -1)
    path, starts = [], []
    for frame in reversed(range(frames)):
        last = chain.lengths <= frame + 1
        ends = last | (remaining == 0)
        scores = messages.left[:, frame] + torch.where(last[:, None], chain.final, onward)
        state = torch.where(ends, choose(scores, 2 * frame), state)
        stays = _stays(chain, messages, frame, durations(chain, frame)).flip(1)[rows, :, state]
        remaining = torch.where(ends, stays.shape[2] - choose(stays, 2 * frame + 1), remaining) - 1
        path.append(state)
        starts.append(remaining == 0)
        if frame:
            onward = matrix_into(plain, frame).expand(batch, -1, -1)[rows, :, state]
    live = plain.live() & _possible(messages)[:, None]
    return torch.stack(path[::-1], -1).masked_fill(~live, -1), torch.stack(starts[::-1], -1) & live


def viterbi(chain: SemiChain) -> tuple[Tensor, Tensor, Tensor]:
    """The best segmentation's states and first frames, each ``[B, T]``, and its score ``[B]``."""
    messages = _recurse(chain, torch.amax)
    path, starts = _trace(chain, messages, 1, lambda scores, _: scores.argmax(-1))
    return path[0], starts[0], messages.log_likelihood


def sample(chain: SemiChain, messages: Messages, seeds: Tensor) -> tuple[Tensor, Tensor]:
    """States and first frames ``[S, B, T]`` from the posterior, for ``seeds``, ``[S, B]``."""
    fractions = uniform(seeds, 2 * chain.emission.shape[1])
    return _trace(chain, messages, len(seeds), lambda scores, n: draw(scores, fractions[..., n]))


def path_score(chain: SemiChain, states: Tensor, starts: Tensor) -> Tensor:
    """``[B]``, float64: the joint score of a segmentation, given as ``viterbi`` gives it."""
    plain, states = chain.plain(), states.clamp(min=0)
    total = frame_path_score(plain, states[None], starts[:, 1:])[0]
    rows = torch.arange(len(states), device=states.device)[:, None]
    times = torch.arange(states.shape[1], device=states.device)
    first = (times * starts).cummax(1).values
    last, ends = times == chain.lengths[:, None] - 1, pad(starts[:, 1:], (0, 1))
    closing = chain.duration if chain.closing is None else chain.closing
    for table, used in ((chain.duration, ends), (closing, last)):
        owners, steps, longest, _ = table.shape
        found = table[rows % owners, first % steps, (times - first).clamp(max=longest - 1), states]
        total = total + found.masked_fill(~used, 0.0).sum(1, dtype=total.dtype)
    return total
