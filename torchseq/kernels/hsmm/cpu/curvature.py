"""The derivative of the marginals. See ``reference.curvature``.

``task.means`` holds the mean of V where stays begin and end. The backward half counts the excess
as ``backward`` counts mass, so it is in ``task.mass``, and the mass itself in ``task.plain``.
"""

from typing import Any

from torchseq.kernels.hmm.cpu.rows import frame_of
from torchseq.kernels.hsmm.cpu.backward import begin_row, clear, per_share, settle
from torchseq.kernels.hsmm.cpu.forward import end_weights, live_length
from torchseq.kernels.hsmm.cpu.stays import (
    entry_of,
    longer,
    reach_of,
    ring_slot,
    score_stays,
    share_stays,
    spread_stays,
)
from torchseq.kernels.hsmm.cpu.switches import (
    collect,
    prepare,
    rescale,
    share_switches,
    spread_switches,
)
from torchseq.kernels.native.functions import fill, round_up
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.vector import load, load_first, splat, store, width


@inline
def _means(task: Any, frame: int, side: int) -> Any:
    """The means where stays begin, for a ``side`` of 0, or end."""
    return task.means + (2 * frame + side) * round_up(task.states, width(task.means))


@outline
def _value_stays(task: Any, row: int, frame: int, first: int, end: int) -> None:
    """Write the stays' weights to ``terms``, their V to ``values``, and the sums to ``sums``."""
    closes, count, lanes = frame == end - 1, task.states - first, width(task.terms)
    top = score_stays(task, task.closing if closes else task.duration, row, frame, first)[0]
    store(task.sums, share_stays(task, reach_of(task, row, frame), top))
    table = entry_of(task, task.on_closing if closes else task.on_duration, row, frame) + first
    run, total = splat(top, 0.0), splat(top, 0.0)
    for back in range(reach_of(task, row, frame)):
        run += load_first(frame_of(task, task.on_emission, row, frame - back) + first, count, 0.0)
        value = load(_means(task, frame - back, 0) + first) + run
        value += load_first(table + back * longer(task), count, 0.0)
        store(task.values + back * lanes, value)
        total += value * load(task.terms + back * lanes)
    store(task.sums + lanes, per_share(total, load(task.sums)))


@outline
def _value_switches(task: Any, row: int, frame: int, first: int, best: float) -> None:
    """As ``_value_stays``, for the transitions into ``frame``."""
    lanes, total = width(task.terms), splat(task.terms, 0.0)
    store(task.sums, share_switches(task, row, frame, first, best)[1])
    matrix = task.on_transition + (row * task.row_stride + (frame - 1) * task.step_stride + first)
    for source in range(task.states):
        value = splat(total, load_first(matrix + source * task.states, task.states - first, 0.0))
        value += _means(task, frame - 1, 1)[source]
        store(task.values + source * lanes, value)
        total += value * load(task.terms + source * lanes)
    store(task.sums + lanes, per_share(total, load(task.sums)))


@inline
def _find_means(task: Any, row: int, end: int, packed: int) -> int:
    lanes, best = width(task.means), 0.0
    for frame in range(end):
        if frame:
            packed = prepare(task, row, frame, packed)
            best = rescale(task, frame_of(task, task.left, row, frame - 1))
        edges = frame_of(task, task.on_edges, 2 * row, 2 * frame)
        for first in range(0, task.states, lanes):
            count, mean = task.states - first, task.sums + lanes
            store(mean, 0.0)
            if frame:
                _value_switches(task, row, frame, first, best)
            store(
                _means(task, frame, 0) + first, load(mean) + load_first(edges + first, count, 0.0)
            )
            _value_stays(task, row, frame, first, end)
            own = load_first(edges + (task.states + first), count, 0.0)
            store(_means(task, frame, 1) + first, load(mean) + own)
    return packed


@inline
def _split(task: Any, first: int, term: int, flows: Any) -> None:
    """Add a term's mass to ``flows``, and replace its weight by its excess."""
    lanes, count, total = width(task.terms), task.states - first, load(task.sums)
    share = per_share(load(task.terms + term * lanes), total)
    flow = share * load_first(task.plain + first, count, 0.0)
    store(flows, load(flows) + flow)
    surplus = flow * (load(task.values + term * lanes) - load(task.sums + lanes))
    store(task.terms + term * lanes, surplus + share * load_first(task.mass + first, count, 0.0))


@inline
def _seed(task: Any, row: int, end: int) -> float:
    """Give the last state's mass its excess. Returns the mean of V."""
    total, mean, values = end_weights(task, row, end)[1], 0.0, _means(task, end - 1, 1)
    for state in range(task.states):
        mean += task.sources[state] / total * values[state]
    for state in range(task.states):
        task.mass[state] = task.plain[state] * (values[state] - mean)
    return mean


@inline
def curvature(task: Any) -> None:
    """Fill ``occupancy`` and ``mean``, and add to the flows that are wanted."""
    lanes, packed, one = width(task.mass), -1, splat(task.mass, 1.0)
    clear(task)
    fill(task.plain_beginning, task.ring * round_up(task.states, lanes), 0.0)
    fill(task.plain_gathered, task.states * lanes, 0.0)
    for position in range(task.part, task.batch, task.parts):
        row = task.order[position]
        packed = _find_means(task, row, live_length(task, row), packed)
        end = begin_row(task, row, task.plain)
        task.mean[row] = _seed(task, row, end) if end else 0.0
        for frame in range(end - 1, -1, -1):
            for first in range(0, task.states, lanes):
                _value_stays(task, row, frame, first, end)
                for back in range(reach_of(task, row, frame)):
                    _split(
                        task,
                        first,
                        back,
                        ring_slot(task, task.plain_beginning, frame - back, first),
                    )
                spread_stays(task, row, frame, first, frame == end - 1, one)
                settle(task, row, frame, first)
                begun = ring_slot(task, task.plain_beginning, frame, first)
                store(task.plain + first, load(begun))
                store(begun, 0.0)
            if frame == 0:
                break
            packed = prepare(task, row, frame, packed)
            best = rescale(task, frame_of(task, task.left, row, frame - 1))
            for first in range(0, task.states, lanes):
                _value_switches(task, row, frame, first, best)
                for source in range(task.states):
                    _split(task, first, source, task.plain_gathered + source * lanes)
                spread_switches(task, row, frame, first, one)
            collect(task, task.gathered, task.mass)
            collect(task, task.plain_gathered, task.plain)
