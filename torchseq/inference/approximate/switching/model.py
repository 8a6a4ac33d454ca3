"""A switching linear-Gaussian model as the methods see it."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, MixtureSameFamily

from torchseq._core.tracing import holds
from torchseq.inference.approximate import gaussian
from torchseq.inference.approximate.filtering import Frame, Frames
from torchseq.inference.approximate.gaussian import Normal, Reversal, Spread, factor, times
from torchseq.inference.approximate.posterior import rounded
from torchseq.inference.approximate.resampling import draw_indices
from torchseq.inference.kalman.densities import as_normal
from torchseq.inference.kalman.posterior import KalmanPosterior
from torchseq.inference.results import SwitchingMarginals
from torchseq.kernels.backends import Backend


class Linear(NamedTuple):
    """``matrix @ state + offset + noise``. Each has a leading axis of K modes, or of 1."""

    matrix: Tensor
    offset: Tensor
    noise: Tensor
    diagonal: bool

    @property
    def spread(self) -> Spread:
        """The noise."""
        return Spread(self.noise, self.diagonal)

    def switches(self) -> bool:
        """Whether it differs among the modes."""
        return max(len(self.matrix), len(self.offset), len(self.noise)) > 1

    def of(self, modes: Tensor | None) -> "Linear":
        """With the shape of ``modes`` in place of the leading axis, if they are given."""
        if modes is None:
            return self
        matrix, offset, noise = (own[modes] if len(own) > 1 else own[0] for own in self[:3])
        return Linear(matrix, offset, noise, self.diagonal)

    def mean(self, states: Tensor) -> Tensor:
        """Without the noise."""
        return times(self.matrix, states) + self.offset


class Slices(NamedTuple):
    """What every smoother gives."""

    probs: Tensor
    """``[B, T, K]``"""
    mean: Tensor
    """``[B, T, K, 2 n]``: the state before and then the frame's own, given the frame's mode"""
    cov: Tensor
    pairs: Tensor
    """``[B, T, K, K]``: of the mode before and the frame's own. At the first frame it is unused"""

    def own(self) -> Normal:
        """The frame's state, given its mode."""
        size = self.mean.shape[-1] // 2
        return Normal(self.mean[..., size:], self.cov[..., size:, size:])

    def summary(self) -> tuple[Tensor, ...]:
        """The fields of ``smooth``'s result."""
        return self.probs, *gaussian.collapse(self.probs, self.own())


