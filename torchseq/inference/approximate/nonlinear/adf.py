"""Assumed-density filtering: after each frame, keep the true posterior's mean and covariance."""

import dataclasses
import functools
import itertools
import math

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchseq._core.checks import check_count
from torchseq._core.tracing import holds
from torchseq.inference.approximate.filtering import Frame, choose, stack
from torchseq.inference.approximate.gaussian import (
    Normal,
    collapse,
    factor,
    log_det,
    scatter,
    times,
)
from torchseq.inference.approximate.nonlinear.averaged import Averaged
from torchseq.inference.approximate.nonlinear.kalman import Carry, GaussianFilter
from torchseq.inference.approximate.nonlinear.likelihoods import component_scores, mixture_in
from torchseq.inference.approximate.nonlinear.linearising import Function, gradient, quadrature
from torchseq.inference.approximate.nonlinear.model import Model, ordinary
from torchseq.inference.approximate.resampling import normalise, pick
from torchseq.kernels.kalman.model import identity

_NEWTON_STEPS, _HALVINGS, _SETTLED = 30, 16, 1e-3
# Where the likelihood curves upwards, the points spread at most twice as wide as the prior.
_LEAST_CURVATURE = 0.25
_MOST_TERMS, _REFINEMENTS, _MISFIT = 9, 8, 0.25


@dataclasses.dataclass(frozen=True)
class ADF(GaussianFilter):
    """Moment matching, for an emission that may return any distribution, and its smoother.

    The moments come from Gauss-Hermite quadrature about the posterior's mode, which is exact for a
    linear-Gaussian reading however precise. Each component of a ``MixtureSameFamily`` gets its own
    mode, and channels that are separate mixtures are taken up to three at a time.

    Args:
        order: The points along each axis of the state. By default there are at least 3, and about
            300 in all. Beyond 7 dimensions the default is 1,024 quasi-random points.
    """

    order: int | None = None

    def __post_init__(self) -> None:
        if self.order is not None:
            check_count("order", self.order, 3)

    def _linearise(
        self, function: Function, mean: Tensor, root: Tensor, size: int
    ) -> tuple[Tensor, Tensor]:
        return quadrature(mean.shape[-1], self.order, mean.device).linearise(function, mean, root)

    def _correct(
        self, model: Model, mean: Tensor, root: Tensor, frame: Frame
    ) -> tuple[Normal, Tensor]:
        prior, total = Normal(mean, root @ root.mT), torch.zeros_like(mean[:, 0])
        if frame.seen is not None and holds(~frame.seen):
            return prior, total
        belief = prior
        for index, terms in enumerate(_factors(model, mean, frame)):
            root = factor(belief.cov) if index else root
            parts, scores = stack([self._match(term, belief.mean, root) for term in terms])
            log_weights, score = normalise(scores)
            belief = choose(score.isneginf(), belief, collapse(log_weights.exp(), parts))
            total = total + score
        if frame.seen is None:
            return belief, total
        return choose(frame.seen.any(1), (belief, total), (prior, torch.zeros_like(total)))

    def _match(self, term: Function, mean: Tensor, root: Tensor) -> tuple[Normal, Tensor]:
        """The moments and the log mass of the belief times ``exp(term)``."""
        rule = quadrature(mean.shape[-1], self.order, mean.device)
        grid, unit = _laplace(term, mean.detach(), root.detach()), identity(root)
        for _ in range(_REFINEMENTS):
            white = rule.points(*grid)
            # The points are held fixed in z, so a gradient is the quadrature of the integrand's.
            ratio = rule.nodes.square().sum(1) - white.square().sum(2) + log_det(grid[1])[:, None]
            terms = ratio / 2 + rule.weights.log() + term(mean[:, None] + white @ root.mT)
            log_weights, score = normalise(terms)
            # A kink or a heavy tail belies the curvature. The moments then give a better grid.
            shift, cov = scatter(log_weights.detach().exp(), rule.nodes)
            misses = torch.cat([shift, (cov - unit).flatten(1)], 1).abs().amax(1) > _MISFIT
            if holds(~(misses := misses & score.isfinite())):
                break
            better = grid[0] + times(grid[1], shift), grid[1] @ factor(cov + _MISFIT**2 * unit)
            grid = choose(misses, better, grid)
        found = scatter(log_weights.exp(), white)
        return Normal(mean + times(root, found.mean), root @ found.cov @ root.mT), score

    def _predictive(
        self, model: Model, history: Carry, inputs: Tensor | None, scalar: bool
    ) -> Distribution:
        if model.emission_noise is not None:
            return super()._predictive(model, history, inputs, scalar)
        rule = quadrature(history.mean.shape[-1], self.order, history.mean.device)
        points = rule.points(history.mean, factor(history.cov))
        return Averaged(model, points, rule.weights.log().expand(points.shape[:-1]), inputs, scalar)


