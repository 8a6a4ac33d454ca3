"""Differentiable log-likelihoods, marginals and filters of a dense or a sparse Markov chain.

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

from torchseq.kernels.derivatives import Function, evaluate
from torchseq.kernels.hmm.chain import (
    COUNTS_LIKE_TRANSITION,
    COUNTS_PER_STEP,
    NO_COUNTS,
    Messages,
    reverse,
)

_SCORES = 4  # A chain's leading fields that have gradients.


class Kind:
    """A type of chain, whose first five fields are those of ``hmm.chain.Chain``, and its kernels.

    Each function below takes a chain's fields, its messages, any arguments of its own, and then a
    ``Kind`` and the name of a backend.
    """

    def __init__(self, chain: Any, backends: dict[str, Any], reference: Any) -> None:
        self.chain, self.backends, self.reference = chain, backends, reference
        self.size = len(chain._fields) + len(Messages._fields)

    def split(self, flat: tuple[Any, ...]) -> tuple[Any, Messages, tuple[Any, ...]]:
        """The chain, the messages and the rest."""
        fields = len(self.chain._fields)
        return self.chain(*flat[:fields]), Messages(*flat[fields : self.size]), flat[self.size :]


def _keep(ctx: Any, inputs: tuple[Any, ...], more: int = 0) -> None:
    ctx.kind, ctx.backend = inputs[-2:]
    ctx.save_for_backward(*inputs[: ctx.kind.size + more])


def _padded(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
    return *gradients, *[None] * (len(ctx.needs_input_grad) - len(gradients))


def _sum_like(gradient: Tensor, scores: Tensor) -> Tensor:
    return gradient.sum_to_size(scores.shape)


def initial_gradient(chain: Any, by_emission: Tensor) -> Tensor:
    """The gradient by the initial scores, which are used whenever the first emissions are."""
    return _sum_like(by_emission[:, 0], chain.initial).clone()


def final_gradient(chain: Any, by_emission: Tensor) -> Tensor:
    """The gradient by the final scores, which are used whenever the last emissions are."""
    return _sum_like(by_emission[chain.last_frames()], chain.final)


class LogLikelihood(Function):
    """``[B]``, in the type that is its own argument."""

    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        return arguments[-2].split(arguments)[1].log_likelihood.to(arguments[-3], copy=True)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _keep(ctx, inputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        kind, backend = ctx.kind, ctx.kind.backends[ctx.backend]
        chain, messages, _ = kind.split(ctx.saved_tensors)
        initial, transition, _, final = ctx.needs_input_grad[:_SCORES]
        weight = cotangents[0].to(chain.emission.dtype)
        counts = COUNTS_LIKE_TRANSITION if transition else NO_COUNTS
        if hasattr(backend, "gradient") and not torch.is_grad_enabled():
            first, found, frames, last = backend.gradient(chain, messages, weight, counts)
            first, last = _sum_like(first, chain.initial), _sum_like(last, chain.final)
            return _padded(ctx, first, found if transition else None, frames, last)
        occupancy, found = Marginals.run(*chain, *messages, weight, counts, kind, ctx.backend)
        return _padded(
            ctx,
            initial_gradient(chain, occupancy) if initial else None,
            found if transition else None,
            chain.by_column(occupancy),
            final_gradient(chain, occupancy) if final else None,
        )


def _covariance(
    backend: Any,
    chain: Any,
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
        pairs, step_mean = _centre(pairs, on_steps, tuple(range(2, pairs.dim())), weight)
        mean = mean + step_mean
        later = own + torch.nn.functional.pad(chain.leaving(pairs), (0, 0, 0, 1))
        earlier = own + torch.nn.functional.pad(chain.entering(pairs), (0, 0, 1, 0))

    mirror = chain.mirrored(messages)
    mode = COUNTS_LIKE_TRANSITION if want_counts else NO_COUNTS
    future, counts = backend.backward(chain, messages, None, later, mode)
    past, back = backend.backward(
        mirror, backend.forward(mirror), None, reverse(chain, earlier), mode
    )
    frames = future + reverse(chain, past) - own
    if want_counts:
        counts = counts + _sum_like(chain.turned(back), counts)
        if on_steps is not None:
            counts = counts + _sum_like(pairs, counts)
    first, last = initial_gradient(chain, frames), final_gradient(chain, frames)
    return first, counts, chain.by_column(frames), last, mean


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


class Marginals(Function):
    """``reference.backward``'s results. Its own arguments are ``weight`` and ``counts``."""

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, Tensor]:
        chain, messages, (weight, counts, kind, backend) = arguments[-2].split(arguments)
        return kind.backends[backend].backward(chain, messages, weight, None, counts)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _keep(ctx, inputs, 1)
        ctx.counts = inputs[-3]
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        (*saved, weight), kind = ctx.saved_tensors, ctx.kind
        on_frames, on_steps = cotangents[0], cotangents[1] if ctx.counts != NO_COUNTS else None
        want_counts, backend = ctx.needs_input_grad[1], kind.backends[ctx.backend]

        def fast(*tensors: Any) -> tuple[Tensor, ...]:
            chain, messages, (weight, on_frames, on_steps) = kind.split(tensors)
            return _covariance(backend, chain, messages, weight, on_frames, on_steps, want_counts)

        def slow(*tensors: Any) -> tuple[Tensor, ...]:
            (chain, _, (weight, on_frames, on_steps)), plain = kind.split(tensors), kind.reference
            messages = plain.forward(chain)
            return _covariance(plain, chain, messages, weight, on_frames, on_steps, want_counts)

        scale = saved[2].new_ones(len(saved[2])) if weight is None else weight
        initial, found, frames, final, mean = evaluate(
            fast, slow, *saved, scale, on_frames, on_steps
        )
        scores = initial, found if want_counts else None, frames, final
        by_weight = None if weight is None else mean
        return _padded(ctx, *scores, *[None] * (kind.size - _SCORES), by_weight)


