"""The inner loops for one row of at most eight states.

With no other row to overlap, each frame takes as long as its chain of dependent instructions.
These loops keep that chain in registers. They leave memory as the general loops would have.
"""

from typing import Any

from torchseq.kernels.hmm.cpu.emissions import prepared_frame
from torchseq.kernels.hmm.cpu.products import vector_times
from torchseq.kernels.hmm.cpu.rows import frame_of, inverses_of, scaled_frame
from torchseq.kernels.native.functions import INF
from torchseq.kernels.native.helpers import inline
from torchseq.kernels.native.lanes import every_lane, inverse_power, lane, lane_max, lane_sum
from torchseq.kernels.native.vector import load, load_first, splat, store, store_first, where, width


@inline
def is_lone(task: Any, live: int) -> bool:
    """Whether these loops apply."""
    return width(task.emission) <= 8 and task.narrow and live == 1 and task.step_stride == 0


@inline
def run_forward(task: Any, first: int, stop: int, last_y: Any) -> int:
    """Advance from frame ``first``. Returns ``stop``, or the first frame that meets its floor."""
    row, states = task.rows[0], task.states
    weights, kept = prepared_frame(task, 0, first), scaled_frame(task, row, first)
    inverses, x, floors = inverses_of(task, row), load(task.x), load(task.floors)
    frame, y = first, load(last_y)
    while frame < stop:
        predicted = vector_times(x, task.packed, False)
        if not every_lane(predicted > floors):
            break
        inverse = inverse_power(splat(x, lane_max(x)))
        inverses[frame] = lane(inverse, 0)
        x, y = predicted * (load_first(weights, states, 0.0) * inverse), predicted
        store_first(kept, states, x)
        frame, weights, kept = frame + 1, weights + states, kept + states
    store(task.x, x)
    store(last_y, y)
    return frame


@inline
def run_backward(task: Any, first: int, stop: int, stash_at: int) -> None:
    """Go back from frame ``first`` to just after ``stop``, stashing every frame."""
    row, states, lanes = task.rows[0], task.states, width(task.u)
    weights, kept = prepared_frame(task, 0, first), scaled_frame(task, row, first)
    occupancy, inverses = frame_of(task, task.occupancy, row, first), inverses_of(task, row)
    u, x, weight, share = (
        load(task.u),
        load_first(kept, states, 0.0),
        task.weights[0],
        task.shares[0],
    )
    for frame in range(first, stop, -1):
        r = u * where(x > 0.0, load_first(weights, states, 0.0) * inverses[frame], 0.0)
        correction = 1.0 / splat(x, lane_sum(x * u))
        store_first(occupancy, states, x * u * correction * weight)
        u = vector_times(r, task.transposed, False)
        weights, kept, occupancy = weights + -states, kept + -states, occupancy + -states
        x = load_first(kept, states, 0.0)
        store(task.r + stash_at, r)
        store(task.x + stash_at, x * (correction * share))
        stash_at += lanes
    store(task.u, u)


@inline
def run_viterbi(task: Any, first: int, stop: int) -> None:
    """Advance from frame ``first`` to ``stop``."""
    row, states = task.rows[0], task.states
    scores, kept = prepared_frame(task, 0, first), frame_of(task, task.deltas, row, first)
    delta, valid = load(task.x), True
    for _ in range(first, stop):
        piece = load_first(scores, states, -INF) - lane_max(delta)
        valid &= every_lane(piece < INF)
        delta = vector_times(delta, task.packed, True) + piece
        store_first(kept, states, delta)
        scores, kept = scores + states, kept + states
    store(task.x, delta)
    task.peaks[0] = lane_max(delta)
    if not valid:
        task.in_log[row] = 1


@inline
def best_source(task: Any, deltas: Any, state: int) -> int:
    """The best predecessor of ``state``. Finding every state's keeps the search off the chain."""
    lanes, delta = width(deltas), load_first(deltas, task.states, -INF)
    top, sources = load(task.packed) + lane(delta, 0), splat(deltas, 0.0)
    for source in range(1, lanes):
        scores = load(task.packed + source * lanes) + lane(delta, source)
        sources = where(scores > top, float(source), sources)
        top = where(scores > top, scores, top)
    store(task.x, sources)
    return int(task.x[state])
