"""Viterbi and FFBS. Both walk back over the messages, choosing a state and then a length."""

import math
from typing import Any

import numpy as np

from torchseq.kernels.hmm.cpu.rows import frame_of, length_of, matrix_into
from torchseq.kernels.hsmm.cpu.forward import live_length, recurse
from torchseq.kernels.hsmm.cpu.stays import entry_of, longer, reach_of
from torchseq.kernels.native.functions import INF, exp, largest, uniform
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.vector import load_first, store, width


@outline
def _choose(task: Any, count: int, place: int, draw: int) -> int:
    """The first of the largest of ``count`` scores in ``task.terms``, or one drawn by weight."""
    terms, top = task.terms, largest(task.terms, count)
    if task.best:
        for index in range(count):
            if terms[index] == top:
                return index
        return 0
    for start in range(0, count, width(terms)):
        store(terms + start, exp(load_first(terms + start, count - start, -INF) - top))
    total, chosen = 0.0, 0
    for index in range(count):
        total += terms[index]
    level, total = uniform(task.seeds[place], draw) * total, 0.0
    for index in range(count):
        total += terms[index]
        chosen = index if terms[index] > 0.0 else chosen
        if total > level:
            break
    return chosen


@inline
def _choose_length(task: Any, row: int, frame: int, state: int, end: int, place: int) -> int:
    table = entry_of(task, task.closing if frame == end - 1 else task.duration, row, frame)
    reach, run = reach_of(task, row, frame), 0.0
    for back in range(reach):
        emitted = np.float64(frame_of(task, task.emission, row, frame - back)[state])
        run += emitted - task.shifts[row * task.frames + frame - back]
        opened = frame_of(task, task.entered, row, frame - back)[state] + run
        task.terms[reach - 1 - back] = opened + table[back * longer(task) + state]
    return reach - _choose(task, reach, place, 2 * frame + 1)


@inline
def _trace(task: Any, row: int, end: int, place: int) -> None:
    """Write path number ``place``."""
    path, starts = task.path + place * task.frames, task.starts + place * task.frames
    for frame in range(task.frames):
        path[frame], starts[frame] = -1, 0
    frame, onward, stride = end - 1, task.final + row * task.final_stride, np.int64(1)
    while frame >= 0:
        left = frame_of(task, task.left, row, frame)
        for state in range(task.states):
            task.terms[state] = left[state] + onward[state * stride]
        state = _choose(task, task.states, place, 2 * frame)
        for _ in range(_choose_length(task, row, frame, state, end, place)):
            path[frame] = state
            frame -= 1
        starts[frame + 1] = 1
        onward, stride = matrix_into(task, row, frame + 1) + state, task.states


@inline
def viterbi(task: Any) -> None:
    """Fill ``path``, ``starts`` and, with the best score, ``log_likelihood``."""
    for position in range(task.part, task.batch, task.parts):
        row = task.order[position]
        end, total = length_of(task, row), 0.0
        if end:
            total, best = recurse(task, row, end, -1, True)[0], -INF
            left = frame_of(task, task.left, row, end - 1)
            for state in range(task.states):
                best = max(best, left[state] + task.final[row * task.final_stride + state])
            total += best
        task.log_likelihood[row] = total if total < INF else math.nan
        _trace(task, row, live_length(task, row), row)


@inline
def sample(task: Any) -> None:
    """Fill ``path`` and ``starts``."""
    for position in range(task.part, task.batch * task.samples, task.parts):
        row = task.order[position // task.samples]
        _trace(task, row, live_length(task, row), position % task.samples * task.batch + row)
