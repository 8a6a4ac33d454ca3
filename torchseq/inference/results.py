"""What queries return. B is the batch size, T the number of frames and K of states."""

from typing import NamedTuple

from torch import Tensor


class Marginals(NamedTuple):
    """A distribution over the states at each frame."""

    probs: Tensor
    """``[B, T, K]``, and 0 in padding and in impossible rows."""
    log_likelihood: Tensor
    """``[B]``: log p(observations)."""


class Paths(NamedTuple):
    """One state sequence for each row."""

    states: Tensor
    """``[B, T]``, and -1 in padding and in impossible rows."""
    score: Tensor
    """``[B]``: log p(states, observations)."""


class Counts(NamedTuple):
    """How often each score is used, on average over the posterior. EM's E-step."""

    states: Tensor
    """``[B, T, K]``: p(state at t | observations)."""
    transitions: Tensor
    """Shaped like ``log_transition``, and so summed wherever that is shared."""
    log_likelihood: Tensor
    """``[B]``: log p(observations)."""
