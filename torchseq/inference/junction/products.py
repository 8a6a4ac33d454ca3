"""Some messages of a tree as a list of matrix products, for a tree that is run again and again.

The list is found by passing messages that have axes but no numbers. It works on rescaled
probabilities, which is several times faster than log space, and may lose a term to underflow. So it
tells when its results cannot be trusted, and the caller then repeats the work in log space.
"""

import dataclasses
import graphlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchseq._core.tracing import holds
from torchseq.inference.junction.cliques import Cliques, Names
from torchseq.inference.junction.passing import Messages
from torchseq.inference.junction.tables import Factor
from torchseq.kernels.logspace import finite_or_zero, safe_log

_ROW = ""
"""The batch axis, under a name that no node can have."""
_MOST_MERGED = 256
"""Fixed tables are applied together up to this size, since tiny products are all overhead."""


class _Layout(NamedTuple):
    """How to make a table into a batch of matrices."""

    shape: list[int]
    summed: list[int]
    order: list[int] | None
    result: list[int]

    def __call__(self, table: Tensor) -> Tensor:
        if self.summed or self.order:
            table = table.view(self.shape)
            table = table.sum(self.summed) if self.summed else table
            table = table.permute(self.order) if self.order else table
        return table.reshape(self.result)


@dataclasses.dataclass(eq=False)
class _Table:
    """A factor, or the product of two ``operands``. Its ``sizes`` are in memory's order."""

    sizes: dict[str, int]
    fixed: Tensor | None = None
    """Its numbers, if they are the same in every run"""
    operands: tuple["_Table", ...] = ()
    layouts: tuple[_Layout, ...] = ()

    def count(self) -> int:
        return math.prod(self.sizes.values())

    def layout(self, *groups: Sequence[str]) -> _Layout:
        """Axes that are in no group are summed out."""
        names = [name for group in groups for name in group]
        left = [name for name in self.sizes if name in names]
        return _Layout(
            list(self.sizes.values()),
            [axis for axis, name in enumerate(self.sizes) if name not in names],
            None if left == names else list(map(left.index, names)),
            [math.prod(self.sizes[name] for name in group) for group in groups],
        )

    def _eliminate(self, factors: Sequence["_Table"], keep: Names, best: bool) -> "_Table":
        """As ``Potential._eliminate``, but it may keep more variables, and in any order."""
        *rest, found = sorted(factors, key=lambda own: -own.count())
        while rest:
            larger = rest.pop()
            found = _multiply(larger, found, {_ROW, *keep}.union(*(own.sizes for own in rest)))
        return found


def _multiply(large: _Table, small: _Table, needed: set[str]) -> _Table:
    if large.fixed is not None and small.fixed is None:
        large, small = small, large
    if small.fixed is not None and large.operands and large.operands[0].fixed is not None:
        earlier, base = large.operands
        if math.prod((earlier.sizes | small.sizes).values()) <= _MOST_MERGED:
            large, small = base, _multiply(earlier, small, needed | {*base.sizes})
    both = [name for name in large.sizes if name in small.sizes]
    batch, summed = [n for n in both if n in needed], [n for n in both if n not in needed]
    rows, columns = ([n for n in t.sizes if n in needed and n not in both] for t in (small, large))
    sizes = {name: (large.sizes | small.sizes)[name] for name in (*batch, *rows, *columns)}
    layouts = small.layout(batch, rows, summed), large.layout(batch, summed, columns)
    if large.fixed is None:
        return _Table(sizes, None, (small, large), layouts)
    return _Table(sizes, layouts[0](small.fixed) @ layouts[1](large.fixed))  # type: ignore[arg-type]


