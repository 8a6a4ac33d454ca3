"""The Numba backend as torch operators, with the signatures of ``reference``."""

from typing import Any

import torch
from torch import Tensor

from torchseq.kernels.kalman.model import Model, Moments, moment_shapes
from torchseq.kernels.operators import define

_MODEL = ", ".join(
    f"Tensor{'?' if name == 'emission_matrix' else ''} {name}" for name in Model._fields
)


def _define(name: str, arguments: str, results: int, groups: Any, empty_results: Any) -> Any:
    schema = f"({arguments}) -> ({', '.join(['Tensor'] * results)})"
    return define("kalman", name, schema, groups, empty_results)


def _empty_moments(model: Model, depth: int) -> Moments:
    return Moments._make(map(model.observations.new_empty, moment_shapes(model, depth)))


def _empty_gradients(model: Model, weight: Tensor) -> tuple[Tensor, ...]:
    return tuple(weight.new_empty(0 if p is None else p.shape) for p in (weight, *model[:-1]))


def _empty_scan(matrices: Tensor, terms: Tensor, both_sides: bool) -> Tensor:
    return torch.empty_like(terms, memory_format=torch.contiguous_format)


_filter = _define("filter", f"{_MODEL}, int depth", 4, (Model,), _empty_moments)
_smooth = _define("smooth", f"{_MODEL}, int depth", 4, (Model,), _empty_moments)
_gradient = _define("gradient", f"{_MODEL}, Tensor weight", 9, (Model,), _empty_gradients)
scan = _define("scan", "Tensor matrices, Tensor terms, bool both_sides", 1, (), _empty_scan)


def filter(model: Model, depth: int) -> Moments:
    """See ``reference.filter``."""
    return Moments(*_filter(*model, depth))


def smooth(model: Model, depth: int) -> Moments:
    """See ``reference.smooth``."""
    return Moments(*_smooth(*model, depth))


def gradient(model: Model, weight: Tensor) -> tuple[Tensor, ...]:
    """The log-likelihood, and the gradient of its weighted sum by each floating field."""
    return _gradient(*model, weight)
