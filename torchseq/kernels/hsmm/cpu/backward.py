"""The backward pass. It works each message's terms out again, so nothing of size T D K is kept.

``task.mass`` is what ends at the current frame, and then what begins there. The rings
``beginning`` and ``covering`` hold what later stays have handed to the frames before it.
"""

from typing import Any

import numpy as np

from torchseq.kernels.hmm.cpu.rows import frame_of
from torchseq.kernels.hsmm.cpu.forward import end_weights, live_length
from torchseq.kernels.hsmm.cpu.scaled_stays import chunk_base, pack_durations, restart, weigh_stays
from torchseq.kernels.hsmm.cpu.stays import (
    reach_of,
    ring_slot,
    score_stays,
    share_stays,
    spread_stays,
)
from torchseq.kernels.hsmm.cpu.switches import (
    TOO_SMALL,
    collect,
    prepare,
    rescale,
    share_switches,
    spread_switches,
)
from torchseq.kernels.native.functions import fill, magnitude, round_up
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.lanes import any_lane, every_lane
from torchseq.kernels.native.vector import load, load_first, splat, store, store_first, where, width


@inline
def per_share(mass: Any, total: Any) -> Any:
    """``mass / total``, and 0 where there is nothing to share it among."""
    return where(total > 0.0, mass / total, 0.0)


@outline
def clear(task: Any) -> None:
    """Empty the accumulators. Each row leaves them empty again."""
    size = round_up(task.states, width(task.mass))
    fill(task.beginning, task.ring * size, 0.0)
    fill(task.covering, task.ring * size, 0.0)
    fill(task.gathered, task.states * width(task.mass), 0.0)
    fill(task.mass, size, 0.0)


@outline
def begin_row(task: Any, row: int, mass: Any) -> int:
    """Zero the flows of padding, and put the row's weight at its end. Returns its length."""
    end = live_length(task, row)
    fill(frame_of(task, task.occupancy, row, end), (task.frames - end) * task.states, 0.0)
    if end:
        weight = np.float64(task.weight[row]) if task.weighted else 1.0
        scale = 0.0 if task.seeded else weight / end_weights(task, row, end)[1]
        for state in range(task.states):
            mass[state] = task.sources[state] * scale if scale != 0.0 else 0.0
    return end


@inline
def settle(task: Any, row: int, frame: int, first: int) -> None:
    """Write a frame's flows, once all stays over it are counted, and go to what begins there."""
    count, mass = task.states - first, task.mass + first
    beginning = ring_slot(task, task.beginning, frame, first)
    covering = ring_slot(task, task.covering, frame, first)
    store_first(frame_of(task, task.occupancy, row, frame) + first, count, load(covering))
    if task.want_edges:
        edges = frame_of(task, task.edges, 2 * row, 2 * frame) + first
        store_first(edges, count, load(beginning))
        store_first(edges + task.states, count, load(mass))
    store(mass, load(beginning))
    store(beginning, 0.0)
    store(covering, 0.0)


@inline
def _hand_to_stays(task: Any, row: int, frame: int, first: int, end: int) -> None:
    # A second turn is for the seeds, which belong to the stays in progress.
    for turn in range(1 + task.seeded):
        source = frame_of(task, task.seeds, row, frame) if turn else task.mass
        mass = load_first(source + first, task.states - first, 0.0)
        if not every_lane(mass == 0.0):
            closes = turn == 1 or frame == end - 1
            total = splat(mass, 0.0)
            if not (closes or task.table_frames):
                total = weigh_stays(task, row, frame, first, True)
            if any_lane((total < TOO_SMALL) & (magnitude(mass) > 0.0)):
                table = task.closing if closes else task.duration
                top = score_stays(task, table, row, frame, first)[0]
                total = share_stays(task, reach_of(task, row, frame), top)
            spread_stays(task, row, frame, first, closes, per_share(mass, total))


@inline
def backward(task: Any) -> None:
    """Fill ``occupancy``, and add to the flows that are wanted."""
    lanes, packed = width(task.mass), -1
    clear(task)
    for position in range(task.part, task.batch, task.parts):
        row = task.order[position]
        end = begin_row(task, row, task.mass)
        pack_durations(task, row)
        for frame in range(end - 1, -1, -1):
            if not task.table_frames and (frame == end - 1 or (frame + 1) & (task.chunk - 1) == 0):
                restart(task, row, chunk_base(task, frame), frame + 1)
            for first in range(0, task.states, lanes):
                _hand_to_stays(task, row, frame, first, end)
                settle(task, row, frame, first)
            if frame == 0:
                break
            packed = prepare(task, row, frame, packed)
            best = rescale(task, frame_of(task, task.left, row, frame - 1))
            for first in range(0, task.states, lanes):
                mass = load_first(task.mass + first, task.states - first, 0.0)
                if not every_lane(mass == 0.0):
                    total = share_switches(task, row, frame, first, best)[1]
                    spread_switches(task, row, frame, first, per_share(mass, total))
            collect(task, task.gathered, task.mass)
