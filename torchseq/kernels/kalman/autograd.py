"""The passes as differentiable functions: values from a backend, derivatives from ``implicit``."""

from typing import Any

import torch
from torch import Tensor

from torchseq.kernels.derivatives import Function, evaluate
from torchseq.kernels.kalman import implicit, ops, reference
from torchseq.kernels.kalman.model import Model, Moments

BACKENDS: dict[str, Any] = {"torch": reference, "numba": ops}


def moments(model: Model, backend: str, depth: int, smoothed: bool) -> tuple[Tensor, ...]:
    """The log-likelihood and then ``depth`` more fields of ``Moments``."""
    kernels = BACKENDS[backend]

    def fast(*fields: Any) -> tuple[Tensor, ...]:
        found: Moments = (kernels.smooth if smoothed else kernels.filter)(Model(*fields), depth)
        return found[: depth + 1]

    def slow(*fields: Any) -> tuple[Tensor, ...]:
        return implicit.moments(Model(*fields), kernels, depth, smoothed)[: depth + 1]

    return evaluate(fast, slow, *model)


class _LogLikelihood(Function):
    """The log-likelihood, with the Numba kernel for its gradient."""

    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        return ops.filter(Model(*arguments), 0).log_likelihood

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        wanted = [index for index, needed in enumerate(ctx.needs_input_grad) if needed]

        def fast(weight: Tensor, *fields: Any) -> tuple[Tensor, ...]:
            found = ops.gradient(Model(*fields), weight)
            return tuple(found[index] for index in wanted)

        def slow(weight: Tensor, *fields: Any) -> tuple[Tensor, ...]:
            def total(*varied: Tensor) -> Tensor:
                changes = dict(zip(wanted, varied, strict=True))
                model = Model(*(changes.get(index, old) for index, old in enumerate(fields)))
                return implicit.moments(model, ops, 0, False).log_likelihood

            return torch.func.vjp(total, *(fields[index] for index in wanted))[1](weight)

        gradients = evaluate(fast, slow, cotangents[0], *ctx.saved_tensors)
        found = dict(zip(wanted, gradients, strict=True))
        return tuple(found.get(index) for index in range(len(Model._fields)))


def log_likelihood(model: Model, backend: str) -> Tensor:
    """``[B]``. Its working memory does not grow with T until a gradient is taken."""
    return (
        _LogLikelihood.run(*model) if backend == "numba" else moments(model, backend, 0, False)[0]
    )
