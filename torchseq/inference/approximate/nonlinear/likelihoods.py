"""Score readings that have gaps under the distribution that an emission returns."""

import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    LowRankMultivariateNormal,
    MixtureSameFamily,
    MultivariateNormal,
    constraints,
    transform_to,
)

from torchseq._core.parts import widen
from torchseq._core.tracing import holds
from torchseq.inference.approximate.gaussian import Spread, log_normal
from torchseq.kernels.logspace import logsumexp


def shaped_for(law: Distribution, values: Tensor) -> Tensor:
    """``values``, ``[N, m]``, in the shape of a draw from ``law``."""
    shape, (count, channels) = law.batch_shape + law.event_shape, values.shape
    if shape != values.shape and (shape, channels) != ((count,), 1):
        raise ValueError(
            f"For {count} states, the emission's distribution must have the shape "
            f"[{count}, {channels}] to suit the observations, got {list(shape)}."
        )
    return values.view(shape)


def log_score(law: Distribution, values: Tensor, seen: Tensor) -> Tensor:
    """``law.log_prob(values)`` in float64, with the components that are not ``seen`` summed out."""
    rank = len(law.event_shape)
    if isinstance(law, Independent):
        inner = log_score(law.base_dist, values, seen)
        return inner.flatten(-law.reinterpreted_batch_ndims).sum(-1)
    if isinstance(law, MixtureSameFamily):
        return logsumexp(component_scores(law, values, seen), -1)
    if not rank and constraints.is_dependent(type(law).support):
        # Where the support moves with the state, a reading outside it only rules that state out.
        inside, law = law.support.check(values), copy.copy(law)  # type: ignore[union-attr]
        law._validate_args = False
        found = widen(law.log_prob(values.where(inside, _any_value(law, values))))
        return found.where(inside, -math.inf).where(seen, 0.0)
    if holds(seen):
        return widen(law.log_prob(values))
    if isinstance(law, MultivariateNormal | LowRankMultivariateNormal):
        return log_normal(
            widen(values - law.mean), Spread(widen(law.covariance_matrix), False), seen
        )
    whole = seen.flatten(-rank).all(-1) if rank else seen
    if rank and not holds(whole | ~seen.flatten(-rank).any(-1)):
        raise ValueError(
            f"A frame is partly missing, but a {type(law).__name__} scores only whole ones."
        )
    return widen(law.log_prob(values.where(seen, _any_value(law, values)))).where(whole, 0.0)


def component_scores(law: MixtureSameFamily, values: Tensor, seen: Tensor) -> Tensor:
    """``[..., components]``: the log of each one's weight times its density."""
    axis = -1 - len(law.event_shape)
    each = log_score(law.component_distribution, values.unsqueeze(axis), seen.unsqueeze(axis))
    return each + widen(law.mixture_distribution.logits)


def mixture_in(law: Any) -> MixtureSameFamily | None:
    """The mixture that scores a whole frame, or each channel of one, if there is any."""
    law = law.base_dist if isinstance(law, Independent) else law
    return law if isinstance(law, MixtureSameFamily) else None


def _any_value(law: Distribution, like: Tensor) -> Tensor:
    """One that the distribution can score, to stand in a gap."""
    try:
        return transform_to(law.support)(torch.zeros_like(like)).detach()
    except NotImplementedError:  # Its values are discrete.
        with torch.random.fork_rng([like.device] if like.is_cuda else []):
            return law.sample().to(like.dtype)