@dataclasses.dataclass
class Model:
    """Its tensors are float64. The first state is a step whose matrix is 0."""

    log_initial: Tensor
    log_transition: Tensor
    initial: Linear
    dynamics: Linear
    sensor: Linear
    dtype: torch.dtype
    validate: bool
    backend: Backend

    advice = (
        "emission_cov may be singular where the state leaves no doubt, or a value may overflow."
    )

    @property
    def sizes(self) -> tuple[int, int]:
        """K and n."""
        return len(self.log_initial), self.dynamics.offset.shape[1]

    @functools.cached_property
    def roots(self) -> list[Tensor]:
        """Of the first state's covariances, and of the transitions'."""
        return [factor(own.spread.matrix()) for own in (self.initial, self.dynamics)]

    def result(self, fields: list[Tensor], total: Tensor) -> SwitchingMarginals:
        """What ``filter`` returns."""
        return SwitchingMarginals(*rounded(fields, total, self.dtype))

    def blank(self, *shape: int) -> Normal:
        """Standard normal beliefs."""
        mean = self.log_initial.new_zeros(*shape, self.sizes[1])
        return Normal(mean, torch.ones_like(mean).diag_embed())

    def log_moves(self, modes: Tensor | None, frame: Frame) -> Tensor:
        """``[B, P, K]``: each mode's log weight after ``modes``, ``[B, P]``, or after all K."""
        table = self.log_transition
        found = table.expand(len(frame.values), -1, -1) if modes is None else table[modes]
        found = frame.starting(self.log_initial, found)
        return found if frame.barrier is None else found + frame.barrier[:, None]

    def advance(
        self, belief: Normal, frame: Frame, modes: Tensor | None = None
    ) -> tuple[Normal, Tensor]:
        """Predict and update beliefs ``[B, ..., n]``, and score the frame.

        They move under ``modes``, ``[B, ...]``, or else their last leading axis is for all K.
        """
        step, first = self.dynamics.of(modes), self.initial.of(modes)
        loading = step.matrix @ factor(belief.cov)
        mean, cov = gaussian.predict(step.mean(belief.mean), loading, step.spread.matrix())
        mean, root = (
            frame.starting(first.offset, mean),
            factor(frame.starting(first.spread.matrix(), cov)),
        )
        return self._read(mean, root, mean, root, frame, modes)

    def advance_both(self, belief: Normal, frame: Frame) -> tuple[Normal, Tensor]:
        """As ``advance`` under all modes, for the earlier state and the new one, ``[..., 2 n]``."""
        root = factor(belief.cov)
        mean = frame.starting(self.initial.offset, self.dynamics.mean(belief.mean))
        moved, noise = torch.broadcast_tensors(self.dynamics.matrix @ root, self.roots[1])
        loading = torch.cat(
            torch.broadcast_tensors(
                frame.starting(0 * root, moved), frame.starting(self.roots[0], noise)
            ),
            -1,
        )
        upper = torch.nn.functional.pad(root, (0, root.shape[-1]))
        both = torch.cat(torch.broadcast_tensors(belief.mean, mean), -1)
        roots = torch.cat(torch.broadcast_tensors(upper, loading), -2)
        return self._read(both, roots, mean, loading, frame, None)

    def _read(
        self,
        mean: Tensor,
        root: Tensor,
        state: Tensor,
        loading: Tensor,
        frame: Frame,
        modes: Tensor | None,
    ) -> tuple[Normal, Tensor]:
        sensor = self.sensor.of(modes)
        error = frame.error(sensor.mean(state))
        after, score = gaussian.update(
            mean, root, sensor.matrix @ loading, error, sensor.spread, frame.seen_by(error)
        )
        shape = score.shape if modes is not None else (*score.shape[:-1], self.sizes[0])
        size = mean.shape[-1]
        return Normal(
            after.mean.expand(*shape, size), after.cov.expand(*shape, size, size)
        ), score.expand(shape)

    def reversal(self, belief: Normal, modes: Tensor | None = None) -> Reversal:
        """A state with ``belief`` given the next, whose modes are as for ``advance``."""
        step, root = self.dynamics.of(modes), factor(belief.cov)
        loading = step.matrix @ root
        later = gaussian.predict(step.mean(belief.mean), loading, step.spread.matrix())
        return gaussian.reverse(belief, later, root @ loading.mT)

    def given(self, modes: Tensor, frames: Frames) -> KalmanPosterior:
        """The exact posterior of the states, for modes ``[B, T]``."""
        first, step, sensor = (
            self.initial.of(modes[:, 0]),
            self.dynamics.of(modes[:, 1:]),
            self.sensor.of(modes),
        )
        noise: dict[str, Any] = {
            "emission_var" if sensor.diagonal else "emission_cov": sensor.noise
        }
        return KalmanPosterior(
            frames.values.where(frames.seen, math.nan),
            frames.lengths,
            initial_mean=first.offset,
            initial_cov=first.spread.matrix(),
            transition_matrix=step.matrix,
            transition_offset=step.offset,
            transition_cov=step.spread.matrix(),
            emission_matrix=sensor.matrix,
            emission_offset=sensor.offset,
            **noise,
            backend=self.backend,
            validate=self.validate,
        )

    def log_prior(self, modes: Tensor, frames: Frames) -> Tensor:
        """log p(modes), ``[B]``, with -inf where the labels rule them out."""
        steps = self.log_transition[modes[:, :-1], modes[:, 1:]]
        each = torch.cat([self.log_initial[modes[:, :1]], steps], 1)
        if frames.barrier is not None:
            each = each + frames.barrier.gather(2, modes[..., None])[..., 0]
        return each.where(frames.live(), 0.0).sum(1)

    def sample(self, frames: Frames, count: int, start: Any = None) -> list[Tensor]:
        """Modes, states and readings ``[B, T, count, ...]``, after any ``start`` and its mask."""
        blank = self.blank(len(frames.lengths), count).mean
        ((modes, states), begun), found = start or ((blank[..., 0].long(), blank), None), []
        for frame in frames.steps(begun):
            modes = draw_indices(self.log_moves(modes, frame).exp(), 1)[..., 0]
            first, step, sensor = (
                own.of(modes) for own in (self.initial, self.dynamics, self.sensor)
            )
            white = torch.randn_like(blank)
            later = step.mean(states) + step.spread.draw(white)
            states = frame.starting(first.offset + first.spread.draw(white), later)
            means = sensor.mean(states)
            readings = means + sensor.spread.draw(torch.randn_like(means))
            found.append((modes, states.to(self.dtype), readings.to(self.dtype)))
        return [torch.stack(own, 1) for own in zip(*found, strict=True)]

    def predictive(self, method: Any, history: Any, inputs: None, scalar: bool) -> Distribution:
        """The mixture over the readings ``[B, H]``, from a filter's carries."""
        sensor = self.sensor.of(getattr(history, "modes", None))
        loading = sensor.matrix @ factor(history.cov)
        parts = gaussian.predict(sensor.mean(history.mean), loading, sensor.spread.matrix())
        # A mode that cannot occur has no belief.
        cov = parts.cov.where(
            history.log_weights.isfinite()[..., None, None],
            torch.ones_like(parts.mean).diag_embed(),
        )
        lost = history.log_weights.isneginf().all(2, keepdim=True)
        logits = history.log_weights.masked_fill(lost, 0.0).to(self.dtype)
        weights = Categorical(logits=logits, validate_args=False)
        return MixtureSameFamily(
            weights, as_normal(parts.mean, *gaussian.definite_factor(cov), scalar, self.dtype)
        )

    def require_noisy(self, method: object, *parts: str) -> None:
        """Raise unless the covariances that are named are positive definite."""
        terms = {
            "initial_cov": self.initial,
            "transition_cov": self.dynamics,
            "emission_cov": self.sensor,
        }
        for name in parts:
            if not holds(terms[name].spread.is_definite()):
                raise ValueError(f"{type(method).__name__} needs {name} to be positive definite.")


def weigh(prior: Tensor, score: Tensor) -> Tensor:
    """``prior + score``. What cannot happen need not have a density."""
    return prior + score.masked_fill(prior.isneginf(), 0.0)


def transposed(beliefs: Normal, first: int, second: int) -> Normal:
    """With two leading axes swapped."""
    return Normal(*(own.transpose(first, second) for own in beliefs))


def widened(beliefs: Normal, axis: int) -> Normal:
    """With a new leading axis."""
    return Normal(*(own.unsqueeze(axis) for own in beliefs))
