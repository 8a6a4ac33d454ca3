"""Conditional distributions under fixed parameters.

A law gets a tensor for each parent: states ``[...]`` or vectors ``[..., n]``. The leading axes of
all its arguments broadcast, so one method serves frames, particles and every configuration of some
parents. ``seen`` is None if all is.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.nn.functional import one_hot

from torchseq._core.parts import widen
from torchseq._core.tracing import holds
from torchseq.inference.approximate.gaussian import LOG_TWO_PI, Spread, log_normal, times
from torchseq.inference.approximate.nonlinear.likelihoods import log_score
from torchseq.inference.approximate.resampling import draw_indices, slope_of
from torchseq.inference.approximate.switching.model import Linear
from torchseq.inference.junction.canonical import join
from torchseq.inference.junction.tables import every_place
from torchseq.kernels.kalman.model import identity
from torchseq.kernels.logspace import finite_or_zero, logsumexp

Parents = Sequence[Tensor]
Shape = tuple[int, ...]


class Law:
    """``sizes`` are the parents' numbers of states, or of components if they are floating."""

    fault = "Its parameters must be finite."
    """Why a score may be NaN."""

    def __init__(self, name: str, sizes: Sequence[int]) -> None:
        self.name, self.sizes = name, sizes

    def score(self, parents: Parents, value: Tensor, seen: Tensor | None) -> Tensor:
        """The log-probability of what is ``seen`` of ``value``, in float64."""
        raise NotImplementedError

    def fill(self, parents: Parents, value: Any, seen: Any, shape: Shape) -> tuple[Tensor, Any]:
        """Draw what is not ``seen``, and return all of it with its log weight.

        With no evidence ``value`` and ``seen`` are None. A draw that cannot be differentiated
        leaves its gradient in the weight.
        """
        raise NotImplementedError

    def mode(self, parents: Parents) -> Any:
        """The joint state of the discrete parents, the first as the highest digit. 0 if none."""
        code: Any = 0
        for own, size in zip(parents, self.sizes, strict=True):
            code = code if own.is_floating_point() else code * size + own
        return code


class Discrete(Law):
    """One over states."""

    def log_probs(self, parents: Parents) -> Tensor:
        """``[..., K]``."""
        raise NotImplementedError

    def score(self, parents: Parents, value: Tensor, seen: Tensor | None) -> Tensor:
        found = self._entries(parents, value)
        return found if seen is None else found.where(seen, 0.0)

    def fill(self, parents: Parents, value: Any, seen: Any, shape: Shape) -> tuple[Tensor, Any]:
        logs = self.log_probs(parents)
        drawn = draw_indices(logs.exp().expand(*shape, -1), 1)[..., 0]
        drawn = drawn if seen is None else value.where(seen, drawn)
        found = take(logs, drawn)
        return drawn, slope_of(found) if seen is None else found.where(seen, slope_of(found))

    def _entries(self, parents: Parents, value: Tensor) -> Tensor:
        return take(self.log_probs(parents), value)


class Tabled(Discrete):
    """From log-probabilities ``[*sizes, K]``."""

    def __init__(self, name: str, table: Tensor) -> None:
        super().__init__(name, table.shape[:-1])
        self.table = table

    def log_probs(self, parents: Parents) -> Tensor:
        return self.table[tuple(parents)]

    def _entries(self, parents: Parents, value: Tensor) -> Tensor:
        members = [*parents, value]
        listed = [axis for axis, own in enumerate(members) if is_listing(own) and own.numel() > 1]
        known = [axis for axis in range(len(members)) if axis not in listed]
        if not listed or not known or len(listed) != value.dim() - 2:
            return self.table[tuple(members)]
        # Copying whole blocks is several times quicker than looking up each entry.
        codes: Any = 0
        for axis in known:
            codes = codes * self.table.shape[axis] + members[axis]
        blocks = self.table.permute(*known, *listed).flatten(0, len(known) - 1)
        return blocks.index_select(0, codes.flatten()).unflatten(0, codes.shape[:2])


class Scored(Law):
    """Its value is a score for each joint state of the parents, from the column ``start`` on."""

    fault = "Its emission must return scores that are finite or -inf."

    def __init__(self, name: str, sizes: Sequence[int], start: int) -> None:
        super().__init__(name, sizes)
        self.start = start

    def score(self, parents: Parents, value: Tensor, seen: Tensor | None) -> Tensor:
        own, mode = value.narrow(-1, self.start, math.prod(self.sizes)), self.mode(parents)
        if not parents:
            return own[..., 0]
        if is_listing(mode):  # The usual case, which needs no index for each frame.
            return own.flatten(2).index_select(2, mode.flatten()).unflatten(2, mode.shape[2:])
        return take(own, mode)


