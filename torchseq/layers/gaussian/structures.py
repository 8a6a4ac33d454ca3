"""Constructors for the linear-Gaussian models that have names."""

import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchseq._core.checks import as_values, check_count, check_non_negative, refuse
from torchseq._core.parts import parameter_dtype
from torchseq.layers.gaussian.noise import Noise, as_covariance
from torchseq.layers.gaussian.start.steps import WidePrior

_WIDTH = 1e4
"""A wide prior has this many times the variance of the data,"""
_BLIND_WIDTH = 1e8
"""or until it has seen any, of the largest noise."""


class Regressors(nn.Module):
    """Reads each frame's inputs as a row of the emission matrix."""

    def __init__(self, size: int, validate: bool = True) -> None:
        super().__init__()
        self.size, self.validate = size, validate

    def forward(self, inputs: Tensor) -> Tensor:
        """Return ``[B, T, 1, size]`` for ``inputs`` ``[B, T, size]``, or ``[B, T]`` if it is 1."""
        inputs = inputs[..., None] if inputs.dim() == 2 and self.size == 1 else inputs
        if inputs.shape[2:] != (self.size,):
            raise ValueError(
                f"inputs must have shape [batch, time, {self.size}], got {list(inputs.shape)}."
            )
        if self.validate:
            refuse("inputs", inputs, ~inputs.isfinite(), "finite, since only x may be missing")
        return inputs[:, :, None]


