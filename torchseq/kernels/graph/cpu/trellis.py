"""Viterbi over all the states at once. With no beam that is several times faster than tokens."""

import math
from typing import Any

from torchseq.kernels.graph.cpu.rows import is_sound, read_scores
from torchseq.kernels.graph.cpu.slots import fetch, prepare
from torchseq.kernels.hmm.cpu.rows import length_of
from torchseq.kernels.native.functions import INF, fill, round_up
from torchseq.kernels.native.helpers import inline
from torchseq.kernels.native.lanes import gather, lane_max
from torchseq.kernels.native.vector import load, load_first, maximum, splat, store, where, width


@inline
def _step(task: Any, row: int, frame: int, used: int) -> float:
    """Advance ``task.current``, note the slot that each state came by, and return the shift."""
    lanes, states, shared = width(task.current), task.states, read_scores(task, row, frame, used)
    messages, choices = task.current + lanes, task.choices + frame * round_up(states, lanes)
    peak = splat(messages, -INF)
    for start in range(0, states, lanes):
        top, choice, first = splat(peak, -INF), splat(peak, 0.0), task.firsts[start // lanes]
        if frame == 0:
            initial = task.initial + row * task.initial_stride
            top = load_first(initial + start, min(states - start, lanes), -INF)
        for slot in range(first, task.firsts[start // lanes + 1] if frame else 0):
            scores = fetch(task, messages, slot) + load(task.powers + slot * lanes)
            choice, top = where(scores > top, slot - first, choice), maximum(scores, top)
        top += gather(task.emitted, task.reads + start) - shared
        store(choices + start, choice)
        store(task.following + start, top)
        peak = maximum(top, peak)
    shift = lane_max(peak) if lane_max(peak) > -INF else 0.0
    for start in range(0, states, lanes):
        store(messages + start, load(task.following + start) - shift)
    return shift + shared


@inline
def _trace(task: Any, row: int, end: int, state: int) -> None:
    lanes, path = width(task.current), task.path + row * task.frames
    path[end - 1] = state
    for frame in range(end - 1, 0, -1):
        choice = int(task.choices[frame * round_up(task.states, lanes) + state])
        state = task.origins[(task.firsts[state // lanes] + choice) * lanes + state % lanes]
        path[frame - 1] = state


@inline
def viterbi(task: Any) -> None:
    """Fill ``path``, which holds -1, and ``score``."""
    lanes, used = width(task.current), 0
    fill(task.current, round_up(task.states, lanes) + 2 * lanes, -INF)
    for position in range(task.part, task.batch, task.parts):
        row, total, best, top = task.order[position], 0.0, 0, -INF
        end, final = length_of(task, row), task.final + row * task.final_stride
        if position == task.part or task.own_graphs or task.transition_stride:
            used = prepare(task, row, False)
        for frame in range(end):
            total += _step(task, row, frame, used)
        if end:
            for state in range(task.states):
                if task.current[lanes + state] + final[state] > top:
                    best, top = state, task.current[lanes + state] + final[state]
            total = total + top if is_sound(task, row, end) and total + top < INF else math.nan
            if total > -INF:
                _trace(task, row, end, best)
        task.score[row] = total
