"""One of a model's three regressions: for the first state, for a step, or for a reading."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchseq._core.checks import as_values, check_choice
from torchseq._core.parts import LEAST_COUNT, Part, Statistics, widen
from torchseq.layers.gaussian.noise import FORMS, Noise, as_covariance, floor_of

COEFFICIENTS = ("matrix", "offset", "control")

_COLLINEAR = 1e-14


class Cases(NamedTuple):
    """What an equation is fitted to. All but the levels are ``[..., size]``, and finite."""

    weights: Tensor
    """Of size 1, or one for each output: 1 where it counts, and else 0."""
    levels: Tensor
    """From ``levels_of``, for the outputs."""
    states: Tensor | None = None
    inputs: Tensor | None = None
    state_cov: Tensor | None = None
    """``[..., n, n]``, if the states are only means."""


class Equation(Part):
    """``output = matrix @ state + offset + control @ input + noise``.

    Each of the four is a parameter (``noise`` a ``Noise``), a user's module, or None if the
    equation has no such term.

    Args:
        names: By term, what the layer calls it.
        placeholders: By coefficient, the value that it has until it starts from data.
        given: By term, the user's value or module, or None.
        form: Of the noise.
        dtype: The type of the parameters.
        variance: The noise's value until it starts from data.
    """

    matrix: Any
    offset: Any
    control: Any
    noise: Any
    shift: Tensor | None

    def __init__(
        self,
        names: dict[str, str],
        placeholders: dict[str, Tensor],
        given: dict[str, Any],
        form: str,
        dtype: torch.dtype,
        variance: float = 1.0,
    ) -> None:
        super().__init__()
        self.names, self.form, size = names, form, len(placeholders["offset"])
        check_choice(names["noise"].replace("cov", "noise"), form, FORMS)
        for term in COEFFICIENTS:
            value, placeholder = given.get(term), placeholders.get(term)
            if placeholder is None or isinstance(value, nn.Module):
                setattr(self, term, value)
                continue
            shapes = [tuple(placeholder.shape), *[()] * (placeholder.numel() == 1)]
            start = placeholder if value is None else as_values(names[term], value, *shapes)
            self._add_parameter(term, start.to(dtype), value is not None)
        self.noise = cov = given["noise"]
        if not isinstance(cov, nn.Module):
            start = as_covariance(names["noise"], variance if cov is None else cov, size, form)
            rounding = (
                cov.dtype if torch.is_tensor(cov) and cov.is_floating_point() else start.dtype
            )
            rounding = torch.float64 if rounding == torch.float64 else torch.float32
            self.noise = Noise(start, form, cov is not None, dtype, rounding)
        self.register_buffer("shift", None)

    def keep_rows(self, count: int) -> None:
        """Make constants of all rows after the first ``count``. Only the matrix has any there."""
        self.shift = self.matrix[count:].detach().clone()
        for term in COEFFICIENTS:
            if isinstance(old := getattr(self, term), Tensor):
                given = self._placeholders.pop(term, None) is None
                self._add_parameter(term, old[:count].detach().clone(), given)
                getattr(self, term).requires_grad_(old.requires_grad)

    def stop_waiting(self) -> None:
        """Keep the present values, instead of starting from data."""
        self._placeholders.clear()
        if isinstance(self.noise, Noise):
            self.noise._placeholders.clear()

    def network(self, term: str) -> nn.Module | None:
        """The user's module for a term, if there is one."""
        value = getattr(self, term)
        return value if isinstance(value, nn.Module) and not isinstance(value, Noise) else None

    def value(self, term: str) -> Tensor:
        """A term that is no network's, in float64."""
        if term == "noise":
            return self.noise()
        own = widen(getattr(self, term))
        if self.shift is None:
            return own
        rest = (
            widen(self.shift)
            if term == "matrix"
            else own.new_zeros(len(self.shift), *own.shape[1:])
        )
        return torch.cat([own, rest])

    def closed_form_terms(self) -> list[str]:
        """The terms that ``m_step`` sets. A network's noise weighs each case, so then none."""
        if not isinstance(self.noise, Noise):
            return []
        learned = [t for t in COEFFICIENTS if getattr(getattr(self, t), "requires_grad", False)]
        return learned + ["noise"] * self.noise.is_learned()

    def gradient_parameters(self) -> Iterator[nn.Parameter]:
        """Return the parameters that ``m_step`` leaves to an optimiser."""
        if not isinstance(self.noise, Noise):
            yield from self.parameters(recurse=False)
        for network in map(self.network, self.names):
            yield from () if network is None else network.parameters()

    def statistics(self, cases: Cases, gradients: dict[str, Tensor]) -> Statistics:
        """Return the sums that ``m_step`` needs, from the log-likelihood's gradient by each term.

        For noise w of covariance Q and a regressor z, the gradient by z's coefficients is
        Q⁻¹ E[w zᵀ], and that by Q is Q⁻¹ (E[w wᵀ] - Q) Q⁻¹ / 2. Read backwards, neither needs Q⁻¹.
        """
        terms, cov = self.closed_form_terms(), self.noise()
        found = self._sums(cases, terms)
        weigh = (lambda x: cov[:, None] * x) if cov.dim() == 1 else cov.matmul
        if columns := [gradients[t].reshape(len(cov), -1) for t in terms if t != "noise"]:
            found["cross"] = weigh(torch.cat(columns, 1))
        if "noise" in terms:
            slope = gradients["noise"]
            excess = cov * slope * cov if cov.dim() == 1 else cov @ slope @ cov
            found["squares"] = found["count"] * cov + 2 * excess
        return found

    def m_step(self, statistics: Statistics) -> Tensor:
        """Solve the regression, and return a mask of the outputs that had no cases."""
        if not all(value.isfinite().all() for value in statistics.values()):
            raise ValueError(
                f"The statistics for {', '.join(self.names.values())} are not finite. The noise "
                "may be too small beside the state's variance for float64."
            )
        self._solve(statistics, self.closed_form_terms(), False)
        starved = statistics["count"] < LEAST_COUNT
        return starved.all() if starved.all() else starved

    def unset_noise(self) -> Noise | None:
        """The noise, if it is to start from data."""
        own = self.noise
        return own if isinstance(own, Noise) and own.needs_data() and own.active.any() else None

    def approach(self, cases: Cases, errors: Tensor) -> None:
        """As ``initialize``, but leave the noise alone, and the coefficients still unset."""
        terms = [term for term in COEFFICIENTS if term in self._unset_names()]
        self._start(cases, errors, terms)
        self._await_data(*terms)

    def initialize(self, cases: Cases, errors: Tensor) -> None:
        """Fit what is unset to cases whose present values leave ``errors``, ``[N, k]``."""
        terms = [term for term in COEFFICIENTS if term in self._unset_names()]
        self._start(cases, errors, terms + ["noise"] * (self.unset_noise() is not None))

    @torch.no_grad()
    def _start(self, cases: Cases, errors: Tensor, terms: list[str]) -> None:
        found, errors = self._sums(cases, terms), errors * cases.weights
        found["squares"] = errors.square().sum(0) if self.form == "diagonal" else errors.T @ errors
        if "gram" in found:
            found["cross"] = errors.T @ _regressors(cases, terms)
        self._solve(found, terms, True)

    def _sums(self, cases: Cases, terms: list[str]) -> Statistics:
        """``count``, ``levels``, and any ``gram`` matrices of the regressors, for each output."""
        size, weights = cases.levels.shape[1], cases.weights.flatten(0, -2)
        rows = size if self.form == "diagonal" else 1
        if rows == 1 or bool((weights == weights[:, :1]).all()):
            weights = weights.amax(1, keepdim=True)
        found = {"count": weights.sum(0).expand(rows), "levels": cases.levels}
        if set(terms) - {"noise"}:
            z = _regressors(cases, terms)
            if weights.shape[1] == 1:
                gram = ((z * weights).T @ z)[None]
            else:
                gram = torch.einsum("nk,nij->kij", weights, z[:, :, None] * z[:, None])
            if "matrix" in terms and cases.state_cov is not None:
                doubt = torch.einsum("nk,nij->kij", weights, cases.state_cov.flatten(0, -3))
                gram[:, : doubt.shape[1], : doubt.shape[1]] += doubt
            found["gram"] = gram.expand(rows, -1, -1)
        return found

    def _solve(self, sums: Statistics, terms: list[str], starting: bool) -> None:
        squares = sums.get("squares")
        if coefficients := [term for term in terms if term != "noise"]:
            gram, cross = sums["gram"], sums["cross"]
            # Solving for the change leaves alone whatever the cases say nothing about.
            units = gram.diagonal(0, 1, 2).sqrt()
            units = units.where(units > 0, 1.0)
            balanced = gram / units[:, :, None] / units[:, None]
            inverse = torch.linalg.pinv(balanced, rtol=_COLLINEAR, hermitian=True)
            change = ((cross / units)[:, None] @ inverse)[:, 0] / units
            change = self._add(coefficients, change)
            left = (change[:, None] @ gram)[:, 0] - 2 * cross
            if squares is not None and squares.dim() == 1:
                squares = squares + (left * change).sum(1)
            elif squares is not None:
                squares = squares + (left @ change.T + change @ left.T) / 2
        if "noise" in terms:
            assert squares is not None
            self.noise.fit(squares, sums["count"], floor_of(sums["levels"]), starting)

    def _add(self, terms: list[str], change: Tensor) -> Tensor:
        """Add columns of ``change`` to ``terms``, and return what rounding has made of them."""
        before = [self.value(term).reshape(len(change), -1).clone() for term in terms]
        steps = change.split([old.shape[1] for old in before], 1)
        for term, old, step in zip(terms, before, steps, strict=True):
            own = getattr(self, term)
            self._set(term, (old + step)[: len(own)].view(own.shape))
        after = [self.value(term).reshape(len(change), -1) for term in terms]
        return torch.cat(after, 1) - torch.cat(before, 1)


def _regressors(cases: Cases, terms: list[str]) -> Tensor:
    """``[N, columns]``: what the coefficients among ``terms`` multiply."""
    known: dict[str, Any] = {
        "matrix": cases.states,
        "offset": torch.ones_like(cases.weights[..., :1]),
        "control": cases.inputs,
    }
    return torch.cat([known[term] for term in terms if term != "noise"], -1).flatten(0, -2)
