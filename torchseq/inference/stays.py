"""Check the scores of durations and segments, and bring them to the kernels' one table."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq._core.padding import live_frames, live_segments
from torchseq._core.parts import widen
from torchseq._core.tracing import value_check
from torchseq.inference.scores import as_chain, blame_score, check_sharing, common_dtype
from torchseq.kernels.hmm.chain import Chain
from torchseq.kernels.hsmm.survival import log_survival


class Stays(NamedTuple):
    """The scores of whole stays, by their first frame and their length less 1."""

    duration: Tensor
    """``[B or 1, T or 1, D, K]``"""
    segments: Tensor | None
    """``[B, T, D, K]``"""
    lengths: Tensor
    frames: int
    """T, which is at least 1"""

    def sources(self) -> list[Tensor]:
        """The tensors that the tables are made from."""
        return [self.duration] if self.segments is None else [self.duration, self.segments]

    def live_duration(self) -> Tensor:
        """``duration`` with 0 where no stay can begin. A sum over lengths reads all the rest."""
        rows, steps = self.duration.shape[:2]
        live = live_frames(self.lengths, steps)
        live = live.any(0, keepdim=True) if rows == 1 else live
        return self.duration.masked_fill(~live[..., None, None], 0.0)

    def finished(self) -> Tensor:
        """The table for stays that last exactly so long."""
        return self._table(self.duration)

    def unfinished(self) -> Tensor:
        """The table for stays that last at least so long."""
        return self._table(log_survival(widen(self.live_duration())).to(self.duration.dtype))

    def _table(self, by_length: Tensor) -> Tensor:
        table = _at_most(by_length, self.frames)
        return table if self.segments is None else table + _at_most(self.segments, self.frames)

    def gather(self, counts: Tensor) -> Tensor:
        """Counts of a table's entries as counts of ``duration``'s."""
        rows, steps, longest, states = self.duration.shape
        counts = counts.sum_to_size(rows, steps, counts.shape[2], states)
        return pad(counts, (0, 0, 0, longest - counts.shape[2]))

    def suspects(self, row: int) -> dict[str, Tensor]:
        """A row's live scores, by argument, indexed as the caller has them."""
        length, duration = int(self.lengths[row]), self.duration[row % len(self.duration)].mT
        found = {"log_duration": duration[:length] if len(duration) > 1 else duration[0]}
        if self.segments is not None:
            live = live_segments(self.lengths[row, None], *self.segments.shape[1:3])[0]
            found["log_emission"] = self.segments[row].masked_fill(~live[..., None], 0.0)
        return found


@value_check
def explain_nan(totals: Tensor, chain: Chain, stays: Stays) -> None:
    """If any of ``totals``, ``[B]``, is NaN, raise about the score that made it so."""
    blame_score(totals, chain, stays.suspects)


def _at_most(table: Tensor, longest: int) -> Tensor:
    if torch.compiler.is_compiling():  # Cutting only saves work, and would tie the graph to T.
        return table
    return table[:, :, :longest] if table.shape[2] > longest else table


def _check_duration(log_duration: Tensor, log_emission: Tensor) -> None:
    batch, frames, states = *log_emission.shape[:2], log_emission.shape[-1]
    shape = list(log_duration.shape)
    if len(shape) < 2 or shape[-2] != states or shape[-1] == 0:
        raise ValueError(
            f"log_duration must end in [states, longest duration] = [{states}, D], got {shape}."
        )
    table = (states, shape[-1])
    check_sharing("log_duration", log_duration, [table, (batch, *table), (batch, frames, *table)])
    if log_emission.dim() == 4 and log_emission.shape[2] != shape[-1]:
        raise ValueError(
            f"log_emission scores segments of up to {log_emission.shape[2]} frames, but "
            f"log_duration has {shape[-1]}. Segment scores must be [batch, time, {shape[-1]}, "
            f"{states}]."
        )


def as_stays(
    scores: dict[str, Tensor], log_duration: Tensor, lengths: Any, validate: bool
) -> tuple[Chain, Stays]:
    """Build a chain and its stays. Segment scores leave the chain with emissions of 0."""
    emission = scores["log_emission"]
    dtype = common_dtype(scores | {"log_duration": log_duration})
    segments = emission.to(dtype) if emission.dim() == 4 else None
    by_frame = emission.to(dtype)
    if segments is not None:
        by_frame = segments.new_zeros(*emission.shape[:2], emission.shape[3])
    chain = as_chain(scores | {"log_emission": by_frame}, lengths, validate)
    _check_duration(log_duration, emission)
    duration = log_duration.to(dtype).mT
    if duration.dim() < 4:
        duration = duration[None, None] if duration.dim() == 2 else duration[:, None]
    if emission.shape[1] == 0:  # As for the emissions, one frame of padding stands in.
        duration = duration if duration.shape[1] else pad(duration, (0, 0, 0, 0, 0, 1))
        segments = None if segments is None else pad(segments, (0, 0, 0, 0, 0, 1))
    return chain, Stays(duration, segments, chain.lengths, chain.emission.shape[1])
