"""Filters that keep one Gaussian for each mode, and Kim's smoother."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq.inference.approximate.filtering import Filter, Frame, Frames, choose, stack, unstack
from torchseq.inference.approximate.gaussian import Normal, collapse, factor, times
from torchseq.inference.approximate.resampling import draw_indices, normalise, pick
from torchseq.inference.approximate.switching.model import Model, Slices, transposed, weigh, widened
from torchseq.kernels.logspace import softmax


class Mixture(NamedTuple):
    """``[B, K]``, ``[B, K, n]`` and ``[B, K, n, n]``."""

    log_weights: Tensor
    mean: Tensor
    cov: Tensor

    @property
    def beliefs(self) -> Normal:
        """The state given each mode."""
        return Normal(self.mean, self.cov)

    def before(self, frame: Frame) -> Tensor:
        """The log weights. In a row that begins, the first component has it all."""
        if frame.first is None:
            return self.log_weights
        only = torch.full_like(self.log_weights, -math.inf)
        only[:, 0] = 0
        return frame.starting(only, self.log_weights)


@dataclasses.dataclass(frozen=True)
class MixtureFilter(Filter):
    """A subclass says when the K² pairs of modes are merged."""

    def _advance(
        self, model: Model, beliefs: Normal, pairs: Tensor, frame: Frame
    ) -> tuple[Normal, Tensor]:
        """The next beliefs and their log weights, from those of ``pairs``, ``[B, from, to]``."""
        raise NotImplementedError

    def _blank(self, model: Model, batch: int) -> Mixture:
        return Mixture(model.log_initial.expand(batch, -1), *model.blank(batch, model.sizes[0]))

    def _step(
        self, model: Model, carry: Mixture, frame: Frame
    ) -> tuple[Mixture, tuple[Tensor, ...], Tensor]:
        pairs = carry.before(frame)[..., None] + model.log_moves(None, frame)
        beliefs, scores = self._advance(model, carry.beliefs, pairs, frame)
        log_weights, score = normalise(scores)
        probs = log_weights.exp()
        return Mixture(log_weights, *beliefs), (probs, *collapse(probs, beliefs)), score

    def _smooth(self, model: Model, history: Mixture, frames: Frames) -> Slices:
        """Kim (1994): given the next mode, later frames are taken to say nothing of this one."""
        carries, size, found = unstack(history), model.sizes[1], []
        probs, later = carries[-1].log_weights.exp(), carries[-1].beliefs
        for time in range(len(carries) - 1, 0, -1):
            carry = carries[time - 1]
            back = softmax(carry.log_weights[..., None] + model.log_transition, 1)
            joint = model.reversal(widened(carry.beliefs, 2)).joint(widened(later, 1))
            pairs = back * probs[:, None]
            found.append(Slices(probs, *collapse(back.mT, transposed(joint, 1, 2)), pairs))
            earlier = Normal(joint.mean[..., :size], joint.cov[..., :size, :size])
            step = pairs.sum(2), collapse(shares(pairs), earlier)
            probs, later = choose(frames.lengths > time, step, (probs, later))
        return stack([first_slice(probs, later), *found[::-1]])

    def _draw(self, carry: Mixture, count: int) -> tuple[Tensor, Tensor]:
        """Modes ``[B, count]`` and states ``[B, count, n]``."""
        return draw_component(carry, count)


def draw_component(carry: Mixture, count: int) -> tuple[Tensor, Tensor]:
    """Indices ``[B, count]`` of components, and a state from each."""
    index = draw_indices(carry.log_weights.exp(), count)
    mean = pick(carry.mean, index)
    return index, mean + times(pick(factor(carry.cov), index), torch.randn_like(mean))


def shares(weights: Tensor) -> Tensor:
    """``weights`` over their sum along the last axis, or zeros if that is too small to count."""
    total = weights.sum(-1, keepdim=True)
    return weights / total.where(total > 1e-150, math.inf)


def first_slice(probs: Tensor, beliefs: Normal) -> Slices:
    """For a frame that has none before it."""
    size = beliefs.mean.shape[-1]
    mean, cov = pad(beliefs.mean, (size, 0)), pad(beliefs.cov, (size, 0, size, 0))
    return Slices(probs, mean, cov, probs.diag_embed())


@dataclasses.dataclass(frozen=True)
class GPB2(MixtureFilter):
    """The second-order generalised pseudo-Bayesian filter, and Kim's (1994) smoother.

    It updates each pair of modes, and merges those that end alike: K² Kalman steps a frame.
    """

    def _advance(
        self, model: Model, beliefs: Normal, pairs: Tensor, frame: Frame
    ) -> tuple[Normal, Tensor]:
        after, score = model.advance(widened(beliefs, 2), frame)
        back, scores = normalise(weigh(pairs, score).mT)
        return collapse(back.exp(), transposed(after, 1, 2)), scores


@dataclasses.dataclass(frozen=True)
class IMM(MixtureFilter):
    """The interacting multiple model filter (Blom and Bar-Shalom, 1988), and Kim's smoother.

    It mixes a prior for each mode before the update: K Kalman steps a frame.
    """

    def _advance(
        self, model: Model, beliefs: Normal, pairs: Tensor, frame: Frame
    ) -> tuple[Normal, Tensor]:
        back, prior = normalise(pairs.mT)
        after, score = model.advance(collapse(back.exp(), widened(beliefs, 1)), frame)
        return after, weigh(prior, score)
