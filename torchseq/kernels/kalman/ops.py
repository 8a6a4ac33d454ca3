"""The kernels as operators. Each function gives the shapes of its namesake in ``reference``."""

from typing import Any

from torch import Tensor

from torchseq.kernels.kalman.model import Model, Moments, moment_shapes
from torchseq.kernels.operators import Family

_family = Family("kalman")
BACKENDS = _family.backends


def _is_one_problem(backend: str, model: Model, *_: Any) -> bool:
    return model.observations.dim() == 3


@_family.kernel(_is_one_problem)
def filter(backend: str, model: Model, depth: int) -> Moments:
    return Moments._make(map(model.observations.new_empty, moment_shapes(model, depth)))


@_family.kernel(_is_one_problem)
def smooth(backend: str, model: Model, depth: int) -> Moments:
    return filter(backend, model, depth)


@_family.kernel()
def gradient(backend: str, model: Model, weight: Tensor) -> tuple[Tensor, ...]:
    """For Numba alone: the log-likelihood, and its weighted sum's gradient by each field."""
    return tuple(weight.new_empty(0 if p is None else p.shape) for p in (weight, *model[:-1]))


@_family.kernel()
def scan(backend: str, matrices: Tensor, terms: Tensor, both_sides: bool) -> Tensor:
    return terms.new_empty(terms.shape)
