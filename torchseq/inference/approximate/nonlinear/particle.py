"""The particle filter, and its smoother."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchseq._core.calling import call
from torchseq._core.checks import check_choice, check_count
from torchseq._core.parts import widen
from torchseq._core.tracing import holds
from torchseq.inference.approximate import gaussian, resampling
from torchseq.inference.approximate.filtering import Filter, Frame, Frames, choose, unstack
from torchseq.inference.approximate.gaussian import (
    Normal,
    Spread,
    factor,
    log_normal,
    scatter,
    times,
)
from torchseq.inference.approximate.nonlinear.averaged import Averaged
from torchseq.inference.approximate.nonlinear.kalman import EKF, UKF
from torchseq.inference.approximate.nonlinear.model import Model, per_state
from torchseq.inference.approximate.resampling import Resampling, draw_indices, pick, slope_of
from torchseq.kernels.kalman.model import identity

_BACKWARD_TRIES = 8


class Cloud(NamedTuple):
    """The particles after a frame."""

    states: Tensor
    """``[B, P, n]``"""
    log_weights: Tensor
    parents: Tensor
    """``[B, P]``: their places in the cloud before"""


@dataclasses.dataclass(frozen=True)
class Particle(Filter):
    """A particle filter, and a smoother that samples paths backwards.

    Its likelihood is unbiased, so the logarithm is low by O(T / P). The gradient follows the
    reparameterised draws, and each resampled weight keeps its own (Ścibior and Wood, 2021). That is
    consistent, with a bias of O(T / P). Smoothed results have no gradient.

    Args:
        num_particles: P.
        proposal: ``"bootstrap"`` draws from the transition. ``"optimal"`` also conditions on the
            frame, exactly if the emission is linear and otherwise by its Jacobian.
            ``"unscented"`` does so by sigma points. A function ``(predicted, observation)``, of
            the transition's means ``[N, n]`` and the frame ``[N, m]``, returns a distribution of
            the states. It may also name ``previous``, ``observed``, ``first`` and ``inputs``.
        resampling: ``"systematic"``, ``"stratified"`` or ``"multinomial"``.
        threshold: A row is resampled when its effective sample size is below this share of P.
        moves: How many Metropolis-Hastings steps each newest state takes after resampling.
    """

    num_particles: int
    proposal: Literal["bootstrap", "optimal", "unscented"] | Callable[..., Distribution] = (
        "bootstrap"
    )
    resampling: Resampling = "systematic"
    threshold: float = 0.5
    moves: int = 0

    def __post_init__(self) -> None:
        resampling.check_settings(self.num_particles, self.resampling, self.threshold)
        check_count("moves", self.moves, 0)
        if not callable(self.proposal):
            check_choice("proposal", self.proposal, ("bootstrap", "optimal", "unscented"))

    def _blank(self, model: Model, batch: int) -> Cloud:
        states = model.initial.mean.expand(batch, self.num_particles, -1)
        even = torch.full_like(states[..., 0], -math.log(self.num_particles))
        return Cloud(states, even, torch.zeros_like(even, dtype=torch.long))

    def _step(self, model: Model, carry: Cloud, frame: Frame) -> tuple[Cloud, Normal, Tensor]:
        centres = model.centres(carry.states, frame)
        root = model.roots[1]
        if frame.first is not None:
            root = frame.starting(model.roots[0], root.expand(len(centres), 1, -1, -1))
        earlier = frame.starting(
            centres.new_tensor(-math.log(self.num_particles)), carry.log_weights
        )
        white, ratio = self._propose(model, carry.states, centres, root, frame)
        states = centres + times(root, white)
        log_weights, score = resampling.normalise(earlier + ratio + model.score(states, frame))
        summary = scatter(log_weights.exp(), states)
        parents, log_weights, due = resampling.resample(
            log_weights, self.resampling, self.threshold
        )
        cloud = Cloud(pick(states, parents), log_weights, parents)
        if self.moves and not holds(~due):
            centres = pick(centres, parents)
            white = self._wander(
                model, centres.detach(), root.detach(), pick(white, parents), frame
            )
            states = centres + times(root, white)
            # The new z does not depend on the parameters, so its weight's gradient is taken anew.
            slope = slope_of(pick(earlier, parents) + model.score(states, frame) - score[:, None])
            cloud = choose(due, Cloud(states, slope - math.log(self.num_particles), parents), cloud)
        return cloud, summary, score

    def _propose(
        self, model: Model, previous: Tensor, centres: Tensor, root: Tensor, frame: Frame
    ) -> tuple[Tensor, Tensor]:
        """The transition's noise z, ``[B, P, n]``, and the log of its prior over its proposal."""
        fresh, even = torch.randn_like(centres), torch.zeros_like(centres[..., 0])
        if self.proposal == "bootstrap" or (frame.seen is not None and holds(~frame.seen)):
            return fresh, even
        if callable(self.proposal):
            found = self._ask(model, previous, centres, root, frame)
            return found if frame.seen is None else choose(frame.seen.any(1), found, (fresh, even))
        read, noise = functools.partial(model.read, inputs=frame.inputs), model.noise()
        method = EKF() if self.proposal == "optimal" else UKF()
        means, loading = method._linearise(read, centres, root, noise.values.shape[-1])
        error, seen = frame.error(means), frame.seen_by(means)
        guide = gaussian.update(0 * fresh, identity(fresh), loading, error, noise, seen)[0]
        lower = factor(guide.cov)
        white = guide.mean + times(lower, fresh)
        return white, (fresh.square().sum(2) - white.square().sum(2) + gaussian.log_det(lower)) / 2

    def _ask(
        self, model: Model, previous: Tensor, centres: Tensor, root: Tensor, frame: Frame
    ) -> tuple[Tensor, Tensor]:
        if not holds(root.diagonal(0, -2, -1) > 0):
            raise ValueError(
                "A proposal of your own needs initial_cov and transition_cov to be positive "
                "definite, or else its draws have no density."
            )
        everything = torch.ones_like(frame.values, dtype=torch.bool)
        by_row = {
            "observed": everything if frame.seen is None else frame.seen,
            "first": ~everything[:, 0] if frame.first is None else frame.first,
            "inputs": frame.inputs,
            "observation": frame.values,
        }
        named = {key: per_state(own, centres) for key, own in by_row.items() if own is not None}
        named["previous"] = frame.starting(model.initial.mean, previous).flatten(0, 1)
        named = {k: v.to(model.dtype) if v.is_floating_point() else v for k, v in named.items()}
        flat = centres.flatten(0, 1).to(model.dtype)
        law = call(self.proposal, flat, named.pop("observation"), **named)
        if not isinstance(law, Distribution) or law.batch_shape + law.event_shape != flat.shape:
            raise ValueError(
                f"The proposal must return a distribution of shape {list(flat.shape)}, got {law}."
            )
        drawn = law.rsample() if law.has_rsample else law.sample()
        odds = widen(law.log_prob(drawn))
        odds = (odds.sum(1) if odds.dim() > 1 else odds).view(centres.shape[:2])
        white = times(gaussian.unmix(root), widen(drawn).view(centres.shape) - centres)
        prior = (
            white.square().sum(2) + gaussian.log_det(root) + white.shape[2] * gaussian.LOG_TWO_PI
        )
        return white, -prior / 2 - (odds if law.has_rsample else odds.detach())

    @torch.no_grad()
    def _wander(
        self, model: Model, centres: Tensor, root: Tensor, white: Tensor, frame: Frame
    ) -> Tensor:
        """Crank-Nicolson steps, which keep z's prior, so that only the frame decides."""
        pace = white.std(1, keepdim=True, correction=0).clamp(0.01, 1.0)
        white, old = white.detach(), model.score(centres + times(root, white), frame)
        for _ in range(self.moves):
            trial = (1 - pace.square()).sqrt() * white + pace * torch.randn_like(white)
            new = model.score(centres + times(root, trial), frame)
            white, old = choose(torch.rand_like(new).log() < new - old, (trial, new), (white, old))
        return white

    @torch.no_grad()
    def _paths(self, model: Model, history: Cloud, frames: Frames, count: int) -> Tensor:
        """``[B, T, count, n]``.

        A path's earlier state starts as its parent, and then takes Metropolis-Hastings steps among
        the filter's particles (Bunch and Godsill, 2013), at O(1) each. Under a singular transition
        only the parent can lead to it.
        """
        clouds, noise = unstack(history), Spread(model.transition_cov, False)
        tries = _BACKWARD_TRIES * holds(~gaussian.definite_factor(noise.values)[1])
        index = draw_indices(clouds[-1].log_weights.exp(), count)
        found = [pick(clouds[-1].states, index)]
        for time in range(len(clouds) - 1, 0, -1):
            cloud, best = clouds[time - 1], pick(clouds[time].parents, index)
            if tries:
                inputs = None if frames.inputs is None else frames.inputs[:, time]
                means = model.move(cloud.states, inputs)
                rivals = draw_indices(cloud.log_weights.exp(), tries * count)
                rivals = torch.cat([best, rivals], 1)
                gaps = pick(means, rivals).unflatten(1, (tries + 1, count)) - found[-1][:, None]
                old, *scores = log_normal(gaps, noise, None).unbind(1)
                for rival, new in zip(
                    rivals.unflatten(1, (tries + 1, count)).unbind(1)[1:], scores, strict=True
                ):
                    taken = torch.rand_like(new).log() < new - old
                    best, old = rival.where(taken, best), new.where(taken, old)
            index = choose(frames.lengths > time, best, index)
            found.append(pick(cloud.states, index))
        return torch.stack(found[::-1], 1)

    def _smooth(self, model: Model, history: Cloud, frames: Frames) -> Normal:
        return moments_of(self._paths(model, history, frames, self.num_particles))

    def _draw(self, carry: Cloud, count: int) -> Tensor:
        """``[B, count, n]``."""
        return pick(carry.states, draw_indices(carry.log_weights.exp(), count))

    def _predictive(
        self, model: Model, history: Cloud, inputs: Tensor | None, scalar: bool
    ) -> Distribution:
        return Averaged(model, history.states, history.log_weights, inputs, scalar)


def moments_of(paths: Tensor) -> Normal:
    """At each frame of ``paths``, ``[B, T, S, n]``."""
    return scatter(torch.full_like(paths[..., 0], 1 / paths.shape[2]), paths)
