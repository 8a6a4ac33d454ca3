"""A regression whose coefficients and noise may each be shared, or differ among the modes."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchseq._core.checks import as_tensor, as_values
from torchseq._core.parts import LEAST_COUNT, Part, Statistics, widen
from torchseq._core.regression import after_change, balanced_solve
from torchseq.inference.approximate.gaussian import Normal, factor, times, unmix
from torchseq.inference.approximate.switching.model import Linear
from torchseq.kernels.kalman.model import identity
from torchseq.layers.gaussian.noise import as_noise, floor_of


class ModeEquation(Part):
    """``output = matrix @ state + offset + noise``. Each has a leading axis of K modes, or of 1.

    Args:
        names: By term, what the layer calls it. A first state has no matrix.
        values: By term, its value, with or without an axis of modes.
        sizes: K, and the sizes of the output and of the state.
        form: Of the noise: ``"full"`` or ``"diagonal"``.
        dtype: The type of the parameters.
        given: Whether the values are the user's, or only hold the place of a start from data.
    """

    matrix: Any
    offset: Tensor

    def __init__(
        self,
        names: dict[str, str],
        values: dict[str, Any],
        sizes: tuple[int, int, int],
        form: str,
        dtype: torch.dtype,
        given: bool,
    ) -> None:
        super().__init__()
        self.names, self.form, (self._count, rows, self._width) = names, form, sizes
        for term, shape in (("matrix", (rows, self._width)), ("offset", (rows,))):
            if term not in names:
                self.register_parameter(term, None)
                continue
            forms = [shape, (self._count, *shape), *[()] * (rows * shape[-1] == 1)]
            forms.sort(key=lambda own: len(own) != as_tensor(names[term], values[term]).dim())
            value = as_values(names[term], values[term], *forms).reshape(-1, *shape)
            self._add_parameter(term, value.to(dtype), given)
        name, covs = names["noise"], values["noise"]
        if (rank := as_tensor(name, covs).dim()) > 3 or (rank == 3 and len(covs) != self._count):
            raise ValueError(
                f"{name} must have shape {[rows, rows]} or {[self._count, rows, rows]}, got "
                f"{list(as_tensor(name, covs).shape)}."
            )
        each = covs if rank == 3 else [covs]
        self.noise: Any = nn.ModuleList(
            as_noise(name, own, rows, form, dtype, given) for own in each
        )

    def needs_data(self) -> bool:
        """Whether a parameter has been neither given, changed, frozen nor loaded."""
        return super().needs_data() or any(own.needs_data() for own in self.noise)

    def view(self) -> Linear:
        """In float64."""
        offset = widen(self.offset)
        blank = offset.new_zeros(1, offset.shape[1], self._width)
        matrix = blank if self.matrix is None else widen(self.matrix)
        return Linear(
            matrix, offset, torch.stack([own() for own in self.noise]), self.form == "diagonal"
        )

    def statistics(
        self, weights: Tensor, state: Normal, error: Tensor, slope: Tensor, rest: Tensor | None
    ) -> Statistics:
        """Return each mode's sums about the present coefficients, over N cases.

        Args:
            weights: ``[N, K]``.
            state: The regressors given the mode, ``[N, K, n]``.
            error: The mean of the noise, ``[N, K, rows]``.
            slope: Its covariance with the state, ``[N, K, rows, n]``.
            rest: Its own covariance, shaped like the noise.
        """
        ones = pad(state.mean, (0, 1), value=1.0)
        weighted = weights[..., None] * ones

        def total(values: Tensor) -> Tensor:
            return torch.einsum("nk,nk...->k...", weights, values)

        gram = torch.einsum("nki,nkj->kij", weighted, ones) + pad(total(state.cov), (0, 1, 0, 1))
        cross = torch.einsum("nki,nkj->kij", error, weighted) + pad(total(slope), (0, 1))
        pattern = "nk,nki,nki->ki" if self.form == "diagonal" else "nk,nki,nkj->kij"
        squares = torch.einsum(pattern, weights, error, error) + total(rest)  # type: ignore[arg-type]
        return {"gram": gram, "cross": cross, "squares": squares}

    def m_step(self, statistics: Statistics, starting: bool = False) -> Tensor:
        """Set the coefficients and then the noise, and return the mask of modes without cases."""
        if not all(own.isfinite().all() for own in statistics.values()):
            raise ValueError(f"The statistics for {', '.join(self.names.values())} are not finite.")
        terms = [
            term
            for term in ("matrix", "offset")
            if getattr(getattr(self, term), "requires_grad", False)
        ]
        terms = [term for term in terms if self._is_unset(term)] if starting else terms
        before, counts = self._origin(), statistics["gram"][:, -1, -1]
        if terms:
            change = self._change(statistics, terms)
            for term in terms:
                own = change[..., :-1] if term == "matrix" else change[..., -1]
                self._set(term, widen(getattr(self, term)) + own[: len(getattr(self, term))])
        squares = self._rebase(statistics, self._origin() - before)["squares"]
        pooled = (
            own.sum(0, keepdim=True) if len(self.noise) == 1 else own for own in (squares, counts)
        )
        for noise, own, count in zip(self.noise, *pooled, strict=True):
            if noise.is_learned() and (noise.needs_data() or not starting):
                noise.fit(own, count[None], floor_of(statistics["levels"]), starting)
        starved = counts < LEAST_COUNT
        return starved & (self.view().switches() or starved.all())

    def _change(self, statistics: Statistics, terms: list[str]) -> Tensor:
        """``[K, rows, n + 1]``: by generalised least squares, at the present noise."""
        spread, unit, blocks = self.view().spread, identity(statistics["gram"]), []
        for term in terms:
            columns = unit[:, :-1] if term == "matrix" else unit[:, -1:]
            owners = torch.eye(self._count).to(unit)[:, : len(getattr(self, term))]
            owners = owners if owners.shape[1] > 1 else torch.ones_like(owners)
            blocks.append(torch.einsum("ko,fc->kfoc", owners, columns).flatten(2))
        # Each mode's coefficients are some columns of one wider matrix.
        picks = torch.cat(blocks, 2)
        gram, cross = picks.mT @ statistics["gram"] @ picks, statistics["cross"] @ picks
        if len(self.noise) == 1 or all(len(getattr(self, term)) > 1 for term in terms):
            found = balanced_solve(gram.sum(0), cross.sum(0))
        elif spread.diagonal:
            weights = spread.values.reciprocal().where(spread.values > 0, 0.0)
            pull = (weights[..., None] * cross).sum(0)[:, None]
            found = balanced_solve(torch.einsum("kr,kij->rij", weights, gram), pull)[:, 0]
        else:
            inverse = unmix(factor(spread.values))
            weights, size = inverse.mT @ inverse, cross[0].numel()
            whole = torch.einsum("krs,kij->risj", weights, gram).reshape(size, size)
            found = balanced_solve(whole, (weights @ cross).sum(0).view(1, -1)).view(
                cross.shape[1:]
            )
        return found @ picks.mT

    def _origin(self) -> Tensor:
        view = self.view()
        parts = (
            own.detach().expand(self._count, -1, -1)
            for own in (view.matrix, view.offset[..., None])
        )
        return torch.cat(list(parts), 2)

    def _rebase(self, statistics: Statistics, moved: Tensor) -> Statistics:
        found = after_change(statistics["gram"], statistics["cross"], statistics["squares"], moved)
        return dict(zip(("cross", "squares"), found, strict=True))


def step_sums(equation: ModeEquation, weights: Tensor, both: Normal) -> Statistics:
    """From beliefs ``[N, K, n + rows]`` about a state and the output, such as the next state."""
    view = equation.view()
    size, unit = view.matrix.shape[2], identity(view.offset).expand(len(view.matrix), -1, -1)
    less = torch.cat([-view.matrix, unit], 2)
    slope = less @ both.cov
    rest = (slope * less).sum(-1) if view.diagonal else slope @ less.mT
    state = Normal(both.mean[..., :size], both.cov[..., :size, :size])
    return equation.statistics(
        weights, state, times(less, both.mean) - view.offset, slope[..., :size], rest
    )


def reading_sums(
    equation: ModeEquation, weights: Tensor, state: Normal, values: Tensor, seen: Tensor
) -> Statistics:
    """From beliefs ``[N, K, n]`` and readings ``[N, m]``. The noise in a gap is itself unknown."""
    view, seen = equation.view(), seen[:, None]
    error = (values[:, None] - view.mean(state.mean)).where(seen, 0.0)
    matrix = view.matrix.where(seen[..., None], 0.0)
    hidden = view.noise.where(~seen, 0.0) if view.diagonal else 0 * view.noise
    if not view.diagonal and not seen.all():
        inverse, loading = (
            unmix(factor(view.spread.only(seen).values)),
            view.noise.where(seen[..., None], 0.0),
        )
        filling = (inverse @ loading).mT @ inverse
        error, matrix, hidden = (
            times(filling, error),
            filling @ matrix,
            view.noise - filling @ loading,
        )
    slope = -matrix @ state.cov
    rest = -(slope * matrix).sum(-1) if view.diagonal else -slope @ matrix.mT
    return equation.statistics(weights, state, error, slope, rest + hidden)
