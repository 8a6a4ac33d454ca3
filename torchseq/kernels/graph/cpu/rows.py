"""One row's part of what the kernels are launched with."""

from typing import Any

from torchseq.kernels.hmm.cpu.rows import frame_of
from torchseq.kernels.native.functions import are_scores
from torchseq.kernels.native.helpers import inline, outline


@inline
def scores_at(task: Any, row: int, frame: int) -> Any:
    """A frame's emission scores."""
    return task.emission + (row * task.frames + frame) * task.num_columns


@inline
def messages_at(task: Any, row: int, frame: int) -> Any:
    """A frame's messages."""
    return frame_of(task, task.messages, row, frame)


@outline
def is_sound(task: Any, row: int, end: int) -> bool:
    """Whether no score of a row with ``end`` frames, at least one, is NaN or +inf."""
    valid = are_scores(task.initial + row * task.initial_stride, task.states)
    valid &= are_scores(task.final + row * task.final_stride, task.states)
    valid &= are_scores(task.transition + row * task.transition_stride, task.arcs * (end > 1))
    return valid & are_scores(scores_at(task, row, 0), end * task.num_columns)
