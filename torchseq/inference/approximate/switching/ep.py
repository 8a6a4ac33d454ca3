"""Expectation propagation."""

import dataclasses
import math

import torch
from torch import Tensor

from torchseq._core.checks import check_count, check_non_negative
from torchseq.inference.approximate import gaussian
from torchseq.inference.approximate.filtering import Frame, Frames, Method, choose, stack, unstack
from torchseq.inference.approximate.gaussian import Normal, collapse, factor, times
from torchseq.inference.approximate.resampling import normalise
from torchseq.inference.approximate.switching.messages import Message
from torchseq.inference.approximate.switching.mixtures import GPB2, Mixture
from torchseq.inference.approximate.switching.model import Model, Slices, transposed, weigh, widened
from torchseq.kernels.logspace import finite_or_zero

# A forward message may be at most so many times wider than the belief that it is taken from.
_WIDEST, _NARROWEST = 100.0, 1e-14


@dataclasses.dataclass(frozen=True)
class EP(Method):
    """Expectation propagation, with one Gaussian for each mode (Heskes and Zoeter, 2002).

    It is a smoother. Its first forward sweep is ``GPB2``, whose log-likelihood it reports. A
    backward message never has a negative precision, so every belief stays proper. The emission's
    noise must be positive definite, and the results have no gradient.

    Args:
        passes: How many times it sweeps forwards and back, at K² Kalman steps a frame each way.
        damping: After the first pass, the share of each backward message that is kept.
    """

    passes: int = 3
    damping: float = 0.0

    def __post_init__(self) -> None:
        check_count("passes", self.passes)
        if check_non_negative("damping", self.damping) >= 1:
            raise ValueError(f"damping must be at least 0 and below 1, got {self.damping}.")

    @torch.no_grad()
    def _smooth(self, model: Model, history: Mixture, frames: Frames) -> Slices:
        """``history`` is GPB2's. Entry t of the forward messages is for the frame before t."""
        model.require_noisy(self, "emission_cov")
        steps, ahead = (
            list(frames.steps()),
            [GPB2()._blank(model, len(frames.lengths)), *unstack(history)],
        )
        nothing = ahead[0].mean
        silent = Message(0 * nothing[..., 0], nothing, 0 * ahead[0].cov, nothing)
        back, size = [silent] * len(steps), model.sizes[1]
        for sweep in range(self.passes):
            for time, frame in enumerate(steps[:-1] if sweep else ()):
                pairs, joint = _two_frames(model, ahead[time], back[time], frame)
                shares, log_probs = normalise(pairs.mT)
                own = Normal(joint.mean[..., size:], joint.cov[..., size:, size:])
                belief = collapse(shares.exp(), transposed(own, 1, 2))
                ahead[time + 1] = _forward(log_probs, belief, back[time], ahead[time + 1])
            found = []
            for time in reversed(range(len(steps))):
                pairs, joint = _two_frames(model, ahead[time], back[time], steps[time])
                if sweep == self.passes - 1:
                    shares, log_probs = normalise(pairs.mT)
                    merged = collapse(shares.exp(), transposed(joint, 1, 2))
                    found.append(Slices(log_probs.exp(), *merged, pairs.exp()))
                if time:
                    shares, log_probs = normalise(pairs)
                    earlier = Normal(joint.mean[..., :size], joint.cov[..., :size, :size])
                    new = _backward(log_probs, collapse(shares.exp(), earlier), ahead[time])
                    new = (
                        _blend(new, back[time - 1], self.damping) if sweep and self.damping else new
                    )
                    back[time - 1] = choose(frames.lengths > time, new, silent)
        return stack(found[::-1])


def _two_frames(model: Model, ahead: Mixture, back: Message, frame: Frame) -> tuple[Tensor, Normal]:
    """The log-probabilities of the pairs of modes, ``[B, K, K]``, and both states given each."""
    joint, score = model.advance_both(widened(ahead.beliefs, 2), frame)
    joint, mass = Message(*(own[:, None] for own in back)).meet(joint)
    prior = ahead.before(frame)[..., None] + model.log_moves(None, frame)
    pairs = weigh(prior, score + mass).nan_to_num(-math.inf, -math.inf, -math.inf)
    return normalise(pairs.flatten(1))[0].view(pairs.shape), joint


def _forward(log_probs: Tensor, belief: Normal, back: Message, old: Mixture) -> Mixture:
    """The belief over the backward message. If that is improper, only the weight moves."""
    own = back.about(belief.mean)
    found, mass = gaussian.absorb(belief, -own.precision, -own.pull)
    spreads = (part.cov.diagonal(0, -2, -1) for part in (found, belief))
    proper = mass.isfinite() & (next(spreads) <= _WIDEST * next(spreads)).all(-1)
    # A mode that later frames rule out keeps what the earlier ones said.
    is_open = log_probs.isfinite()
    found = choose(proper & is_open, found, old.beliefs)
    log_weights = log_probs - back.meet(found)[1]
    return Mixture(normalise(log_weights.where(is_open, -math.inf))[0], *found)


def _backward(log_probs: Tensor, belief: Normal, ahead: Mixture) -> Message:
    """The belief over the forward message, whose mass and mean their product then has."""
    inverse = gaussian.unmix(factor(ahead.cov, _NARROWEST * 100))
    lost = (inverse.diagonal(0, -2, -1) == 0).diag_embed()
    shift, cov = times(inverse, belief.mean - ahead.mean), inverse @ belief.cov @ inverse.mT + lost
    is_open = log_probs.isfinite() & cov.isfinite().all((-2, -1))
    variances, axes = torch.linalg.eigh(choose(is_open, cov, torch.ones_like(shift).diag_embed()))
    variances, shift = (
        variances.clamp(_NARROWEST, 1.0),
        times(axes.mT, choose(is_open, shift, 0 * shift)),
    )
    # It is taken about the belief's mean, where no large terms cancel.
    turn = inverse.mT @ axes
    log_scale = (
        log_probs
        - finite_or_zero(ahead.log_weights)
        + (shift.square() - variances.log()).sum(-1) / 2
    )
    precision = (turn * (1 / variances - 1)[..., None, :]) @ turn.mT
    return Message(
        log_scale, times(turn, shift), precision, choose(is_open, belief.mean, ahead.mean)
    )


def _blend(new: Message, old: Message, kept: float) -> Message:
    old = old.about(new.centre)
    mixed = (kept * one + (1 - kept) * other for one, other in zip(old[:3], new[:3], strict=True))
    return choose(old.log_scale.isfinite(), Message(*mixed, new.centre), new)  # type: ignore[call-arg]
