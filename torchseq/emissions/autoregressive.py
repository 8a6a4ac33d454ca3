"""A linear regression on the last few frames, for each state."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq._core.checks import as_batch, as_values, check_count, require
from torchseq._core.padding import zero_padding
from torchseq._core.parts import (
    LEAST_COUNT,
    Statistics,
    add_statistics,
    parameter_dtype,
    widen,
    working_dtype,
)
from torchseq._core.priors import NormalInverseWishart, pull_of, read_wishart
from torchseq._core.regression import after_change, solve_change
from torchseq.emissions import covariances as forms
from torchseq.emissions import normal_math
from torchseq.emissions.covariances import Covariance
from torchseq.emissions.lagged import Lagged
from torchseq.emissions.noise import Noisy
from torchseq.emissions.regimes import regime_features

_PIECE = 1 << 21


class Autoregressive(Lagged, Noisy):
    """In state k, ``x[t] = offsets[k] + Σ coefficients[k, l] @ x[t - 1 - l] + noise``.

    Observations are ``[B, T, dim]``, or ``[B, T]`` if ``dim`` is 1. The likelihood is conditional
    on the first p frames, which score 0. So does a frame with NaN in a lag that any state reads.
    Otherwise any component may be NaN.

    Args:
        num_states: K.
        dim: D.
        order: p.
        covariance: The form of the noise's ``covariances``, as for ``Gaussian``.
        coefficients: ``[K, p, D, D]``, or ``[K, p]`` if D is 1. By default they start from data.
        offsets: ``[K, D]``. By default they start from data.
        covariances: Variances or matrices. By default they start from data.
        mask: Boolean, shaped like ``coefficients``: those that are False stay 0. Each state then
            has its own sparse dependence on the past, as in a buried Markov model (Bilmes, 1999).
        variance_floor: The least variance that EM sets, as a fraction of the data's variance.

    Attributes:
        weights: The parameter behind ``coefficients``.
        offsets: ``[K, D]``, a parameter.
        log_scale: The unconstrained parameter behind ``covariances``.
    """

    weights: Tensor
    offsets: Tensor
    mask: Tensor

    def __init__(
        self,
        num_states: int,
        dim: int,
        order: int = 1,
        covariance: Covariance = "diagonal",
        *,
        coefficients: Any = None,
        offsets: Any = None,
        covariances: Any = None,
        mask: Any = None,
        variance_floor: float = 1e-9,
    ) -> None:
        super().__init__((num_states,), dim, covariance, variance_floor)
        self.order = check_count("order", order)
        dtype, shape = parameter_dtype(coefficients, offsets, covariances), (num_states, order)
        shapes = [(*shape, dim, dim), *[shape] * (dim == 1)]
        allowed = torch.ones(shapes[0]) if mask is None else as_values("mask", mask, *shapes)
        require("mask", allowed, (allowed == 0) | (allowed == 1), "True or False")
        self.register_buffer("mask", allowed.bool())
        weights, centres = torch.zeros(shapes[0]), torch.randn(num_states, dim)
        if coefficients is not None:
            weights = as_values("coefficients", coefficients, *shapes)
            require("coefficients", weights, self.mask | (weights == 0), "0 where mask is False")
        if offsets is not None:
            centres = as_values("offsets", offsets, (num_states, dim), *[shape[:1]] * (dim == 1))
        self._add_parameter("weights", weights.to(dtype), coefficients is not None)
        self._add_parameter("offsets", centres.to(dtype), offsets is not None)
        self._add_noise(covariances, dtype)

    @property
    def coefficients(self) -> Tensor:
        """``[K, p, D, D]``: entry ``[k, l, i, j]`` is for component j, l + 1 frames before."""
        return self.weights * self.mask

    @torch.no_grad()
    def m_step(self, statistics: Statistics, pseudocount: float = 0.0) -> Tensor | None:
        """Solve each state's regression, and return a mask ``[K]`` of those with no frames.

        Where components with correlated noise read different lags, it takes the best coefficients
        for the present covariance, and then the best covariance for them.
        """
        learned = [name for name, value in self.named_parameters() if value.requires_grad]
        return self._estimate(statistics, learned) if learned else None

    def moments(self, x: Tensor, lengths: Any = None) -> tuple[Tensor, Tensor]:
        """Return each frame's means and variances given those before it, ``[B, T, K, D]``."""
        x, lengths = as_batch(x, lengths, False)
        lags = self._lags(zero_padding(x, lengths)).nan_to_num(0.0)
        means = torch.einsum("btf,kdf->btkd", pad(lags, (0, 1), value=1.0), self._matrices())
        dtype = working_dtype(self.offsets)
        return means.to(dtype), self._spreads().square().to(dtype).expand_as(means)

    def _columns(self, by_lag: Tensor, last: Tensor) -> Tensor:
        """``[K, D, p D + 1]``, from tensors shaped like the coefficients and the offsets."""
        return torch.cat([by_lag.transpose(1, 2).flatten(2), last[..., None]], 2)

    def _matrices(self) -> Tensor:
        return self._columns(widen(self.coefficients), widen(self.offsets))

    def _used_lags(self) -> Tensor:
        return self.mask.any(2).any(0).flatten()

    def _degrees_of_freedom(self, name: str) -> int:
        return int(self.mask.sum()) if name == "weights" else super()._degrees_of_freedom(name)

    def _split(self, rows: Tensor) -> tuple[Tensor, ...]:
        if torch.compiler.is_compiling():
            return (rows,)
        return rows.split(max(256, _PIECE // (self.num_states * self.dim * (self.order + 1))))

    def _errors(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The errors ``[K, N, D]`` and the regressors ``[N, F]``."""
        regressors = pad(rows[:, self.dim :], (0, 1), value=1.0)
        return rows[:, : self.dim] - regressors @ self._matrices().mT, regressors

    def _score(self, frames: Tensor) -> Tensor:
        errors = self._errors(frames)[0]
        if self._is_matrix:
            # The first frames of every row are unscored, and need not count as a pattern of gaps.
            unscored = frames[:, : self.dim].isnan().all(1, keepdim=True)
            scores = normal_math.full_error_scores(errors.masked_fill(unscored, 0), self._factors())
            return scores.masked_fill(unscored, 0.0)
        return normal_math.diagonal_error_scores(errors, self._log_scales())

    def _statistics(self, frames: Tensor, weights: Tensor) -> Statistics:
        places = (~frames[:, : self.dim].isnan().all(1)).nonzero()[:, 0]
        errors, regressors = self._errors(frames[places])
        weights, gaps, doubt = weights[places], errors[0].isnan(), errors.new_zeros(())
        if self._is_matrix and gaps.any():
            errors, doubt = normal_math.fill_errors(errors, weights, self._factors())
        elif gaps.any():
            errors, doubt = (
                errors.nan_to_num(0.0),
                weights.T @ widen(gaps) * self._spreads().square(),
            )
        weighted = errors * weights.T[..., None]
        spread = normal_math.diagonal_moments(
            frames[places, : self.dim], weights.sum(1, keepdim=True), frames.new_zeros(1, self.dim)
        )
        return {
            "gram": (regressors * weights.T[..., None]).mT @ regressors,
            "cross": weighted.mT @ regressors,
            "squares": doubt
            + (weighted.mT @ errors if self._is_matrix else (weighted * errors).sum(1)),
            **spread,
        }

    def _estimate(self, sums: Statistics, names: list[str], starting: bool = False) -> Tensor:
        gram, cross, squares = sums["gram"], sums["cross"], sums["squares"]
        count, old = gram[:, -1, -1], self._origin()
        if self._prior:
            counts, pulled, strain = self._prior_sums()
            gram, cross, squares = gram + counts.diag(), cross + pulled, squares + strain
            count = count + counts.count_nonzero()
        starved = count < LEAST_COUNT
        offsets = torch.full_like(self.mask[:, 0, 0], "offsets" in names)
        free = self._columns(self.mask & ("weights" in names), offsets) & ~starved[:, None, None]
        noise = self._wide_covariances() if self._is_matrix and not starting else None
        new = old + solve_change(gram, cross, free, noise)
        if "weights" in names:
            self._set("weights", new[..., :-1].unflatten(2, (-1, self.dim)).transpose(1, 2))
        if "offsets" in names:
            # They make up for what rounding has done to the coefficients.
            lost = ((new - self._origin())[..., :-1] @ gram[:, :-1, -1:])[..., 0]
            self._set("offsets", new[..., -1] + lost / gram[:, -1, -1:].clamp(min=LEAST_COUNT))
        if "log_scale" in names:
            squares = after_change(gram, cross, squares, self._origin() - old)[1]
            floors = self.variance_floor * forms.data_variances(sums, old.new_zeros(1, self.dim))
            self._set_covariances(squares, self._cases(count), floors, starting)
        return starved

    def _cases(self, count: Tensor) -> Tensor:
        """``count``, ``[K]``, in the shape that goes with the squared errors."""
        return count[:, None, None] if self._is_matrix else count[:, None].expand(-1, self.dim)

    def _read_prior(self, prior: Any) -> dict[str, Tensor] | None:
        if not isinstance(prior, NormalInverseWishart):
            return None
        shapes = self.offsets.shape, self.log_scale.shape
        return read_wishart(prior, *shapes, self._is_matrix, self.weights.shape)

    def _prior_sums(self) -> tuple[Tensor, Tensor, Tensor]:
        """What the prior adds to the diagonal of ``gram``, to ``cross`` and to ``squares``."""
        lagged = self._belief("coefficient_count") * self.weights.requires_grad * self._used_lags()
        counts = torch.cat([lagged, self._belief("mean_count")[None] * self.offsets.requires_grad])
        centres = self._columns(self._belief("coefficients") * self.mask, self._belief("mean"))
        return counts, *pull_of(centres - self._matrices(), counts, self._is_matrix)

    def _prior_density(self) -> Tensor:
        counts, _, strain = self._prior_sums()
        count = widen(counts.count_nonzero()).expand(self.num_states)
        return self._spread_density(strain, self._cases(count))

    def _origin(self) -> Tensor:
        return self._matrices().detach()

    def _rebase(self, statistics: Statistics, moved: Tensor) -> Statistics:
        sums = statistics["gram"], statistics["cross"], statistics["squares"]
        return dict(zip(("cross", "squares"), after_change(*sums, moved), strict=True))

    def _features(self, frames: Tensor) -> Tensor:
        return regime_features(frames, self.dim, self.num_states)

    def _affinities(self, frames: Tensor) -> Tensor | None:
        return (
            None if self._is_unset("weights") and self._is_unset("offsets") else self._score(frames)
        )

    def _initialize(
        self, frames: Tensor, weights: Tensor, generator: torch.Generator | None
    ) -> None:
        unset, now = self._unset_names(), frames[:, : self.dim]
        if "offsets" in unset:
            self._set("offsets", now.nanmean(0).nan_to_num(0.0))
        if "log_scale" in unset:  # Gaps are filled in by the noise, which needs units first.
            spread = normal_math.log_spread(now)
            spread = spread.mean() if self.covariance == "spherical" else spread
            self._set("log_scale", spread.diag_embed() if self._is_matrix else spread)
        # A small share of every frame settles a regression on a state that has few.
        weights = weights + (frames.shape[1] + 1) / len(frames)
        pieces = zip(self._split(frames), self._split(weights), strict=True)
        sums = functools.reduce(add_statistics, (self._statistics(*piece) for piece in pieces))
        self._estimate(sums, unset, starting=True)

    def _draw_next(self, states: Tensor, lags: Tensor, generator: torch.Generator | None) -> Tensor:
        means = self._matrices()[states] @ pad(lags, (0, 1), value=1.0)[..., None]
        return self._add_draws(means[..., 0], states, generator)
