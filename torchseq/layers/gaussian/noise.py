"""A learned covariance."""

from typing import Any, Literal

import torch
from torch import Tensor

from torchseq._core.checks import as_tensor, as_values, require
from torchseq._core.parts import LEAST_COUNT, Part, widen
from torchseq.kernels.kalman.factors import decompose, rank_tolerance
from torchseq.kernels.kalman.model import identity, symmetric

Form = Literal["full", "diagonal", "scaled"]
FORMS = ("full", "diagonal", "scaled")

_LOG_SCALE_LIMIT = 100.0
# An M-step leaves each variance at least these shares of the mean square of what it is added to,
_LEAST_SHARE_OF_VALUES = 1e-22
# of that of its changes from frame to frame (a trend would inflate its variance),
_LEAST_SHARE_OF_CHANGES = 1e-12
# and of itself, once the other components are known.
_LEAST_OWN_SHARE = 1e-10
# A component of the state that nothing uses would otherwise shrink together with its floor.
_LEAST_FLOOR_RATIO = 1e-16


def levels_of(values: Tensor, used: Tensor) -> Tensor:
    """``[3, k]``: the count, squares and squared changes of ``values``, ``[B, T, k]``, if used."""
    changes = values.diff(dim=1, prepend=values[:, :1])
    terms = torch.ones_like(values), values.square(), changes.square()
    return torch.stack([term.where(used, 0.0).sum((0, 1)) for term in terms])


def floor_of(levels: Tensor) -> Tensor:
    """``[k]``: the least variances, from summed ``levels_of``."""
    values, changes = levels[1:] / levels[0].clamp(min=1)
    changes = changes.where(changes > 0, values.where(values > 0, 1.0))
    floor = (_LEAST_SHARE_OF_CHANGES * changes).maximum(_LEAST_SHARE_OF_VALUES * values)
    return floor.maximum(_LEAST_FLOOR_RATIO * floor.max())


def as_covariance(name: str, value: Any, size: int, form: str) -> Tensor:
    """A checked matrix, or variances if the form is diagonal, from either or from one number."""
    rank = as_tensor(name, value).dim()
    shapes: list[tuple[int, ...]] = [(size, size), (size,), ()]
    shapes.sort(key=lambda shape: len(shape) != rank)  # The first is the one that is returned.
    values = as_values(name, value, *shapes)
    if values.dim() < 2:
        require(name, values, values >= 0, "a variance of at least 0")
        return values.expand(size) if form == "diagonal" else values.expand(size).diag()
    if form == "diagonal":
        good = (values == 0) | (identity(values).bool() & (values > 0))
        require(name, values, good, "0, or positive on the diagonal, since the noise is diagonal")
        return values.diagonal()
    if decompose(values)[1].isnan().any():
        raise ValueError(f"{name} must be symmetric and positive semi-definite, but is not.")
    return values


