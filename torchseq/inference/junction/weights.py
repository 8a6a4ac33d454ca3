"""Tables of rescaled probabilities, which pass messages by matrix products.

That is several times faster than log space, and may lose a term to underflow. So each result knows
whether it can be trusted, and the caller repeats the work in log space if it cannot.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchseq._core.tracing import holds
from torchseq.inference.junction.cliques import Names
from torchseq.inference.junction.tables import Factor
from torchseq.kernels.logspace import finite_or_zero, safe_log

_ROW = ""
"""The batch axis, under a name that no node can have."""


class Weights(NamedTuple):
    """``table * exp(log_scale)``, for a batch with one axis. Rows that all share it have none."""

    variables: Names
    table: Tensor
    log_scale: Tensor
    """``[B or 1]``"""
    sources: tuple[Factor, ...]
    """Those of which it is a sum of products. The largest value of each counts as 1"""

    @classmethod
    def of(cls, factor: Factor) -> "Weights":
        """From log space."""
        top = finite_or_zero(factor._log_mass(best=True).detach())
        table = factor._less(top).log_table.exp()
        if len(table) == 1:
            return cls(factor.variables, table[0], top, (factor,))
        return cls((_ROW, *factor.variables), table, top, (factor,))

    def logarithm(self, order: Names) -> Factor | None:
        """Back in log space, or None if underflow may have spoilt it."""
        # The cube root keeps second derivatives finite too.
        least = torch.finfo(self.table.dtype).tiny ** (1 / 3)
        if holds(self.table.detach().amin() > least):  # What was lost is nothing beside any sum.
            logs = self.table.log()
        elif sum(map(_spread, self.sources)) < -math.log(least):  # No product is that small.
            logs = safe_log(self.table)
        else:
            return None
        kept = tuple(name for name in order if name in self.variables)
        logs = Factor._of(self.variables, logs)._aligned((_ROW, *kept))
        return Factor._of(kept, logs)._less(-self.log_scale)

    @classmethod
    def _eliminate(cls, factors: Sequence["Weights"], keep: Names, best: bool = False) -> "Weights":
        """As ``Potential._eliminate``, but the result's axes are in any order."""
        *rest, found = sorted(factors, key=lambda own: -own.table.numel())
        if not rest:
            dropped = [i for i, name in enumerate(found.variables) if name not in (_ROW, *keep)]
            kept = tuple(name for name in found.variables if name in (_ROW, *keep))
            return cls(kept, found.table.sum(dropped), *found[2:]) if dropped else found
        while rest:
            larger = rest.pop()
            needed = {_ROW, *keep}.union(*(own.variables for own in rest))
            found = cls(
                *_contract(larger, found, needed),
                larger.log_scale + found.log_scale,
                larger.sources + found.sources,
            )
        return found


def _contract(large: Weights, small: Weights, needed: set[str]) -> tuple[Names, Tensor]:
    """One batched matrix product, whose operands keep the order that they have in memory."""
    tables, names = [], []
    for own, other in ((large, small), (small, large)):
        lone = [
            name for name in own.variables if name not in needed and name not in other.variables
        ]
        tables.append(own.table.sum([*map(own.variables.index, lone)]) if lone else own.table)
        names.append([name for name in own.variables if name not in lone])
    sizes = dict(zip(names[0] + names[1], tables[0].shape + tables[1].shape, strict=True))
    both = [name for name in names[0] if name in names[1]]
    batch, summed = [n for n in both if n in needed], [n for n in both if n not in needed]
    left, right = ([name for name in own if name not in both] for own in names)

    def arranged(side: int, *groups: list[str]) -> Tensor:
        table = tables[side].permute([names[side].index(n) for group in groups for n in group])
        return table.reshape([math.prod(sizes[name] for name in group) for group in groups])

    product = arranged(1, batch, right, summed) @ arranged(0, batch, summed, left)
    order = (*batch, *right, *left)
    return order, product.view([sizes[name] for name in order])


def _spread(factor: Factor) -> float:
    """How far its smallest value that is not 0 lies below its largest, in nats."""
    return -finite_or_zero(factor._tamed().log_table.detach()).amin().item()
