"""A forward pass that keeps a checkpoint for each chunk, and a backward one that uses them."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from torchseq._core.checks import check_choice, check_count
from torchseq._core.emitting import require_lookback
from torchseq._core.errors import counting_from
from torchseq._core.parts import Statistics, add_statistics, widen
from torchseq.layers.base import Expectation
from torchseq.layers.context import Context

ChunkSize = int | Literal["auto"] | None

# A chunk of fewer numbers than this spends its time on launching.
_WORTH_A_CHUNK = 1 << 18


def check_chunk_size(size: Any) -> Any:
    """Return ``size`` if it is None, ``"auto"`` or a number of frames."""
    if isinstance(size, str):
        check_choice("chunk_size", size, ("auto",))
    elif size is not None:
        check_count("chunk_size", size)
    return size


class Span(NamedTuple):
    """A chunk's own frames, and the first of the window in which they are scored."""

    start: int
    first: int
    stop: int


class Piece(NamedTuple):
    """What the backward pass makes of one chunk."""

    span: Span
    window: Context
    surrogate: Tensor | int
    """Its gradient is the chunk's share of the log-likelihood's"""
    statistics: Callable[[], Statistics]


class Passes(ABC):
    """With chunks of √T frames, both the checkpoints and a chunk's work take O(√T) memory."""

    def __init__(self, layer: Any, context: Context, chunk_size: ChunkSize) -> None:
        self.layer, self.context, self._chunk_size = layer, context, check_chunk_size(chunk_size)
        self._lookback = require_lookback(layer, "A query with a chunk_size")
        kind = context.lengths.device.type
        self._autocast = kind, torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind)
        self._fingerprint = self._present_fingerprint()
        self._checkpoints: list[Any] = []
        self._total: Tensor | None = None
        self._spans: list[Span] = []
        self.dtype: torch.dtype = layer._dtype()

    def total(self) -> Tensor:
        """``[B]``: the log-likelihood, in float64."""
        if self._total is None:
            self.filtered(keep=False)
        assert self._total is not None
        return self._total

    @abstractmethod
    def filtered(self, keep: bool = True) -> list[Tensor]:
        """Run the forward pass. If asked to, ``keep`` and return the fields of ``filter``."""

    @abstractmethod
    def smoothed(self) -> list[Tensor]:
        """The fields of ``smooth`` by frame."""

    @abstractmethod
    def pieces(self, weight: Tensor, learned: set[Any] | None = None) -> Iterator[Piece]:
        """The chunks from last to first, with each row's log-likelihood times ``weight``.

        An E-step names what is ``learned`` by gradient steps. Otherwise everything is tracked.
        """

    def e_step(self) -> Expectation:
        """See ``Layer.e_step``."""
        total, statistics, value = self.total(), Statistics(), 0.0
        learned = self.layer.gradient_parameters() if torch.is_grad_enabled() else []
        slopes = [torch.zeros_like(parameter) for parameter in learned]
        for piece in self.pieces(torch.ones_like(total), set(learned)):
            statistics = add_statistics(statistics, piece.statistics())
            if isinstance(piece.surrogate, Tensor) and learned:
                found = torch.autograd.grad(piece.surrogate, learned, materialize_grads=True)
                slopes, value = list(map(torch.add, slopes, found)), value + piece.surrogate.item()
        change = sum(
            ((p - p.detach()) * slope).sum() for p, slope in zip(learned, slopes, strict=True)
        )
        return Expectation(
            statistics, total.to(self.dtype), total.new_tensor(value).to(self.dtype) + change
        )

    def sgd_statistics(self) -> Statistics:
        """See ``Layer.sgd_statistics``."""
        return {}

    def sources(self) -> list[Tensor]:
        """Every tensor that the results depend on, and that could have a gradient."""
        return [
            *(p for p in (self.context.x, self.context.inputs) if p is not None),
            *self.layer.parameters(),
        ]

    def _plan(self, cost: int, reach: int) -> None:
        """Lay out chunks, given the numbers in a frame's work and the frames carried over."""
        frames, size = self.context.frames, self._chunk_size
        if not isinstance(size, int):
            enough = _WORTH_A_CHUNK // max(1, len(self.context.lengths) * cost)
            size = max(math.isqrt(frames), enough, 4 * (reach + self._lookback))
        self._spans = [
            Span(max(first - reach - self._lookback, 0), first, min(first + size, frames))
            for first in range(0, max(frames, 1), size)
        ]

    def _room(self, *shapes: Sequence[int]) -> list[Any]:
        """Zeros ``[B, *shape]`` for the checkpoints before and after each chunk.

        Allocated one by one among the chunks' large temporaries, they would fragment the heap.
        """
        lengths = self.context.lengths
        blocks = (widen(lengths.new_zeros(len(self._spans) + 1, len(lengths), *s)) for s in shapes)
        return list(zip(*blocks, strict=True))

    def _probe(self, score: Callable[[Context], dict[str, Tensor]]) -> dict[str, Tensor]:
        """Score the first frames, to refuse a model whose chunks could not be scored again."""
        name = next((n for n, m in self.layer.named_modules() if _uses_batch_statistics(m)), None)
        device = self.context.lengths.device
        source: Any = torch.cuda if device.type == "cuda" else torch
        before = source.get_rng_state()
        if name is None:
            window = self._window(0, 2, torch.is_grad_enabled())
            scores = score(window)
        if name is not None or not torch.equal(before, source.get_rng_state()):
            raise TypeError(
                "A query with a chunk_size scores each frame twice, so the model must give the "
                "same result each time. Turn off dropout and batch normalisation, with eval() on "
                "those modules."
            )
        _refuse_strangers(list(scores.values()), [*self.sources(), window.x, window.inputs])
        return scores

    def _window(self, start: int, stop: int, tracked: bool = False) -> Context:
        """Its observations and inputs are leaves, if they are ``tracked`` and have a gradient."""
        window = self.context.window(start, stop)
        x, inputs = (
            None if part is None else part.detach().requires_grad_(tracked and whole.requires_grad)  # type: ignore[union-attr]
            for part, whole in ((window.x, self.context.x), (window.inputs, self.context.inputs))
        )
        return window._replace(x=x, inputs=inputs)

    @contextlib.contextmanager
    def _scoring(self, start: int) -> Iterator[None]:
        """Run the model as it was when the query was made."""
        if self._present_fingerprint() != self._fingerprint:
            raise RuntimeError(
                "The model or its data has changed since this query with a chunk_size was made, so "
                "its chunks cannot be scored again."
            )
        kind, dtype, enabled = self._autocast
        with counting_from(start), torch.autocast(kind, dtype, enabled):
            yield

    def _present_fingerprint(self) -> list[Any]:
        versions = [(id(p), 0 if p.is_inference() else p._version) for p in self.sources()]
        return [*versions, *(module.training for module in self.layer.modules())]


def _uses_batch_statistics(module: nn.Module) -> bool:
    return isinstance(module, nn.modules.batchnorm._BatchNorm) and (
        module.training or not module.track_running_stats
    )


def _refuse_strangers(scores: list[Tensor], known: list[Any]) -> None:
    """Raise if a gradient should reach a tensor that is neither a parameter nor the data."""
    seen = {tensor.grad_fn for tensor in known if tensor is not None} | {None}
    waiting: list[Any] = [score.grad_fn for score in scores]
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            if hasattr(node, "variable") and not any(node.variable is own for own in known):
                raise TypeError(
                    "With a chunk_size, gradients only reach the model's parameters and the data, "
                    "but its scores depend on another tensor that requires one."
                )
            waiting += [parent for parent, _ in node.next_functions]
