"""K-means numbers its clusters at random. Renumber them to fit what is known of the states."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchseq._core.sampling import draw_seed

# Clusters are only a guess, so a forbidden step between two of them is merely unlikely.
_UNLIKELY = 1e-4
_FEW_STATES = 6


class Moves(NamedTuple):
    """What is known of a chain before it starts from data: ``[K]`` and ``[K, K]`` weights."""

    initial: Tensor
    transition: Tensor


def transition_counts(states: Tensor, starts: Tensor, size: int) -> Tensor:
    """``[K, K]``: how often each state follows each, other than at ``starts``, ``[N]``."""
    pairs = (states[:-1] * size + states[1:])[~starts[1:]]
    return pairs.bincount(minlength=size * size).view(size, size)


def match_moves(
    clusters: Tensor, starts: Tensor, moves: Moves, generator: torch.Generator | None
) -> Tensor:
    """Renumber clusters so that their sequence is as likely under ``moves`` as can be found."""
    from scipy.optimize import quadratic_assignment

    # A further node, which keeps its number, stands for the time before a sequence.
    size = len(moves.initial)
    firsts = clusters[starts].bincount(minlength=size)
    counts, scores = (
        np.pad(torch.cat([matrix, first[None]]).cpu().double().numpy(), ((0, 0), (0, 1)))
        for matrix, first in (
            (transition_counts(clusters, starts, size), firsts),
            (moves.transition.clamp(min=_UNLIKELY).log(), moves.initial.clamp(min=_UNLIKELY).log()),
        )
    )
    orders: Iterable[Any]
    if size <= _FEW_STATES:
        orders = ([*order, size] for order in itertools.permutations(range(size)))
    else:
        options = {"maximize": True, "P0": "randomized", "partial_match": np.array([[size, size]])}
        options["rng"] = np.random.default_rng(draw_seed(generator))
        orders = [quadratic_assignment(counts, scores, options=options).col_ind for _ in range(20)]
        orders = [*orders, _grow(counts, scores - np.log(_UNLIKELY))]
    best = max(orders, key=lambda order: (counts * scores[np.ix_(order, order)]).sum())
    return torch.as_tensor(best, device=clusters.device)[clusters].long()


def _grow(counts: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    """Pair clusters with states greedily, outwards from the last node. It solves rings exactly."""
    cluster = state = len(counts) - 1
    order, gains = np.full(len(counts), state), np.zeros_like(counts)
    for _ in range(len(counts) - 1):
        gains += np.outer(counts[cluster], rewards[state])
        gains += np.outer(counts[:, cluster], rewards[:, state])
        gains[cluster] = gains[:, state] = -np.inf
        cluster, state = divmod(int(gains.argmax()), len(counts))
        order[cluster] = state
    return order


def match_labels(clusters: Tensor, allowed: Tensor) -> Tensor:
    """Renumber clusters to agree with the labels. A frame's vote is shared among its set."""
    from scipy.optimize import linear_sum_assignment

    votes = allowed / allowed.sum(1, keepdim=True)
    tally = votes.new_zeros(allowed.shape[1], allowed.shape[1]).index_add_(0, clusters, votes)
    _, states = linear_sum_assignment(tally.cpu().numpy(), maximize=True)
    return torch.as_tensor(states, device=clusters.device)[clusters].long()