def _pull_filter(
    backend: Any, chain: Any, messages: Messages, cotangent: Tensor, counts: int
) -> tuple[Tensor, ...]:
    """The filter is the softmax of log alpha: pull a cotangent through that, then through alpha."""
    seeds = _centre(backend.filtered(chain, messages), cotangent, (2,))[0]
    frames, found = backend.backward(chain, messages, None, seeds, counts)
    return initial_gradient(chain, frames), found, chain.by_column(frames)


class Filtered(Function):
    """``[B, T, K]``."""

    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        chain, messages, (kind, backend) = arguments[-2].split(arguments)
        return kind.backends[backend].filtered(chain, messages)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _keep(ctx, inputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        counts = COUNTS_LIKE_TRANSITION if ctx.needs_input_grad[1] else NO_COUNTS
        kind, backend = ctx.kind, ctx.kind.backends[ctx.backend]

        def fast(*tensors: Any) -> tuple[Tensor, ...]:
            chain, messages, (cotangent,) = kind.split(tensors)
            return _pull_filter(backend, chain, messages, cotangent, counts)

        def slow(*tensors: Any) -> tuple[Tensor, ...]:
            (chain, _, (cotangent,)), plain = kind.split(tensors), kind.reference
            return _pull_filter(plain, chain, plain.forward(chain), cotangent, counts)

        initial, found, frames = evaluate(fast, slow, *ctx.saved_tensors, cotangents[0])
        return _padded(ctx, initial, found if counts != NO_COUNTS else None, frames)


class PathScore(Function):
    """A kernel's ``score`` of ``states``, with its gradient. It takes no messages or backend."""

    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        return arguments[-2].to(arguments[2].dtype, copy=True)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs[:-1])
        ctx.kind = inputs[-1]

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        (*fields, states, score), kind = ctx.saved_tensors, ctx.kind

        def rescore(*scores: Tensor) -> Tensor:
            chain = kind.chain(*scores, *fields[_SCORES:])
            return kind.reference.path_score(chain, states.clamp(min=0)[None])[0]

        # The score is linear in the chain, so its gradient does not depend on the chain.
        with torch.enable_grad():
            pull = torch.func.vjp(rescore, *(part.detach() for part in fields[:_SCORES]))[1]
        weight = cotangents[0].to(score.dtype).masked_fill(score == -math.inf, 0.0)
        return _padded(ctx, *pull(weight))
