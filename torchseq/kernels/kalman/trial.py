"""Run every kernel on a small problem, so that two backends can be compared on a device."""

import math
from typing import Any

import torch

from torchseq.kernels.gpu.shapes import MANY
from torchseq.kernels.hmm.trial import Results, random_source
from torchseq.kernels.kalman.model import COV, CROSS, MEAN, Model


def trial(kernels: Any, width: int, dtype: torch.dtype, device: torch.device) -> Results:
    """What ``kernels`` give for one state fewer than ``width``, a gap and a noiseless reading."""
    draw, size, frames = random_source(dtype, device), width - 1, 3
    y, (first, noise, matrix) = draw(2, frames, 2), draw(3, 1, 1, size, size) / size**0.5
    y[0, 1, 0] = y[1, 2] = math.nan
    mean, offset, sensor = draw(2, 1, size), draw(1, frames - 1, size), draw(1, 1, 2, size)
    variances, lengths = y.new_tensor([[[0.5, 0]]]), torch.tensor([frames, 2], device=device)
    first, noise = first @ first.mT, noise @ noise.mT
    model = Model(y, mean, offset, first, matrix, noise, sensor, variances, lengths)
    evidence = model._replace(
        observations=draw(2, frames, size), emission_matrix=None, emission_noise=noise
    )
    many = model._replace(
        observations=y + draw(MANY, 2, frames, 2),
        initial_mean=draw(MANY, 2, 1, size),
        transition_offset=draw(MANY, 2, frames - 1, size),
    )
    matrices, terms = draw(2, frames - 1, size, size), draw(2, frames, size, size)
    return {
        "filter": kernels.filter(evidence, COV),
        "smoother": kernels.smooth(model, CROSS),
        "samples": kernels.smooth(many, MEAN),
        "gradient": [kernels.scan(matrices, terms, both) for both in (False, True)],
    }
