"""Windows of a linear-Gaussian problem that carry on from a filtered state."""

import dataclasses
import math

import torch
from torch import Tensor

from torchseq._core.padding import fill_rows, take_windows
from torchseq._core.parts import widen
from torchseq.inference.kalman.arguments import AXES, is_stepwise
from torchseq.inference.kalman.solver import Solver

_GAPS = {"observations": math.nan, "information": 0.0, "precision": 0.0}


def carry_on(
    whole: Solver,
    rows: Tensor,
    starts: Tensor,
    lengths: Tensor,
    frames: int,
    first: tuple[Tensor, Tensor, Tensor],
) -> Solver:
    """Row i is ``lengths[i]`` frames of row ``rows[i]`` of ``whole``, from frame ``starts[i]``.

    ``first`` is a mean ``[N, n]``, a covariance ``[N, n, n]`` and a mask ``[N]``. Where that holds,
    they are the belief at the first frame, whose observation they already include.
    """
    mean, cov, carried = first
    found, spent = {}, carried[:, None] & (torch.arange(frames, device=rows.device) == 0)
    for name, part in whole.arguments.items():
        if is_stepwise(name, part):
            part = take_windows(part, rows, starts, frames - name.startswith("transition"))
        elif part.dim() > len(AXES[name]) and len(part) > 1:
            part = part[rows]
        found[name] = fill_rows(widen(part), spent, _GAPS[name]) if name in _GAPS else part
    found["initial_mean"] = mean.where(carried[:, None], found["initial_mean"])
    found["initial_cov"] = cov.where(carried[:, None, None], found["initial_cov"])
    return dataclasses.replace(whole, arguments=found, lengths=lengths)
