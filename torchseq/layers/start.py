"""A first assignment of frames to states, from which parameters take their starting values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchseq._core.calling import call
from torchseq._core.checks import as_tensor
from torchseq._core.clustering import cluster
from torchseq._core.sampling import draw_categories
from torchseq.emissions import Shared
from torchseq.inference.labels import Labels, read_labels
from torchseq.layers.numbering import Moves, match_labels, match_moves


def join_sequences(
    sequences: Sequence[Any],
    labels: Sequence[Any] | None,
    num_states: int,
    device: torch.device,
    flags: bool,
) -> tuple[Tensor, Tensor, Labels | None]:
    """The frames ``[N, ...]`` end to end, a mask of each sequence's first, and their labels."""
    rows = [as_tensor(f"sequences[{index}]", row) for index, row in enumerate(sequences)]
    if any(row.dim() == 0 for row in rows) or not any(len(row) for row in rows):
        raise ValueError("sequences must be a list of arrays [time, ...] with at least one frame.")
    if labels is not None and [len(row) for row in labels] != [len(row) for row in rows]:
        raise ValueError("labels must have one entry for each frame of each sequence.")
    kept = [index for index, row in enumerate(rows) if len(row)]
    frames = torch.cat([rows[index] for index in kept]).to(device)
    lengths = torch.tensor([len(rows[index]) for index in kept], device=device)
    firsts = torch.zeros(len(frames), dtype=torch.bool, device=device)
    firsts[lengths.cumsum(0) - lengths] = True
    if labels is None:
        return frames, firsts, None
    joined = torch.cat([as_tensor("labels", labels[index]) for index in kept])
    live = torch.ones(1, len(frames), dtype=torch.bool, device=device)
    allowed, starts = read_labels("labels", joined[None], live, num_states, True, flags)
    if not allowed.any(2).all():
        raise ValueError("labels allow no state at some frame.")
    return frames, firsts, Labels(allowed[0], None if starts is None else starts[0])


def initialize_emission(
    emission: Any,
    frames: Tensor,
    states: Tensor,
    starts: Tensor,
    num_states: int,
    generator: torch.Generator | None,
) -> None:
    """Start an emission from each frame's state, ``[N]``, and the first frames of the stays."""
    if hasattr(emission, "initialize"):
        weights = torch.zeros(len(states), num_states, device=states.device)
        weights.scatter_(1, states[:, None], 1.0)
        # A state that got no frame starts from all of them.
        weights += (weights.sum(0) == 0) / len(states)
        call(emission.initialize, frames, weights, starts=starts, generator=generator)


def first_alignment(
    emission: Any,
    frames: Tensor,
    starts: Tensor,
    allowed: Tensor | None,
    moves: Moves,
    generator: torch.Generator | None,
) -> Tensor | None:
    """``[N]``: a state for each frame of runs that begin at ``starts``, or None for no clue."""
    arcs = moves.transition > 0
    size = len(arcs)
    if (
        isinstance(emission, Shared)
        and emission.num_states == size
        and allowed is None
        and not _is_chain(arcs)
    ):
        return _by_group(emission, frames, starts, moves, generator)
    known = emission.affinities(frames) if hasattr(emission, "affinities") else None
    if known is not None:
        known = known.unflatten(1, (-1, size)).amax(1)  # An emission may have a state per history.
        return (known if allowed is None else known.masked_fill(~allowed, -torch.inf)).argmax(1)
    points = emission.features(frames) if hasattr(emission, "features") else None
    if points is None and allowed is None and not _is_chain(arcs):
        return None
    sets, which = _distinct(allowed) if allowed is not None else (arcs.new_ones(1, size), None)
    if which is None or len(sets) == 1 or (sets.sum(0) > 1).any():
        states = _assign(points, starts, moves, sets.any(0), generator)
        if which is None or len(sets) == 1:
            return states
        if not _is_chain(arcs):
            states = match_labels(states, sets[which])
        chance = draw_categories(sets.float(), which, generator)
        return torch.where(sets[which, states], states, chance)
    # Sets that share no state are separate models, each visited in runs of frames.
    starts = starts | (which != which.roll(1))
    states, moves = torch.empty_like(which), moves._replace(initial=torch.ones_like(moves.initial))
    for index, members in enumerate(sets):
        inside = which == index
        own = None if points is None else points[inside]
        states[inside] = _assign(own, starts[inside], moves, members, generator)
    return states


def _by_group(
    emission: Shared,
    frames: Tensor,
    starts: Tensor,
    moves: Moves,
    generator: torch.Generator | None,
) -> Tensor | None:
    """Frames can only be told apart by what they share, and then go to any state that does."""
    members = torch.nn.functional.one_hot(emission.mapping).T.to(moves.transition.dtype)
    shares = members / members.sum(1, keepdim=True)
    merged = Moves(members @ moves.initial, shares @ moves.transition @ members.T)
    groups = first_alignment(emission.emission, frames, starts, None, merged, generator)
    return None if groups is None else draw_categories(members, groups, generator)


def _distinct(allowed: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows, and which of them each row is. Packed bits sort far faster."""
    packed = np.ascontiguousarray(np.packbits(allowed.cpu().numpy(), axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return allowed[torch.from_numpy(first)], torch.from_numpy(which).to(allowed.device)


def _is_chain(arcs: Tensor, may_repeat: bool = False) -> bool:
    """Whether each state leads to the next, and none leads back."""
    backward = arcs.tril(-1)
    if may_repeat and len(arcs) > 2:
        backward[-1, 0] = False
    return bool(arcs.diagonal(1).all() and not backward.any())


def _assign(
    points: Tensor | None,
    starts: Tensor,
    moves: Moves,
    members: Tensor,
    generator: torch.Generator | None,
) -> Tensor:
    """``[N]``: one of the states in the set ``members`` for each frame."""
    states = members.nonzero()[:, 0]
    inner, size = Moves(moves.initial[states], moves.transition[states][:, states]), len(states)
    if _is_chain(inner.transition > 0, may_repeat=size < len(members)):
        return states[_flat_start(starts, size)]
    if points is None:
        rows = torch.zeros_like(starts, dtype=torch.long)
        return states[draw_categories(inner.initial.new_ones(1, size), rows, generator)]
    clusters = cluster(points, size, generator)
    if any((probs != probs.flatten()[0]).any() for probs in inner):
        clusters = match_moves(clusters, starts, inner, generator)
    return states[clusters]


def _flat_start(starts: Tensor, size: int) -> Tensor:
    """``[N]``: each run of frames cut into ``size`` equal shares."""
    run = starts.cumsum(0) - 1
    offsets = torch.arange(len(starts), device=starts.device) - starts.nonzero()[run, 0]
    return offsets * size // run.bincount()[run].clamp(min=size)