class Gaussian(Law):
    """A mean that depends on the parents, plus noise."""

    fault = "To score a continuous node's value, its noise must be positive definite."

    def __init__(self, name: str, sizes: Sequence[int], linear: Linear) -> None:
        super().__init__(name, sizes)
        self.linear = linear

    def moments(self, parents: Parents) -> tuple[Tensor, Spread]:
        """The mean and the noise."""
        raise NotImplementedError

    def room(self, parents: Parents, gaps_differ: bool) -> int:
        """About how many numbers it takes to score one frame in all the listed states."""
        raise NotImplementedError

    def score(self, parents: Parents, value: Tensor, seen: Tensor | None) -> Tensor:
        mean, noise = self.moments(parents)
        return log_normal(value - mean, noise, seen)

    def fill(self, parents: Parents, value: Any, seen: Any, shape: Shape) -> tuple[Tensor, Any]:
        mean, noise = self.moments(parents)
        drawn = mean + noise.draw(torch.randn_like(mean.expand(*shape, -1)))
        if seen is None or holds(~seen):
            return drawn, 0.0
        if not noise.diagonal:  # Move the draw by its regression on what is seen.
            inverse = noise.only(seen).whiten(identity(mean))[0]
            pull = times(inverse.mT, times(inverse, (value - drawn).where(seen, 0.0)))
            drawn = drawn + times(noise.values, pull)
        return value.where(seen, drawn), log_normal(value - mean, noise, seen)


class Regression(Gaussian):
    """The mean is linear in the continuous parents, and the discrete ones choose a mode."""

    def given(self, parents: Parents) -> Linear:
        """The coefficients in that mode. Continuous parents are not read."""
        mode = self.mode(parents)
        return self.linear.of(torch.as_tensor(mode, device=self.linear.offset.device))

    def moments(self, parents: Parents) -> tuple[Tensor, Spread]:
        linear, vectors = self.given(parents), [own for own in parents if own.is_floating_point()]
        return linear.mean(join(vectors)) if vectors else linear.offset, linear.spread

    def room(self, parents: Parents, gaps_differ: bool) -> int:
        (size, width), noise = self.linear.matrix.shape[1:], self.linear.noise
        chosen = any(not own.is_floating_point() and not is_listing(own) for own in parents)
        factorised = not self.linear.diagonal and (gaps_differ or (chosen and len(noise) > 1))
        return count_listed(parents) * size * (1 + width + size * factorised)


class Sum(Gaussian):
    """Each parent's state adds its own column of the matrix to the mean."""

    def __init__(self, name: str, sizes: Sequence[int], linear: Linear) -> None:
        super().__init__(name, sizes, linear)
        self.offset, self.noise = linear.offset[0], Spread(linear.noise[0], linear.diagonal)
        self.shares = linear.matrix[0].T.split(list(sizes))

    def moments(self, parents: Parents) -> tuple[Tensor, Spread]:
        return self._added(parents, [True] * len(parents)) + self.offset, self.noise

    def room(self, parents: Parents, gaps_differ: bool) -> int:
        size = len(self.offset)
        return (
            size * (size + count_listed(parents)) if gaps_differ and not self.noise.diagonal else 1
        )

    def score(self, parents: Parents, value: Tensor, seen: Tensor | None) -> Tensor:
        listed = list(map(is_listing, parents))
        if not any(listed):
            return super().score(parents, value, seen)
        # One matrix product scores every frame in every joint state.
        means = self._added(parents, listed)
        shape, means = means.shape[2:-1], means.flatten(0, -2)
        centre = means.detach().mean(0)
        error = value - self._added(parents, [not own for own in listed]) - self.offset - centre
        error, means = error.flatten(2), means - centre
        if seen is not None:
            seen = seen.flatten() if seen.shape[:2] == (1, 1) else seen.flatten(2)
        precision, constant = self.precision(seen)
        pull = self.weigh(precision, error)
        lone = constant - (pull * error).sum(-1) / 2
        if self.noise.diagonal:
            costs = precision @ means.square().T
        else:
            costs = (means @ precision * means).sum(-1)
        left = torch.cat([pull, lone[..., None]], 2)
        right = torch.cat([means, torch.ones_like(means[:, :1])], 1)
        return (left @ right.T).sub_(costs, alpha=0.5).unflatten(2, shape)

    def precision(self, seen: Tensor | None) -> tuple[Tensor, Tensor]:
        """That of the components that are ``seen``, and the log-density of no error in them."""
        noise, count = self.noise.only(seen), torch.ones_like(self.offset)
        count = count if seen is None else count * seen
        inverse, size = noise.whiten(count[..., None] if noise.diagonal else count.diag_embed())
        found = inverse[..., 0].square() if noise.diagonal else inverse.mT @ inverse
        return found, -(size + count.sum(-1) * LOG_TWO_PI) / 2

    def weigh(self, precision: Tensor, vectors: Tensor) -> Tensor:
        """Their product."""
        return precision * vectors if self.noise.diagonal else times(precision, vectors)

    def _added(self, parents: Parents, chosen: Sequence[bool]) -> Any:
        pairs = itertools.compress(zip(self.shares, parents, strict=True), chosen)
        return sum(share[states] for share, states in pairs)


