"""Nodes that are a linear function of their parents, plus Gaussian noise."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchseq._core.checks import as_tensor, as_values, check_choice, check_count
from torchseq._core.parts import Statistics, add_statistics, under, widen, within, working_dtype
from torchseq.inference.approximate.gaussian import Normal
from torchseq.inference.dynamic import laws
from torchseq.inference.dynamic.process import Cases
from torchseq.inference.junction.canonical import join
from torchseq.layers.approximate.modes import ModeEquation, reading_sums, step_sums
from torchseq.layers.dbn.nodes import Node, by_mode
from torchseq.layers.gaussian.noise import levels_of
from torchseq.layers.gaussian.start.guesses import fill_gaps

NoiseForm = Literal["full", "diagonal"]

_PIECE = 1 << 21


class GaussianNode(Node):
    """One whose parameters are an ``equation``."""

    _continuous = True
    equation: Any

    def __init__(self, dim: int, parents: Sequence[str], noise: str, *given: Any) -> None:
        check_choice("noise", noise, ("full", "diagonal"))
        super().__init__(check_count("dim", dim), parents, *given)
        self._form = noise

    def _add_equation(
        self,
        kind: type[ModeEquation],
        names: dict[str, str],
        given: dict[str, Any],
        sizes: tuple[int, int],
        dtype: torch.dtype,
    ) -> None:
        """What is not ``given`` gets a value that tells the modes apart, until it starts."""
        count, width = sizes
        defaults = {
            "matrix": torch.randn(count, self.size, width) / (2 * math.sqrt(max(width, 1))),
            "offset": torch.randn(count, self.size) * (count > 1 and given["matrix"] is None),
            "noise": torch.eye(self.size).expand(count, -1, -1),
        }
        values = {term: defaults[term] if given[term] is None else given[term] for term in names}
        self.equation = kind(names, values, (count, self.size, width), self._form, dtype, True)
        self.equation._await_data(*(t for t in names if t != "noise" and given[t] is None))
        for noise in self.equation.noise if given["noise"] is None else ():
            noise.await_data()

    def set_prior(self, *priors: Any) -> None:
        """Refuse any."""
        if priors:
            raise TypeError("A Gaussian node takes no prior.")

    def _covariances(self) -> Tensor:
        equation = self._part("equation")
        return equation.view().spread.matrix().to(working_dtype(equation.offset))

    def _readings(self, cases: Cases) -> tuple[Tensor, Tensor]:
        """``[B, T, dim]``: the values, and where they are seen."""
        value = cases.value.flatten(2)
        return value, torch.ones_like(value).bool() if cases.seen is None else cases.seen.flatten(2)

    def _summed(self, weights: Tensor, state: Normal, *reading: Tensor, **more: Any) -> Statistics:
        """From ``weights``, ``[B, T, K]``, and the moments of the regressors.

        With no ``reading`` those include the node. With an ``index``, ``[B, T]``, that says which
        of the covariances each frame has.
        """
        used = weights.sum(2) > 0
        used = used & reading[1].any(2) if reading else used
        width = state.mean.shape[2] + self.size + 1
        total: Statistics = {}
        for places in used.nonzero().split(max(1, _PIECE // (weights.shape[2] * width**2))):
            at, shares = tuple(places.T), weights[tuple(places.T)]
            cov = state.cov[more["index"][at] if more else at]
            own = Normal(
                *(p[:, None].expand(*shares.shape, *p.shape[1:]) for p in (state.mean[at], cov))
            )
            sums: Any = reading_sums if reading else step_sums
            total = add_statistics(
                total, sums(self.equation, shares, own, *(p[at] for p in reading))
            )
        values = reading[0] if reading else state.mean[..., -self.size :]
        seen = used[..., None] & (reading[1] if reading else torch.ones_like(values).bool())
        return under("equation", total | {"levels": levels_of(fill_gaps(values, seen), seen)})

    def _start(self, law: Any, cases: Cases, weights: Tensor) -> None:
        self.equation.m_step(within(self._sums(law, cases, weights), "equation"), starting=True)


class LinearGaussian(GaussianNode):
    """A continuous node: ``matrix @ its continuous parents + offset + N(0, cov)``.

    Discrete parents choose among sets of those. So each may have a leading axis for every discrete
    parent, and is otherwise shared. What is not given starts from data, with a set for each.

    Args:
        dim: Its number of components.
        parents: As for ``Table``.
        matrix: ``[dim, F]``, for the F components of the continuous parents, end to end.
        offset: ``[dim]``.
        cov: ``[dim, dim]``. One that is shared may be variances ``[dim]``, or one number.
        noise: ``"full"`` or ``"diagonal"``.

    Attributes:
        equation: The part that holds them.
    """

    _takes_vectors = True

    def __init__(
        self,
        dim: int,
        parents: Sequence[str] = (),
        *,
        matrix: Any = None,
        offset: Any = None,
        cov: Any = None,
        noise: NoiseForm = "full",
    ) -> None:
        super().__init__(dim, parents, noise, matrix, offset, cov)

    @property
    def matrix(self) -> Tensor:
        """``[dim, F]``, after the discrete parents' axes unless it is shared."""
        equation = self._part("equation")
        return self._shown(equation.view().matrix.to(equation.offset.dtype))

    @property
    def offset(self) -> Tensor:
        """``[dim]``, likewise."""
        return self._shown(self._part("equation").offset)

    @property
    def cov(self) -> Tensor:
        """``[dim, dim]``, likewise."""
        return self._shown(self._covariances())

    def _shown(self, by_mode: Tensor) -> Tensor:
        return by_mode[0] if len(by_mode) == 1 else by_mode.unflatten(0, self._states)

    def _numbers(self, sizes: Sequence[int], vectors: Sequence[bool]) -> int:
        count = math.prod(size for size, own in zip(sizes, vectors, strict=True) if not own)
        # Each mode's noise is a module, which weighs as much as some thousand numbers.
        return count * (self.size * (self.size + sum(itertools.compress(sizes, vectors))) + 20_000)

    def _build(self, name: str, vectors: tuple[bool, ...], dtype: torch.dtype) -> None:
        self._states = [size for size, own in zip(self._sizes, vectors, strict=True) if not own]
        width = sum(itertools.compress(self._sizes, vectors))
        given = dict(zip(("matrix", "offset", "noise"), self._given, strict=True))
        shapes = {"matrix": (self.size, width), "offset": (self.size,), "noise": (self.size,) * 2}
        names = {term: f"{name}'s {term.replace('noise', 'cov')}" for term in given}
        if not width and (names.pop("matrix") and given["matrix"] is not None):
            raise ValueError(f"{name} has a matrix, but no continuous parent.")
        for term, label in names.items() if self._states else ():
            if given[term] is not None and as_tensor(label, given[term]).dim() > len(shapes[term]):
                found = as_values(label, given[term], (*self._states, *shapes[term]))
                given[term] = found.flatten(0, len(self._states) - 1)
        self._add_equation(ModeEquation, names, given, (math.prod(self._states), width), dtype)

    def _law(self, name: str) -> laws.Law:
        return laws.Regression(name, self._sizes, self.equation.view())

    def _is_open_to(self, continuous: bool) -> bool:
        unset = self.equation._unset_names()
        shared = self.equation.matrix is None or len(self.equation.matrix) == 1
        return "matrix" in unset or (not continuous and shared and "offset" in unset)

    def _sums(self, law: Any, cases: Cases, weights: Tensor, moments: Any = None) -> Statistics:
        """``moments`` are those of the continuous parents, and of the node if it has no value."""
        weights = by_mode(law.mode(cases.parents), weights, math.prod(self._states))
        return self._by_modes(cases, weights, moments)

    def _by_modes(self, cases: Cases, weights: Tensor, moments: Any) -> Statistics:
        if moments is None:
            vectors = [own.flatten(2) for own in cases.parents if own.is_floating_point()]
            mean = join([weights[..., :0], *vectors])
            moments = Normal(mean, mean.new_zeros(()).expand(*mean.shape, mean.shape[-1]))
        return self._summed(
            weights, moments, *(() if cases.value is None else self._readings(cases))
        )

    def _start(self, law: Any, cases: Cases, weights: Tensor) -> None:
        shares = by_mode(law.mode(cases.parents), weights, math.prod(self._states))
        # Each mode gets one frame's worth of all, so that one with few has a variance too.
        shares = shares + weights[..., None] / weights.sum().clamp(min=1)
        self.equation.m_step(within(self._by_modes(cases, shares, None), "equation"), starting=True)


