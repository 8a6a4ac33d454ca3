"""The n best paths of any discrete posterior, from its max-marginals (Yanover and Weiss, 2003).

The paths are split into groups, each with its best one already found. The runner-up of a group
passes through the state with the highest max-marginal off that path. The best of all runners-up
is the next path, and its group is split by whether a path passes through that state.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchseq._core.tracing import holds


@torch.no_grad()
def search(posterior: Any, count: int) -> tuple[Tensor, Tensor]:
    """States ``[count, B, T]`` and float64 scores ``[count, B]``, for a float64 ``posterior``."""
    first = posterior.viterbi()
    (batch, frames), size = first.states.shape, posterior._num_states
    rows = torch.arange(batch, device=first.states.device)
    paths = first.states.new_full((count, batch, frames), -1)
    scores = first.score.new_full((count, batch), -math.inf)
    paths[0], scores[0] = first
    # Split j is about the entry ``places[:, j]`` of ``[T, K]``. A group's sign for it is 1 if its
    # paths pass through there, -1 if they avoid it, and otherwise 0.
    zeros = first.states.new_zeros  # Under ``vmap`` these are batched as the results are.
    places, signs = zeros(batch, count), zeros(count, batch, count).char()
    rivals, rival_places = scores.new_full(scores.shape, -math.inf), zeros(count, batch)

    def members(group: Tensor) -> Any:
        own = signs[group, rows].long()
        marks = zeros(batch, frames * size).scatter_add_(1, places, own)
        pins = zeros(batch, frames).scatter_add_(1, places // size, own.clamp(min=0))
        return posterior._within(marks.view(batch, frames, size) >= pins[..., None])

    def find_rival(group: Tensor, within: Any) -> None:
        through = within._max_marginals()
        through = through.scatter(2, paths[group, rows].clamp(min=0)[..., None], -math.inf)
        rivals[group, rows], rival_places[group, rows] = through.flatten(1).max(1)

    if frames and count > 1:
        find_rival(torch.zeros_like(rows), posterior)
    for rank in range(1, count):
        best, old = rivals.max(0)
        found = best > -math.inf
        if holds(~found):
            break
        new, places[:, rank] = torch.full_like(rows, rank), rival_places[old, rows]
        signs[rank] = signs[old, rows]
        signs[rank, :, rank], signs[old, rows, rank] = 1, -1
        within = members(new)
        path, score = within.viterbi()
        paths[rank], scores[rank] = path.where(found[:, None], -1), score.where(found, -math.inf)
        if rank + 1 < count:
            find_rival(new, within)
            find_rival(old, members(old))
            rivals.masked_fill_(~found, -math.inf)
    # Rounding may have put two paths of the same score a last digit out of order.
    return paths, scores.cummin(0).values
