"""One of a model's three regressions: for the first state, for a step, or for a reading."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchseq._core.checks import as_values, check_choice
from torchseq._core.parts import LEAST_COUNT, Part, Statistics, add_statistics, widen
from torchseq._core.priors import NormalInverseWishart, log_spread_density, pull_of, read_wishart
from torchseq._core.regression import after_change, balanced_solve
from torchseq.layers.gaussian.noise import FORMS, Noise, as_noise, floor_of

COEFFICIENTS = ("matrix", "offset", "control")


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
    has_closed_form = True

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
            value = variance if cov is None else cov
            self.noise = as_noise(names["noise"], value, size, form, dtype, cov is not None)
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
        return self._learned_terms() if self.has_closed_form else []

    def _learned_terms(self) -> list[str]:
        if not isinstance(self.noise, Noise):
            return []
        learned = [t for t in COEFFICIENTS if getattr(getattr(self, t), "requires_grad", False)]
        return learned + ["noise"] * self.noise.is_learned()

    def gradient_parameters(self) -> Iterator[nn.Parameter]:
        """Return the parameters that ``m_step`` leaves to an optimiser."""
        if not self.has_closed_form:
            yield from self.parameters()
        elif not isinstance(self.noise, Noise):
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
        if self._prior:
            statistics = add_statistics(statistics, self._prior_sums())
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
            # Solving for the change leaves alone whatever the cases say nothing about.
            change = balanced_solve(sums["gram"], self._by_gram(sums["cross"])).flatten(0, 1)
            squares = self._rebase(sums, self._add(coefficients, change)).get("squares")
        if "noise" in terms:
            assert squares is not None
            self.noise.fit(squares, sums["count"], floor_of(sums["levels"]), starting)

    def _by_gram(self, rows: Tensor) -> Tensor:
        """A tensor with a row for each output, as those rows that share each ``gram``."""
        return rows[:, None] if self.form == "diagonal" else rows[None]

    def _origin(self) -> Tensor | None:
        terms = [term for term in self._learned_terms() if term != "noise"]
        return self._columns({term: self.value(term).detach() for term in terms}) if terms else None

    def _rebase(self, statistics: Statistics, moved: Tensor) -> Statistics:
        old = statistics.get("squares", moved.new_zeros(len(moved)))
        sums = (self._by_gram(part) for part in (statistics["cross"], old, moved))
        found = zip(("cross", "squares"), after_change(statistics["gram"], *sums), strict=True)
        return {name: value.flatten(0, 1) for name, value in found if name in statistics}

    def _columns(self, by_term: dict[str, Tensor]) -> Tensor:
        return torch.cat([value.reshape(len(value), -1) for value in by_term.values()], 1)

    def _read_prior(self, prior: Any) -> dict[str, Tensor] | None:
        if not isinstance(prior, NormalInverseWishart):
            return None
        active = self.noise.active if isinstance(self.noise, Noise) else None
        if active is None or not active.any() or self.noise()[~active].any():
            raise ValueError(
                f"A prior needs {self.names['noise']} to be a parameter, and positive definite in "
                "the components that have any noise."
            )
        size, is_matrix = int(active.sum()), self.form != "diagonal"
        shape = (size, self.matrix.shape[1]) if isinstance(self.matrix, Tensor) else None
        return read_wishart(prior, (size,), (size,) * (1 + is_matrix), is_matrix, shape)

    def _prior_sums(self) -> Statistics:
        """The prior as statistics. It is about the components that have noise."""
        terms, is_matrix = self._learned_terms(), self.form != "diagonal"
        keep = torch.eye(len(self.noise.active)).to(self.noise())[:, self.noise.active]
        squares = self._belief("scale") * ("noise" in terms)
        found = {"count": self._belief("scale_count") * ("noise" in terms)}
        gaps, counts = {}, []
        for term in (term for term in terms if term != "noise"):
            centre = {"matrix": "coefficients", "offset": "mean"}.get(term)
            gaps[term] = (self._belief(centre) if centre else 0.0) - self.value(term)[
                self.noise.active
            ]
            count = self._belief("mean_count" if term == "offset" else "coefficient_count")
            counts.append(count.expand(gaps[term][0].numel()))
        if gaps:
            each = torch.cat(counts)
            cross, strain = pull_of(self._columns(gaps), each, is_matrix)
            squares, found["count"] = squares + strain, found["count"] + each.count_nonzero()
            found |= {"gram": each.diag(), "cross": keep @ cross}
        return found | {"squares": keep @ squares @ keep.T if is_matrix else keep @ squares}

    def _prior_density(self) -> Tensor:
        sums, active, is_matrix = self._prior_sums(), self.noise.active, self.form != "diagonal"
        cov, squares = (
            part[active][:, active] if is_matrix else part[active]
            for part in (self.noise(), sums["squares"])
        )
        return log_spread_density(cov, squares, sums["count"], is_matrix)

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
