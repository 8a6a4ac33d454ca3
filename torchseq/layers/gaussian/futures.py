"""What a layer over a linear-Gaussian chain expects after each row's end."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchseq._core.calling import arguments_of, reads_observations
from torchseq._core.padding import take_frames
from torchseq.inference import Gaussians
from torchseq.inference.kalman.arguments import is_stepwise, laid_out
from torchseq.inference.kalman.densities import as_normal, draw_noise
from torchseq.inference.kalman.posterior import as_gaussians
from torchseq.kernels.kalman.model import apply, symmetric
from torchseq.layers.base import Sample
from torchseq.layers.context import Context


class GaussianFuture:
    """The ``horizon`` frames after ``context``, which ``longer`` includes with nothing observed."""

    def __init__(self, layer: Any, context: Context, longer: Context, scalar: bool) -> None:
        self._layer, self._lengths, self._scalar = layer, context.lengths, scalar
        self._horizon = longer.frames - context.frames
        self._blind: list[str] = []
        values = layer._values(context)
        # What varies by step is needed for the new steps too. The rest was settled by the past.
        for name, equation, term in layer._terms():
            if layer._is_stepwise(name, values):
                network = equation.network(term)
                values[name] = layer._checked(name, longer.run(name, network), longer)
                if reads_observations(network) or "observed" in arguments_of(network):
                    self._blind.append(name)
        self._refuse("transition")
        self._solver = layer._continued(values, context, longer)._solver

    def forecast(self) -> Gaussians:
        """See ``Layer.forecast``."""
        total, mean, cov = self._solver.after(self._lengths, self._horizon)
        return as_gaussians(total, mean, cov, self._solver.dtype)

    def predictive(self) -> Distribution:
        """See ``Layer.predictive``."""
        matrix, offset, noise = self._sensor()
        _, mean, cov = self._solver.after(self._lengths, self._horizon)
        noise = noise.diag_embed() if noise.dim() == 3 else noise
        mean, dtype = apply(matrix, mean) + offset, self._solver.dtype
        factor, failed = torch.linalg.cholesky_ex(symmetric(matrix @ cov @ matrix.mT) + noise)
        return as_normal(mean, factor, failed, self._scalar, dtype)

    def simulate(self, count: int, generator: torch.Generator | None) -> Sample:
        """See ``Layer.simulate``."""
        matrix, offset, noise = self._sensor()
        states = self._cut(self._solver.draw(count, generator).movedim(0, 2)).movedim(2, 0)
        x = apply(matrix, states) + offset
        x = (x + draw_noise(noise, x.shape, generator)).to(self._solver.dtype)
        return Sample(states.to(self._solver.dtype), x[..., 0] if self._scalar else x)

    def _cut(self, frames: Tensor) -> Tensor:
        return take_frames(frames, self._lengths, self._horizon)

    def _sensor(self) -> list[Tensor]:
        """C, the whole offset and R, for the frames to come."""
        found = self._solver.arguments
        if "emission_matrix" not in found:
            raise TypeError(
                "A decoder's predictions have no closed form. Decode draws from forecast() instead."
            )
        self._refuse("emission")
        noise = "emission_var" if "emission_var" in found else "emission_cov"
        return [
            self._cut(found[n]) if is_stepwise(n, found[n]) else laid_out(n, found[n])
            for n in ("emission_matrix", "emission_offset", noise)
        ]

    def _refuse(self, part: str) -> None:
        names = [name for name in self._blind if name.startswith(part)]
        if names and self._horizon > 1:
            raise ValueError(
                f"The {names[0]} module reads the observations, so it is at most known one frame "
                "ahead: horizon must be 1."
            )
