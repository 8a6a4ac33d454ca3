"""Checkpointed passes over discrete states.

A chunk's window reaches D frames to either side, so that it holds every stay that touches the
chunk. A step belongs to the chunk of the frame that it enters, and a stay to that of its first.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq._core.checks import as_tensor
from torchseq._core.composite import as_leaf, weighted_sum
from torchseq._core.padding import take_frames
from torchseq._core.parts import Statistics, add_statistics, widen
from torchseq.inference.discrete import detached
from torchseq.inference.labels import has_flags
from torchseq.kernels.logspace import softmax
from torchseq.kernels.sweep import windows
from torchseq.kernels.sweep.autograd import nothing_known, sweep
from torchseq.kernels.sweep.trellis import Known, Sweep, Trellis
from torchseq.layers.chunked.passes import ChunkSize, Passes, Piece, Span
from torchseq.layers.context import Context


class _Chunk(NamedTuple):
    span: Span
    window: Context
    scores: dict[str, Tensor]
    leaves: dict[str, Tensor]
    memos: Any
    posterior: Any
    tracked: Trellis
    """A function of the leaves"""
    trellis: Trellis
    ahead: Sweep

    def own(self) -> slice:
        """The chunk's frames within its window."""
        return slice(self.span.first - self.span.start, self.span.stop - self.span.start)


class DiscretePasses(Passes):
    """A checkpoint is the forward messages of the D frames before a chunk."""

    def __init__(self, layer: Any, context: Context, labels: Any, chunk_size: ChunkSize) -> None:
        super().__init__(layer, context, chunk_size)
        self._labels = None if labels is None else as_tensor("labels", labels)
        if self._labels is not None and self._labels.shape[:2] != (
            len(context.lengths),
            context.frames,
        ):
            raise ValueError(
                f"labels must begin with the shape {[len(context.lengths), context.frames]}, got "
                f"{list(self._labels.shape)}."
            )
        scores = self._probe(layer._window_scores)
        self._longest = layer._longest(scores) or 1
        chain = layer._posterior(scores, None)._chain
        self.dtype, size = chain.emission.dtype, chain.emission.shape[2]
        self._size = size
        self._plan(
            size * max(self._longest, size if scores["transition"].dim() == 4 else 1), self._longest
        )

    def given(self, labels: Any) -> "DiscretePasses":
        """The same passes over the paths that agree with ``labels``."""
        if self._labels is not None:
            raise TypeError("With a chunk_size, labels can only be given once.")
        return DiscretePasses(self.layer, self.context, labels, self._chunk_size)

    @torch.no_grad()
    def filtered(self, keep: bool = True) -> list[Tensor]:
        lengths, saved = (
            self.context.lengths,
            self._room([self._longest, self._size], [self._longest]),
        )
        total, found = widen(torch.zeros_like(lengths)), self._blank(keep)
        for index, span in enumerate(self._spans):
            chunk = self._chunk(span, saved[index], validate=True)
            trellis, ahead, own = chunk.trellis, chunk.ahead, chunk.own()
            ending = (
                take_frames(ahead.left, trellis.lengths - 1, 1)[:, 0] + trellis.final
            ).logsumexp(1)
            ends = (lengths > span.first) & (lengths <= span.stop)
            total += ahead.shifts[:, own].sum(1) + ending.where(ends, 0.0)
            count = min(own.stop, self._longest)
            for kept, part in zip(saved[index + 1], (ahead.entered, ahead.shifts), strict=True):
                kept[:, self._longest - count :] = part[:, own.stop - count : own.stop]
            if keep:
                weights = windows.ongoing(trellis, ahead, chunk.posterior._unfinished())[:, own]
                found[:, span.first : span.stop] = chunk.posterior._by_state(softmax(weights, 2))
        self._checkpoints, self._total = saved[:-1], total
        return [found.masked_fill_((total == -math.inf)[:, None, None], 0.0)]

    @torch.no_grad()
    def smoothed(self) -> list[Tensor]:
        found = self._blank(True)
        for chunk, _, usage in self._backward(None, False):
            probs = chunk.posterior._by_state(usage.states[:, chunk.own()])
            found[:, chunk.span.first : chunk.span.stop] = probs
        return [found]

    def pieces(self, weight: Tensor, learned: set[Any] | None = None) -> Iterator[Piece]:
        for chunk, back, usage in self._backward(learned, True):
            counts = _counts(chunk, back, usage, weight)
            gather = functools.partial(self.layer._gather, chunk.window, counts, chunk.memos)
            yield Piece(chunk.span, chunk.window, weighted_sum(chunk.scores, counts), gather)

    def sgd_statistics(self) -> Statistics:
        """See ``Layer.sgd_statistics``."""
        found = Statistics()
        for chunk, back, usage in self._backward(set(), True):
            counts = {
                "emission": _counts(chunk, back, usage, torch.ones_like(self.total()))["emission"]
            }
            found = add_statistics(
                found, self.layer._gather(chunk.window, counts, {}, under_sgd=True)
            )
        return found

    def _blank(self, keep: bool) -> Tensor:
        shape = (len(self.context.lengths), self.context.frames * keep, self.layer.num_states)
        return self.context.lengths.new_zeros(shape, dtype=self.dtype)

    def _chunk(
        self,
        span: Span,
        saved: Any,
        learned: set[Any] | None = None,
        counted: bool = False,
        validate: bool = False,
    ) -> _Chunk:
        stop, labels = span.stop + self._longest, self._labels
        window = self._window(span.start, stop, counted and learned is None)
        if labels is not None:
            labels = labels[:, span.start : stop].clone()
            if span.start and has_flags(labels):  # A window may begin within a stay.
                labels[:, 0, 1] = 1
        memos: Any = None if learned is None else {}
        with self._scoring(span.start):
            scores = self.layer._window_scores(window, memos, learned)
            with torch.inference_mode(False), torch.set_grad_enabled(counted):
                leaves = {name: as_leaf(score) for name, score in scores.items()}
                posterior = self.layer._labelled(leaves, window.lengths.clone(), labels)
                tracked = posterior._trellis()
            if validate:
                posterior._check_scores()
        lengths = self.context.lengths
        trellis = detached(tracked)._replace(
            lengths=(lengths - span.start).where(lengths > span.first, 0)
        )
        known = nothing_known(trellis)
        if count := span.first - span.start:
            room = (count - self._longest, window.frames - count)  # A negative one cuts.
            entered = pad(saved[0], (0, 0, *room), value=-math.inf)
            known = Known(trellis.ends().clamp(max=count), entered, pad(saved[1], room))
        ahead = sweep(trellis, known, posterior.backend)
        return _Chunk(span, window, scores, leaves, memos, posterior, tracked, trellis, ahead)

    def _backward(
        self, learned: set[Any] | None, counted: bool
    ) -> Iterator[tuple[_Chunk, Sweep, windows.Usage]]:
        self.total()
        later = None
        for span, saved in zip(reversed(self._spans), reversed(self._checkpoints), strict=True):
            chunk = self._chunk(span, saved, learned, counted)
            trellis, own = chunk.trellis, chunk.own()
            known = nothing_known(trellis, chunk.ahead.shifts)
            if later is not None:
                count = (trellis.ends() - own.stop).clamp(min=0)
                known = known._replace(frames=count, entered=pad(later, (0, 0, own.stop, 0)))
            back = sweep(trellis, known, chunk.posterior.backend, backward=True)
            later = back.entered[:, own.start : own.start + self._longest].clone()
            anchor = torch.full_like(trellis.lengths, own.start)
            yield chunk, back, windows.usage(trellis, chunk.ahead, back, anchor)


