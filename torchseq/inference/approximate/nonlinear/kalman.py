"""Filters that keep one Gaussian, and their common smoother."""

import dataclasses
import functools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchseq._core.checks import check_count, check_non_negative
from torchseq.inference.approximate.filtering import Filter, Frame, Frames, choose, stack, unstack
from torchseq.inference.approximate.gaussian import (
    Normal,
    Reversal,
    definite_factor,
    factor,
    predict,
    reverse,
    times,
    update,
)
from torchseq.inference.approximate.nonlinear.linearising import Function, jacobian, sigma_points
from torchseq.inference.approximate.nonlinear.model import Model
from torchseq.inference.kalman.densities import as_normal


class Carry(NamedTuple):
    """The belief after a frame, that before it, and the latter's covariance with the last state."""

    mean: Tensor
    cov: Tensor
    predicted_mean: Tensor
    predicted_cov: Tensor
    cross: Tensor


@dataclasses.dataclass(frozen=True)
class GaussianFilter(Filter):
    """A subclass says how a function is made linear."""

    def _linearise(
        self, function: Function, mean: Tensor, root: Tensor, size: int
    ) -> tuple[Tensor, Tensor]:
        """The mean and the loading of a function with ``size`` outputs."""
        raise NotImplementedError

    def _blank(self, model: Model, batch: int) -> Carry:
        mean, cov = (own.expand(batch, *own.shape) for own in model.initial)
        return Carry(mean, cov, mean, cov, cov)

    def _step(self, model: Model, carry: Carry, frame: Frame) -> tuple[Carry, Normal, Tensor]:
        if frame.begins_all():
            blank = self._blank(model, len(carry.mean))
            after, score = self._correct(model, blank.mean, factor(blank.cov), frame)
            return blank._replace(mean=after.mean, cov=after.cov), after, score
        root, size = factor(carry.cov), carry.mean.shape[-1]
        move = functools.partial(model.move, inputs=frame.inputs)
        mean, loading = self._linearise(move, carry.mean, root, size)
        before = predict(mean, loading, model.transition_cov)
        before = Normal(*map(frame.starting, model.initial, before))
        after, score = self._correct(model, before.mean, factor(before.cov), frame)
        return Carry(*after, *before, root @ loading[..., :size].mT), after, score

    def _correct(
        self, model: Model, mean: Tensor, root: Tensor, frame: Frame
    ) -> tuple[Normal, Tensor]:
        read, noise = functools.partial(model.read, inputs=frame.inputs), model.noise()
        expected, loading = self._linearise(read, mean, root, noise.values.shape[-1])
        return update(mean, root, loading, frame.error(expected), noise, frame.seen)

    def _smooth(self, model: Model, history: Carry, frames: Frames) -> Normal:
        """Rauch, Tung and Striebel's recursion, on the steps as the filter linearised them."""
        belief = Normal(history.mean[:, -1], history.cov[:, -1])
        found = [belief]
        for step in reversed(unstack(backward_chain(history, frames))):
            found.append(belief := step.given(belief))
        return stack(found[::-1])

    def _draw(self, carry: Carry, count: int) -> Tensor:
        """``[B, count, n]``."""
        return draw_from(Normal(carry.mean, carry.cov), count)

    def _predictive(
        self, model: Model, history: Carry, inputs: Tensor | None, scalar: bool
    ) -> Distribution:
        noise = model.noise().matrix()
        read = functools.partial(
            model.read, inputs=inputs if inputs is None else inputs.flatten(0, 1)
        )
        root = factor(history.cov.flatten(0, 1))
        found = predict(*self._linearise(read, history.mean.flatten(0, 1), root, len(noise)), noise)
        mean, cov = (own.unflatten(0, history.mean.shape[:2]) for own in found)
        return as_normal(mean, *definite_factor(cov), scalar, model.dtype)


def backward_chain(history: Carry, frames: Frames) -> Reversal:
    """``[B, T-1, ...]``: each state given the next. In padding the two are equal."""
    earlier = Normal(history.mean[:, :-1], history.cov[:, :-1])
    later = Normal(history.predicted_mean[:, 1:], history.predicted_cov[:, 1:])
    found, unit = reverse(earlier, later, history.cross[:, 1:]), torch.ones_like(earlier.mean)
    same = Reversal(earlier.mean, unit.diag_embed(), earlier.mean, 0 * unit.diag_embed())
    return choose(frames.live()[:, 1:], found, same)


def draw_from(belief: Normal, count: int) -> Tensor:
    """``[B, count, n]``."""
    white = torch.randn_like(belief.mean[:, None].expand(-1, count, -1))
    return belief.mean[:, None] + white @ factor(belief.cov).mT


@dataclasses.dataclass(frozen=True)
class EKF(GaussianFilter):
    """The extended Kalman filter and smoother, with Jacobians by autograd.

    Args:
        iterations: How often each update is made, each time about the last one's mean. Several
            are Gauss-Newton steps towards the mode (Bell and Cathey, 1993).
    """

    iterations: int = 1

    def __post_init__(self) -> None:
        check_count("iterations", self.iterations)

    def _linearise(
        self, function: Function, mean: Tensor, root: Tensor, size: int
    ) -> tuple[Tensor, Tensor]:
        value, slope = jacobian(function, mean, size)
        return value, slope @ root

    def _correct(
        self, model: Model, mean: Tensor, root: Tensor, frame: Frame
    ) -> tuple[Normal, Tensor]:
        read, noise, about = functools.partial(model.read, inputs=frame.inputs), model.noise(), mean
        for _ in range(self.iterations):
            value, slope = jacobian(read, about, noise.values.shape[-1])
            error = frame.error(value + times(slope, mean - about))
            after, score = update(mean, root, slope @ root, error, noise, frame.seen)
            about = after.mean
        return after, score


@dataclasses.dataclass(frozen=True)
class UKF(GaussianFilter):
    """The unscented Kalman filter and smoother, with 2 n + 1 points and no derivatives.

    The points are drawn anew after the transition's noise is added, which makes it exact for a
    linear model.

    Args:
        alpha: The points lie ``alpha √(n + kappa)`` deviations out. A small one needs float64.
        beta: Extra weight for the centre in covariances. 2 suits a Gaussian.
        kappa: See ``alpha``.
    """

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        check_non_negative("beta", self.beta)
        check_non_negative("The size of kappa", abs(self.kappa))
        if not check_non_negative("alpha", self.alpha) > 0:
            raise ValueError("alpha must be positive, got 0.")

    def _linearise(
        self, function: Function, mean: Tensor, root: Tensor, size: int
    ) -> tuple[Tensor, Tensor]:
        rule = sigma_points(mean.shape[-1], self.alpha, self.beta, self.kappa, mean.device)
        return rule.linearise(function, mean, root)
