"""The passes as differentiable functions: values from a backend, derivatives from ``implicit``."""

from typing import Any

import torch
from torch import Tensor

from torchseq._core.tracing import is_plain, opaque
from torchseq.kernels.derivatives import Function, evaluate
from torchseq.kernels.kalman import implicit, ops
from torchseq.kernels.kalman.model import Model, Moments
from torchseq.kernels.kalman.ops import BACKENDS

_FIELDS = len(Model._fields)
_NUMBA = BACKENDS["numba"]


@opaque(lambda model, backend, depth, _: ops.filter(backend, model, depth)[: depth + 1])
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
    """The log-likelihood, with the Numba kernel for its gradient.

    It takes the model's fields, the value, and perhaps the gradients of the value's plain sum.
    """

    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        return arguments[_FIELDS].clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:_FIELDS], *inputs[_FIELDS + 1 :])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        wanted = [index for index, needed in enumerate(ctx.needs_input_grad) if needed]
        saved = ctx.saved_tensors

        def fast(weight: Tensor, *fields: Any) -> tuple[Tensor, ...]:
            if saved[_FIELDS:] and is_plain(weight) and len(weights := set(weight.tolist())) == 1:
                factor = weights.pop()
                return tuple(saved[_FIELDS + index] * factor for index in wanted)
            found = _NUMBA.gradient(Model(*fields), weight)[1:]
            return tuple(found[index] for index in wanted)

        def slow(weight: Tensor, *fields: Any) -> tuple[Tensor, ...]:
            def total(*varied: Tensor) -> Tensor:
                changes = dict(zip(wanted, varied, strict=True))
                model = Model(*(changes.get(index, old) for index, old in enumerate(fields)))
                return implicit.moments(model, _NUMBA, 0, False).log_likelihood

            return torch.func.vjp(total, *(fields[index] for index in wanted))[1](weight)

        gradients = evaluate(fast, slow, cotangents[0], *saved[:_FIELDS])
        found = dict(zip(wanted, gradients, strict=True))
        return tuple(found.get(index) for index in range(len(ctx.needs_input_grad)))


@opaque(lambda model, backend: ops.filter(backend, model, 0).log_likelihood)
def log_likelihood(model: Model, backend: str) -> Tensor:
    """``[B]``. Its working memory grows with T only if something requires a gradient."""
    if backend != "numba":
        return moments(model, backend, 0, False)[0]
    tracked = torch.is_grad_enabled() and any(p is not None and p.requires_grad for p in model)
    with torch.no_grad():
        # Most losses weigh all rows alike, and then one launch gives both value and gradient.
        if tracked and is_plain(model.lengths):
            found = _NUMBA.gradient(model, model.observations.new_ones(len(model.lengths)))
        else:
            found = _NUMBA.filter(model, 0)[:1]
    return _LogLikelihood.run(*model, *found)
