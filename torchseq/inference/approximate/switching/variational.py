"""The structured variational approximation: an HMM over the modes, times a Gaussian chain."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq._core.checks import check_choice
from torchseq.inference.approximate.annealing import check_annealing, temperature_at
from torchseq.inference.approximate.filtering import HISTORY, Frames, Method, run
from torchseq.inference.approximate.gaussian import LOG_TWO_PI, Normal, times
from torchseq.inference.approximate.switching.mixtures import IMM
from torchseq.inference.approximate.switching.model import Linear, Model, Slices
from torchseq.inference.hmm import HMMPosterior
from torchseq.inference.kalman.posterior import KalmanPosterior
from torchseq.kernels.kalman.model import CROSS, identity, symmetric
from torchseq.kernels.logspace import finite_or_zero


@dataclasses.dataclass(frozen=True)
class Variational(Method):
    """Structured mean field, with annealing (Ghahramani and Hinton, 2000).

    It is a smoother, which takes the modes and the states to be independent. Each pass is one run
    of the Kalman kernels and one of the HMM's. Its log-likelihood is the lower bound, whose
    gradient holds the modes' distribution fixed. The emission's noise, and that of any equation
    that switches, must be positive definite.

    Args:
        passes: How many there are.
        temperature: The evidence for the modes is first divided by this. It falls to 1 over the
            first half of the passes.
        start: The modes' first probabilities: those of ``IMM``'s smoother, or the ``"prior"``.
            That is quicker and suits annealing, but may end in a far worse optimum.
    """

    passes: int = 10
    temperature: float = 1.0
    start: Literal["imm", "prior"] = "imm"

    def __post_init__(self) -> None:
        check_annealing(self.passes, self.temperature)
        check_choice("start", self.start, ("imm", "prior"))

    def _solve(self, model: Model, frames: Frames) -> tuple[Slices, Tensor]:
        """The beliefs, and the bound."""
        terms = _terms(self, model, frames)
        with torch.no_grad():
            evidence = frames.values.new_zeros(*frames.values.shape[:2], model.sizes[0])
            for sweep in range(self.passes):
                if sweep or self.start == "prior":
                    probs = _modes(model, frames, evidence).smooth().probs
                else:
                    probs = (
                        IMM()
                        ._smooth(model, run(IMM(), model, frames, HISTORY).history, frames)
                        .probs
                    )
                joint = both_states(_states(model, terms, probs, frames)[0])
                evidence = sum(term.expected(joint) for term in terms.values())  # type: ignore[assignment]
                evidence = evidence - evidence.amax(2, keepdim=True)
                evidence = evidence / temperature_at(self, sweep)
            modes = _modes(model, frames, evidence)
            probs, pairs, entropy = modes.smooth().probs, modes.pairwise(), modes.entropy()
            lost = modes.log_likelihood().isneginf()
        # About the last means, the bound has no large terms that cancel.
        centre = joint.mean
        terms = {name: own.about(centre) for name, own in terms.items()}
        states, constant = _states(model, terms, probs, frames, centre)
        prior = (probs[:, 0] * finite_or_zero(model.log_initial)).sum(1)
        prior = prior + (pairs.sum(1) * finite_or_zero(model.log_transition)).sum((1, 2))
        bound = (states.log_likelihood() + constant + prior + entropy).masked_fill(lost, -math.inf)
        with torch.no_grad():
            mean, cov = (
                own[:, :, None].expand(*probs.shape, *own.shape[2:]) for own in both_states(states)
            )
        return Slices(probs, mean + centre[:, :, None], cov, pad(pairs, (0, 0, 0, 0, 1, 0))), bound


class _Term(NamedTuple):
    """``exp(log_scale - |matrix @ x - target|² / 2)`` by mode, at the frames that are ``used``.

    x is the state before and the frame's own. The first three broadcast to ``[B, T, K, ...]``.
    """

    matrix: Tensor
    target: Tensor
    log_scale: Tensor
    used: Tensor

    def expected(self, belief: Normal) -> Tensor:
        """``[B, T, K or 1]``: the mean of its logarithm."""
        miss = (times(self.matrix, belief.mean[:, :, None]) - self.target).square().sum(-1)
        doubt = ((self.matrix.mT @ self.matrix) * belief.cov[:, :, None]).sum((-2, -1))
        return (self.log_scale - (miss + doubt) / 2).where(self.used[..., None], 0.0)

    def about(self, centre: Tensor) -> "_Term":
        """As a function of x less ``centre``, ``[B, T, 2 n]``."""
        return self._replace(target=self.target - times(self.matrix, centre[:, :, None]))

    def during(self, frames: slice) -> "_Term":
        """Only some frames."""
        return self._replace(target=self.target[:, frames]) if self.target.dim() == 4 else self

    def averaged(self, probs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Its logarithm's mean over the modes, as a precision, a pull and a constant."""
        precision = (probs[..., None, None] * (self.matrix.mT @ self.matrix)).sum(2)
        pull = (probs[..., None] * times(self.matrix.mT, self.target)).sum(2)
        return precision, pull, (probs * (self.log_scale - self.target.square().sum(-1) / 2)).sum(2)


