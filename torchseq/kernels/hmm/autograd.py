"""Differentiable log-likelihoods, marginals and filters, on either backend.

The log-likelihood's gradient is the marginals, and theirs is a covariance under the posterior.
That covariance, and the filter's gradient, are further backward passes in O(BTK) memory. Beyond
them, autograd differentiates the reference.

Every function takes the chain's ``Messages``, computed outside autograd, so one forward pass
serves all queries.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchseq._core.tracing import opaque
from torchseq.kernels.derivatives import Function, evaluate
from torchseq.kernels.hmm import ops, reference
from torchseq.kernels.hmm.chain import (
    COUNTS_LIKE_TRANSITION,
    COUNTS_PER_STEP,
    NO_COUNTS,
    Chain,
    Messages,
)
from torchseq.kernels.hmm.ops import BACKENDS

_SCORES = 4  # A chain's leading fields that have gradients.


def _split(tensors: tuple[Any, ...]) -> tuple[Chain, Messages, tuple[Any, ...]]:
    return Chain(*tensors[:5]), Messages(*tensors[5:9]), tensors[9:]


def _sum_like(gradient: Tensor, scores: Tensor) -> Tensor:
    return gradient.sum_to_size(scores.shape)


def initial_gradient(chain: Chain, by_emission: Tensor) -> Tensor:
    """The gradient by the initial scores, which are used whenever the first emissions are."""
    return _sum_like(by_emission[:, 0], chain.initial).clone()


def final_gradient(chain: Chain, by_emission: Tensor) -> Tensor:
    """The gradient by the final scores, which are used whenever the last emissions are."""
    return _sum_like(by_emission[chain.last_frames()], chain.final)


class _LogLikelihood(Function):
    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        return arguments[5].to(arguments[9], copy=True)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs[:9])
        ctx.backend = inputs[10]

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        chain, messages, _ = _split(ctx.saved_tensors)
        initial, transition, _, final = ctx.needs_input_grad[:_SCORES]
        weight = cotangents[0].to(chain.emission.dtype)
        counts = COUNTS_LIKE_TRANSITION if transition else NO_COUNTS
        occupancy, found = marginals(chain, messages, ctx.backend, counts, weight)
        return (
            initial_gradient(chain, occupancy) if initial else None,
            found if transition else None,
            occupancy,
            final_gradient(chain, occupancy) if final else None,
            *[None] * 7,
        )


def _reverse(chain: Chain, values: Tensor, fewer: int = 0) -> Tensor:
    """Reverse the live frames of each row along dimension 1, or its steps if ``fewer`` is 1."""
    ends = (chain.lengths.clamp(max=chain.emission.shape[1]) - fewer)[:, None]
    times = torch.arange(values.shape[1], device=values.device)
    rows = chain.last_frames()[0][:, None] % len(values)
    return values[rows, torch.where(times < ends, ends - 1 - times, times)]


def _covariance(
    backend: Any,
    chain: Chain,
    messages: Messages,
    weight: Tensor,
    on_frames: Tensor | None,
    on_steps: Tensor | None,
    want_counts: bool,
) -> tuple[Tensor, ...]:
    """Differentiate ``weight * E[V]``, where V sums ``on_frames`` and ``on_steps`` along a path.

    The derivative by a score is the covariance of V with using that score. V's terms from a frame
    onwards reach it by a backward pass, and its earlier terms by one over the reversed chain.
    Returns the gradients of the four scores and of the weight.
    """
    mode = NO_COUNTS if on_steps is None else COUNTS_PER_STEP
    occupancy, pairs = backend.backward(chain, messages, None, None, mode)
    own, mean = torch.zeros_like(occupancy), torch.zeros_like(weight)
    if on_frames is not None:
        own, mean = _centre(occupancy, on_frames, (2,), weight)
    later = earlier = own
    if on_steps is not None:
        pairs, step_mean = _centre(pairs, on_steps, (2, 3), weight)
        mean = mean + step_mean
        later = own + torch.nn.functional.pad(pairs.sum(3), (0, 0, 0, 1))
        earlier = own + torch.nn.functional.pad(pairs.sum(2), (0, 0, 1, 0))

    by_step = chain.transition.shape[1] > 1
    transition = _reverse(chain, chain.transition, 1) if by_step else chain.transition
    mirror = Chain(
        chain.final, transition.mT, _reverse(chain, chain.emission), chain.initial, chain.lengths
    )
    mode = COUNTS_LIKE_TRANSITION if want_counts else NO_COUNTS
    future, counts = backend.backward(chain, messages, None, later, mode)
    past, back = backend.backward(
        mirror, backend.forward(mirror), None, _reverse(chain, earlier), mode
    )
    frames = future + _reverse(chain, past) - own
    if want_counts:
        counts = counts + _sum_like((_reverse(chain, back, 1) if by_step else back).mT, counts)
        if on_steps is not None:
            counts = counts + _sum_like(pairs, counts)
    return initial_gradient(chain, frames), counts, frames, final_gradient(chain, frames), mean


def _centre(
    probs: Tensor, values: Tensor, dims: tuple[int, ...], weight: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """``weight * probs * (values - their mean at each time)``, and the sum of the means.

    A value of probability 0 is not read: the gradient of a logarithm there is not finite.
    """
    terms = probs * torch.where(probs > 0, values, 0.0)
    means = terms.sum(dims, keepdim=True)
    centred = terms - probs * means
    if weight is not None:
        centred = centred * weight.view(-1, *[1] * (probs.dim() - 1))
    return centred, means.flatten(1).sum(1)


class _Marginals(Function):
    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, Tensor]:
        chain, messages, (weight, backend, counts) = _split(arguments)
        return BACKENDS[backend].backward(chain, messages, weight, None, counts)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs[:10])
        ctx.backend, ctx.counts = inputs[10:]
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        *saved, weight = ctx.saved_tensors
        on_frames, on_steps = cotangents[0], cotangents[1] if ctx.counts != NO_COUNTS else None
        want_counts, backend = ctx.needs_input_grad[1], BACKENDS[ctx.backend]

        def fast(*tensors: Any) -> tuple[Tensor, ...]:
            chain, messages, (weight, on_frames, on_steps) = _split(tensors)
            return _covariance(backend, chain, messages, weight, on_frames, on_steps, want_counts)

        def slow(*tensors: Any) -> tuple[Tensor, ...]:
            chain, _, (weight, on_frames, on_steps) = _split(tensors)
            messages = reference.forward(chain)
            return _covariance(reference, chain, messages, weight, on_frames, on_steps, want_counts)

        scale = saved[2].new_ones(len(saved[2])) if weight is None else weight
        initial, found, frames, final, mean = evaluate(
            fast, slow, *saved, scale, on_frames, on_steps
        )
        found_or_none = found if want_counts else None
        by_weight = None if weight is None else mean
        return initial, found_or_none, frames, final, *[None] * 5, by_weight, None, None


def _pull_filter(
    backend: Any, chain: Chain, messages: Messages, cotangent: Tensor, counts: int
) -> tuple[Tensor, ...]:
    """The filter is the softmax of log alpha: pull a cotangent through that, then through alpha."""
    seeds = _centre(backend.filtered(chain, messages), cotangent, (2,))[0]
    frames, found = backend.backward(chain, messages, None, seeds, counts)
    return initial_gradient(chain, frames), found, frames


class _Filtered(Function):
    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        chain, messages, (backend,) = _split(arguments)
        return BACKENDS[backend].filtered(chain, messages)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs[:9])
        ctx.backend = inputs[9]

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        counts = COUNTS_LIKE_TRANSITION if ctx.needs_input_grad[1] else NO_COUNTS
        backend = BACKENDS[ctx.backend]

        def fast(*tensors: Any) -> tuple[Tensor, ...]:
            chain, messages, (cotangent,) = _split(tensors)
            return _pull_filter(backend, chain, messages, cotangent, counts)

        def slow(*tensors: Any) -> tuple[Tensor, ...]:
            chain, _, (cotangent,) = _split(tensors)
            return _pull_filter(reference, chain, reference.forward(chain), cotangent, counts)

        initial, found, frames = evaluate(fast, slow, *ctx.saved_tensors, cotangents[0])
        return initial, found if counts != NO_COUNTS else None, frames, *[None] * 7


@opaque(lambda chain, messages, backend, dtype: torch.empty_like(chain.lengths, dtype=dtype))
def log_likelihood(chain: Chain, messages: Messages, backend: str, dtype: torch.dtype) -> Tensor:
    """``[B]``, in ``dtype``."""
    return _LogLikelihood.run(*chain, *messages, dtype, backend)


@opaque(
    lambda chain, messages, backend, counts, _: ops.backward(
        backend, chain, messages, None, None, counts
    )
)
def marginals(
    chain: Chain, messages: Messages, backend: str, counts: int, weight: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Each row's posterior ``[B, T, K]`` and transition counts, times its ``weight``."""
    return _Marginals.run(*chain, *messages, weight, backend, counts)


@opaque(lambda chain, messages, backend: ops.filtered(backend, chain, messages))
def filtered(chain: Chain, messages: Messages, backend: str) -> Tensor:
    """``[B, T, K]``."""
    return _Filtered.run(*chain, *messages, backend)


class _PathScore(Function):
    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        return arguments[6].to(arguments[2].dtype, copy=True)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        *scores, lengths, states, score = ctx.saved_tensors

        def rescore(*scores: Tensor) -> Tensor:
            return reference.path_score(Chain._make((*scores, lengths)), states.clamp(min=0)[None])[
                0
            ]

        # The score is linear in the chain, so its gradient does not depend on the chain.
        with torch.enable_grad():
            pull = torch.func.vjp(rescore, *(part.detach() for part in scores))[1]
        weight = cotangents[0].to(score.dtype).masked_fill(score == -math.inf, 0.0)
        return *pull(weight), None, None, None


@opaque(lambda chain, states, score: chain.emission.new_empty(score.shape))
def path_score(chain: Chain, states: Tensor, score: Tensor) -> Tensor:
    """``score``, ``[B]``, which a kernel found for ``states``, with the gradient of that path."""
    return _PathScore.run(*chain, states, score)
