"""The distribution of readings whose state is one of many weighted points."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchseq._core.checks import as_tensor
from torchseq._core.mixing import mixed_moments
from torchseq._core.parts import widen
from torchseq.inference.approximate.filtering import Frame
from torchseq.inference.approximate.nonlinear.model import Model
from torchseq.inference.approximate.resampling import draw_indices, pick
from torchseq.kernels.logspace import logsumexp


class Averaged(Distribution):
    """The emission at ``points``, ``[B, H, P, n]``, mixed by ``log_weights``, ``[B, H, P]``."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(
        self, model: Model, points: Tensor, log_weights: Tensor, inputs: Tensor | None, scalar: bool
    ) -> None:
        self._model, self._inputs = model, None if inputs is None else inputs.flatten(0, 1)
        self._points, self._log_weights = points.flatten(0, 1), log_weights.flatten(0, 1)
        if model.emission_noise is None:
            law = model.law(self._points[:, :1], self._inputs)
            self._size = math.prod((law.batch_shape + law.event_shape)[1:])
        else:
            self._size = model.emission_noise.values.shape[-1]
        super().__init__(points.shape[:2], torch.Size([self._size][scalar:]), validate_args=False)

    @property
    def support(self) -> None:
        """It is not known."""

    @property
    def mean(self) -> Tensor:
        """``[B, H, ...]``."""
        return self._moments()[0]

    @property
    def variance(self) -> Tensor:
        """``[B, H, ...]``."""
        return self._moments()[1]

    def log_prob(self, value: Any) -> Tensor:
        """Return ``[..., B, H]``, for frames that broadcast to ``[..., B, H, *frame]``."""
        value, own = as_tensor("value", value), self.batch_shape + self.event_shape
        shape = torch.broadcast_shapes(value.shape, own)
        lead, found = shape[: len(shape) - len(own)], []
        values = widen(value.to(self._points.device)).expand(shape)
        for each in values.reshape(lead.numel(), len(self._points), self._size):
            frame = Frame(
                each.nan_to_num(0.0, math.inf, -math.inf), ~each.isnan(), self._inputs, None, None
            )
            found.append(logsumexp(self._model.score(self._points, frame) + self._log_weights, 1))
        return torch.stack(found).view(lead + self.batch_shape).to(self._model.dtype)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draw frames ``[*sample_shape, B, H, ...]``, independent of each other."""
        index = draw_indices(self._log_weights.exp(), torch.Size(sample_shape).numel())
        drawn = self._model.draw_readings(pick(self._points, index), self._inputs).movedim(1, 0)
        return drawn.reshape(self._extended_shape(sample_shape)).to(self._model.dtype)

    def _moments(self) -> list[Tensor]:
        model, shape = self._model, (*self._log_weights.shape, self._size)
        if model.emission_noise is None:
            law = model.law(self._points, self._inputs)
            means, variances = (widen(own).reshape(shape) for own in (law.mean, law.variance))
        else:
            means = model.read(self._points, self._inputs)
            variances = model.emission_noise.matrix().diagonal()
        found = mixed_moments(self._log_weights.exp(), means, variances)
        return [own.view(self.batch_shape + self.event_shape).to(model.dtype) for own in found]