def _terms(method: Variational, model: Model, frames: Frames) -> dict[str, _Term]:
    """The emission, and those other equations that switch."""
    live, seen = frames.live(), None if frames.seen.all() else frames.seen[:, :, None]
    first = (torch.arange(live.shape[1], device=live.device) == 0).expand_as(live)
    sensor, size = model.sensor, model.sizes[1]
    model.require_noisy(method, "emission_cov")
    matrix, target = pad(sensor.matrix, (size, 0)), frames.values[:, :, None] - sensor.offset
    found = {"emission": _whitened(sensor, matrix, target, seen, live)}
    for name, step, used in (
        ("initial", model.initial, first),
        ("transition", model.dynamics, ~first),
    ):
        if step.switches():
            model.require_noisy(method, f"{name}_cov")
            matrix = torch.cat([-step.matrix, identity(step.matrix).expand_as(step.matrix)], 2)
            found[name] = _whitened(step, matrix, step.offset, None, used & live)
    return found


def _whitened(
    step: Linear, matrix: Tensor, target: Tensor, seen: Tensor | None, used: Tensor
) -> _Term:
    count: Any = target.shape[-1]
    if seen is not None:
        matrix, target = matrix.where(seen[..., None], 0.0), target.where(seen, 0.0)
        count = seen.sum(-1).to(target)
    noise = step.spread.only(seen)
    (matrix, size), target = noise.whiten(matrix), noise.whiten(target[..., None])[0][..., 0]
    return _Term(matrix, target, -(size + count * LOG_TWO_PI) / 2, used)


def _modes(model: Model, frames: Frames, evidence: Tensor) -> HMMPosterior:
    evidence = evidence.expand(-1, -1, model.sizes[0])
    evidence = evidence if frames.barrier is None else evidence + frames.barrier
    options: dict[str, Any] = {"backend": model.backend, "validate": model.validate}
    return HMMPosterior(
        model.log_initial, model.log_transition, evidence, frames.lengths, **options
    )


def _states(
    model: Model,
    terms: dict[str, _Term],
    probs: Tensor,
    frames: Frames,
    centre: Tensor | None = None,
) -> tuple[KalmanPosterior, Tensor]:
    """The chain whose log-density is the model's mean over ``probs``, less the constant ``[B]``.

    An averaged step is a Gaussian step again, times evidence about the state that it starts from.
    The states are measured from any ``centre``, about which ``terms`` must then be.
    """
    size, live = model.sizes[1], frames.live()
    probs = probs.where(probs.sum(2, keepdim=True) > 0, 1 / probs.shape[2])
    precision, pull, constant = terms["emission"].averaged(probs)
    precision, pull, constant = (
        precision[..., size:, size:],
        pull[..., size:],
        constant.where(live, 0.0),
    )
    steps = {}
    for name, step in (("initial", model.initial), ("transition", model.dynamics)):
        if name not in terms:
            offset = step.offset[0]
            if centre is not None:
                offset = step.mean(centre[..., :size]) - centre[..., size:]
                offset = offset[:, 0] if name == "initial" else offset[:, 1:]
            steps[name] = step.matrix[0], offset, step.spread.matrix()[0]
            continue
        frame = slice(0, 1) if name == "initial" else slice(1, None)
        both, push, own = terms[name].during(frame).averaged(probs[:, frame])
        cov = symmetric(torch.linalg.inv(both[..., size:, size:]))
        matrix, offset = -cov @ both[..., size:, :size], times(cov, push[..., size:])
        own = own + ((offset * push[..., size:]).sum(-1) + cov.logdet() + size * LOG_TWO_PI) / 2
        constant = constant + pad(
            own.where(live[:, frame], 0.0).sum(1, keepdim=True), (0, live.shape[1] - 1)
        )
        if name == "initial":
            steps[name] = matrix, offset[:, 0], cov[:, 0]
            continue
        steps[name], used = (matrix, offset, cov), live[:, 1:, None]
        # As a sum of squares, what the modes disagree about is never a negative precision.
        rest = terms[name].matrix[..., :size] + terms[name].matrix[..., size:] @ matrix[:, :, None]
        doubt = (probs[:, 1:, :, None, None] * (rest.mT @ rest)).sum(2).where(used[..., None], 0.0)
        lean = (push[..., :size] + times(matrix.mT, push[..., size:])).where(used, 0.0)
        precision, pull = precision + pad(doubt, (0, 0, 0, 0, 0, 1)), pull + pad(lean, (0, 0, 0, 1))
    posterior = KalmanPosterior.from_evidence(
        precision,
        pull,
        frames.lengths,
        initial_mean=steps["initial"][1],
        initial_cov=steps["initial"][2],
        transition_matrix=steps["transition"][0],
        transition_offset=steps["transition"][1],
        transition_cov=steps["transition"][2],
        backend=model.backend,
        validate=model.validate,
    )
    return posterior, constant.sum(1)


def both_states(posterior: KalmanPosterior) -> Normal:
    """``[B, T, 2 n]``: each state after the one before it, which for the first is 0."""
    _, mean, cov, cross = posterior._solver.smoothed(CROSS)
    cross, earlier = (
        pad(own, (0, 0, 0, 0, 1, 0)) for own in (cross[:, : mean.shape[1] - 1], cov[:, :-1])
    )
    blocks = torch.cat([earlier, cross], -1), torch.cat([cross.mT, cov], -1)
    return Normal(torch.cat([pad(mean[:, :-1], (0, 0, 1, 0)), mean], -1), torch.cat(blocks, -2))
