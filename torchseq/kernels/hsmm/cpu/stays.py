"""The terms of ``left[frame]`` for the group of states from ``first``: one for each length."""

from typing import Any

from torchseq.kernels.hmm.cpu.rows import frame_of
from torchseq.kernels.native.functions import INF, add_first, exp
from torchseq.kernels.native.helpers import inline
from torchseq.kernels.native.lanes import tile, tile_sum
from torchseq.kernels.native.vector import (
    load,
    load_first,
    maximum,
    splat,
    store,
    where,
    widest,
    width,
)


@inline
def reach_of(task: Any, row: int, frame: int) -> int:
    """The length of the longest stay that can end at ``frame``."""
    most = min(task.longest, frame + 1)
    return min(most, task.ages[row * task.frames + frame]) if task.aged else most


@inline
def entry_of(task: Any, table: Any, row: int, frame: int) -> Any:
    """A duration table's entry for the stay of just ``frame``."""
    return table + (row * task.table_rows + frame * task.table_frames)


@inline
def longer(task: Any) -> int:
    """The distance in a duration table to the stay that begins one frame sooner."""
    return task.states - task.table_frames


@inline
def ring_slot(task: Any, ring: Any, frame: int, first: int) -> Any:
    """A frame's vector in a ring that holds at least the last D frames of each group."""
    return ring + (first * task.ring + (frame & (task.ring - 1)) * width(ring))


@inline
def score_stays(task: Any, table: Any, row: int, frame: int, first: int) -> tuple[Any, Any]:
    """Write the terms to ``task.terms``. Returns their maximum, with and without ``table``."""
    count, terms = task.states - first, task.terms
    emitted = frame_of(task, task.emission, row, frame) + first
    entered = frame_of(task, task.entered, row, frame) + first
    shifts = task.shifts + (row * task.frames + frame)
    table = entry_of(task, table, row, frame) + first
    run, top, peak = splat(terms, 0.0), splat(terms, -INF), splat(terms, -INF)
    for back in range(reach_of(task, row, frame)):
        run += splat(run, load_first(emitted + -back * task.states, count, 0.0)) - shifts[-back]
        opened = load_first(entered + -back * task.states, count, -INF) + run
        term = opened + load_first(table + back * longer(task), count, 0.0)
        store(terms + back * width(terms), term)
        top, peak = maximum(term, top), maximum(opened, peak)
    return top, peak


@inline
def share_stays(task: Any, reach: int, top: Any) -> Any:
    """Replace each term by its weight beside the largest, ``top``. Returns their sum."""
    # Several lengths at once hide the latency of exp, and fill the lanes when K is small.
    terms, size = widest(task.terms), reach * width(top)
    store(terms + size, -INF)
    shift, total = tile(terms, where(top > -INF, top, 0.0)), splat(terms, 0.0)
    for start in range(0, size, width(terms)):
        shares = splat(terms, exp(splat(task.emission, load(terms + start) - shift)))
        store(terms + start, shares)
        total += shares
    return tile_sum(top, total)


@inline
def spread_stays(task: Any, row: int, frame: int, first: int, closes: bool, scale: Any) -> None:
    """Count ``scale`` times each term: in its table, and at the frames that its stay covers."""
    owner = row if task.table_rows else task.part
    counts = task.closing_flows if closes else task.duration_flows
    counts += owner * task.table_size + frame * task.table_frames + first
    passing = splat(scale, 0.0)
    for back in range(reach_of(task, row, frame) - 1, -1, -1):
        flow = load(task.terms + back * width(scale)) * scale
        passing += flow
        beginning = ring_slot(task, task.beginning, frame - back, first)
        covering = ring_slot(task, task.covering, frame - back, first)
        store(beginning, load(beginning) + flow)
        store(covering, load(covering) + passing)
        if task.want_duration:
            add_first(counts + back * longer(task), task.states - first, flow)
