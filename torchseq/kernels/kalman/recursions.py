"""Linear recursions over time that can be differentiated to any order.

The adjoint of each is the same recursion, run backwards with transposed matrices.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchseq.kernels.derivatives import Function

Scan = Callable[[Tensor, Tensor, bool], Tensor]


class _Scan(Function):
    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        matrices, terms, both_sides, scan = arguments
        return scan(matrices, terms, both_sides)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.settings = inputs[2:]
        ctx.save_for_backward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        matrices, found = ctx.saved_tensors
        adjoint = _Scan.run(matrices.flip(1).mT, cotangents[0].flip(1), *ctx.settings).flip(1)
        after, before = adjoint[:, 1:], found[:, :-1]
        if ctx.settings[0]:
            return after @ matrices @ before.mT + after.mT @ matrices @ before, adjoint, None, None
        return after.mT @ before, adjoint, None, None


def _run(scan: Scan, matrices: Tensor, terms: Tensor, both_sides: bool, backwards: bool) -> Tensor:
    rows = torch.broadcast_shapes(matrices.shape[:1], terms.shape[:1])
    matrices = matrices.expand(*rows, terms.shape[1] - 1, -1, -1)
    terms = terms.expand(*rows, -1, -1, -1)
    if backwards:
        return _Scan.run(matrices.flip(1).mT, terms.flip(1), both_sides, scan).flip(1)
    return _Scan.run(matrices, terms, both_sides, scan)


def vectors(scan: Scan, matrices: Tensor, terms: Tensor, backwards: bool = False) -> Tensor:
    """x[t+1] = F[t] x[t] + terms[t+1]; or ``backwards``, x[t] = F[t]ᵀ x[t+1] + terms[t].

    ``matrices`` are ``[B or 1, T-1, n, n]``, and ``terms`` are ``[..., B, T, n]``.
    """
    # Problems that share their matrices go through as the rows of one matrix.
    shared = terms.shape[:-2] if len(matrices) == 1 else terms.shape[:-3]
    flat = terms.reshape(shared.numel(), len(matrices), *terms.shape[-2:]).movedim(0, 2)
    return _run(scan, matrices, flat, False, backwards).movedim(2, 0).reshape(terms.shape)


def squares(scan: Scan, matrices: Tensor, terms: Tensor, backwards: bool = False) -> Tensor:
    """The same for X[t+1] = F[t] X[t] F[t]ᵀ + terms[t+1], with terms ``[B or 1, T, n, n]``."""
    return _run(scan, matrices, terms, True, backwards)
