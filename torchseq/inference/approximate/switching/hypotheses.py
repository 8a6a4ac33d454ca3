"""Filters that follow a few paths of modes, each with its exact Kalman filter."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchseq._core.checks import check_choice
from torchseq.inference.approximate import resampling
from torchseq.inference.approximate.filtering import Filter, Frame, Frames, choose, stack, unstack
from torchseq.inference.approximate.gaussian import Normal, collapse
from torchseq.inference.approximate.resampling import (
    Resampling,
    draw_indices,
    normalise,
    pick,
    slope_of,
)
from torchseq.inference.approximate.switching.mixtures import (
    Mixture,
    draw_component,
    first_slice,
    shares,
)
from torchseq.inference.approximate.switching.model import Model, Slices, weigh, widened


class Hypotheses(NamedTuple):
    """The ends of P paths. Each field is ``[B, P, ...]``."""

    log_weights: Tensor
    mean: Tensor
    cov: Tensor
    modes: Tensor
    parents: Tensor


@dataclasses.dataclass(frozen=True)
class PathFilter(Filter):
    """Its smoother traces each surviving path back, and smooths along it."""

    def _size(self, model: Model) -> int:
        raise NotImplementedError

    def _blank(self, model: Model, batch: int) -> Hypotheses:
        mean, cov = model.blank(batch, self._size(model))
        even = torch.full_like(mean[..., 0], -math.log(mean.shape[1]))
        return Hypotheses(even, mean, cov, *[torch.zeros_like(even, dtype=torch.long)] * 2)

    def _lineages(self, history: Hypotheses, frames: Frames, ends: Tensor) -> list[Tensor]:
        """For each frame, the places ``[B, S]`` of the ancestors of ``ends``."""
        found = [ends]
        for time, parents in reversed(list(enumerate(history.parents.unbind(1)))[1:]):
            found.append(choose(frames.lengths > time, pick(parents, found[-1]), found[-1]))
        return found[::-1]

    def _modes(self, history: Hypotheses, frames: Frames, ends: Tensor) -> Tensor:
        """``[B, T, S]``."""
        return history.modes.gather(2, torch.stack(self._lineages(history, frames, ends), 1))

    def _smooth(self, model: Model, history: Hypotheses, frames: Frames) -> Slices:
        weights, (count, size), found = history.log_weights[:, -1].exp(), model.sizes, []
        ends = torch.arange(weights.shape[1], device=weights.device).expand_as(weights)
        steps = zip(unstack(history), self._lineages(history, frames, ends), strict=True)
        paths = [Hypotheses(*(pick(own, index) for own in carry)) for carry, index in steps]
        later = Normal(paths[-1].mean, paths[-1].cov)

        def by_mode(modes: Tensor, beliefs: Normal) -> tuple[Tensor, Normal]:
            own = one_hot(modes, count).mT * weights[:, None]
            return own, collapse(shares(own), widened(beliefs, 1))

        for time in range(len(paths) - 1, 0, -1):
            before, modes = paths[time - 1], paths[time].modes
            joint = model.reversal(Normal(before.mean, before.cov), modes).joint(later)
            own, merged = by_mode(modes, joint)
            found.append(
                Slices(own.sum(2), *merged, (own @ one_hot(before.modes, count).to(own)).mT)
            )
            earlier = Normal(joint.mean[..., :size], joint.cov[..., :size, :size])
            later = choose(frames.lengths > time, earlier, later)
        own, merged = by_mode(paths[0].modes, later)
        return stack([first_slice(own.sum(2), merged), *found[::-1]])

    def _draw(self, carry: Hypotheses, count: int) -> tuple[Tensor, Tensor]:
        """Modes ``[B, count]`` and states ``[B, count, n]``."""
        index, states = draw_component(Mixture(*carry[:3]), count)
        return pick(carry.modes, index), states


def _flat(beliefs: Normal) -> Normal:
    return Normal(*(own.flatten(1, 2) for own in beliefs))


@dataclasses.dataclass(frozen=True)
class Viterbi(PathFilter):
    """The Viterbi approximation, which keeps the best path into each mode (Pavlović et al., 1999).

    It takes K² Kalman steps a frame. The log-likelihood sums only those K paths, so it is a lower
    bound, and the probabilities are overconfident.
    """

    def _size(self, model: Model) -> int:
        return model.sizes[0]

    def _step(
        self, model: Model, carry: Hypotheses, frame: Frame
    ) -> tuple[Any, tuple[Tensor, ...], Tensor]:
        pairs = Mixture(*carry[:3]).before(frame)[..., None] + model.log_moves(None, frame)
        after, score = model.advance(widened(Normal(carry.mean, carry.cov), 2), frame)
        scores, parents = weigh(pairs, score).max(1)
        modes = torch.arange(scores.shape[1], device=scores.device).expand_as(scores)
        beliefs = Normal(*(pick(own, parents * scores.shape[1] + modes) for own in _flat(after)))
        log_weights, total = normalise(scores)
        probs = log_weights.exp()
        return (
            Hypotheses(log_weights, *beliefs, modes, parents),
            (probs, *collapse(probs, beliefs)),
            total,
        )


@dataclasses.dataclass(frozen=True)
class RBPF(PathFilter):
    """The Rao-Blackwellised particle filter, which samples only modes (Doucet et al., 2000).

    Its gradient is consistent, as ``Particle``'s is. Its smoother follows the particles' ancestry,
    which thins out over a long sequence.

    Args:
        num_particles: P.
        proposal: ``"optimal"`` tries all K modes for each particle, and resamples before it draws
            one. ``"prior"`` draws from the transitions, and takes one Kalman step.
        resampling: ``"systematic"``, ``"stratified"`` or ``"multinomial"``.
        threshold: A row is resampled when its effective sample size is below this share of P.
    """

    num_particles: int
    proposal: Literal["optimal", "prior"] = "optimal"
    resampling: Resampling = "systematic"
    threshold: float = 0.5

    def __post_init__(self) -> None:
        resampling.check_settings(self.num_particles, self.resampling, self.threshold)
        check_choice("proposal", self.proposal, ("optimal", "prior"))

    def _size(self, model: Model) -> int:
        return self.num_particles

    def _step(
        self, model: Model, carry: Hypotheses, frame: Frame
    ) -> tuple[Any, tuple[Tensor, ...], Tensor]:
        earlier = frame.starting(
            carry.mean.new_tensor(-math.log(self.num_particles)), carry.log_weights
        )
        moves, count = model.log_moves(carry.modes, frame), model.sizes[0]
        beliefs = Normal(carry.mean, carry.cov)
        if self.proposal == "prior":
            odds, mass = normalise(moves)
            modes, slope = _draw_mode(odds)
            beliefs, score = model.advance(beliefs, frame, modes)
            log_weights, total = normalise(weigh(earlier + mass + slope, score))
            weights = log_weights.exp()
            summary = (
                (one_hot(modes, count) * weights[..., None]).sum(1),
                *collapse(weights, beliefs),
            )
            parents, log_weights, _ = resampling.resample(
                log_weights, self.resampling, self.threshold
            )
            index, modes = parents, pick(modes, parents)
        else:
            beliefs, score = model.advance(widened(beliefs, 2), frame)
            odds, mass = normalise(weigh(earlier[..., None] + moves, score))
            log_weights, total = normalise(mass)
            weights, beliefs = (log_weights[..., None] + odds).exp(), _flat(beliefs)
            summary = weights.sum(1), *collapse(weights.flatten(1), beliefs)
            parents, log_weights, _ = resampling.resample(
                log_weights, self.resampling, self.threshold
            )
            modes, slope = _draw_mode(pick(odds, parents))
            index, log_weights = parents * count + modes, log_weights + slope
        mean, cov = (pick(own, index) for own in beliefs)
        return Hypotheses(log_weights, mean, cov, modes, parents), summary, total


def _draw_mode(log_probs: Tensor) -> tuple[Tensor, Tensor]:
    """``[B, P]`` each: a mode, and what its weight gains to carry the gradient of the draw."""
    modes = draw_indices(log_probs.exp(), 1)
    return modes[..., 0], slope_of(log_probs.gather(2, modes)[..., 0])