class Networked(Law):
    """A module reads the parents end to end, with one-hot vectors for states."""

    fault = "Its network must give a distribution with finite parameters."

    def __init__(self, name: str, sizes: Sequence[int], network: nn.Module, size: int) -> None:
        super().__init__(name, sizes)
        self.network, self.size = network, size

    def _run(self, parents: Parents) -> tuple[Any, Tensor]:
        floats = (own for own in self.network.parameters() if own.is_floating_point())
        dtype = next(floats, torch.empty(0)).dtype
        pairs = zip(parents, self.sizes, strict=True)
        x = join([(p if p.is_floating_point() else one_hot(p, k)).to(dtype) for p, k in pairs])
        return self.network(x), x

    def _refuse(self, x: Tensor, kind: str, found: Any) -> None:
        raise ValueError(
            f"For parents of shape {list(x.shape)}, the network of {self.name} must return {kind} "
            f"of shape {[*x.shape[:-1], self.size]}, got {found}."
        )


class Classifier(Networked, Discrete):
    """The module returns logits."""

    def log_probs(self, parents: Parents) -> Tensor:
        logits, x = self._run(parents)
        if not isinstance(logits, Tensor) or logits.shape != (*x.shape[:-1], self.size):
            self._refuse(x, "logits", list(getattr(logits, "shape", ())) or type(logits).__name__)
        return widen(logits) - finite_or_zero(logsumexp(widen(logits), -1))[..., None]


class Density(Networked):
    """The module returns a distribution."""

    def score(self, parents: Parents, value: Tensor, seen: Tensor | None) -> Tensor:
        return self._score(*self._distribution(parents), value, seen)

    def fill(self, parents: Parents, value: Any, seen: Any, shape: Shape) -> tuple[Tensor, Any]:
        pairs = ((own, [-1] * own.is_floating_point()) for own in parents)
        law, x = self._distribution([own.expand(*shape, *last) for own, last in pairs])
        drawn = widen(law.rsample() if law.has_rsample else law.sample())
        inner = getattr(law, "base_dist", law) if hasattr(law, "reinterpreted_batch_ndims") else law
        if seen is not None and inner.event_shape and not holds(seen.all(-1) | ~seen.any(-1)):
            raise ValueError(
                f"{self.name} is partly missing in a frame, but the rest of a "
                f"{type(law).__name__} cannot be drawn. Leave out the whole frame."
            )
        weight = 0.0 if seen is None else self._score(law, x, value, seen)
        if not law.has_rsample and torch.is_grad_enabled():
            weight = weight + slope_of(self._score(law, x, drawn, None if seen is None else ~seen))
        return drawn if seen is None else value.where(seen, drawn), weight

    def _distribution(self, parents: Parents) -> tuple[Distribution, Tensor]:
        law, x = self._run(parents)
        if not isinstance(law, Distribution):
            self._refuse(x, "a torch.distributions object", f"a {type(law).__name__}")
        if (shape := law.batch_shape + law.event_shape) != (*x.shape[:-1], self.size):
            self._refuse(x, "a distribution", list(shape))
        return law, x

    def _score(self, law: Distribution, x: Tensor, value: Tensor, seen: Tensor | None) -> Tensor:
        seen = torch.ones_like(value, dtype=torch.bool) if seen is None else seen
        found = log_score(law, value.to(x.dtype), seen)
        return found if law.event_shape else found.sum(-1)


def take(table: Tensor, index: Tensor) -> Tensor:
    """``table[..., index]``, where the leading axes broadcast."""
    return table[(*every_place(table.shape[:-1], index.device), index)]


def is_listing(states: Tensor) -> bool:
    """Whether they list the configurations of latent variables, the same for every frame."""
    return states.dim() > 2 and states.shape[:2] == (1, 1)


def count_listed(parents: Parents) -> int:
    """How many configurations they list together."""
    return math.prod(p.numel() for p in parents if not p.is_floating_point() and is_listing(p))
