"""Checkpointed passes over a linear-Gaussian chain.

A chunk carries on from the filtered state of the frame before it. Going back, it gets from the next
chunk the gradient by its last filtered state, and that state's smoothed moments.
"""

import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq._core.composite import as_leaf, weighted_sum
from torchseq._core.padding import fill_rows
from torchseq._core.parts import widen
from torchseq._core.regression import balanced_solve
from torchseq.inference.kalman.solver import Solver
from torchseq.inference.kalman.windows import carry_on
from torchseq.kernels.kalman import recursions
from torchseq.kernels.kalman.factors import round_definite
from torchseq.kernels.kalman.model import CROSS, symmetric
from torchseq.kernels.kalman.ops import BACKENDS
from torchseq.layers.chunked.passes import ChunkSize, Passes, Piece, Span
from torchseq.layers.context import Context


class GaussianPasses(Passes):
    """A checkpoint is a filtered mean and covariance."""

    def __init__(self, layer: Any, context: Context, chunk_size: ChunkSize) -> None:
        super().__init__(layer, context, chunk_size)
        self._probe(layer._window_values)
        self._plan((layer.state_dim + layer.obs_dim) * layer.state_dim, 1)

    @torch.no_grad()
    def filtered(self, keep: bool = True) -> list[Tensor]:
        found, total = self._blank(keep), widen(torch.zeros_like(self.context.lengths))
        saved = self._room(*(part.shape[2:] for part in found))
        for index, span in enumerate(self._spans):
            with self._scoring(span.start):
                gain, *moments = self._plain_solver(span, saved[index]).filtered()
            total += gain
            for kept, part in zip(saved[index + 1], moments, strict=True):
                kept.copy_(part[:, -1])
            if keep:
                self._store(found, span, moments)
        self._checkpoints, self._total = saved[:-1], total
        return found

    @torch.no_grad()
    def smoothed(self) -> list[Tensor]:
        found, later = self._blank(True), None
        for span, saved in self._reversed():
            with self._scoring(span.start):
                moments = self._smooth(self._plain_solver(span, saved), span, later)
            later = [part[:, 0] for part in moments]
            self._store(found, span, moments)
        return found

    def pieces(self, weight: Tensor, learned: set[Any] | None = None) -> Iterator[Piece]:
        layer, pulls, later = self.layer, None, None
        closed, stepped = layer._learned_terms() if learned is not None else ([], None)
        for span, saved in self._reversed():
            window = self._window(span.start, span.stop, learned is None)
            with self._scoring(span.start):
                values = layer._window_values(window)
                data = {
                    k: v
                    for k, v in window._asdict().items()
                    if torch.is_tensor(v) and v.requires_grad
                }
                tracked = {
                    k: v for k, v in (values | data).items() if stepped is None or k in stepped
                }
                with torch.inference_mode(False), torch.enable_grad():
                    leaves = {
                        k: as_leaf(v).requires_grad_(k in tracked or k in closed)
                        for k, v in (values | data).items()
                    }
                    first = [as_leaf(part) for part in saved]
                    own = Context._make(
                        p.detach().clone() if torch.is_tensor(p) else p for p in window
                    )
                    own = own._replace(**{name: leaves[name] for name in data})  # type: ignore[arg-type]
                    solver = self._solver(span, {k: leaves[k] for k in values}, own, first)
                    wanted = {name: leaf for name, leaf in leaves.items() if leaf.requires_grad}
                    gain, *moments = solver.filtered() if pulls else solver.smoothed(0)
                    found = torch.autograd.grad(
                        [gain, *(part[:, -1] for part in moments)],
                        [*first, *wanted.values()],
                        [weight, *(pulls or ())],
                        materialize_grads=True,
                    )
                pulls, slopes = found[:2], dict(zip(wanted, found[2:], strict=True))
                statistics: Any = dict
                if closed:
                    moments = self._smooth(solver, span, later)
                    later, shown = [part[:, 0] for part in moments], max(span.first - 1, 0)
                    frames = self._window(shown, span.stop)
                    statistics = functools.partial(
                        layer._sums, *moments, frames, slopes, span.first > 0
                    )
            yield Piece(span, window, weighted_sum(tracked, slopes), statistics)

    def _reversed(self) -> Iterator[tuple[Span, list[Tensor]]]:
        self.total()
        return zip(reversed(self._spans), reversed(self._checkpoints), strict=True)

    def _blank(self, keep: bool) -> list[Tensor]:
        shape = (len(self.context.lengths), self.context.frames * keep, *[self.layer.state_dim] * 2)
        return [self.context.lengths.new_zeros(shape[:rank], dtype=self.dtype) for rank in (3, 4)]

    def _store(self, found: list[Tensor], span: Span, moments: list[Tensor]) -> None:
        mean, cov = (part[:, span.first > 0 :][:, : span.stop - span.first] for part in moments)
        found[0][:, span.first : span.stop] = mean
        found[1][:, span.first : span.stop] = round_definite(cov, self.dtype)

    def _plain_solver(self, span: Span, saved: list[Tensor]) -> Solver:
        window = self._window(span.start, span.stop)
        return self._solver(span, self.layer._window_values(window), window, saved)

    def _solver(self, span: Span, values: Any, window: Context, first: list[Tensor]) -> Solver:
        """Over the chunk, after the frame before it if there is one."""
        skip, lengths = max(span.first - 1, 0) - span.start, window.lengths
        rows, carried = (
            torch.arange(len(lengths), device=lengths.device),
            lengths * 0 + span.first > 0,
        )
        whole, starts = self.layer._posterior(values, window)._solver, torch.full_like(rows, skip)
        frames = max(window.frames - skip, 1)
        return carry_on(
            whole,
            rows,
            starts,
            (lengths - skip).clamp(min=0),
            frames,
            (first[0], first[1], carried),
        )

    @torch.no_grad()
    def _smooth(self, solver: Solver, span: Span, later: list[Tensor] | None) -> list[Tensor]:
        """The chunk's moments given all frames, from those of its last frame, ``later``."""
        _, mean, cov, cross = solver.smoothed(CROSS)
        if later is None:
            return [mean, cov]
        ended, scan = self.context.lengths <= span.stop, BACKENDS[solver.backend].scan
        gains, before = balanced_solve(cov[:, 1:], cross).mT, (mean.shape[1] - 1, 0)
        shift, change = (
            fill_rows(new - old[:, -1], ended, 0.0)[:, None]
            for new, old in zip(later, (mean, cov), strict=True)
        )
        mean = mean + recursions.vectors(scan, gains, pad(shift, (0, 0, *before)), backwards=True)
        change = recursions.squares(scan, gains, pad(change, (0, 0, 0, 0, *before)), backwards=True)
        return [mean, symmetric(cov + change)]
