"""Factors over discrete variables."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchseq._core.checks import as_tensor
from torchseq.inference.approximate.resampling import draw_indices
from torchseq.inference.junction.cliques import Names
from torchseq.inference.junction.potential import Potential, Values, as_names, sizes_of
from torchseq.kernels.logspace import finite_or_zero, logsumexp, softmax


class Factor(Potential):
    """A table of log scores over discrete variables. They need not be normalised; -inf forbids.

    Args:
        variables: The names of the table's last axes.
        log_table: ``[..., K₁, ..., Kₙ]``. Any axes before the variables' are batch axes.

    Attributes:
        variables, log_table: As given.
    """

    _fields = ("log_table",)

    def __init__(self, variables: Sequence[str], log_table: Any) -> None:
        self.variables = as_names("variables", variables)
        self.log_table = as_tensor("log_table", log_table)
        shape, count = list(self.log_table.shape), len(self.variables)
        if len(shape) < count or 0 in shape[len(shape) - count :]:
            raise ValueError(
                f"log_table must end in one axis, of size 1 or more, for each of "
                f"{list(self.variables)}, got the shape {shape}."
            )
        if self.log_table.dtype == torch.bool:
            raise TypeError("log_table must hold logarithms. For a mask, pass mask.float().log().")

    @property
    def sizes(self) -> dict[str, int]:
        """Each variable's number of states."""
        return dict(zip(self.variables, self.log_table.shape[self._rank() :], strict=True))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The sizes of the leading axes."""
        return self.log_table.shape[: self._rank()]

    def _rank(self) -> int:
        return self.log_table.dim() - len(self.variables)

    def _flat(self) -> Tensor:
        """``[..., S]``, with the first variable as the highest digit."""
        return self.log_table.reshape(*self.batch_shape, math.prod(self.sizes.values()))

    def _aligned(self, order: Names) -> Tensor:
        """The table with an axis for each of ``order``, of size 1 for those that it lacks."""
        if order == self.variables:
            return self.log_table
        rank, sizes = self._rank(), self.sizes
        axes = (rank + self.variables.index(name) for name in order if name in sizes)
        table = self.log_table.permute((*range(rank), *axes))
        return table.view((*self.batch_shape, *(sizes.get(name, 1) for name in order)))

    @classmethod
    def _of(cls, variables: Names, log_table: Tensor) -> Self:
        made = cls.__new__(cls)
        made.variables, made.log_table = variables, log_table
        return made

    @classmethod
    def _unit(cls, sizes: Mapping[str, int], like: Tensor, rank: int = 0) -> Self:
        return cls._of(tuple(sizes), like.new_zeros(()).expand((*[1] * rank, *sizes.values())))

    @classmethod
    def _eliminate(cls, factors: Sequence[Any], keep: Names, best: bool = False) -> Self:
        present = sizes_of(factors)
        kept = tuple(name for name in keep if name in present)
        order = (*(name for name in present if name not in kept), *kept)
        tables = sorted((own._aligned(order) for own in factors), key=Tensor.numel)
        table = functools.reduce(torch.add, tables)
        if len(order) > len(kept):
            axis = -1 - len(kept)
            table = table.flatten(-len(order), axis)
            table = table.amax(axis) if best else _log_sum(table, axis)
        return cls._of(kept, table)

    def _at(self, values: Mapping[str, Tensor]) -> Self:
        fixed = [name for name in self.variables if name in values]
        if not fixed:
            return self
        rest = tuple(name for name in self.variables if name not in values)
        table = self._aligned((*fixed, *rest))
        rows = every_place(self.batch_shape, table.device)
        return self._of(rest, table[(*rows, *(values[name] for name in fixed))])

    def _log_mass(self, best: bool = False) -> Tensor:
        return self._flat().amax(-1) if best else _log_sum(self._flat(), -1)

    def _less(self, logs: Tensor) -> Self:
        shift = finite_or_zero(logs).view((*logs.shape, *[1] * len(self.variables)))
        return self._of(self.variables, self.log_table - shift)

    def _tamed(self) -> Self:
        return self._less(self._log_mass(best=True).detach())

    def _belief(self) -> Tensor:
        flat = self._flat()
        probs = softmax(flat, -1) if flat.requires_grad else flat.softmax(-1).nan_to_num_(0.0)
        return probs.view(self.log_table.shape)

    def _choose(self, shape: tuple[int, ...] | None) -> Values:
        flat = self._flat().detach()
        if shape is None:
            return unravel(flat.argmax(-1), self.sizes)
        # Leading axes that the table lacks need no copies of it.
        batch = shape[len(shape) - self._rank() :]
        count = math.prod(shape[: len(shape) - len(batch)])
        drawn = draw_indices(softmax(flat, -1).expand(*batch, -1), count)
        return unravel(drawn.movedim(-1, 0).reshape(shape), self.sizes)


def _log_sum(table: Tensor, axis: int) -> Tensor:
    """torch's own is quicker, but the gradient of an empty sum is NaN."""
    return logsumexp(table, axis) if table.requires_grad else table.logsumexp(axis)


def every_place(shape: Sequence[int], device: torch.device) -> list[Tensor]:
    """Indices that take leading axes of this shape as they are, and broadcast with others."""
    return [
        torch.arange(size, device=device).view(size, *[1] * (len(shape) - 1 - axis))
        for axis, size in enumerate(shape)
    ]


def unravel(codes: Tensor, sizes: Mapping[str, int]) -> Values:
    """Each variable's state, from joint ones in which the first is the highest digit."""
    found = {}
    for name, size in reversed(list(sizes.items())):
        codes, found[name] = codes // size, codes % size
    return {name: found[name] for name in sizes}


def each_marginal(probs: Tensor, sizes: Mapping[str, int]) -> Values:
    """Of joint probabilities ``[..., S]``. Halving the variables reads them only twice."""
    items, middle = list(sizes.items()), len(sizes) // 2
    if not middle:
        return dict.fromkeys(sizes, probs)
    left, right = dict(items[:middle]), dict(items[middle:])
    probs = probs.unflatten(-1, (math.prod(left.values()), math.prod(right.values())))
    return each_marginal(probs.sum(-1), left) | each_marginal(probs.sum(-2), right)


def indicator(name: str, size: int, states: Tensor, seen: Tensor, like: Tensor) -> Factor:
    """1 at the ``states`` where they are ``seen``, and everywhere where they are not."""
    wrong = (states[..., None] != torch.arange(size, device=states.device)) & seen[..., None]
    return Factor._of((name,), like.new_zeros(wrong.shape).masked_fill(wrong, -math.inf))
