"""The passes behind ``KalmanPosterior``: in float64, checked, and for either kind of prior."""

import dataclasses

import torch
from torch import Tensor

from torchseq._core.padding import live_frames, take_frames
from torchseq.inference.kalman import densities, flat, information
from torchseq.inference.kalman.arguments import Arguments, as_model, laid_out
from torchseq.inference.kalman.faults import explain_nan, require
from torchseq.kernels.kalman import autograd
from torchseq.kernels.kalman.implicit import as_evidence
from torchseq.kernels.kalman.model import COV, MEAN, Model, tidy


@dataclasses.dataclass
class Solver:
    """Its results have at least one frame. It keeps nothing from one pass to the next."""

    arguments: Arguments
    lengths: Tensor
    backend: str
    validate: bool
    dtype: torch.dtype
    """The type whose rounding the arguments and any given states may carry."""

    def model(self) -> Model:
        """Built for each query, so that one's backward pass does not free another's graph."""
        return as_model(self.arguments, self.lengths)

    def prior_precision(self) -> Tensor | None:
        """``[B or 1, 1, n, n]``, if that is how the prior is given."""
        prior = self.arguments.get("initial_precision")
        return None if prior is None else laid_out("initial_precision", prior)

    def live(self) -> Tensor:
        """``[B, T]``: True outside padding."""
        return live_frames(self.lengths, max(next(iter(self.arguments.values())).shape[1], 1))

    def checked(self, totals: Tensor) -> None:
        """Raise about the cause of any of ``totals``, ``[B]``, that is not finite."""
        if self.validate:
            explain_nan(self.arguments, self.lengths, self.backend, totals)

    def require(self, good: Tensor, message: str) -> None:
        """Raise ``message`` about the first place at which ``good``, ``[B, T]``, fails."""
        if self.validate:
            require(good, message)

    def noisy_model(self) -> Model:
        """The model, once it is known to be valid and to have an information form."""
        model = self.model()
        if self.validate:
            with torch.no_grad():
                totals, prior = (
                    autograd.log_likelihood(model, self.backend),
                    self.prior_precision(),
                )
                if prior is not None:
                    totals = totals + flat.log_prior(model, prior, model.initial_mean, self.dtype)
                self.checked(totals)
                noise = tidy(model)[0].emission_noise
            if model.emission_matrix is not None:
                name = "emission_cov" if "emission_cov" in self.arguments else "emission_var"
                self.require(
                    (noise > 0).all(-1) if model.is_diagonal() else information.is_definite(noise),
                    f"{name} is singular at {{place}}, but this query needs every reading noisy.",
                )
        return model

    def conditioned(self) -> tuple[Model, flat.FirstState | None]:
        """A model for the kernels. If it takes the first state as known, also that state."""
        if (prior := self.prior_precision()) is None:
            return self.model(), None
        model = self.noisy_model()
        first = flat.first_state(model, prior, self.backend)
        self.require(
            first.proper[:, None],
            "The state has no mean at {place}, since initial_precision leaves it flat and the "
            "observations do not settle it, or too weakly for float64, as after a long first gap. "
            "Give a wide initial_cov instead.",
        )
        mean = first.mean.where(first.proper[:, None, None], torch.nan)
        return model._replace(initial_mean=mean), first

    def filtered(self) -> tuple[Tensor, ...]:
        """The log-likelihood, means and covariances."""
        if self.prior_precision() is None:
            found = autograd.moments(self.model(), self.backend, COV, False)
            self.checked(found[0])
            return found
        precision, pull = self.forward_information()
        proper = information.is_definite(precision)
        self.require(
            proper | ~self.live(),
            "The state has no mean at {place}, since initial_precision leaves it flat and the "
            "frames so far do not settle it. information_filter() and smooth() still apply.",
        )
        cov, mean = information.other_form(precision, pull, self.live() & proper)
        unknown = (self.live() & ~proper)[..., None]
        mean, cov = (
            mean.masked_fill(unknown, torch.nan),
            cov.masked_fill(unknown[..., None], torch.nan),
        )
        return self.smoothed(0)[0], mean, cov

    def smoothed(self, depth: int) -> list[Tensor]:
        """The log-likelihood and ``depth`` more fields of ``Moments``, in float64."""
        model, first = self.conditioned()
        if depth:
            found = list(autograd.moments(model, self.backend, depth, True))
        else:
            found = [autograd.log_likelihood(model, self.backend)]
        self.checked(found[0])
        if first is None:
            return found
        found[0] = found[0] + self._log_flat_prior(first.mean) + first.log_volume
        return flat.add_doubt(model, first.cov, self.backend, found)

    def two_filters(self) -> tuple[Tensor, ...]:
        """What ``smoothed(COV)`` gives."""
        later, pull = self.backward_information()
        if self.prior_precision() is None:
            total, mean, cov = self.filtered()
            cov, mean = information.absorb(cov, mean, later, pull)
        else:
            total, (so_far, pulled) = self.smoothed(0)[0], self.forward_information()
            cov, mean = information.other_form(so_far + later, pulled + pull, self.live())
        return total, mean, cov

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """``[count, B, T, n]``."""
        model, first = self.conditioned()
        drawn = densities.perturb(model, max(count, 1), generator)
        if first is not None:
            doubt = densities.draw_noise(first.cov, drawn.initial_mean.shape, generator)
            drawn = drawn._replace(initial_mean=drawn.initial_mean + doubt)
        totals, states = autograd.moments(drawn, self.backend, MEAN, True)
        self.checked(totals[0])
        return states[:count]

    def divergence(self) -> Tensor:
        """``[B]``: E[log p(observations | states)] - log p(observations)."""
        if self.prior_precision() is not None:
            raise ValueError("kl_divergence needs a proper prior: give initial_cov.")
        total, mean, cov = self.smoothed(COV)
        model, seen = tidy(self.noisy_model())
        fit = densities.log_evidence(model, seen, mean, torch.float64).score
        return fit - (as_evidence(model)[0] * cov).sum((1, 2, 3)) / 2 - total

    def entropy(self) -> Tensor:
        """``[B]``: at its mean, a Gaussian's log-density is half its dimension above average."""
        model, (total, mean) = self.noisy_model(), self.smoothed(MEAN)
        size = densities.degrees_of_freedom(model, self.dtype, self.prior_precision() is None)
        return total - self.joint(mean).score + size.to(total.dtype) / 2

    def after(self, lengths: Tensor, horizon: int) -> list[Tensor]:
        """The log-likelihood, and the moments of the unobserved frames that follow ``lengths``."""
        total, *moments = self.filtered() if self.prior_precision() is None else self.smoothed(COV)
        return [total, *(take_frames(part, lengths, horizon) for part in moments)]

    def _log_flat_prior(self, first: Tensor) -> Tensor:
        prior = self.prior_precision()
        assert prior is not None
        return flat.log_prior(self.model(), prior, first, self.dtype)

    def joint(self, states: Tensor) -> densities.Density:
        """log p(states, observations), for ``states`` of shape ``[..., B, T, n]``."""
        proper = self.prior_precision() is None
        score, possible = densities.log_joint(self.model(), states, self.dtype, proper)
        score = score if proper else score + self._log_flat_prior(states[..., :1, :])
        return densities.Density(score, possible)

    def forward_information(self) -> information.Belief:
        """Each state given the frames up to it."""
        if (prior := self.prior_precision()) is None:
            _, mean, cov = self.filtered()
            found = information.from_moments(cov, mean, self.live())
        else:
            model = information.evidence_form(self.noisy_model())
            found = information.forward(model, self.lengths, prior, self.backend)
        self.require(
            found[0].isfinite().flatten(2).all(2),
            "Part of the state is known exactly at {place}, so its precision is infinite. "
            "initial_cov, transition_cov or emission_cov is singular.",
        )
        return found

    def backward_information(self) -> information.Belief:
        """The later frames given each state."""
        return information.backward(information.evidence_form(self.noisy_model()), self.backend)
