"""The junction tree of a static model."""

import copy
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchseq._core.checks import as_tensor, check_count, require
from torchseq._core.parts import widen, working_dtype
from torchseq._core.sampling import seeded
from torchseq.inference.approximate.posterior import rounded
from torchseq.inference.junction.canonical import (
    GaussianFactor,
    broadcast_batches,
    join,
    mirrored,
    with_known,
)
from torchseq.inference.junction.cliques import MEMORY_LIMIT, Budget, build, check_limit
from torchseq.inference.junction.passing import Messages
from torchseq.inference.junction.potential import Values, as_names
from torchseq.inference.junction.tables import Factor, indicator
from torchseq.inference.results import Configuration, Gaussians
from torchseq.kernels.kalman.model import symmetric

_ADVICE = (
    "Use a smaller batch, ask about fewer variables at once, or raise memory_limit. A model that "
    "repeats over time can be a torchseq.DBN, which has approximations such as BoyenKoller."
)


class JunctionTree:
    """The distribution that is proportional to a product of factors, for each entry of a batch.

    Variables that share a factor are linked, the graph is triangulated by least fill, and its
    cliques are joined by a maximum spanning tree (Lauritzen and Spiegelhalter, 1988). Time and
    memory follow the cliques' tables. Work is done in float64 log space when it is first needed,
    and is differentiable. Where all configurations are forbidden, the log partition is -inf,
    probabilities and gradients are 0, and states are -1.

    Args:
        factors: All ``Factor`` or all ``GaussianFactor``. Their batch axes broadcast.
        memory_limit: The most bytes for one clique's table, over the whole batch.
        validate: Whether to check the factors' values, and those that are observed.

    Attributes:
        sizes: Each variable's number of states, or of components.
        batch_shape: Of the results.
        cliques: The variables of each.
    """

    def __init__(
        self,
        factors: Iterable[Factor] | Iterable[GaussianFactor],
        *,
        memory_limit: float = MEMORY_LIMIT,
        validate: bool = True,
    ) -> None:
        self._given: list[Any] = list(factors) if isinstance(factors, Iterable) else [None]
        kinds = (Factor, GaussianFactor)
        if not any(all(isinstance(own, kind) for own in self._given) for kind in kinds):
            raise TypeError("factors must be a list of Factor, or a list of GaussianFactor.")
        if not self._given:
            raise ValueError("factors must have at least one factor.")
        self._gaussian, self._validate = isinstance(self._given[0], GaussianFactor), validate
        self._limit, self._seen = check_limit(memory_limit), list[tuple[str, Tensor, Tensor]]()
        self.sizes = _agreed_sizes(self._given)
        parts = [own._parts()[0] for own in self._given]
        if len(devices := {str(own.device) for own in parts}) > 1:
            raise ValueError(f"The factors must be on one device, got {sorted(devices)}.")
        self._like = widen(parts[0].new_zeros(()))
        self._dtype = functools.reduce(torch.promote_types, map(_result_dtype, self._given))
        self._plan([own.batch_shape for own in self._given])
        if validate:
            for own in self._given:
                _check_values(own)

    def __repr__(self) -> str:
        return f"JunctionTree({len(self.sizes)} variables, {len(self.cliques)} cliques)"

    def log_partition(self) -> Tensor:
        """Return the log of the product's sum, or integral, ``[*batch]``.

        For a Bayesian network that is the log-probability of what has been observed.
        """
        return self._total().to(self._dtype)

    def marginal(self, *variables: str) -> Any:
        """Return the joint distribution of ``variables``, which need not share a clique.

        Returns:
            Probabilities ``[*batch, K₁, ..., Kₙ]``. For Gaussian factors it is ``mean``,
            ``[*batch, n]``, and ``cov``, ``[*batch, n, n]``, of the variables end to end.
        """
        names = self._known(as_names("variables", variables))
        self._budget.check({name: self.sizes[name] for name in names}, "joint table")
        belief = self._messages().onto(names, self._budget)._belief()
        if not self._gaussian:
            return belief.expand((*self.batch_shape, *map(self.sizes.get, names))).to(self._dtype)
        if not names:
            raise ValueError("marginal needs at least one variable.")
        pins = zip(*map(self._pin, names), strict=True)
        mean, cov = with_known(belief, *map(join, pins))
        fields = [mean.expand(*self.batch_shape, -1), cov.expand(*self.batch_shape, -1, -1)]
        return Gaussians(*rounded(fields, self._total(), self._dtype))

    def observe(self, values: Mapping[str, Any]) -> Self:
        """Return the tree given that some variables have these values. This one is not changed.

        Args:
            values: By name, states ``[*batch]``, or Gaussian values ``[*batch, n]``, where a lone
                number will do if n is 1. They broadcast with the batch, and NaN is missing.
        """
        if not isinstance(values, Mapping):
            raise TypeError(f"values must be a dict by name, got {type(values).__name__}.")
        changed = copy.copy(self)
        more = [self._read(name, values[name]) for name in self._known(list(values))]
        changed._seen = [*self._seen, *more]
        cut = -1 if self._gaussian else None
        changed._plan([self.batch_shape, *(value.shape[:cut] for _, value, _ in more)])
        return changed

    def most_probable(self) -> Configuration:
        """Return the ``values`` with the largest product, by name, and its logarithm, ``score``.

        A discrete variable's are ``[*batch]``, and a Gaussian one's ``[*batch, n]``.
        """
        with torch.set_grad_enabled(self._gaussian and torch.is_grad_enabled()):
            values = self._restored(self._messages(best=True).choose(None), self.batch_shape)
        factors = self._wide() if self._gaussian else self._factors()
        score = functools.reduce(torch.add, (own._at(values)._log_mass() for own in factors))
        void = (self._total() if self._gaussian else score).isneginf().expand(self.batch_shape)
        score = score.expand(self.batch_shape).masked_fill(void, -math.inf)
        return Configuration(self._finished(values, void), score.to(self._dtype))

    def sample(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Values:
        """Draw all variables exactly, by name: ``[S, *batch]``, or Gaussian ``[S, *batch, n]``.

        Gaussian draws are differentiable functions of noise.
        """
        shape = (check_count("num_samples", num_samples, 0), *self.batch_shape)
        with seeded(generator, self._like.device):
            values = self._restored(self._messages().choose(shape), shape)
        return self._finished(values, self._total().isneginf())

    def _plan(self, shapes: Sequence[Sequence[int]]) -> None:
        self.batch_shape = broadcast_batches(shapes)
        self._budget = Budget(self._limit, math.prod(self.batch_shape), _ADVICE, self._gaussian)
        scopes = [*(own.variables for own in self._given), *((own[0],) for own in self._seen)]
        self._cliques = build(scopes, self.sizes, self._budget)
        self.cliques, self._kept = list(self._cliques.members), dict[bool, Any]()

    def _known(self, names: Sequence[str]) -> Any:
        if unknown := [name for name in names if name not in self.sizes]:
            listed = ", ".join(list(self.sizes)[:20]) + ", ..." * (len(self.sizes) > 20)
            raise ValueError(f"No factor has the variable {unknown[0]!r}. They have {listed}.")
        return names

    def _read(self, name: str, given: Any) -> tuple[str, Tensor, Tensor]:
        value = as_tensor(name, given, torch.float64).to(self._like)
        size, seen = self.sizes[name], ~value.isnan()
        if not self._gaussian:
            if self._validate:
                good = ~seen | ((value >= 0) & (value < size) & (value == value.round()))
                require(name, value, good, f"a state from 0 to {size - 1}, or NaN if it is missing")
            return name, value.where(seen, 0).long(), seen
        value, seen = torch.atleast_1d(value, seen)
        if value.shape[-1] != size:
            raise ValueError(f"{name} must have shape [..., {size}], got {list(value.shape)}.")
        if self._validate:
            require(name, value, ~value.isinf(), "finite, or NaN if it is missing")
        if (seen & self._pin(name)[1]).any():
            raise ValueError(f"{name} has been observed already.")
        return name, value.where(seen, 0.0), seen

    def _pin(self, name: str) -> tuple[Tensor, Tensor]:
        """All that has been observed of a Gaussian variable."""
        value = self._like.expand(self.sizes[name])
        seen = value != 0
        for _, more, mask in (own for own in self._seen if own[0] == name):
            value, seen = value + more, seen | mask
        return value, seen

    def _wide(self) -> list[Any]:
        found = [own._map(widen) for own in self._given]
        if not self._gaussian:
            return found
        return [own._holding([symmetric(own.precision), *own._parts()[1:]]) for own in found]

    def _factors(self) -> list[Any]:
        found = self._wide()
        for name, value, seen in self._seen:
            if not self._gaussian:
                found.append(indicator(name, self.sizes[name], value, seen, self._like))
                continue
            for place, own in enumerate(self._given):
                if name in own.variables:
                    found[place] = found[place]._pinned(name, value, seen)
            found.append(GaussianFactor._stand_in(name, seen, self._like))
        return found

    def _messages(self, best: bool = False) -> Messages:
        """Kept, unless a factor has changed in place, or they are part of a graph to be freed."""
        parts = [part for own in self._given for part in own._parts()]
        parts += [value for _, value, _ in self._seen]
        if torch.is_grad_enabled() and any(own.requires_grad for own in parts):
            return Messages(self._cliques, self._factors(), best)
        key = [0 if own.is_inference() else own._version for own in parts]
        key.append(torch.is_inference_mode_enabled())
        if best not in self._kept or self._kept[best][0] != key:
            self._kept[best] = key, Messages(self._cliques, self._factors(), best)
        return self._kept[best][1]

    def _total(self) -> Tensor:
        total = self._messages().onto(())._log_mass().expand(self.batch_shape)
        if self._validate and total.isnan().any():
            raise ValueError(
                "The product of the factors has no finite integral: its precision must be positive "
                "definite. Give each variable a prior, or observe it."
            )
        return total.masked_fill(total.isneginf(), -math.inf)

    def _restored(self, values: Values, shape: tuple[int, ...]) -> Values:
        """In the order of ``sizes`` and in the batch's shape, with what was observed put back."""
        if not self._gaussian:
            return {name: values[name].expand(shape) for name in self.sizes}
        pins = {name: self._pin(name) for name in self.sizes}
        return {n: v.where(seen, values[n]).expand(*shape, -1) for n, (v, seen) in pins.items()}

    def _finished(self, values: Values, void: Tensor) -> Values:
        if self._gaussian:
            return {name: own.to(self._dtype).contiguous() for name, own in values.items()}
        return {name: own.masked_fill(void, -1) for name, own in values.items()}


def _agreed_sizes(factors: Sequence[Any]) -> dict[str, int]:
    sizes: dict[str, int] = {}
    for factor in factors:
        for name, size in factor.sizes.items():
            if sizes.setdefault(name, size) != size:
                raise ValueError(
                    f"{name} has the size {size} in the factor of {', '.join(factor.variables)}, "
                    f"but {sizes[name]} in an earlier one."
                )
    return sizes


def _result_dtype(factor: Any) -> torch.dtype:
    dtype = getattr(factor, "_given_dtype", None) or factor._parts()[0].dtype
    return working_dtype(torch.empty(0, dtype=dtype))


def _check_values(factor: Any) -> None:
    name = f"In the factor of {', '.join(factor.variables) or 'no variable'},"
    if isinstance(factor, Factor):
        table = factor.log_table.detach()
        require(f"{name} log_table", table, table < math.inf, "finite or -inf")
        return
    for field, part in zip(factor._fields, factor._parts(), strict=True):
        require(f"{name} {field}", part, part.isfinite(), "finite")
    precision = factor.precision
    require(f"{name} precision", precision, mirrored(precision), "equal to its mirror image")
