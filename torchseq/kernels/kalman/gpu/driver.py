"""Allocate results and launch the kernels, with the signatures of ``reference``.

Torch factors the covariances and turns all frames into readings at once, with no loop over time.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchseq.kernels.gpu.launch import launch, strided, warps_for
from torchseq.kernels.gpu.shapes import group_for, width_for
from torchseq.kernels.kalman.factors import root
from torchseq.kernels.kalman.gpu import passes
from torchseq.kernels.kalman.model import Model, Moments, moment_shapes, readable
from torchseq.kernels.kalman.readings import as_readings

_CUBE = 4096
"""The terms of one matrix product, which are all in registers at once."""


def _arguments(model: Model) -> tuple[dict[str, Any], Tensor]:
    """What the kernels read, and the part of the log-likelihood that they leave out."""
    (batch, frames, _, size), (clean, seen) = model.sizes(), readable(model)
    readings, width = as_readings(clean, seen), width_for("kalman", size)
    problems = math.prod(model.observations.shape[:-3])

    def by_problem(name: str, vectors: Tensor) -> dict[str, Any]:
        return strided(name, vectors if vectors.dim() > 3 else vectors[None], "problem", *axes)

    axes = "row", "step"
    return {
        **by_problem("first", clean.initial_mean),
        **by_problem("offset", clean.transition_offset),
        **by_problem("values", readings.values),
        **strided("first_root", root(clean.initial_cov), *axes),
        **strided("matrix", clean.transition_matrix, *axes),
        **strided("noise_root", root(clean.transition_cov), *axes),
        **strided("sensors", readings.sensors, *axes),
        **strided("bounds", readings.bounds, *axes),
        **strided("noise", readings.noise, *axes),
        "is_evidence": int(model.emission_matrix is None),
        "lengths": model.lengths.contiguous(),
        "problems": problems,
        "batch": batch,
        "frames": frames,
        "readings": readings.values.shape[-1],
        "size": size,
        "width": width,
        "group": group_for(problems, _CUBE // width**2),
    }, readings.constant


def _launch(kernel: Any, arguments: dict[str, Any]) -> None:
    width, group = arguments["width"], arguments["group"]
    programs = arguments["batch"] * math.ceil(arguments["problems"] / group)
    launch(kernel, programs, warps_for(max(group, width) * width**2 // 4), arguments)


def _moments(model: Model, depth: int, smoothed: bool) -> Moments:
    found = Moments._make(map(model.observations.new_zeros, moment_shapes(model, depth)))
    if not found.log_likelihood.numel():
        return found
    (arguments, constant), (batch, frames, _, size) = _arguments(model), model.sizes()
    totals, mean, cov, cross = found
    arguments |= {"totals": totals, "covs": cov, "crosses": cross, "depth": depth}
    if smoothed and depth:
        arguments |= {"means": torch.empty_like(mean), "shifts": torch.empty_like(mean)}
        arguments |= {"tape": mean.new_empty(batch, frames, 3, size, size), "smoothed": mean}
        _launch(passes.filter, arguments | {"taped": 1})
        _launch(passes.smooth, arguments)
    else:
        _launch(passes.filter, arguments | {"means": mean, "shifts": mean, "tape": cov, "taped": 0})
    totals += constant
    return found


def filter(model: Model, depth: int) -> Moments:
    """See ``reference.filter``."""
    return _moments(model, depth, False)


def smooth(model: Model, depth: int) -> Moments:
    """See ``reference.smooth``."""
    return _moments(model, depth, True)


def scan(matrices: Tensor, terms: Tensor, both_sides: bool) -> Tensor:
    """See ``reference.scan``."""
    (batch, frames, count, size), found = terms.shape, terms.new_empty(terms.shape)
    width = width_for("kalman", size)
    arguments = {
        **strided("matrices", matrices, "row", "step"),
        "terms": terms.contiguous(),
        "found": found,
        "batch": batch,
        "frames": frames,
        "count": count,
        "size": size,
        "both_sides": int(both_sides),
        "width": width,
    }
    launch(passes.scan, batch * math.ceil(count / width), warps_for(width**3 // 4), arguments)
    return found
