"""A batch of sparse graphs."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchseq._core.checks import as_tensor, is_integer, refuse
from torchseq.graphs.spans import Alignment, Tier, join_tiers, read_path
from torchseq.kernels.graph.net import index_arcs

_INDICES = ("columns", "sources", "targets")
_WEIGHTS = ("log_weights", "log_initial", "log_final")


class Graph:
    """S states, each of which reads one column of the emission scores, and A arcs between them.

    Every argument may have a leading dimension B, for a graph or weights for each row. The three
    index arguments then all have it. Weights may require gradients, and -inf forbids.

    Args:
        columns: ``[S]``: the column that each state reads, or -1 for a state that is padding.
        sources: ``[A]``: the state that each arc leaves, or -1 for an arc that is padding.
        targets: ``[A]``: the state that it enters. No two arcs have the same ends.
        log_weights: ``[A]``, and 0 by default.
        log_initial: ``[S]``: the score of beginning in each state. By default paths begin in 0.
        log_final: ``[S]``: the score of ending in each state, and 0 by default.
        validate: Whether to check the indices, which waits for the device.

    Attributes:
        columns, sources, targets, log_weights, log_initial, log_final: ``[B or 1, ...]``.
    """

    columns: Tensor
    sources: Tensor
    targets: Tensor
    log_weights: Tensor
    log_initial: Tensor
    log_final: Tensor

    def __init__(
        self,
        columns: Any,
        sources: Any,
        targets: Any,
        log_weights: Any = None,
        *,
        log_initial: Any = None,
        log_final: Any = None,
        validate: bool = True,
    ) -> None:
        self.columns, self.sources, self.targets = map(
            _indices, _INDICES, (columns, sources, targets)
        )
        (rows, states), arcs = self.columns.shape, self.sources.shape
        if self.targets.shape != arcs or arcs[0] != rows or not states:
            raise ValueError(
                "columns must have shape [states], with at least one, and sources and targets "
                f"[arcs], or all a batch size first. Got {list(self.columns.shape)}, {list(arcs)} "
                f"and {list(self.targets.shape)}."
            )
        device = self.columns.device
        self.log_weights = torch.zeros(1, arcs[1], device=device)
        self.log_final = torch.zeros(1, states, device=device)
        self.log_initial = pad(self.log_final[:, :1], (0, states - 1), value=-math.inf)
        self._reweigh(log_weights, log_initial, log_final)
        self._phones: Tier | None = None
        self._words: Tier | None = None
        ends = [pad(part, (0, int(not arcs[1])), value=-1) for part in (self.sources, self.targets)]
        self._index = index_arcs(ends[0], ends[1], states)
        if validate:
            self._check()

    @property
    def num_states(self) -> int:
        """S, padding included."""
        return self.columns.shape[1]

    @property
    def num_arcs(self) -> int:
        """A, padding included."""
        return self.sources.shape[1]

    def with_weights(
        self, log_weights: Any = None, *, log_initial: Any = None, log_final: Any = None
    ) -> Self:
        """Return the same graph with other weights, shaped as for the constructor."""
        changed = copy.copy(self)
        changed._reweigh(log_weights, log_initial, log_final)
        return changed

    def to(self, device: torch.device | str) -> Self:
        """Return the graph on another device."""
        moved = copy.copy(self)
        for name in (*_INDICES, *_WEIGHTS):
            part = getattr(self, name)
            narrow = torch.device(device).type == "mps" and part.dtype == torch.float64
            setattr(moved, name, (part.float() if narrow else part).to(device))
        moved._index = tuple(part.to(device) for part in self._index)  # type: ignore[assignment]
        return moved

    @staticmethod
    def batch(graphs: Sequence["Graph"]) -> "Graph":
        """Return the rows of ``graphs`` as one batch, padded to the largest."""
        if not graphs:
            raise ValueError("There are no graphs.")

        def joined(name: str, filler: float) -> Tensor:
            parts = [getattr(graph, name).expand(graph._rows(), -1) for graph in graphs]
            if name in _WEIGHTS and any(part.dtype == torch.float64 for part in parts):
                parts = [part.double() for part in parts]
            return pad_sequence([row for part in parts for row in part], True, filler)

        weights = {name: joined(name, -math.inf) for name in _WEIGHTS}
        found = Graph(*(joined(name, -1) for name in _INDICES), **weights, validate=False)
        rows = [graph._rows() for graph in graphs]
        found._phones = join_tiers([graph._phones for graph in graphs], rows, found.num_states)
        found._words = join_tiers([graph._words for graph in graphs], rows, found.num_states)
        return found

    def columns_of(self, states: Tensor) -> Tensor:
        """Return the columns that paths ``[..., B, T]`` read. Where a state is -1 so is that."""
        columns = self.columns.to(states.device).expand(*states.shape[:-1], -1)
        return columns.gather(-1, states.clamp(min=0)).masked_fill(states < 0, -1)

    def spans(self, states: Tensor, log_emission: Tensor | None = None) -> list[Alignment | None]:
        """Return the words and phones along each path, or None for a row that has no path.

        Args:
            states: ``[B, T]``, and -1 in padding.
            log_emission: ``[B, T, C]``, for confidences. Without it they are NaN.
        """
        if self._phones is None:
            raise ValueError("Only the graphs that torchseq.graphs builds know phones and words.")
        if states.dim() != 2 or len(self.columns) not in (1, len(states)):
            raise ValueError(
                f"states must have shape [batch, time] for {len(self.columns)} graphs, "
                f"got {list(states.shape)}."
            )
        found = []
        for row, path in enumerate(states.cpu()):
            own, scores = (
                row % len(self.columns),
                None if log_emission is None else log_emission[row],
            )
            tiers = [tier and tier.row(own) for tier in (self._words, self._phones)]
            found.append(read_path(path, self.columns[own].cpu(), *tiers, scores))  # type: ignore[arg-type, call-arg]
        return found

    def __repr__(self) -> str:
        return (
            f"Graph(batch={self._rows()}, num_states={self.num_states}, num_arcs={self.num_arcs})"
        )

    def _rows(self) -> int:
        sizes = [getattr(self, name).shape[0] for name in ("columns", *_WEIGHTS)]
        return next((size for size in sizes if size != 1), 1)

    def _reweigh(self, *given: Any) -> None:
        for name, value in zip(_WEIGHTS, given, strict=True):
            if value is None:
                continue
            part, size = as_tensor(name, value), getattr(self, name).shape[1]
            if part.dim() not in (1, 2) or part.shape[-1] != size:
                raise ValueError(
                    f"{name} must have shape [{size}] or [batch, {size}], got {list(part.shape)}."
                )
            part = part if part.is_floating_point() else part.float()
            setattr(self, name, torch.atleast_2d(part))
        for name in _WEIGHTS:
            if (rows := getattr(self, name).shape[0]) not in (1, self._rows()):
                raise ValueError(f"{name} has {rows} rows, but the graph has {self._rows()}.")

    def _check(self) -> None:
        refuse("columns", self.columns, self.columns < -1, "a column, or -1 for padding")
        used, last = self.sources != -1, self.num_states - 1
        for name, ends in (("sources", self.sources), ("targets", self.targets)):
            real = (ends >= 0) & (ends <= last) & (self.columns.gather(1, ends.clamp(0, last)) >= 0)
            refuse(name, ends, used & ~real, f"a state from 0 to {last} that is not padding")
        order = self._index[2][:, : self.num_arcs]
        keys = (self.targets * self.num_states + self.sources).gather(1, order)
        again = (
            (keys == pad(keys, (1, -1), value=-1)) & used.gather(1, order)
            if self.num_arcs
            else used
        )
        expected = "another state, since an earlier arc has the same source and target"
        refuse("targets", self.targets, again.scatter(1, order, again), expected)


def _indices(name: str, value: Any) -> Tensor:
    found = as_tensor(name, value)
    if found.dim() not in (1, 2) or (found.numel() and not is_integer(found)):
        raise ValueError(
            f"{name} must be integers with one or two dimensions, got {found.dtype} of shape "
            f"{list(found.shape)}."
        )
    return torch.atleast_2d(found.long())
