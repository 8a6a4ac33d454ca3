"""Differentiable log-likelihoods, marginals, filters and best scores, on either backend.

The log-likelihood's gradient is the marginals. Theirs, and the filter's, are further passes in
O(BTK) memory. Beyond them, autograd differentiates the reference.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchseq._core.tracing import opaque
from torchseq.kernels.derivatives import Function, evaluate
from torchseq.kernels.hsmm import ops, reference
from torchseq.kernels.hsmm.chain import Flows, Messages, SemiChain, Wanted, flow_shapes
from torchseq.kernels.hsmm.ops import BACKENDS
from torchseq.kernels.logspace import softmax
from torchseq.kernels.markov import final_gradient, initial_gradient
from torchseq.kernels.operators import regroup

_SAVED = len(SemiChain._fields) + len(Messages._fields)


def _needed(ctx: Any) -> tuple[SemiChain, Wanted]:
    """Which of the chain's fields need a gradient, and which flows that takes."""
    needed = SemiChain._make(ctx.needs_input_grad[: len(SemiChain._fields)])
    return needed, Wanted(bool(needed.transition), bool(needed.duration or needed.closing))


def _gradients(chain: SemiChain, flows: Flows, needed: SemiChain) -> tuple[Tensor | None, ...]:
    """One for each field of the chain and of its messages."""
    plain = chain.plain()
    return (
        initial_gradient(plain, flows.emission) if needed.initial else None,
        flows.transition if needed.transition else None,
        flows.emission,
        final_gradient(plain, flows.emission) if needed.final else None,
        None,
        flows.duration if needed.duration else None,
        flows.closing if needed.closing else None,
        *[None] * (1 + len(Messages._fields)),
    )


class _OnChain(Function):
    """Takes the fields of a chain and of its messages, a tensor or None, and then settings."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs[: _SAVED + 1])
        ctx.backend, *ctx.settings = inputs[_SAVED + 1 :]
        ctx.set_materialize_grads(isinstance(output, Tensor))


class _LogLikelihood(_OnChain):
    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        _, messages, _, _, dtype = regroup(arguments, SemiChain, Messages)
        return messages.log_likelihood.to(dtype, copy=True)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        chain, messages, _ = regroup(ctx.saved_tensors, SemiChain, Messages)
        needed, wanted = _needed(ctx)
        weight = cotangents[0].to(chain.emission.dtype)
        flows = marginals(chain, messages, ctx.backend, wanted, weight)
        return *_gradients(chain, flows, needed), None, None, None


def _pull(ctx: Any, function: Any, *cotangents: Tensor | None) -> tuple[Tensor, ...]:
    """Run ``function(backend, chain, messages, ...)`` so that it can be differentiated again."""

    def fast(*tensors: Any) -> tuple[Tensor, ...]:
        return tuple(function(BACKENDS[ctx.backend], *regroup(tensors, SemiChain, Messages)))

    def slow(*tensors: Any) -> tuple[Tensor, ...]:
        chain, _, *rest = regroup(tensors, SemiChain, Messages)
        return tuple(function(reference, chain, reference.forward(chain), *rest))

    return evaluate(fast, slow, *ctx.saved_tensors, *cotangents)


def _direction(backend: Any, chain: SemiChain, messages: Messages, given: tuple[Any, ...]) -> Flows:
    """Cotangents of the flows, with 0 for those that are absent.

    One of probability 0 is not read: the gradient of a logarithm there is not finite.
    """
    _, transition, duration, closing, edges = (part is not None for part in given)
    wanted = Wanted(transition, duration or closing, edges)
    probs = backend.backward(chain, messages, None, None, wanted)
    return Flows._make(
        chain.emission.new_zeros(shape) if part is None else torch.where(prob > 0, part, 0.0)
        for part, prob, shape in zip(
            given, probs, flow_shapes(chain, Wanted(True, True, True)), strict=True
        )
    )


class _Marginals(_OnChain):
    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        chain, messages, weight, backend, wanted = regroup(arguments, SemiChain, Messages)
        return tuple(BACKENDS[backend].backward(chain, messages, weight, None, Wanted(*wanted)))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        chain, _, weight = regroup(ctx.saved_tensors, SemiChain, Messages)
        needed, wanted = _needed(ctx)

        def covariance(
            backend: Any, chain: SemiChain, messages: Messages, weight: Any, *given: Any
        ) -> tuple[Tensor, ...]:
            weight = chain.emission.new_ones(len(chain.lengths)) if weight is None else weight
            direction = _direction(backend, chain, messages, given)
            flows, mean = backend.curvature(chain, messages, weight, direction, wanted)
            return *flows, mean

        given = (part if part is not None and part.dim() > 1 else None for part in cotangents)
        *flows, mean = _pull(ctx, covariance, *given)
        by_weight = None if weight is None else mean
        return *_gradients(chain, Flows(*flows), needed), by_weight, None, None


class _Ongoing(_OnChain):
    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        chain, messages, _, backend = regroup(arguments, SemiChain, Messages)
        return BACKENDS[backend].ongoing(chain, messages)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        chain, _, _ = regroup(ctx.saved_tensors, SemiChain, Messages)
        needed, wanted = _needed(ctx)

        def seeded(backend: Any, chain: SemiChain, messages: Messages, _: Any, seeds: Any) -> Flows:
            return backend.backward(chain, messages, None, seeds, wanted)

        flows = Flows(*_pull(ctx, seeded, cotangents[0]))
        return *_gradients(chain, flows, needed._replace(final=False)), None, None  # type: ignore[arg-type]


@opaque(lambda chain, messages, backend, dtype: torch.empty_like(chain.lengths, dtype=dtype))
def log_likelihood(
    chain: SemiChain, messages: Messages, backend: str, dtype: torch.dtype
) -> Tensor:
    """``[B]``, in ``dtype``."""
    return _LogLikelihood.run(*chain, *messages, None, backend, dtype)


@opaque(
    lambda chain, messages, backend, wanted, _: ops.backward(
        backend, chain, messages, None, None, wanted
    )
)
def marginals(
    chain: SemiChain, messages: Messages, backend: str, wanted: Wanted, weight: Tensor | None
) -> Flows:
    """How often each score is used, with each row counted ``weight`` times."""
    return Flows(*_Marginals.run(*chain, *messages, weight, backend, wanted))


@opaque(lambda chain, *_: chain.emission.new_empty(chain.emission.shape))
def filtered(chain: SemiChain, messages: Messages, backend: str) -> Tensor:
    """``[B, T, K]``, for a chain whose ``closing`` scores the stays in progress."""
    scores = _Ongoing.run(*chain, *messages, None, backend)
    probs = softmax(scores, -1).to(chain.emission.dtype)
    return probs.masked_fill(probs == 0, 0.0)  # A logarithm's gradient there is not finite.


@opaque(lambda chain, states, starts, score: chain.emission.new_empty(score.shape))
def path_score(chain: SemiChain, states: Tensor, starts: Tensor, score: Tensor) -> Tensor:
    """``score``, ``[B]``, which a kernel found for a segmentation, with its gradient."""
    dtype = chain.emission.dtype

    def rescore(*tensors: Any) -> tuple[Tensor]:
        chain, states, starts, score = regroup(tensors, SemiChain)
        total = reference.path_score(chain, states, starts)
        return (total.masked_fill(score == -math.inf, 0.0).to(dtype),)

    def known(*tensors: Tensor) -> tuple[Tensor]:
        return (tensors[-1].to(dtype, copy=True),)

    return evaluate(known, rescore, *chain, states, starts, score)[0]
