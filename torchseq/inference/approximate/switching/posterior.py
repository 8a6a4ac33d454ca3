"""The posterior of a switching state-space model."""

import math
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq._core.checks import as_tensor, check_count, is_integer
from torchseq._core.padding import fill_rows, take_frames
from torchseq._core.parts import widen
from torchseq._core.sampling import seeded
from torchseq.inference.approximate.filtering import HISTORY, Filter, run
from torchseq.inference.approximate.posterior import Approximation
from torchseq.inference.approximate.resampling import draw_indices
from torchseq.inference.approximate.switching.ep import EP
from torchseq.inference.approximate.switching.gibbs import Gibbs, draw_chain
from torchseq.inference.approximate.switching.hypotheses import PathFilter, Viterbi
from torchseq.inference.approximate.switching.mixtures import GPB2, Mixture
from torchseq.inference.approximate.switching.model import Slices
from torchseq.inference.approximate.switching.variational import Variational
from torchseq.inference.hmm import HMMPosterior
from torchseq.inference.labels import check_states, read_labels
from torchseq.inference.results import SwitchingMarginals, SwitchingPaths, Trajectories


class SwitchingPosterior(Approximation):
    """What a method makes of a ``SwitchingSSM``'s modes and states. ``posterior`` returns one.

    In padding and in impossible rows, modes are -1 and all else is 0.

    Attributes:
        lengths: ``[B]``.
    """

    def filter(self) -> SwitchingMarginals:
        """Return ``probs``, ``mean`` and ``cov`` at each frame, given the frames up to it."""
        require_filter(self._method)
        return super().filter()

    def smooth(self) -> SwitchingMarginals:
        """Return ``probs``, ``[B, T, K]``, ``mean``, ``[B, T, n]``, and ``cov``, given all."""
        return self._result([self._cut(own) for own in self._slices().summary()], self._total())

    def pairwise(self) -> Tensor:
        """Return p(mode i at t, mode j at t+1 | all frames), ``[B, T-1, K, K]``."""
        return self._cut(self._slices().pairs)[:, 1:].to(self._model.dtype)

    def viterbi(self) -> SwitchingPaths:  # type: ignore[override]
        """Return the best ``modes`` that ``Viterbi()`` finds, whatever the method.

        The ``states`` are the smoothed means given those, and ``score`` is log p(modes, frames).
        """
        with torch.no_grad():
            found = run(Viterbi(), self._model, self._frames, HISTORY)
            best = found.last.log_weights.argmax(1, keepdim=True)
        return self._along(Viterbi()._modes(found.history, self._frames, best)[..., 0], found.total)

    def posterior_decode(self, *, possible: bool = False) -> SwitchingPaths:  # type: ignore[override]
        """Return each frame's likeliest mode; if ``possible``, on an allowed path."""
        probs = self._slices().probs.detach()
        modes = probs.argmax(2)
        if possible:
            model, barrier = self._model, self._frames.barrier
            first, steps = (
                own.detach().where(own.isneginf(), 0.0)
                for own in (model.log_initial, model.log_transition)
            )
            gains = fill_rows(probs, self._void(), 0.0) + (0.0 if barrier is None else barrier)
            chain = HMMPosterior(first, steps, gains, self.lengths, backend=model.backend)
            modes = chain.viterbi().states.clamp(min=0)
        return self._along(modes, self._total())

    def ffbs(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Any:
        """Draw ``modes``, ``[S, B, T]``, by the method, and ``states`` exactly given those."""
        count, batch = check_count("num_samples", num_samples, 0), len(self.lengths)
        with seeded(generator, self.lengths.device):
            modes = self._draw_modes(count)
            given = self._model.given(modes.mT.flatten(0, 1), self._frames.repeated(count))
            states = given.ffbs()[0].unflatten(0, (batch, count)).movedim(1, 2)
        modes, states = self._cut(modes, -1).movedim(2, 0), self._cut(states).movedim(2, 0)
        return Trajectories(modes, states.to(self._model.dtype))

    def log_prob(self, states: Any) -> Tensor:
        """Return log p(modes | frames), in which only the log-likelihood is an estimate.

        Args:
            states: Modes ``[B, T]`` or ``[S, B, T]``; boolean sets of them ``[B, T, K]``; or the
                result of ``ffbs``, for the joint density with its states.
        """
        modes, states = states[:2] if hasattr(states, "modes") else (states, None)
        modes, total = as_tensor("states", modes).to(self.lengths.device), self._total()
        if (
            not is_integer(modes)
            or modes.dim() > 3
            or modes.shape[-2:] != (len(total), self._count)
        ):
            joint = self._given("states", modes)._total()
        else:
            if self._model.validate:
                check_states("states", modes, ~self._void()[:, : self._count], self._model.sizes[0])
            paths = modes.long().clamp(0, self._model.sizes[0] - 1)
            paths = pad(paths if modes.dim() == 3 else paths[None], (0, int(not self._count)))
            frames, flat = self._frames.repeated(len(paths)), paths.transpose(0, 1).flatten(0, 1)
            given = self._model.given(flat, frames)
            joint = self._model.log_prior(flat, frames) + given.log_likelihood()
            if states is not None and self._count:
                states = widen(states if modes.dim() == 3 else states[None])
                joint = joint + given.log_prob(states.transpose(0, 1).flatten(0, 1))
            joint = joint.view(len(total), len(paths)).T.reshape(modes.shape[:-1])
        found = (joint - total).masked_fill(joint.isneginf() | total.isneginf(), -math.inf)
        return found.to(self._model.dtype)

    def given(self, labels: Any) -> Self:
        """Return the posterior given modes ``[B, T]``, or boolean sets of them ``[B, T, K]``."""
        return self._given("labels", labels)

    def _given(self, name: str, labels: Any) -> Self:
        frames, model = self._frames, self._model
        allowed = read_labels(
            name, labels, frames.live()[:, : self._count], model.sizes[0], model.validate
        )
        if not self._count:
            return self._with(frames)
        closed = ~allowed.allowed & frames.live()[..., None]
        barrier = (
            frames.values.new_zeros(closed.shape) if frames.barrier is None else frames.barrier
        )
        return self._with(frames._replace(barrier=barrier.masked_fill(closed, -math.inf)))

    def _filter(self) -> Filter:
        return self._method if isinstance(self._method, Filter) else GPB2()

    def _total(self) -> Tensor:
        if isinstance(self._method, Variational):
            return self._once("solved", lambda: self._method._solve(self._model, self._frames))[1]
        return super()._total()

    def _slices(self) -> Slices:
        method, model, frames = self._method, self._model, self._frames
        if isinstance(method, Variational):
            return self._once("solved", lambda: method._solve(model, frames))[0]
        if isinstance(method, Gibbs):
            return self._samples()[0]
        smoother = method if isinstance(method, EP) else self._filter()
        history = self._run(HISTORY).history
        return self._once("slices", lambda: smoother._smooth(model, history, frames))

    def _samples(self) -> tuple[Slices, Tensor]:
        history, model, frames = self._run(HISTORY).history, self._model, self._frames

        @torch.no_grad()
        def work() -> tuple[Slices, Tensor]:
            return self._method._sample(model, GPB2()._smooth(model, history, frames), frames)

        return self._once("samples", work, 1)

    def _draw_modes(self, count: int) -> Tensor:
        """``[B, T, count]``."""
        if isinstance(self._method, PathFilter):
            found = self._run(HISTORY)
            ends = draw_indices(found.last.log_weights.exp(), count)
            return self._method._modes(found.history, self._frames, ends)
        if isinstance(self._method, Gibbs):
            paths = self._samples()[1]
            index = torch.randint(paths.shape[2], (len(paths), 1, count), device=paths.device)
            return paths.gather(2, index.expand(-1, paths.shape[1], -1))
        return draw_chain(self._slices(), count)

    def _ending(self) -> tuple[Filter, Any]:
        if isinstance(self._method, Filter):
            return super()._ending()
        slices, last = self._slices(), (self.lengths - 1).clamp(min=0)
        probs, mean, cov = (
            take_frames(own, last, 1)[:, 0] for own in (slices.probs, *slices.own())
        )
        return GPB2(), Mixture(probs.log(), mean, cov)

    def _along(self, modes: Tensor, total: Tensor) -> SwitchingPaths:
        given, lost = self._model.given(modes, self._frames), total.isneginf()
        (mean, _, score), void = given.smooth(), ~self._frames.live() | lost[:, None]
        score = score + self._model.log_prior(modes, self._frames)
        modes, mean = (
            fill_rows(own, void, by)[:, : self._count] for own, by in ((modes, -1), (mean, 0))
        )
        score = score.masked_fill(lost | score.isneginf(), -math.inf)
        return SwitchingPaths(modes, mean.to(self._model.dtype), score.to(self._model.dtype))


def require_filter(method: object) -> None:
    """Raise if a method needs whole sequences."""
    if not isinstance(method, Filter):
        raise TypeError(
            f"{type(method).__name__} is a smoother, so it cannot filter or stream. Pass "
            "method=GPB2(), IMM(), Viterbi() or RBPF(num_particles)."
        )
