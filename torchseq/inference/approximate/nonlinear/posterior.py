"""The posterior of a nonlinear state-space model."""

import math

import torch
from torch import Tensor

from torchseq._core.checks import check_count
from torchseq._core.padding import fill_rows
from torchseq._core.sampling import seeded
from torchseq.inference.approximate import gaussian
from torchseq.inference.approximate.filtering import HISTORY, unstack
from torchseq.inference.approximate.gaussian import Normal
from torchseq.inference.approximate.nonlinear.kalman import backward_chain, draw_from
from torchseq.inference.approximate.nonlinear.particle import Particle, moments_of
from torchseq.inference.approximate.posterior import Approximation
from torchseq.inference.kalman.arguments import read_paths
from torchseq.inference.results import Gaussians, Particles, Paths


class NonlinearPosterior(Approximation):
    """What a method makes of a ``NonlinearSSM``'s states. The layer's ``posterior`` returns one.

    Its verbs and shapes are those of ``KalmanPosterior``.

    Attributes:
        lengths: ``[B]``.
    """

    def smooth(self) -> Gaussians:
        """Return the ``mean``, ``[B, T, n]``, and ``cov`` of each state given all frames."""
        fields = [self._cut(own) for own in self._smoothed()]
        return self._result(fields, self._total())

    def pairwise(self) -> Tensor:
        """Return the covariance of each state with the next, ``[B, T-1, n, n]``."""
        smoothed = self._smoothed()
        if isinstance(self._method, Particle):
            gaps = self._paths() - smoothed.mean[:, :, None]
            found = gaps[:, :-1].mT @ gaps[:, 1:] / gaps.shape[2]
        else:
            found = (
                backward_chain(self._run(HISTORY).history, self._frames).gain @ smoothed.cov[:, 1:]
            )
        return fill_rows(found, self._void()[:, 1:], 0.0).to(self._model.dtype)

    def viterbi(self) -> Paths:
        """Return the smoothed mean as ``states``, ``[B, T, n]``, and its joint log-density.

        That is the best path of the Gaussian approximation, not of the model itself.
        """
        mean = self._smoothed().mean
        score = self._model.joint(mean[:, :, None], self._frames).score[:, 0]
        score = score.masked_fill(self._total().isneginf(), -math.inf)
        return Paths(self._cut(mean).to(self._model.dtype), score.to(self._model.dtype))

    def posterior_decode(self, *, possible: bool = False) -> Paths:
        """Return what ``viterbi`` does."""
        return self.viterbi()

    def ffbs(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Tensor:
        """Draw paths ``[num_samples, B, T, n]``. Those of a Gaussian method are differentiable."""
        count, history = check_count("num_samples", num_samples, 0), self._run(HISTORY).history
        with seeded(generator, self.lengths.device):
            if isinstance(self._method, Particle):
                paths = self._method._paths(self._model, history, self._frames, count)
            else:
                found = [draw_from(Normal(history.mean[:, -1], history.cov[:, -1]), count)]
                for step in reversed(unstack(backward_chain(history, self._frames))):
                    pull = (found[-1] - step.centre[:, None]) @ step.gain.mT
                    found.append(pull + draw_from(Normal(step.offset, step.rest), count))
                paths = torch.stack(found[::-1], 1)
        return self._cut(paths).movedim(2, 0).to(self._model.dtype)

    def log_prob(self, states: Tensor) -> Tensor:
        """Return the model's joint log-density less the estimated log-likelihood.

        ``states`` of shape ``[B, T, n]`` give ``[B]``, and ``[S, B, T, n]`` give ``[S, B]``.
        """
        size, live = len(self._model.initial.mean), self._frames.live()
        states = read_paths(states, live, self._count, size, self._model.validate)
        paths = states if states.dim() == 4 else states[None]
        joint, total = self._model.joint(paths.movedim(0, 2), self._frames), self._total()[:, None]
        found = (joint.score - total).masked_fill(~joint.possible | total.isneginf(), -math.inf).T
        return (found if states.dim() == 4 else found[0]).to(self._model.dtype)

    def entropy(self) -> Tensor:
        """Return the entropy of a Gaussian method's paths, ``[B]``: -inf if they are singular."""
        if isinstance(self._method, Particle):
            raise TypeError("Particles have no entropy. Use a Gaussian method, such as UKF().")
        history, live = self._run(HISTORY).history, self._frames.live()
        covs = torch.cat([history.cov[:, -1:], backward_chain(history, self._frames).rest], 1)
        lower, singular = gaussian.definite_factor(covs)
        each = (gaussian.log_det(lower) + covs.shape[-1] * (gaussian.LOG_TWO_PI + 1)) / 2
        return each.masked_fill(singular, -math.inf).where(live, 0.0).sum(1).to(self._model.dtype)

    def particles(self) -> Particles:
        """Return the particle filter's ``states``, ``[B, T, P, n]``, and their ``weights``."""
        if not isinstance(self._method, Particle):
            raise TypeError(f"{self._method} has no particles. Pass method=Particle(...).")
        history = self._run(HISTORY).history
        parts = history.states, history.log_weights.exp()
        return Particles(*(self._cut(own).to(self._model.dtype) for own in parts))

    def _paths(self) -> Tensor:
        arguments = (
            self._model,
            self._run(HISTORY).history,
            self._frames,
            self._method.num_particles,
        )
        return self._once("paths", lambda: self._method._paths(*arguments), 1)

    def _smoothed(self) -> Normal:
        if isinstance(self._method, Particle):
            return moments_of(self._paths())
        arguments = self._model, self._run(HISTORY).history, self._frames
        return self._once("smoothed", lambda: self._method._smooth(*arguments))