class Products:
    """The messages into the leaves ``targets``.

    Args:
        factors: One with a batch axis for each of the tree's homes, or None for a factor of 1.
        varying: Whether each gives way to another of its shape in every run.
        rows: B.
    """

    def __init__(
        self,
        cliques: Cliques,
        factors: Sequence[Factor | None],
        varying: Sequence[bool],
        targets: Sequence[int],
        rows: int,
    ) -> None:
        self._inputs, self._rows, tables = list[_Table](), rows, list[_Table | None]()
        self._fixed = list[Tensor]()
        self._log_scale: Any = 0.0
        for factor, varies in zip(factors, varying, strict=True):
            if factor is None:
                tables.append(None)
                continue
            shared = not varies and factor.batch_shape[0] == 1
            tables.append(table := _Table(({} if shared else {_ROW: rows}) | factor.sizes))
            if varies:
                self._inputs.append(table)
            else:
                logs, top = _rescaled(factor)
                table.fixed, self._log_scale = logs.exp().contiguous(), self._log_scale + top
                self._fixed.append(logs)
        messages = Messages(cliques, tables)
        self._outputs: list[Any] = []
        for target in targets:
            table, names, layout = messages.into(target), cliques.members[target], None
            if table is not None:
                names = tuple(name for name in names if name in table.sizes)
                layout = table.layout([_ROW] * (_ROW in table.sizes), *([name] for name in names))
            self._outputs.append((table, names, layout))
        self._steps = _in_order([own[0] for own in self._outputs if own[0] is not None])

    def run(self, factors: Sequence[Factor]) -> tuple[list[Factor | None], Tensor] | None:
        """From those that vary: the messages up to a constant, or None if they may be spoilt.

        The second result is the log of what all the factors together were divided by.
        """
        tables, scale, logs = dict[_Table, Tensor](), self._log_scale, list(self._fixed)
        for table, factor in zip(self._inputs, factors, strict=True):
            own, top = _rescaled(factor)
            tables[table], scale = own.expand(self._rows, -1).exp().contiguous(), scale + top
            logs.append(own)
        for table, ready in self._steps:
            left, right = (
                layout(tables[operand]) if own is None else own
                for operand, layout, own in zip(table.operands, table.layouts, ready, strict=True)
            )
            tables[table] = left @ right
        found: list[Factor | None] = []
        for table, names, layout in self._outputs:
            if table is None:
                found.append(None)
            elif (log := _logarithm(layout(tables.get(table, table.fixed)), logs)) is not None:
                found.append(Factor._of(names, log))
            else:
                return None
        return found, scale


def _in_order(results: list[_Table]) -> list[tuple[_Table, list[Tensor | None]]]:
    """The products that they need, each after its operands, with those that are fixed laid out."""
    needs, waiting = dict[_Table, Any](), list(results)
    while waiting:
        if (table := waiting.pop()) not in needs:
            needs[table] = table.operands
            waiting += table.operands
    return [
        (
            t,
            [
                o.fixed if o.fixed is None else f(o.fixed)
                for o, f in zip(t.operands, t.layouts, strict=True)
            ],
        )
        for t in graphlib.TopologicalSorter(needs).static_order()
        if t.operands
    ]


def _rescaled(factor: Factor) -> tuple[Tensor, Tensor]:
    """Its logarithms ``[B or 1, S]``, less the largest, and that."""
    flat = factor._flat()
    top = flat.detach().amax(1).nan_to_num(math.nan, math.inf, 0.0)
    return flat - top[:, None], top


def _logarithm(sums: Tensor, sources: list[Tensor]) -> Tensor | None:
    """Of sums of products of ``exp(sources)``, or None if underflow may have spoilt them."""
    sums = sums.contiguous()
    least = torch.finfo(sums.dtype).tiny ** (1 / 3)  # So second derivatives are finite too.
    if not sums.numel() or holds(sums.detach().amin() > least):
        return sums.log()  # What was lost is nothing beside any sum.
    smallest = sum(finite_or_zero(own.detach()).amin() for own in sources)
    return safe_log(sums) if smallest > math.log(least) else None  # Then its zeros are true ones.