def _counts(chunk: _Chunk, back: Sweep, usage: windows.Usage, weight: Tensor) -> dict[str, Tensor]:
    """How often the chunk uses each score of its window, times each row's ``weight``."""
    trellis, own, frames = chunk.trellis, chunk.own(), chunk.trellis.emission.shape[1]

    def owned(counts: Tensor) -> Tensor:
        counts = counts[:, own] * weight.view(-1, *[1] * (counts.dim() - 1))
        return pad(counts, (0, 0) * (counts.dim() - 2) + (own.start, frames - own.stop))

    before, found = back.left - usage.log_total[:, None, None], {"emission": owned(usage.states)}
    if chunk.span.first == 0:
        firsts = (trellis.initial + before[:, 0]).exp() * weight[:, None]
        found["initial"] = firsts.sum_to_size(trellis.initial.shape)
    if chunk.tracked.final.requires_grad:
        ending = (trellis.lengths > own.start) & (trellis.lengths <= own.stop)
        lasts = take_frames(usage.states, trellis.lengths - 1, 1)[:, 0] * (weight * ending)[:, None]
        found["final"] = lasts.sum_to_size(trellis.final.shape)
    if (steps := slice(max(own.start, 1) - 1, own.stop - 1)).start < steps.stop:
        shared = trellis.transition.shape[1] == 1
        matrices = trellis.transition if shared else trellis.transition[:, steps]
        counts = windows.transition_counts(
            matrices, chunk.ahead.left[:, steps], before[:, 1:][:, steps], weight
        )
        found["transition"] = (
            counts if shared else pad(counts, (0, 0, 0, 0, steps.start, frames - own.stop))
        )
    if usage.stays is not None:
        found["duration"], found["closing"] = windows.stay_counts(trellis, owned(usage.stays))
    used = {
        name: counts for name, counts in found.items() if getattr(chunk.tracked, name).requires_grad
    }
    outputs = [getattr(chunk.tracked, name) for name in used]
    with torch.inference_mode(False):
        slopes = torch.autograd.grad(
            outputs, [*chunk.leaves.values()], [*used.values()], materialize_grads=True
        )
    return dict(zip(chunk.leaves, slopes, strict=True))