def _factors(model: Model, mean: Tensor, frame: Frame) -> list[list[Function]]:
    """The likelihood as a product of sums: the log of each term, as a function of states."""
    mixture = None if model.emission_noise else mixture_in(model.law(mean, frame.inputs))
    if mixture is None:
        return [[lambda states: model.score(states, _ordinary(frame))]]

    def term(channels: range, components: tuple[int, ...], states: Tensor) -> Tensor:
        law = mixture_in(model.law(states, frame.inputs))
        assert law is not None
        found = component_scores(law, *model.readings_for(law, states, frame))
        found = found.reshape(*states.shape[:-1], len(everyone), count)
        return sum(found[..., one, own] for one, own in zip(channels, components, strict=True))  # type: ignore[return-value]

    count = mixture.component_distribution.batch_shape[-1]
    everyone = range(math.prod(mixture.batch_shape[1:]))
    size = max((own for own in (2, 3) if count**own <= _MOST_TERMS), default=1)
    return [
        [
            functools.partial(term, group, own)
            for own in itertools.product(range(count), repeat=len(group))
        ]
        for group in (everyone[first : first + size] for first in everyone[::size])
    ]


def _ordinary(frame: Frame) -> Frame:
    return Frame(*(own if own is None else ordinary(own) for own in frame))  # type: ignore[arg-type]


def _laplace(term: Function, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """In z, the mode of the belief times ``exp(term)``, and a root of its inverse curvature."""
    with torch.inference_mode(False), torch.no_grad():
        mean, root = ordinary(mean)[:, None], ordinary(root).mT
        mode, unit = torch.zeros_like(mean), torch.eye(root.shape[-1]).to(mean)
        shares = 0.5 ** torch.arange(_HALVINGS + 1).to(mean)[:, None]
        shares[-1] = 0

        def height(white: Tensor) -> Tensor:
            return term(mean + white @ root) - white.square().sum(2) / 2

        for _ in range(_NEWTON_STEPS):
            with torch.enable_grad():
                copies = mode.repeat(1, len(unit), 1).requires_grad_()
                values = height(copies)
                slopes = gradient(values, copies, torch.ones_like(values), True)
                curvature = -gradient(slopes, copies, unit.expand_as(slopes), False)
            slope, curvature = (
                slopes[:, :1].nan_to_num(0.0, 0.0, 0.0),
                curvature.nan_to_num(0.0, 0.0, 0.0),
            )
            sizes, axes = torch.linalg.eigh(curvature)
            spread = axes / sizes.clamp(min=_LEAST_CURVATURE).sqrt()[:, None]
            step = slope @ spread
            # A row stays where it has settled, so that it does not depend on the others.
            moving = step.square().sum((1, 2)) > _SETTLED**2
            trials = mode + shares * (step @ spread.mT)
            if holds(~moving):
                break
            best = _highest(height, trials)
            moving &= best[:, 0] < _HALVINGS
            if holds(~moving):
                break
            mode = choose(moving, pick(trials, best), mode)
    is_close = step.square().sum((1, 2)) <= _SETTLED**2
    mode = choose(is_close, mode + step @ spread.mT, mode)
    # Unlike eigenvectors, a triangular root does not turn with the rounding.
    return mode[:, 0], factor(spread @ spread.mT)


def _highest(height: Function, trials: Tensor) -> Tensor:
    """``[B, 1]``. A long step may overflow a rate, which a distribution refuses or scores NaN."""
    for first in range(trials.shape[1] - 1):
        try:
            heights = height(trials[:, first:]).nan_to_num(-math.inf, -math.inf)
            return first + heights.argmax(1, keepdim=True)
        except ValueError:
            continue
    return torch.full_like(trials[:, :1, 0], _HALVINGS, dtype=torch.long)
