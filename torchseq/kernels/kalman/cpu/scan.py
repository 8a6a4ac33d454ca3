"""Linear recursions over time."""

from typing import Any

from torchseq.kernels.kalman.cpu.algebra import clear, combine, mix, pack, unpack
from torchseq.kernels.native.helpers import inline
from torchseq.kernels.native.vector import load_first, store, width


@inline
def scan(task: Any) -> None:
    """Fill ``found``. See ``reference.scan``."""
    states, size, height = task.states, task.size, task.height
    transposed, state, moved = task.transposed, task.state, task.moved
    clear(transposed, states * size)
    for row in range(task.part, task.batch, task.parts):
        for frame in range(task.frames):
            place = (row * task.frames + frame) * height * states
            terms = task.terms + place
            matrix = task.matrices + (row * (task.frames - 1) + frame - 1) * states * states
            if frame:
                for i in range(states):
                    for j in range(states):
                        transposed[j * size + i] = matrix[i * states + j]
                for i in range(height):
                    combine(moved + i * size, state + i * size, 1, states, transposed, size)
            for i in range(height):
                if frame == 0:
                    pack(state + i * size, terms + i * states, states, size)
                    continue
                for start in range(0, size, width(state)):
                    total = load_first(terms + i * states + start, states - start, 0.0)
                    if task.both_sides:
                        total += mix(matrix + i * states, 1, states, moved + start, size)
                    else:
                        total += load_first(moved + i * size + start, states - start, 0.0)
                    store(state + i * size + start, total)
            unpack(task.found + place, state, height, states, size)
