"""The terms of ``stays`` as products, with no exp for each, where durations do not vary in time.

Each state has a running ``level``: the logarithm of its heaviest stay in progress, durations
aside. A frame keeps two factors of at most 1: ``fresh``, the weight of the stay that begins there
beside the new level, and ``decay``, the old level beside the new. A stay's weight is its
``fresh`` times every later ``decay``, so a product that underflows really is that small. A sum so
small that such terms could matter is done again in log space.

The level may belong to a stay that has grown too long. It is therefore started anew for each
chunk of frames, from D - 1 frames before it.
"""

from typing import Any

from torchseq.kernels.hmm.cpu.rows import frame_of
from torchseq.kernels.hsmm.cpu.stays import entry_of, reach_of
from torchseq.kernels.hsmm.cpu.switches import pack
from torchseq.kernels.native.functions import INF, exp, fill, round_up
from torchseq.kernels.native.helpers import inline, outline
from torchseq.kernels.native.vector import load, load_first, splat, store, where, width


@inline
def pack_durations(task: Any, row: int) -> None:
    """Keep each state's largest duration score, and its probabilities beside that."""
    table = entry_of(task, task.duration, row, 0)
    pack(table, task.longest, task.states, task.duration_weights, task.duration_tops)


@inline
def chunk_base(task: Any, frame: int) -> int:
    """The first frame whose factors are kept while ``frame`` is worked on."""
    return max(0, (frame & -task.chunk) - task.longest + 1)


@inline
def _slot(task: Any, frame: int, first: int, base: int) -> int:
    return first * (task.chunk + task.longest) + (frame - base) * width(task.fresh)


@inline
def advance(task: Any, row: int, frame: int, first: int, base: int) -> Any:
    """Keep the factors of ``frame``, and return the level after it."""
    count, old = task.states - first, load(task.levels + first)
    entered = load_first(frame_of(task, task.entered, row, frame) + first, count, -INF)
    lighter = entered < old
    level = where(lighter, old, entered)
    gap = exp(where(lighter, entered, old) - where(level > -INF, level, 0.0))
    store(task.fresh + _slot(task, frame, first, base), where(lighter, gap, 1.0))
    store(task.decay + _slot(task, frame, first, base), where(lighter, 1.0, gap))
    emitted = load_first(frame_of(task, task.emission, row, frame) + first, count, 0.0)
    level += splat(level, emitted) - task.shifts[row * task.frames + frame]
    store(task.levels + first, level)
    return level


@outline
def restart(task: Any, row: int, base: int, stop: int) -> None:
    """Work out the factors of the frames from ``base`` to before ``stop``."""
    lanes = width(task.levels)
    fill(task.levels, round_up(task.states, lanes), -INF)
    for first in range(0, task.states, lanes):
        for frame in range(base, stop):
            advance(task, row, frame, first, base)


@inline
def weigh_stays(task: Any, row: int, frame: int, first: int, keep: bool) -> Any:
    """The sum of the terms beside the level and the top duration. ``keep`` writes each too."""
    lanes, slot = width(task.terms), _slot(task, frame, first, chunk_base(task, frame))
    fresh, decay = task.fresh + slot, task.decay + slot
    weights = task.duration_weights + first * task.longest
    kept, total = splat(fresh, 1.0), splat(fresh, 0.0)
    for back in range(0, reach_of(task, row, frame) * lanes, lanes):
        term = kept * (load(fresh + -back) * load(weights + back))
        if keep:
            store(task.terms + back, term)
        total += term
        kept *= load(decay + -back)
    return total