class _Shares(ModeEquation):
    """Each parent's one-hot vector sums to 1, so its first column need never change."""

    sizes: Sequence[int]

    def _change(self, statistics: Statistics, terms: list[str]) -> Tensor:
        free = torch.ones_like(statistics["gram"][0, 0])
        if "offset" in terms:
            free[[0, *itertools.accumulate(self.sizes[:-1])]] = 0
        sums = {"gram": statistics["gram"] * free.outer(free), "cross": statistics["cross"] * free}
        return super()._change(sums, terms)

    def _degrees_of_freedom(self, name: str) -> int:
        idle = len(self.sizes) * self.offset.numel() * (name == "matrix")
        return super()._degrees_of_freedom(name) - idle


class Additive(GaussianNode):
    """The mean is a sum over M parents with K states each, of ``means``, ``[M, K, dim]``."""

    def __init__(self, dim: Any, parents: Sequence[str], means: Any, cov: Any, noise: str) -> None:
        super().__init__(dim, parents, noise, means, cov)

    @property
    def means(self) -> Tensor:
        """``[M, K, dim]``: what each state of each chain adds to the mean."""
        shares = self.equation.matrix[0].T.unflatten(0, (len(self.parents), -1))
        return shares + self.equation.offset[0] / len(self.parents)

    @property
    def cov(self) -> Tensor:
        """``[dim, dim]``."""
        return self._covariances()[0]

    def _build(self, name: str, vectors: tuple[bool, ...], dtype: torch.dtype) -> None:
        means, cov = self._given
        given = {"matrix": None, "offset": None, "noise": cov}
        if means is not None:
            means = as_values("means", means, (len(self._sizes), self._sizes[0], self.size))
            given |= {"matrix": means.flatten(0, 1).T, "offset": torch.zeros(self.size)}
        names = {"matrix": "means", "offset": "means", "noise": "cov"}
        self._add_equation(_Shares, names, given, (1, sum(self._sizes)), dtype)
        self.equation.sizes = self._sizes

    def _law(self, name: str) -> laws.Law:
        return laws.Sum(name, self._sizes, self.equation.view())

    def _is_open_to(self, continuous: bool) -> bool:
        return "matrix" in self.equation._unset_names()

    def _sums(self, law: Any, cases: Cases, weights: Tensor, moments: Any = None) -> Statistics:
        """``moments`` are the parents' probabilities, if they are independent.

        The sums are linear in the one-hot vectors' covariance, so frames with like gaps pool it.
        """
        value, seen = self._readings(cases)
        patterns, index = seen.flatten(0, 1).unique(dim=0, return_inverse=True)
        joint = weights[..., None].flatten(2).flatten(0, 1)
        mass = joint.sum(1, keepdim=True)

        def pooled(rows: Tensor) -> Tensor:
            return rows.new_zeros(len(patterns), *rows.shape[1:]).index_add_(0, index, rows)

        if moments is None:
            known, design = self._design(cases.parents)
            unsure = joint @ design / mass.where(mass > 0, 1.0)
            mean, second = (
                known + unsure.view(*value.shape[:2], -1),
                (design.T * pooled(joint)[:, None]) @ design,
            )
        else:
            mean = torch.cat(moments, 2)
            unsure, second = mean.flatten(0, 1), pooled(mass * mean.flatten(0, 1)).diag_embed()
        for place in range(len(patterns)):
            own = index == place
            product = (mass[own] * unsure[own]).T @ unsure[own]
            second[place] -= product if moments is None else product * self._own_blocks(product)
        cov = second / pooled(mass).clamp(min=1e-300)[..., None]
        shape = value.shape[:2]
        return self._summed(
            mass.view(*shape, 1), Normal(mean, cov), value, seen, index=index.view(shape)
        )

    def _design(self, parents: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The one-hot vectors of known parents, ``[B, T, F]``, and of listed ones, ``[S, F]``."""
        hot = [widen(one_hot(own, size)) for own, size in zip(parents, self._sizes, strict=True)]
        listed = [laws.is_listing(own) for own in parents]
        known, design = (
            join(
                [
                    h if own == wanted else h.new_zeros(h.shape[-1])
                    for h, own in zip(hot, listed, strict=True)
                ]
            )
            for wanted in (False, True)
        )
        return known.flatten(2) if known.dim() > 2 else known, design.reshape(-1, design.shape[-1])

    def _own_blocks(self, like: Tensor) -> Tensor:
        return torch.block_diag(*(like.new_ones(size, size) for size in self._sizes))
