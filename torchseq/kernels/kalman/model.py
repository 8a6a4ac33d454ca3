"""The tensors that describe a batch, and their form without gaps or padding."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchseq._core.padding import live_frames
from torchseq._core.tracing import holds


class Model(NamedTuple):
    """x' = A x + b + noise, and y = C x + noise. T is at least 1.

    In a parameter B may be 1, and so may the number of steps or frames. The first three tensors may
    all be whole and have a further leading dimension, for several problems with the same gaps.

    With no ``emission_matrix``, each frame is instead the evidence ``exp(hᵀx - xᵀJx / 2)``, with h
    in ``observations`` and J in ``emission_noise``.
    """

    observations: Tensor
    """``[B, T, m]``, with NaN in gaps."""
    initial_mean: Tensor
    """``[B, 1, n]``."""
    transition_offset: Tensor
    """``[B, T-1, n]``."""
    initial_cov: Tensor
    """``[B, 1, n, n]``."""
    transition_matrix: Tensor
    """``[B, T-1, n, n]``."""
    transition_cov: Tensor
    """``[B, T-1, n, n]``."""
    emission_matrix: Tensor | None
    """``[B, T, m, n]``."""
    emission_noise: Tensor
    """``[B, T, m, m]``, or variances ``[B, T, m]``."""
    lengths: Tensor
    """``[B]``."""

    def sizes(self) -> tuple[int, int, int, int]:
        """B, T, m and n."""
        batch, frames, channels = self.observations.shape[-3:]
        return batch, frames, channels, self.initial_mean.shape[-1]

    def is_diagonal(self) -> bool:
        """Whether ``emission_noise`` holds variances."""
        return self.emission_noise.dim() == 3


class Moments(NamedTuple):
    """What a pass returns. Those that were not asked for are empty, and all are 0 in padding."""

    log_likelihood: Tensor
    """``[B]``, and NaN for a row whose model is not valid."""
    mean: Tensor
    """``[B, T, n]``."""
    cov: Tensor
    """``[B, T, n, n]``."""
    cross: Tensor
    """``[B, T-1, n, n]``: the covariance of each state with the next."""


MEAN, COV, CROSS = 1, 2, 3
"""A pass takes a ``depth``: how many of the fields after the log-likelihood to fill."""


def moment_shapes(model: Model, depth: int) -> list[tuple[int, ...]]:
    """The shape of each field of ``Moments``."""
    (batch, frames, _, size), rows = model.sizes(), model.observations.shape[:-2]
    shapes = [(*rows, frames, size), (batch, frames, size, size), (batch, frames - 1, size, size)]
    return [tuple(rows), *shapes[:depth], *[(0,)] * (CROSS - depth)]


def tidy(model: Model) -> tuple[Model, Tensor]:
    """An equal model that can be read everywhere, and what is observed, ``[B or 1, T or 1, m]``.

    A gap becomes a reading of 0 that ignores the state and has unit variance. In padding the state
    is exactly 0.
    """
    y, first, offset, first_cov, matrix, cov, sensor, noise, lengths = model
    live = live_frames(lengths, y.shape[-2])[..., None]
    if not holds(live):
        first, offset = first.where(live[:, :1], 0.0), offset.where(live[:, 1:], 0.0)
        first_cov = first_cov.where(live[:, :1, None], 0.0)
        matrix, cov = (part.where(live[:, 1:, None], 0.0) for part in (matrix, cov))
    seen = live.expand(y.shape[-3:])
    if sensor is not None:
        seen = seen & ~(y if y.dim() == 3 else y[0]).isnan()
    if seen.numel() and holds(seen):
        seen = seen[:1, :1]
    elif sensor is None:
        y, noise = y.where(seen, 0.0), noise.where(seen[..., None], 0.0)
    else:
        y, sensor = y.where(seen, 0.0), sensor.where(seen[..., None], 0.0)
        if model.is_diagonal():
            noise = noise.where(seen, 1.0)
        else:
            noise = noise.where(seen[..., None] & seen[..., None, :], identity(noise))
    whole = torch.full_like(lengths, y.shape[-2])
    return Model(y, first, offset, first_cov, matrix, cov, sensor, noise, whole), seen


def readable(model: Model) -> tuple[Model, Tensor]:
    """As ``tidy``, but what the chain's rows and steps all share stays one unpadded copy."""
    shared = {
        name: part.where((model.lengths > int(name.startswith("transition"))).any(), 0.0)
        for name, part in zip(Model._fields[1:6], model[1:6], strict=True)
        if part.shape[:2] == (1, 1)
    }
    # Stand-ins of one entry keep ``tidy`` from writing a matrix out for every step.
    clean, seen = tidy(model._replace(**{n: p[..., :1, :1] for n, p in shared.items()}))
    return clean._replace(**shared), seen


def identity(like: Tensor) -> Tensor:
    """The identity matrix whose side is the last size of ``like``."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    """``matrix @ vector`` over leading dimensions. Unlike ``matmul`` it copies no shared matrix."""
    return torch.einsum("...ij,...j->...i", matrix, vector)


def symmetric(matrix: Tensor) -> Tensor:
    """The mean of ``matrix`` and its transpose."""
    return (matrix + matrix.mT) / 2


def join(first: Tensor, rest: Tensor, steps: int, rank: int) -> Tensor:
    """One frame and then ``steps`` more, of vectors or matrices, broadcast and joined in time."""
    time = -rank - 1
    rows = torch.broadcast_shapes(first.shape[:time], rest.shape[:time])
    base = first.shape[-rank:]
    return torch.cat([first.expand(*rows, 1, *base), rest.expand(*rows, steps, *base)], time)
