"""A nonlinear state-space model as the methods see it."""

import dataclasses
import functools
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchseq._core.calling import call
from torchseq._core.parts import widen
from torchseq._core.tracing import holds
from torchseq.inference.approximate import gaussian
from torchseq.inference.approximate.filtering import Frame, Frames, choose
from torchseq.inference.approximate.gaussian import Spread, factor, log_normal, times
from torchseq.inference.approximate.nonlinear.likelihoods import log_score, mixture_in, shaped_for
from torchseq.inference.approximate.posterior import rounded
from torchseq.inference.kalman.densities import Density, normal_density
from torchseq.inference.results import Gaussians


def per_state(values: Tensor, states: Tensor) -> Tensor:
    """``values``, ``[B, ...]``, once for each of ``states``, ``[B, ..., n]``, as ``[N, ...]``."""
    return values.repeat_interleave(math.prod(states.shape[1:-1]), 0)


@dataclasses.dataclass
class Model:
    """Its tensors are float64. The functions are called in ``dtype``, on states ``[N, n]``."""

    transition: Any
    emission: Any
    initial: gaussian.Normal
    transition_cov: Tensor
    emission_noise: Spread | None
    """None if the emission returns a distribution"""
    dtype: torch.dtype
    validate: bool

    advice = (
        "The transition or the emission may have given NaN or overflowed, or emission_cov may be "
        "singular where the state leaves no doubt."
    )

    @functools.cached_property
    def roots(self) -> tuple[Tensor, Tensor]:
        """Of the first state's covariance, and of the transition's."""
        return factor(self.initial.cov), factor(self.transition_cov)

    @functools.cached_property
    def _is_noiseless(self) -> bool:
        return self.validate and not holds(self.noise().is_definite())

    def result(self, fields: list[Tensor], total: Tensor) -> Gaussians:
        """What ``filter`` returns."""
        return Gaussians(*rounded(fields, total, self.dtype))

    def move(self, states: Tensor, inputs: Tensor | None) -> Tensor:
        """The means of the next states, ``[B, ..., n]``."""
        found = self._call(self.transition, states, inputs)
        return _shaped("transition", found, states, states.shape[-1])

    def centres(self, states: Tensor, frame: Frame) -> Tensor:
        """As ``move``, with the first state's mean in the rows that begin."""
        if frame.begins_all():
            return self.initial.mean.expand_as(states)
        return frame.starting(self.initial.mean, self.move(states, frame.inputs))

    def read(self, states: Tensor, inputs: Tensor | None) -> Tensor:
        """The means of the readings, ``[B, ..., m]``."""
        found = self._call(self.emission, states, inputs)
        return _shaped("emission", found, states, self.noise().values.shape[-1])

    def noise(self) -> Spread:
        """The emission's, for a method that needs it to be Gaussian."""
        if self.emission_noise is None:
            raise TypeError(
                "This method needs an emission that returns means, and an emission_cov. For one "
                "that returns a distribution, use ADF(), or Particle with the bootstrap proposal."
            )
        return self.emission_noise

    def law(self, states: Tensor, inputs: Tensor | None) -> Distribution:
        """The distribution of the readings, with the states along one axis."""
        if not isinstance(found := self._call(self.emission, states, inputs), Distribution):
            raise TypeError(
                "Without an emission_cov, the emission must return a torch.distributions object, "
                f"got {type(found).__name__}."
            )
        return found

    def readings_for(self, law: Distribution, states: Tensor, frame: Frame) -> list[Tensor]:
        """The frame's values and mask, in the shape and type that ``law`` scores."""
        seen = torch.ones_like(frame.values, dtype=torch.bool) if frame.seen is None else frame.seen
        parts = frame.values.to(self.dtype), seen
        return [shaped_for(law, per_state(ordinary(own), states)) for own in parts]

    def score(self, states: Tensor, frame: Frame) -> Tensor:
        """log p(frame | state), ``[B, ...]``."""
        if self.emission_noise is not None:
            if self._is_noiseless:
                raise ValueError(
                    "ADF, Particle and the density of a path need emission_cov to be positive "
                    "definite. EKF and UKF filter without that."
                )
            means = self.read(states, frame.inputs)
            return log_normal(frame.error(means), self.emission_noise, frame.seen_by(means))
        law = self.law(states, frame.inputs)
        found = log_score(law, *self.readings_for(law, states, frame))
        return (found.sum(1) if found.dim() > 1 else found).view(states.shape[:-1])

    def joint(self, states: Tensor, frames: Frames) -> Density:
        """log p(states, frames), ``[B, S]``, for paths ``[B, T, S, n]``."""
        live, (batch, count) = frames.live(), frames.values.shape[:2]
        states = choose(live, states, self.initial.mean.expand_as(states))
        inputs = None if frames.inputs is None else frames.inputs.flatten(0, 1)
        flat = Frame(frames.values.flatten(0, 1), frames.seen.flatten(0, 1), inputs, None, None)
        read = self.score(states.flatten(0, 1), flat).unflatten(0, (batch, count))
        means = states[:, :-1]
        if count > 1:  # An input acts on the step into its frame.
            inputs = None if frames.inputs is None else frames.inputs[:, 1:].flatten(0, 1)
            means = self.move(means.flatten(0, 1), inputs).view(means.shape)
        paths, means = states.movedim(2, 0), means.movedim(2, 0)
        size = torch.finfo(self.dtype).eps ** 0.75 * paths.detach().abs().amax(2, keepdim=True)
        parts = [
            normal_density(error, cov[None, None], used[..., None], size, self.dtype)
            for error, cov, used in (
                (paths[:, :, :1] - self.initial.mean, self.initial.cov, live[:, :1]),
                (paths[:, :, 1:] - means, self.transition_cov, live[:, 1:]),
            )
        ]
        total = read.where(live[..., None], 0.0).sum(1) + (parts[0].score + parts[1].score).T
        return Density(total, (parts[0].possible & parts[1].possible).T)

    def draw_readings(self, states: Tensor, inputs: Tensor | None) -> Tensor:
        """``[B, ..., m]``."""
        if self.emission_noise is not None:
            means = self.read(states, inputs)
            return means + self.emission_noise.draw(torch.randn_like(means))
        law = self.law(states, inputs)
        # A mixture whose weights are shared cannot be sampled until they are expanded.
        drawn = (law.expand(law.batch_shape) if mixture_in(law) else law).sample()
        return widen(drawn).view(*states.shape[:-1], math.prod(drawn.shape[1:]))

    def sample(
        self, frames: Frames, count: int, start: tuple[Tensor, Tensor] | None = None
    ) -> list[Tensor]:
        """States and readings ``[B, T, count, ...]``, after any states ``start`` and their mask."""
        blank = self.initial.mean.expand(len(frames.lengths), count, -1)
        (states, begun), found = start or (blank, None), []
        for frame in frames.steps(begun):
            white = torch.randn_like(blank)
            noise = frame.starting(times(self.roots[0], white), times(self.roots[1], white))
            states = self.centres(states, frame) + noise
            found.append((states, self.draw_readings(states, frame.inputs)))
        return [torch.stack(own, 1).to(self.dtype) for own in zip(*found, strict=True)]

    def predictive(
        self, method: Any, history: Any, inputs: Tensor | None, scalar: bool
    ) -> Distribution:
        """The distribution of the readings ``[B, H]``, from a filter's carries."""
        return method._predictive(self, history, inputs, scalar)

    def _call(self, function: Any, states: Tensor, inputs: Tensor | None) -> Any:
        flat = states.flatten(0, -2).to(self.dtype, copy=True)  # It may work in place.
        if inputs is None:
            return function(flat)
        inputs = per_state(ordinary(inputs), states)
        return call(
            function, flat, inputs=inputs.to(self.dtype) if inputs.is_floating_point() else inputs
        )


def ordinary(tensor: Tensor) -> Tensor:
    """``tensor``, or a copy that autograd may save if it was made in inference mode."""
    return tensor.clone() if tensor.is_inference() else tensor


def _shaped(name: str, found: Any, states: Tensor, size: int) -> Tensor:
    count = math.prod(states.shape[:-1])
    if not isinstance(found, Tensor) or found.shape not in (
        (count, size),
        *[(count,)] * (size == 1),
    ):
        kind = list(found.shape) if isinstance(found, Tensor) else f"a {type(found).__name__}"
        advice = " For a distribution, pass emission_cov=None." * (
            name == "emission" and isinstance(found, Distribution)
        )
        raise ValueError(
            f"The {name} must map states {[count, states.shape[-1]]} to a tensor {[count, size]}, "
            f"got {kind}.{advice}"
        )
    return widen(found).reshape(*states.shape[:-1], size)
