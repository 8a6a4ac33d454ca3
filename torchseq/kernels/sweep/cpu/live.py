"""An HMM's filter over a few new frames, with as little as possible to launch."""

import math
from typing import Any

from torchseq.kernels.native.functions import INF, are_scores, exp, largest, log
from torchseq.kernels.native.helpers import inline
from torchseq.kernels.native.lanes import lane_sum
from torchseq.kernels.native.vector import (
    load,
    load_first,
    maximum,
    splat,
    store,
    store_first,
    where,
    width,
)


@inline
def _predict(task: Any, left: Any, start: int) -> Any:
    count, top, total = task.states - start, splat(left, -INF), splat(left, 0.0)
    for source in range(task.states):
        arcs = load_first(task.transition + (source * task.states + start), count, -INF)
        top = maximum(arcs + left[source], top)
    base = where(top > -INF, top, 0.0)
    for source in range(task.states):
        arcs = load_first(task.transition + (source * task.states + start), count, -INF)
        total += exp(arcs + left[source] - base)
    return base + log(total)


@inline
def advance(task: Any) -> None:
    """Fill ``probs``, and move ``left``, ``total`` and ``position`` on, in place.

    If a frame's scores are not valid, or forbid every state, it only clears ``done``.
    """
    states, lanes = task.states, width(task.left)
    task.done[0] = 0
    for item in range(task.batch * task.frames):
        scores = task.emission + item * states
        if not are_scores(scores, states) or largest(scores, states) == -INF:
            return
    task.done[0] = 1
    for item in range(task.batch * task.frames):
        row, scores = item // task.frames, task.emission + item * states
        left, shared = task.left + row * states, float(largest(scores, states))
        for start in range(0, states, lanes):
            if task.position[row]:
                arrived = _predict(task, left, start)
            else:
                arrived = load_first(task.initial + start, states - start, -INF)
            emitted = splat(left, load_first(scores + start, states - start, -INF))
            store(task.following + start, arrived + (emitted - shared))
        top, mass = largest(task.following, states), splat(left, 0.0)
        if top == -INF:
            top, shared = 0.0, -INF
        for start in range(0, states, lanes):
            mass += exp(load(task.following + start) - top)
        gain = top + math.log(max(lane_sum(mass), 1.0))
        for start in range(0, states, lanes):
            belief = load(task.following + start) - gain
            store_first(left + start, states - start, belief)
            store_first(task.probs + (item * states + start), states - start, exp(belief))
        task.total[row] += gain + shared
        task.position[row] += 1
