"""Viterbi and backward sampling.

Viterbi passes *tokens* along the arcs out of the states that the beam has kept, so its time follows
those. A token names a *record*: the state, the frame at which the token entered it, and the record
before. When the records fill their room, those that no token leads back to are cleared out. Paths
merge as they go back, so what is left is little more than one path.
"""

import math
from typing import Any

from torchseq.kernels.graph.cpu.packed import one_to_log
from torchseq.kernels.graph.cpu.rows import end_weights, is_sound, messages_at, scores_at
from torchseq.kernels.hmm.cpu.log_paths import draw
from torchseq.kernels.hmm.cpu.rows import length_of
from torchseq.kernels.native.functions import INF, uniform
from torchseq.kernels.native.helpers import inline, outline


@outline
def _collect(task: Any, active: int, used: int) -> int:
    """Keep only the records that a token needs, and return how many they are."""
    places, before, kept = task.places, task.before, 0
    for record in range(used):
        places[record] = -1
    for index in range(active):
        record = task.tokens[task.active[index]]
        while record >= 0 and places[record] < 0:
            places[record], record = 0, before[record]
    for record in range(used):
        if places[record] >= 0:
            task.entered[kept], task.since[kept] = task.entered[record], task.since[record]
            before[kept] = places[before[record]] if before[record] >= 0 else -1
            places[record], kept = kept, kept + 1
    for index in range(active):
        task.tokens[task.active[index]] = places[task.tokens[task.active[index]]]
    return kept


@inline
def _spread(task: Any, row: int, active: int) -> int:
    """Offer each token to its successors. Returns how many states were ``reached``."""
    graph, reached = row * task.own_graphs, 0
    starts, out = task.out_starts + graph * (task.states + 1), task.out + graph * task.arcs
    targets, weights = (
        task.targets + graph * task.arcs,
        task.transition + row * task.transition_stride,
    )
    for index in range(active):
        source = task.active[index]
        own, token = task.values[source], task.tokens[source]
        for place in range(starts[source], starts[source + 1]):
            target, score = targets[out[place]], own + weights[out[place]]
            held = task.offers[target]
            if score > held or (score == held > -INF and source < task.senders[target]):
                task.reached[reached] = target
                reached += held == -INF
                task.offers[target], task.senders[target], task.sent[target] = score, source, token
    return reached


@inline
def _settle(task: Any, row: int, frame: int, reached: int, used: int) -> tuple[int, int, float]:
    """Score and prune what was reached. Returns the tokens, the records and what was taken off."""
    scores, columns = (
        scores_at(task, row, frame),
        task.columns + row * task.own_graphs * task.states,
    )
    shared = top = -INF
    for index in range(reached):
        shared = max(shared, scores[columns[task.reached[index]]])
    for index in range(reached):
        state = task.reached[index]
        task.values[state] = score = task.offers[state] + (scores[columns[state]] - shared)
        task.offers[state], top = -INF, max(top, score)
    active, floor = 0, top - task.beam[row * task.beam_stride]
    for index in range(reached):
        state = task.reached[index]
        if task.values[state] >= floor and task.values[state] > -INF:
            task.values[state] -= top
            task.active[active], task.tokens[state], active = state, task.sent[state], active + 1
            if task.senders[state] != state:
                task.entered[used], task.since[used], task.before[used] = (
                    state,
                    frame,
                    task.sent[state],
                )
                task.tokens[state], used = used, used + 1
    return active, used, top + shared


@inline
def _search(task: Any, row: int, end: int) -> tuple[float, int]:
    """The best score and its last record. The score is +inf if the records need more room."""
    initial, final = task.initial + row * task.initial_stride, task.final + row * task.final_stride
    total, active, reached, used = 0.0, 0, 0, 0
    for state in range(task.states):
        task.offers[state], task.senders[state], task.sent[state] = initial[state], -1, -1
        task.reached[reached] = state
        reached += initial[state] > -INF
    for frame in range(end):
        if used + task.states > task.room:
            used = _collect(task, active, used)
            if 2 * (used + task.states) > task.room:
                return INF, -1
        reached = _spread(task, row, active) if frame else reached
        active, used, taken = _settle(task, row, frame, reached, used)
        if active == 0:
            return -INF, -1
        total += taken
    best, top = 0, -INF
    for index in range(active):
        state = task.active[index]
        score = task.values[state] + final[state]
        if score > top or (score == top and state < best):
            best, top = state, score
    return (total + top if total + top < INF else math.nan), (
        task.tokens[best] if top > -INF else -1
    )


@inline
def viterbi(task: Any) -> None:
    """Fill ``path``, which holds -1, and ``score``."""
    for position in range(task.part, task.batch, task.parts):
        row = task.order[position]
        end, score, record = length_of(task, row), 0.0, -1
        if end:
            score, record = _search(task, row, end) if is_sound(task, row, end) else (math.nan, -1)
        task.score[row] = score
        while record >= 0:
            for frame in range(task.since[record], end):
                task.path[row * task.frames + frame] = task.entered[record]
            end, record = task.since[record], task.before[record]


@inline
def _draw_source(task: Any, row: int, frame: int, state: int, fraction: float) -> int:
    graph, messages, weights = row * task.own_graphs, messages_at(task, row, frame), task.following
    starts, sources = task.into_starts + graph * (task.states + 1), task.sources + graph * task.arcs
    arcs, count = task.into + graph * task.arcs + starts[state], starts[state + 1] - starts[state]
    top, mass = -INF, 0.0
    for index in range(count):
        weight = task.transition[row * task.transition_stride + arcs[index]]
        weights[index] = one_to_log(messages[sources[arcs[index]]]) + weight
        top = max(top, weights[index])
    for index in range(count):
        weights[index] = math.exp(weights[index] - top)
        mass += weights[index]
    return sources[arcs[draw(weights, count, fraction * mass)]]


@inline
def sample(task: Any) -> None:
    """Fill ``path``, which holds -1."""
    for item in range(task.part, task.batch * task.samples, task.parts):
        row, path, seed = item % task.batch, task.path + item * task.frames, task.seeds[item]
        end = length_of(task, row) if task.log_likelihood[row] > -INF else 0
        if end:
            mass = end_weights(task, row, end, task.following)[1]
            path[end - 1] = draw(task.following, task.states, uniform(seed, end - 1) * mass)
        for frame in range(end - 2, -1, -1):
            path[frame] = _draw_source(task, row, frame, path[frame + 1], uniform(seed, frame))
