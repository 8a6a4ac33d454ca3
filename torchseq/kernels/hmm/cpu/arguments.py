"""What every kernel on a chain is launched with. ``rows`` reads it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchseq.kernels.hmm.chain import Chain
from torchseq.kernels.native import threads

# Below this many vector operations, waking a second thread costs more than it saves.
_WORK_PER_THREAD = 20_000


def strides(scores: Tensor) -> tuple[int, int]:
    """The distance between rows, and between steps, of ``[B or 1, steps or 1, M, N]`` scores."""
    rows, steps, height, width = scores.shape
    return steps * height * width if rows > 1 else 0, height * width if steps > 1 else 0


def chain_arguments(chain: Chain) -> dict[str, Any]:
    """The chain's tensors, contiguous, with their sizes and strides."""
    _, frames, states = chain.emission.shape
    row_stride, step_stride = strides(chain.transition)
    return {
        **{name: part.contiguous() for name, part in zip(chain._fields, chain, strict=True)},
        "frames": frames,
        "states": states,
        "initial_stride": states if chain.initial.shape[0] > 1 else 0,
        "final_stride": states if chain.final.shape[0] > 1 else 0,
        "row_stride": row_stride,
        "step_stride": step_stride,
    }


def longest_first(lengths: Tensor) -> Tensor:
    """``[B]``: an order of the rows along which threads that take turns get even loads."""
    return torch.from_numpy(np.argsort(-lengths.numpy(), kind="stable"))


def count_parts(rows: int, work: int) -> int:
    """How many threads to use for ``rows`` rows of ``work`` vector operations each."""
    return max(1, min(threads.available(), rows, rows * work // _WORK_PER_THREAD))


def fit_width(states: int, widest: int) -> int:
    """The lanes of the narrowest vector that holds all states, up to ``widest``."""
    return min(widest, max(4, 1 << (states - 1).bit_length()))
