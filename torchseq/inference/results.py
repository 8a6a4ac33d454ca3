"""What queries return. B is the batch size, T the number of frames and K of states.

A continuous state has n components.
"""

from typing import NamedTuple

from torch import Tensor


class Marginals(NamedTuple):
    """A distribution over the states at each frame."""

    probs: Tensor
    """``[B, T, K]``, and 0 in padding and in impossible rows."""
    log_likelihood: Tensor
    """``[B]``: log p(observations)."""


class Gaussians(NamedTuple):
    """A normal distribution of the state at each frame. It is all 0 in padding."""

    mean: Tensor
    """``[B, T, n]``."""
    cov: Tensor
    """``[B, T, n, n]``."""
    log_likelihood: Tensor
    """``[B]``: log p(observations)."""


class Information(NamedTuple):
    """A function ``exp(hᵀx - xᵀJx / 2)`` of the state at each frame. It is all 0 in padding."""

    precision: Tensor
    """J, ``[B, T, n, n]``: the inverse of the covariance, if there is one."""
    information: Tensor
    """h, ``[B, T, n]``: the precision times the mean."""


class Paths(NamedTuple):
    """One state sequence for each row."""

    states: Tensor
    """``[B, T]``, and -1 in padding and in impossible rows; or ``[B, T, n]``, and 0 there."""
    score: Tensor
    """``[B]``: log p(states, observations)."""


class Particles(NamedTuple):
    """A particle filter's P weighted states after each frame. It is all 0 in padding."""

    states: Tensor
    """``[B, T, P, n]``."""
    weights: Tensor
    """``[B, T, P]``, which sum to 1."""


class SwitchingMarginals(NamedTuple):
    """The mode and the state at each frame. It is all 0 in padding and in impossible rows."""

    probs: Tensor
    """``[B, T, K]``, of the modes."""
    mean: Tensor
    """``[B, T, n]``, of the state, over all modes."""
    cov: Tensor
    """``[B, T, n, n]``."""
    log_likelihood: Tensor
    """``[B]``: the method's estimate of log p(observations)."""


class SwitchingPaths(NamedTuple):
    """One path of modes for each row, and the states that go with it."""

    modes: Tensor
    """``[B, T]``, and -1 in padding and in impossible rows."""
    states: Tensor
    """``[B, T, n]``: the smoothed means given the modes."""
    score: Tensor
    """``[B]``: log p(modes, observations)."""


class Trajectories(NamedTuple):
    """Draws from a switching model's posterior."""

    modes: Tensor
    """``[S, B, T]``, and -1 in padding and in impossible rows."""
    states: Tensor
    """``[S, B, T, n]``."""


class NodeMarginals(NamedTuple):
    """Each node of a network at each frame, by name. It is 0 in padding and in impossible rows."""

    probs: dict[str, Tensor]
    """``[B, T, K]``, of each discrete node."""
    mean: dict[str, Tensor]
    """``[B, T, n]``, of each continuous node."""
    cov: dict[str, Tensor]
    """``[B, T, n, n]``."""
    log_likelihood: Tensor
    """``[B]``: log p(observations), or the method's estimate of it."""


class NodePaths(NamedTuple):
    """One path of all the nodes of a network, for each row."""

    states: dict[str, Tensor]
    """``[B, T]``, and -1 in padding and in impossible rows; or ``[B, T, n]``, and 0 there."""
    score: Tensor
    """``[B]``: log p(states, observations)."""


class Configuration(NamedTuple):
    """One value of each variable of a junction tree, for each entry of its batch."""

    values: dict[str, Tensor]
    """``[*batch]``, and -1 where none is possible; or ``[*batch, n]``."""
    score: Tensor
    """``[*batch]``: the log of the factors' product there."""


class Counts(NamedTuple):
    """How often each score is used, on average over the posterior. EM's E-step."""

    states: Tensor
    """``[B, T, K]``: p(state at t | observations)."""
    transitions: Tensor
    """Shaped like ``log_transition``, and so summed wherever that is shared."""
    log_likelihood: Tensor
    """``[B]``: log p(observations)."""


class Segments(NamedTuple):
    """The stays of each row in order, padded to the N of the row that has most."""

    states: Tensor
    """``[B, N]``, and -1 in padding."""
    starts: Tensor
    """``[B, N]``: each one's first frame, and -1 in padding."""
    lengths: Tensor
    """``[B, N]``, and 0 in padding."""


class Boundaries(NamedTuple):
    """Where stays begin and end. Sum over the states for a boundary of any kind."""

    starts: Tensor
    """``[B, T, K]``: p(a stay in state k has frame t as its first | observations)."""
    ends: Tensor
    """``[B, T, K]``: the same for its last frame, or the last one seen."""
    log_likelihood: Tensor
    """``[B]``: log p(observations)."""


class SegmentCounts(NamedTuple):
    """``Counts``, for a model with durations."""

    states: Tensor
    """``[B, T, K]``: p(state at t | observations)."""
    transitions: Tensor
    """Between stays. Shaped like ``log_transition``, and so summed wherever that is shared."""
    durations: Tensor
    """Shaped like ``log_duration``. A censored stay is spread over the lengths it may reach."""
    log_likelihood: Tensor
    """``[B]``: log p(observations)."""