class Structures:
    """Each constructor fixes the matrices, and leaves variances that are None to start from data.

    The prior on the first state is not learned. Unless given, that start places it around the data.
    ``options`` are further arguments of the class, and take the place of what a constructor sets.
    """

    _wide_prior: WidePrior | None = None

    @classmethod
    def local_level(
        cls, dim: int = 1, *, level_var: Any = None, noise_var: Any = None, **options: Any
    ) -> Self:
        """Return ``dim`` random walks, read with noise. A variance is a number or ``[dim]``."""
        unit = _eye(check_count("dim", dim))
        _check_variances(dim, level_var=level_var, noise_var=noise_var)
        settings = {"transition_cov": level_var, "emission_cov": noise_var}
        return cls._structured(unit, unit, WidePrior(unit, _WIDTH * unit.sum(0)), settings, options)

    @classmethod
    def local_trend(
        cls,
        period: int | None = None,
        *,
        level_var: float | None = None,
        slope_var: float | None = None,
        season_var: float | None = None,
        noise_var: float | None = None,
        **options: Any,
    ) -> Self:
        """Return one series whose level and slope drift, with seasons of ``period`` frames if any.

        The state is the level, the slope, and then the effects of this season and the
        ``period - 2`` before it. The effects of a whole period sum to noise. A variance of 0 makes
        its component constant.
        """
        if period is None and season_var is not None:
            raise ValueError("season_var needs a period.")
        _check_variances(1, noise_var=noise_var)
        size = 2 if period is None else check_count("period", period, 2) + 1
        matrix, sensor = (
            torch.block_diag(_eye(2), _eye(size - 2).roll(1, 0)),
            _eye(size)[:1].clone(),
        )
        matrix[0, 1], matrix[2:3, 2:], sensor[0, 2:3] = 1, -1, 1
        given = {"level_var": level_var, "slope_var": slope_var, "season_var": season_var}
        given = dict(list(given.items())[:size])
        variances = [_variance(name, value) for name, value in given.items()]
        settings = {
            "transition_cov": variances + [0.0] * (size - len(given)),
            "emission_cov": noise_var,
        }
        prior = WidePrior(_eye(size)[:, :1], _WIDTH * _eye(size).sum(0))
        unset = [index for index, value in enumerate(given.values()) if value is None]
        if (
            options.get("transition_noise", "diagonal") != "diagonal"
            and unset
            and any(given.values())
        ):
            raise ValueError(
                f"Unless transition_noise is diagonal, give all of {', '.join(given)} or none."
            )
        return cls._structured(matrix, sensor, prior, settings, options, unset)

    @classmethod
    def constant_velocity(
        cls,
        dim: int = 2,
        *,
        dt: float = 1.0,
        acceleration_var: float | None = None,
        noise_var: Any = None,
        **options: Any,
    ) -> Self:
        """Return a point in ``dim`` dimensions whose position is read every ``dt`` units of time.

        The state is the position and then the velocity, which gains a variance of
        ``acceleration_var`` in each unit of time. ``noise_var`` is a number or ``[dim]``.
        """
        unit = _eye(check_count("dim", dim))
        _check_variances(dim, noise_var=noise_var)
        if not check_non_negative("dt", dt) > 0:
            raise ValueError("dt must be positive, got 0.")
        scale = _variance("acceleration_var", acceleration_var)
        matrix = unit.new_tensor([[1, dt], [0, 1]]).kron(unit)
        cov = scale * unit.new_tensor([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]).kron(unit)
        settings = {
            "transition_cov": cov.tolist(),
            "emission_cov": noise_var,
            "transition_noise": "scaled",
        }
        width = _WIDTH * unit.new_tensor([1, dt**-2]).repeat_interleave(dim)
        prior, unset = WidePrior(_eye(2 * dim)[:, :dim], width), [0] * (acceleration_var is None)
        return cls._structured(matrix, prior.anchor.T, prior, settings, options, unset)

    @classmethod
    def autoregression(
        cls,
        dim: int,
        order: int = 1,
        *,
        coefficients: Any = None,
        offset: Any = None,
        cov: Any = None,
        **options: Any,
    ) -> Self:
        """Return VAR(p): ``x[t] = Σ coefficients[k] @ x[t-1-k] + offset + N(0, cov)``.

        The state is ``x[t]`` and the p - 1 frames before it, so the first ``dim`` rows of the
        transition's parameters are the ones below. All three are learned. The first state has the
        mean and variances of the data, or until a start from data the stationary ones, if any.

        Args:
            dim: m.
            order: p.
            coefficients: ``[p, m, m]``.
            offset: ``[m]``.
            cov: ``[m, m]``.
            **options: Further arguments of the class. An ``emission_cov`` adds noise to x.
        """
        size = check_count("dim", dim) * check_count("order", order)
        matrix, drift, steps = _eye(size).roll(dim, 0), _eye(size)[0] * 0, _eye(size) * 0
        matrix[:dim], steps[:dim, :dim] = 0.0, _eye(dim)
        if coefficients is not None:
            shapes = [(order, dim, dim), *[(order,)] * (dim == 1)]
            matrix[:dim] = as_values("coefficients", coefficients, *shapes).movedim(0, 1).flatten(1)
        if offset is not None:
            drift[:dim] = as_values("offset", offset, (dim,), *[()] * (dim == 1))
        if cov is not None:
            steps[:dim, :dim] = as_covariance("cov", cov, dim, "full")
        settings = {
            "transition_offset": drift.tolist(),
            "transition_cov": steps.tolist(),
            "transition_noise": "full",
            "emission_cov": 0.0,
        }
        prior = WidePrior(_eye(dim).repeat(order, 1), _eye(size).sum(0))
        model: Any = cls._structured(
            matrix,
            _eye(size)[:dim],
            prior,
            settings,
            options,
            [0] * (cov is None),
            (coefficients, offset, cov),
        )
        model.unfreeze("transition_matrix").transition.keep_rows(dim)
        if model.input_dim and options.get("emission_control") is None:
            model.freeze("emission_control")
        model.transition._await_data(
            *["matrix"] * (coefficients is None), *["offset"] * (offset is None)
        )
        _settle_prior(model, matrix)
        return model

    @classmethod
    def recursive_least_squares(
        cls,
        num_regressors: int,
        *,
        drift_var: Any = 0.0,
        noise_var: float | None = None,
        **options: Any,
    ) -> Self:
        """Return the regression ``x[t] = inputs[t] @ state + noise``, whose filter is RLS.

        Queries take the regressors as ``inputs``, ``[B, T, num_regressors]``. With a ``drift_var``
        that is positive or None, the coefficients are random walks, so old frames count for less.
        """
        unit = _eye(check_count("num_regressors", num_regressors))
        _check_variances(num_regressors, drift_var=drift_var)
        _check_variances(1, noise_var=noise_var)
        settings = {"transition_cov": drift_var, "emission_cov": noise_var}
        settings["emission_matrix"] = Regressors(num_regressors, options.get("validate", True))
        prior = WidePrior(0 * unit[:, :1], 100 * _WIDTH * unit.sum(0))
        return cls._structured(unit, unit[:1], prior, settings, options)

    @classmethod
    def _structured(
        cls: Any,
        matrix: Tensor,
        sensor: Tensor,
        prior: WidePrior,
        settings: dict[str, Any],
        options: dict[str, Any],
        unset: list[int] | None = None,
        sources: tuple[Any, ...] = (),
    ) -> Any:
        """``unset`` lists the scales of the transition noise that only hold a place."""
        fixed = {"transition_matrix": matrix, "emission_matrix": sensor}
        dtype = parameter_dtype(*settings.values(), *options.values(), *sources)
        usual: dict[str, Any] = {"transition_noise": "diagonal", "emission_noise": "diagonal"}
        arguments = (
            usual | {name: value.to(dtype) for name, value in fixed.items()} | settings | options
        )
        model = cls(len(matrix), len(sensor), **arguments)
        model.freeze(*(name for name in fixed if name not in options))
        if unset and "transition_cov" not in options:
            model.transition.noise.await_data(unset)
        model._wide_prior, first = prior, model.initial
        model.freeze(*(name for term, name in first.names.items() if first.network(term) is None))
        if options.get("initial_mean") is None:
            first._starts_while_frozen = True
        if options.get("initial_cov") is None:
            noises = [
                p.noise for p in (model.transition, model.emission) if isinstance(p.noise, Noise)
            ]
            largest = max([noise().max().item() for noise in noises], default=0.0) or 1.0
            first.noise._starts_while_frozen = True
            first.noise.log_scale.fill_(math.log(_BLIND_WIDTH * largest) / 2)
            first.noise.await_data()
        return model


def _check_variances(size: int, **named: Any) -> None:
    """Refuse bad values under the names by which the user knows them."""
    for name, value in named.items():
        if value is not None and not isinstance(value, nn.Module):
            as_covariance(name, value, size, "diagonal")


def _variance(name: str, value: Any) -> float:
    """One checked variance, or 1 to hold the place of None."""
    return 1.0 if value is None else as_covariance(name, value, 1, "diagonal").item()


def _eye(size: int) -> Tensor:
    return torch.eye(size, dtype=torch.float64, device="cpu")


@torch.no_grad()
def _settle_prior(model: Any, matrix: Tensor) -> None:
    """Give a prior that awaits data the stationary moments, if there are any."""
    first = model.initial
    if model._networks() or torch.linalg.eigvals(matrix).abs().max() > 1 - 1e-6:
        return
    if "offset" in first._unset_names():
        first._set("offset", model.stationary_mean)
        first._await_data("offset")
    if first.noise.needs_data():
        first.noise.start_at(model.stationary_cov.double())
        first.noise.await_data()
