"""Gaussian factors in canonical form."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from torchseq._core.checks import as_tensor, check_count
from torchseq._core.parts import widen
from torchseq.inference.approximate.gaussian import Normal, Spread, definite_factor, log_det, times
from torchseq.inference.junction.cliques import Names
from torchseq.inference.junction.potential import Potential, Values, as_names, sizes_of
from torchseq.inference.kalman.densities import LOG_TWO_PI
from torchseq.kernels.kalman.model import identity, symmetric


class GaussianFactor(Potential):
    """``exp(g + hᵀx - xᵀJx / 2)``, where x is the variables, one after the other.

    J may be singular, as it is for a conditional distribution. Leading axes are batch axes.

    Args:
        variables: A dict from each name to its number of components, or names of single numbers.
        precision: J, ``[..., n, n]``.
        information: h, ``[..., n]``.
        log_scale: g, ``[...]``.

    Attributes:
        variables: The names.
        precision, information, log_scale: As given, with the same number of batch axes.
    """

    _fields = ("precision", "information", "log_scale")

    def __init__(
        self,
        variables: Mapping[str, int] | Sequence[str],
        precision: Any,
        information: Any,
        log_scale: Any = 0.0,
    ) -> None:
        self.variables = as_names("variables", variables)
        dims = variables if isinstance(variables, Mapping) else dict.fromkeys(self.variables, 1)
        self._dims = tuple(check_count(f"The size of {name}", dims[name]) for name in dims)
        size = sum(self._dims)
        parts = _as_floats(precision=precision, information=information, log_scale=log_scale)
        shapes = [list(part.shape) for part in parts]
        if shapes[0][-2:] != [size, size] or shapes[1][-1:] != [size]:
            raise ValueError(
                f"For {dict(dims)}, precision must end in the shape {[size, size]} and information "
                f"in {[size]}, got {shapes[0]} and {shapes[1]}."
            )
        self.precision, self.information, self.log_scale = _same_rank(*parts)
        broadcast_batches([part.shape[: self.log_scale.dim()] for part in self._parts()])

    @classmethod
    def conditional(
        cls, variable: str, cov: Any, matrices: Mapping[str, Any] | None = None, offset: Any = None
    ) -> Self:
        """Return the density of ``variable = Σ matrix @ parent + offset + N(0, cov)``.

        Args:
            variable: Its name.
            cov: ``[..., n, n]``, positive definite.
            matrices: By the name of each parent, ``[..., n, its size]``.
            offset: ``[..., n]``. By default it is 0.
        """
        names = as_names("The variable and its parents", [variable, *(matrices or {})])
        given = {f"The matrix of {name}": own for name, own in (matrices or {}).items()}
        cov, shift, *blocks = _as_floats(cov=cov, offset=0 if offset is None else offset, **given)
        if cov.dim() < 2 or cov.shape[-1] != cov.shape[-2]:
            raise ValueError(f"cov must have shape [..., n, n], got {list(cov.shape)}.")
        size = cov.shape[-1]
        shift = shift.expand(size) if offset is None else shift
        for name, own, axis in zip(
            ["offset", *given], [shift, *blocks], [-1, *[-2] * len(given)], strict=True
        ):
            if own.dim() < -axis or own.shape[axis] != size:
                raise ValueError(f"{name} must have {size} rows, got the shape {list(own.shape)}.")
        noise = Spread(widen(cov), False)
        if not (noise.is_definite().all() and mirrored(cov).all()):
            raise ValueError(f"The cov of {variable} must be symmetric and positive definite.")
        loadings = zip(names, [identity(cov), *(-own for own in blocks)], strict=True)
        found = cls._measuring({k: widen(v) for k, v in loadings}, widen(shift), noise, None)
        found._given_dtype = cov.dtype
        return found

    _given_dtype: torch.dtype | None = None
    """The type of the results, if that is not the tensors' own, which cancel in float32."""

    @property
    def sizes(self) -> dict[str, int]:
        """Each variable's number of components."""
        return dict(zip(self.variables, self._dims, strict=True))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The sizes of the leading axes."""
        rank = self.log_scale.dim()
        return torch.broadcast_shapes(*(part.shape[:rank] for part in self._parts()))

    @classmethod
    def _of(cls, sizes: Mapping[str, int], *parts: Tensor) -> Self:
        made = cls.__new__(cls)
        made.variables, made._dims = tuple(sizes), tuple(sizes.values())
        made.precision, made.information, made.log_scale = _same_rank(*parts)
        return made

    @classmethod
    def _unit(cls, sizes: Mapping[str, int], like: Tensor, rank: int = 0) -> Self:
        size = sum(sizes.values())
        return cls._of(sizes, *(like.new_zeros([1] * rank + [size] * n) for n in (2, 1, 0)))

    @classmethod
    def _measuring(
        cls, loadings: Mapping[str, Tensor], target: Tensor, noise: Spread, seen: Tensor | None
    ) -> Self:
        """The density of the ``seen`` part of ``target = Σ loading @ variable + noise``."""
        blocks = [*loadings.values(), target[..., None]]
        batch = torch.broadcast_shapes(*(own.shape[:-2] for own in blocks))
        columns = torch.cat([own.expand(*batch, -1, -1) for own in blocks], -1)
        count = target.shape[-1] if seen is None else seen.sum(-1).to(target)
        white, size = noise.only(seen).whiten(
            columns if seen is None else columns.where(seen[..., None], 0.0)
        )
        gram = white.mT @ white
        scale = -(gram[..., -1, -1] + size + count * LOG_TWO_PI) / 2
        sizes = {name: own.shape[-1] for name, own in loadings.items()}
        return cls._of(sizes, gram[..., :-1, :-1], gram[..., :-1, -1], scale)

    @classmethod
    def _stand_in(cls, name: str, seen: Tensor, like: Tensor) -> Self:
        """Standard normals for the components that ``_pinned`` took out. Their mass is 1."""
        ones = seen.to(like)
        scale = -ones.sum(-1) * LOG_TWO_PI / 2
        return cls._of({name: seen.shape[-1]}, ones.diag_embed(), torch.zeros_like(ones), scale)

    def _spread_over(self, sizes: Mapping[str, int]) -> tuple[Tensor, Tensor]:
        """J and h over the variables of ``sizes``, which include its own."""
        if tuple(sizes) == self.variables:
            return self.precision, self.information
        places = _places(tuple(self.sizes.items()), tuple(sizes.items()))
        index = torch.tensor(places, dtype=torch.long, device=self.precision.device)
        precision = pad(self.precision, (0, 1, 0, 1)).index_select(-1, index)
        return precision.index_select(-2, index), pad(self.information, (0, 1))[..., index]

    @classmethod
    def _eliminate(cls, factors: Sequence[Any], keep: Names, best: bool = False) -> Self:
        # Maximising only changes g, which no choice of a mode depends on.
        present = sizes_of(factors)
        kept = {name: present[name] for name in keep if name in present}
        spread = zip(*(own._spread_over(kept | present) for own in factors), strict=True)
        precision, pull = (functools.reduce(torch.add, own) for own in spread)
        scale = functools.reduce(torch.add, (own.log_scale for own in factors))
        if len(kept) == len(present):
            return cls._of(kept, precision, pull, scale)
        cut = sum(kept.values())
        inverse, size = _inverse_root(precision[..., cut:, cut:])
        half, white = inverse @ precision[..., cut:, :cut], times(inverse, pull[..., cut:])
        return cls._of(
            kept,
            precision[..., :cut, :cut] - half.mT @ half,
            pull[..., :cut] - times(half.mT, white),
            scale + (white.square().sum(-1) - size + white.shape[-1] * LOG_TWO_PI) / 2,
        )

    def _pinned(self, name: str, value: Tensor, seen: Tensor | None) -> Self:
        """With the ``seen`` components of a variable fixed, so that it ignores them."""
        place = self.variables.index(name)
        ends = sum(self._dims[:place]), sum(self._dims[place + 1 :])
        seen = torch.ones_like(value, dtype=torch.bool) if seen is None else seen
        fixed, free = pad(value.where(seen, 0.0), ends), ~pad(seen, ends)
        pull = times(self.precision, fixed)
        return self._of(
            self.sizes,
            self.precision.where(free[..., None] & free[..., None, :], 0.0),
            (self.information - pull).where(free, 0.0),
            self.log_scale + (fixed * (self.information - pull / 2)).sum(-1),
        )

    def _at(self, values: Mapping[str, Tensor]) -> Self:
        fixed = [name for name in self.variables if name in values]
        if not fixed:
            return self
        rest = {name: size for name, size in self.sizes.items() if name not in values}
        (precision, pull), cut = self._spread_over(rest | self.sizes), sum(rest.values())
        point = join([values[name] for name in fixed])
        moved = times(precision[..., cut:], point)
        scale = self.log_scale + (point * (pull[..., cut:] - moved[..., cut:] / 2)).sum(-1)
        return self._of(rest, precision[..., :cut, :cut], pull[..., :cut] - moved[..., :cut], scale)

    def _log_mass(self, best: bool = False) -> Tensor:
        return self._eliminate([self], ()).log_scale

    def _less(self, logs: Tensor) -> Self:
        return self._of(self.sizes, self.precision, self.information, self.log_scale - logs)

    def _tamed(self) -> Self:
        return self._less(self.log_scale)

    def _belief(self) -> Normal:
        inverse = _inverse_root(self.precision)[0]
        mean = times(inverse.mT, times(inverse, self.information))
        return Normal(mean, symmetric(inverse.mT @ inverse).expand(*mean.shape, -1))

    def _choose(self, shape: tuple[int, ...] | None) -> Values:
        inverse = _inverse_root(self.precision)[0]
        white = times(inverse, self.information)
        if shape is not None:
            white = white + torch.randn_like(white.expand(*shape, -1))
        return dict(
            zip(self.variables, times(inverse.mT, white).split(self._dims, -1), strict=True)
        )


def join(vectors: Sequence[Tensor]) -> Tensor:
    """Vectors whose leading axes broadcast, end to end."""
    batch = torch.broadcast_shapes(*(own.shape[:-1] for own in vectors))
    return torch.cat([own.expand(*batch, -1) for own in vectors], -1)


def with_known(belief: Normal, values: Tensor, seen: Tensor) -> Normal:
    """``belief``, in which the components that are ``seen`` have their ``values``."""
    either = seen[..., None] | seen[..., None, :]
    return Normal(values.where(seen, belief.mean), belief.cov.where(~either, 0.0))


def mirrored(matrix: Tensor) -> Tensor:
    """Where it equals its transpose, to within rounding."""
    units = matrix.diagonal(0, -2, -1).abs().sqrt()
    return (matrix - matrix.mT).abs() <= 1e-3 * units[..., None] * units[..., None, :]


def broadcast_batches(shapes: Sequence[Sequence[int]]) -> tuple[int, ...]:
    """The batch shape that ``shapes`` make together."""
    distinct = list(dict.fromkeys(map(tuple, shapes)))
    try:
        return tuple(torch.broadcast_shapes(*distinct))
    except RuntimeError:
        listed = ", ".join(str(list(own)) for own in distinct)
        raise ValueError(f"The batch shapes must broadcast together, got {listed}.") from None


def _as_floats(**given: Any) -> list[Tensor]:
    """In the widest type among the floating tensors, or else in torch's default."""
    kinds = [v.dtype for v in given.values() if torch.is_tensor(v) and v.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, kinds or [torch.get_default_dtype()])
    device = next((v.device for v in given.values() if torch.is_tensor(v)), None)
    return [as_tensor(name, value, dtype).to(device) for name, value in given.items()]


def _same_rank(*parts: Tensor) -> list[Tensor]:
    """J, h and g, with axes of size 1 in front of those that have fewer batch axes."""
    ranks = [part.dim() - own for part, own in zip(parts, (2, 1, 0), strict=True)]
    pairs = zip(parts, (max(ranks) - rank for rank in ranks), strict=True)
    return [part[(None,) * more] if more else part for part, more in pairs]


def _inverse_root(precision: Tensor) -> tuple[Tensor, Tensor]:
    """L⁻¹ for J = L Lᵀ, and the log of J's determinant, which is NaN unless J is definite."""
    lower, failed = definite_factor(precision)
    inverse = solve_triangular(lower, identity(lower), upper=False)
    return inverse, log_det(lower).masked_fill(failed, math.nan)


@functools.lru_cache(maxsize=4096)
def _places(own: tuple[tuple[str, int], ...], among: tuple[tuple[str, int], ...]) -> list[int]:
    """For each component of ``among``, its index in ``own``, or the one after the last."""
    ends = list(itertools.accumulate((size for _, size in own), initial=0))
    starts = {name: start for (name, _), start in zip(own, ends, strict=False)}
    return [starts[n] + i if n in starts else ends[-1] for n, size in among for i in range(size)]
