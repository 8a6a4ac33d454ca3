"""Make a fast result differentiable to any order, given a slow torch function equal to it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._functorch.utils import unwrap_dead_wrappers
from torch.autograd import forward_ad


class Function(torch.autograd.Function):
    """An autograd function that composes with ``torch.func``, and has no forward mode."""

    generate_vmap_rule = True

    @classmethod
    def run(cls, *arguments: Any) -> Any:
        """Like ``apply``, less the bookkeeping that would take as long as a small kernel."""
        if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
            return cls.apply(*arguments)
        tracked = (argument.requires_grad for argument in arguments if isinstance(argument, Tensor))
        if not (torch.is_grad_enabled() and any(tracked)):
            return cls.forward(*arguments)
        # What a finished ``torch.func.vjp`` saved is still wrapped, which would cut the graph.
        arguments = unwrap_dead_wrappers(arguments)
        return super(torch.autograd.Function, cls).apply(*arguments)  # type: ignore[misc]


class _Equal(Function):
    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        fast, _, *tensors = arguments
        return fast(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.slow = inputs[1]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        tensors = ctx.saved_tensors
        wanted = [index for index, needed in enumerate(ctx.needs_input_grad[2:]) if needed]

        def slow(*varied: Tensor) -> tuple[Tensor, ...]:
            changes = dict(zip(wanted, varied, strict=True))
            return ctx.slow(*(changes.get(index, old) for index, old in enumerate(tensors)))

        gradients = torch.func.vjp(slow, *(tensors[index] for index in wanted))[1](cotangents)
        found = dict(zip(wanted, gradients, strict=True))
        return None, None, *(found.get(index) for index in range(len(tensors)))


def evaluate(
    fast: Callable[..., tuple[Tensor, ...]],
    slow: Callable[..., tuple[Tensor, ...]],
    *tensors: Tensor | None,
) -> tuple[Tensor, ...]:
    """Return ``fast(*tensors)``, whose derivatives, if anyone asks, are those of ``slow``."""
    return _Equal.run(fast, slow, *tensors)