class Noise(Part):
    """A covariance ``F Fᵀ`` with ``F = basis diag(exp(log_scale)) (I + lower)``, whatever they are.

    ``lower`` has no units, so one learning rate suits data of any scale. Directions in which the
    starting value has no variance never get any.

    Args:
        value: From ``as_covariance``.
        form: With ``"diagonal"`` there is neither ``basis`` nor ``lower``. With ``"scaled"`` the
            basis is a root of ``value``, and one scale multiplies it.
        given: Whether the value came from the user, or only holds the place of a start from data.
        dtype: The type of the parameters.
        rounding: The type that ``value`` has passed through, which settles its rank.

    Attributes:
        active: Which columns of the basis have variance.
        unset_scales: Those that a start from data may change, or None for all.
    """

    log_scale: Tensor
    lower: Tensor
    basis: Tensor
    active: Tensor

    def __init__(
        self, value: Tensor, form: str, given: bool, dtype: torch.dtype, rounding: torch.dtype
    ) -> None:
        super().__init__()
        self.form, basis, pivots = form, value, value
        self.unset_scales: list[int] | None = None
        if form != "diagonal":
            basis, pivots = decompose(value, rank_tolerance(len(value), rounding))
        self.register_buffer("active", pivots > 0)
        log_scale = pivots.where(self.active, 1.0).log() / 2
        if form == "scaled":
            basis, log_scale = basis * log_scale.exp(), log_scale.new_zeros(())
        elif form == "full":
            lower = torch.zeros_like(value)
            if self.active.all():
                basis, (log_scale, lower) = identity(value), _split(torch.linalg.cholesky(value))
            self._add_parameter("lower", lower.to(dtype), given)
        if form != "diagonal":
            self.register_buffer("basis", basis.to(dtype))
        self._add_parameter("log_scale", log_scale.to(dtype), given)

    def forward(self) -> Tensor:
        """Return the matrix, or the variances if it is diagonal, in float64."""
        if self.form == "diagonal":
            return self._scales().square()
        factor = widen(self.basis) @ self._factor()
        return symmetric(factor @ factor.T)

    def await_data(self, scales: list[int] | None = None) -> None:
        """Have a start from data replace the value: if diagonal, only the listed ``scales``."""
        self._await_data(*(name for name, _ in self.named_parameters()))
        self.unset_scales = scales if self.form == "diagonal" else None

    def is_learned(self) -> bool:
        """Whether training changes it."""
        return self.log_scale.requires_grad and bool(self.active.any())

    @torch.no_grad()
    def fit(self, squares: Tensor, count: Tensor, floor: Tensor, starting: bool = False) -> None:
        """Take the likeliest value for errors whose summed products are ``squares``.

        Args:
            squares: Shaped like the result of ``forward``.
            count: ``[1]``, or if diagonal ``[k]``: how many errors there were.
            floor: ``[k]``: the least variances.
            starting: Whether this is a start from data. Otherwise the floor is never above the
                present value, so that the likelihood cannot fall.
        """
        counted, count = count > LEAST_COUNT, count.clamp(min=LEAST_COUNT)
        if not counted.any():
            return
        if self.form != "diagonal":
            whiten = torch.linalg.inv(widen(self.basis))
            squares, floor = whiten @ squares @ whiten.T, whiten.square() @ floor
        found = squares / count
        if self.form == "full":
            self._fit_full(found, floor, starting)
            return
        if self.form == "scaled":
            found, floor = found.diagonal()[self.active].mean(), floor[self.active].max()
            counted = counted[0]
        old = (2 * widen(self.log_scale)).exp()
        floor = floor if starting else floor.minimum(old)
        counted = counted & self.active if self.form == "diagonal" else counted
        if starting and self.unset_scales is not None:
            counted &= counted.new_tensor([i in self.unset_scales for i in range(len(counted))])
        self._was_below_floor = bool((counted & (found < floor)).any())
        self._set("log_scale", torch.where(counted, found.maximum(floor).log() / 2, self.log_scale))

    def start_at(self, cov: Tensor) -> None:
        """Start from ``cov``, shaped like the result of ``forward``, as far as the form allows."""
        variances = cov if cov.dim() == 1 else cov.diagonal()
        floor = _LEAST_SHARE_OF_CHANGES * variances.where(variances > 0, 1.0)
        self.fit(cov, cov.new_ones(1), floor, starting=True)

    def _fit_full(self, found: Tensor, floor: Tensor, starting: bool) -> None:
        """The likeliest covariance that exceeds a diagonal floor by a semi-definite matrix."""
        keep = self.active.nonzero()[:, 0]
        place = keep[:, None], keep
        found = symmetric(found[place])
        units = floor[keep].maximum(_LEAST_OWN_SHARE * found.diagonal()).sqrt()
        least = torch.linalg.svdvals(self._factor()[place] / units[:, None])[-1].square()
        values, vectors = torch.linalg.eigh(found / units.outer(units))
        lift = ((1.0 if starting else least.clamp(max=1.0)) - values).clamp(min=0.0)
        self._was_below_floor = bool(lift.any())
        found = found + (vectors * lift) @ vectors.T * units.outer(units)
        factor, failed = torch.linalg.cholesky_ex(found)
        if not failed:  # Only a value that is already singular to rounding can fail.
            log_scale, lower = widen(self.log_scale).clone(), widen(self.lower).clone()
            log_scale[keep], lower[place] = _split(factor)
            self._set("log_scale", log_scale)
            self._set("lower", lower)

    def _degrees_of_freedom(self, name: str) -> int:
        size = int(self.active.sum())
        return size * (size - 1) // 2 if name == "lower" else min(size, self.log_scale.numel())

    def _scales(self) -> Tensor:
        return widen(self.log_scale).clamp(-_LOG_SCALE_LIMIT, _LOG_SCALE_LIMIT).exp() * self.active

    def _factor(self) -> Tensor:
        if self.form == "scaled":
            return self._scales().diag()
        unit = widen(self.lower).tril(-1) * self.active + identity(widen(self.lower))
        return self._scales()[:, None] * unit

    def extra_repr(self) -> str:
        return f"{len(self.active)}, {self.form}"


def as_noise(
    name: str, value: Any, size: int, form: str, dtype: torch.dtype, given: bool = True
) -> Noise:
    """From a user's covariance, or one that only holds a place."""
    start = as_covariance(name, value, size, form)
    is_narrow = (
        torch.is_tensor(value) and value.is_floating_point() and value.dtype != torch.float64
    )
    return Noise(start, form, given, dtype, torch.float32 if is_narrow else torch.float64)


def _split(factor: Tensor) -> tuple[Tensor, Tensor]:
    """``log_scale`` and ``lower`` of a Cholesky factor."""
    return factor.diagonal().log(), (factor / factor.diagonal()[:, None]).tril(-1)
