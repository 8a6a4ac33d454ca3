"""The passes that run from the first frame to the last."""

import math
from typing import Any

from torchseq.kernels.hmm.cpu.rows import frame_of, length_of, matrix_into
from torchseq.kernels.hsmm.cpu.scaled_stays import (
    advance,
    chunk_base,
    pack_durations,
    restart,
    weigh_stays,
)
from torchseq.kernels.hsmm.cpu.stays import entry_of, longer, reach_of, score_stays, share_stays
from torchseq.kernels.hsmm.cpu.switches import (
    TOO_SMALL,
    prepare,
    rescale,
    score_switches,
    share_switches,
)
from torchseq.kernels.native.functions import INF, are_scores, fill, largest, log
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.lanes import any_lane, lane_max
from torchseq.kernels.native.vector import load, load_first, maximum, splat, store_first, width


@outline
def _is_valid(task: Any, row: int, end: int) -> bool:
    """Whether no live score of the row, its transitions aside, is NaN or +inf."""
    states = task.states
    valid = are_scores(task.initial + row * task.initial_stride, states)
    valid &= are_scores(task.final + row * task.final_stride, states)
    valid &= are_scores(frame_of(task, task.emission, row, 0), end * states)
    for frame in range(end if task.table_frames else 1):
        live = min(task.longest, end - frame) * states
        valid &= are_scores(entry_of(task, task.duration, row, frame), live)
    closing = entry_of(task, task.closing, row, end - 1)
    for back in range(min(task.longest, end)):
        valid &= are_scores(closing + back * longer(task), states)
    return valid


@outline
def end_weights(task: Any, row: int, end: int) -> tuple[float, float]:
    """Write the last state's weights to ``task.sources``. Returns their log unit and their sum."""
    left, final = frame_of(task, task.left, row, end - 1), task.final + row * task.final_stride
    for state in range(task.states):
        task.sources[state] = left[state] + final[state]
    top, total = rescale(task, task.sources), 0.0
    for state in range(task.states):
        total += task.sources[state]
    return top, total


@inline
def _enter(task: Any, row: int, frame: int, max_plus: bool) -> None:
    entered, initial = frame_of(task, task.entered, row, frame), task.initial
    if task.aged and task.ages[row * task.frames + frame] > 1:
        fill(entered, task.states, -INF)
        return
    best = 0.0
    if frame and not max_plus:
        best = rescale(task, frame_of(task, task.left, row, frame - 1))
    for first in range(0, task.states, width(entered)):
        count = task.states - first
        if frame == 0:
            scores = splat(
                entered, load_first(initial + (row * task.initial_stride + first), count, 0.0)
            )
        elif max_plus:
            scores = score_switches(task, row, frame, first)
        else:
            unit, total = share_switches(task, row, frame, first, best)
            scores = unit + log(total)
        store_first(entered + first, count, scores)


@inline
def _leave(task: Any, table: Any, row: int, frame: int, scaled: bool, max_plus: bool) -> float:
    """Write ``left[frame]``. Returns about the largest weight of a stay in progress."""
    left = frame_of(task, task.left, row, frame)
    peaks = splat(left, -INF)
    for first in range(0, task.states, width(left)):
        unit = total = peak = splat(left, 0.0)
        if scaled:
            peak = advance(task, row, frame, first, chunk_base(task, frame))
            unit = peak + load(task.duration_tops + first)
            total = weigh_stays(task, row, frame, first, False)
        if not scaled or any_lane((total < TOO_SMALL) & (unit > -INF)):
            unit, peak = score_stays(task, table, row, frame, first)
            if not max_plus:
                total = share_stays(task, reach_of(task, row, frame), unit)
        store_first(left + first, task.states - first, unit if max_plus else unit + log(total))
        peaks = maximum(peak, peaks)
    return lane_max(peaks)


@inline
def recurse(task: Any, row: int, end: int, packed: int, max_plus: bool) -> tuple[float, int]:
    """Write one row's messages. Returns the sum of its shifts, or NaN, and ``packed``."""
    valid, total, peak = _is_valid(task, row, end), 0.0, 0.0
    if not max_plus:
        pack_durations(task, row)
    for frame in range(end):
        if frame and not max_plus:
            packed = prepare(task, row, frame, packed)
            valid &= packed >= 0
        elif frame == 1 or (frame and task.step_stride):
            valid &= are_scores(matrix_into(task, row, frame), task.states * task.states)
        if not valid:
            return math.nan, packed
        _enter(task, row, frame, max_plus)
        best = largest(frame_of(task, task.emission, row, frame), task.states)
        shift = (best if best > -INF else 0.0) + (peak if peak > -INF else 0.0)
        task.shifts[row * task.frames + frame] = shift
        total += shift
        scaled = not (max_plus or task.table_frames or frame == end - 1)
        if scaled and frame & (task.chunk - 1) == 0:
            restart(task, row, chunk_base(task, frame), frame)
        table = task.closing if frame == end - 1 else task.duration
        peak = _leave(task, table, row, frame, scaled, max_plus)
    return total, packed


@inline
def forward(task: Any) -> None:
    """Fill the messages."""
    packed = -1
    for position in range(task.part, task.batch, task.parts):
        row = task.order[position]
        end, total = length_of(task, row), 0.0
        if end:
            total, packed = recurse(task, row, end, packed, False)
            top, mass = end_weights(task, row, end)
            total += top + math.log(mass)
        task.log_likelihood[row] = total if total < INF else math.nan


@inline
def live_length(task: Any, row: int) -> int:
    """The row's length, or 0 if it is impossible."""
    return length_of(task, row) if task.log_likelihood[row] > -INF else 0


@inline
def ongoing(task: Any) -> None:
    """Fill ``scores``."""
    for position in range(task.part, task.batch, task.parts):
        row = task.order[position]
        end = live_length(task, row)
        fill(frame_of(task, task.scores, row, end), (task.frames - end) * task.states, -INF)
        for frame in range(end):
            scores = frame_of(task, task.scores, row, frame)
            for first in range(0, task.states, width(scores)):
                top = score_stays(task, task.closing, row, frame, first)[0]
                top += log(share_stays(task, reach_of(task, row, frame), top))
                store_first(scores + first, task.states - first, top)
