"""The posterior of sequences that are too long to score at once."""

from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchseq.inference import Gaussians, Marginals, Posterior
from torchseq.layers.chunked.passes import Passes


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, passes: Passes, *sources: Tensor) -> Tensor:
        ctx.passes = passes
        return passes.total().clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        passes, needed = ctx.passes, ctx.needs_input_grad[1:]
        sources = passes.sources()
        wanted = [index for index, need in enumerate(needed) if need]
        totals = {index: torch.zeros_like(sources[index]) for index in wanted}
        with torch.enable_grad():
            for piece in passes.pieces(weight):
                data = [part for part in (piece.window.x, piece.window.inputs) if part is not None]
                own = [*data, *sources[len(data) :]]
                if not isinstance(piece.surrogate, Tensor):
                    continue
                found = torch.autograd.grad(
                    piece.surrogate, [own[i] for i in wanted], materialize_grads=True
                )
                for index, slope in zip(wanted, found, strict=True):
                    total = totals[index]
                    (
                        total.narrow(1, piece.span.start, slope.shape[1])
                        if index < len(data)
                        else total
                    ).add_(slope)
        return None, *(totals.get(index) for index in range(len(needed)))


class _NoDerivative(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, results: list[Tensor], *sources: Tensor) -> tuple[Tensor, ...]:
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> NoReturn:
        raise RuntimeError("With a chunk_size, only the log-likelihood has a derivative.")


class ChunkedPosterior(Posterior):
    """What a layer's ``posterior`` returns for a ``chunk_size``: equal results in less memory.

    It keeps one message for each chunk, and runs the model's modules on a chunk again when it needs
    it (Binder et al., 1997). It answers ``log_likelihood``, with a first derivative, ``filter`` and
    ``smooth``. To decode a long sequence, use ``viterbi_stream``.
    """

    def __init__(self, passes: Passes) -> None:
        self._passes, self.lengths = passes, passes.context.lengths

    def log_likelihood(self) -> Tensor:
        """Return log p(observations), ``[B]``."""
        return self._total().to(self._passes.dtype)

    def filter(self) -> Marginals | Gaussians:
        """Return what the layer's ``filter`` does."""
        return self._result(self._passes.filtered())

    def smooth(self) -> Marginals | Gaussians:
        """Return what the layer's ``smooth`` does."""
        return self._result(self._passes.smoothed())

    def given(self, labels: Any) -> "ChunkedPosterior":
        """Return the posterior over only those state sequences that agree with ``labels``."""
        passes: Any = self._passes
        if not hasattr(passes, "given"):
            raise TypeError("A linear-Gaussian model takes no labels.")
        return ChunkedPosterior(passes.given(labels))

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError(
            "With a chunk_size there are only log_likelihood, filter and smooth. For a long "
            "sequence's best path, use viterbi_stream."
        )

    pairwise = viterbi = ffbs = log_prob = entropy = forecast = _refuse
    posterior_decode = nbest = max_marginals = _refuse
    boundaries = viterbi_segments = ffbs_segments = expected_counts = _refuse
    forward_messages = backward_messages = _refuse

    def _total(self) -> Tensor:
        return _Total.apply(self._passes, *self._passes.sources())

    def _label_log_prob(self, labels: Tensor) -> Tensor:
        joint = self.given(labels)._total()
        return (
            (joint - self._total()).masked_fill(joint.isneginf(), -torch.inf).to(self._passes.dtype)
        )

    def _result(self, fields: list[Tensor]) -> Marginals | Gaussians:
        found = _NoDerivative.apply(fields, *self._passes.sources())
        kind: Any = Marginals if len(found) == 1 else Gaussians
        return kind(*found, self.log_likelihood())
