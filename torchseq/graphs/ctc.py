"""The graphs of connectionist temporal classification (Graves et al., 2006)."""

import math
from typing import Any

import torch
from torch.nn.functional import pad

from torchseq._core.checks import as_tensor, check_count, is_integer, refuse
from torchseq._core.padding import live_frames
from torchseq.graphs.graph import Graph
from torchseq.graphs.spans import Tier


def ctc_graph(targets: Any, target_lengths: Any = None, blank: int = 0) -> Graph:
    """Return the paths that give each row's tokens once repeats and then blanks are dropped.

    Over log-probabilities ``[B, T, C]``, its log-likelihood is minus ``ctc_loss``. State 2i + 1 is
    token i, and the even states are blanks.

    Args:
        targets: Columns ``[B, N]``, whose padding is not read, or all rows' end to end, ``[N]``.
        target_lengths: ``[B]``, or None if there is no padding.
        blank: The column of the blank.
    """
    check_count("blank", blank, 0)
    targets, lengths = _read(targets, target_lengths)
    live, (rows, size) = live_frames(lengths, targets.shape[1]), targets.shape
    bad = live & ((targets < 0) | (targets == blank))
    refuse("targets", targets, bad, f"a column other than the blank, {blank}")
    states, last = torch.arange(2 * size + 1, device=targets.device), 2 * lengths[:, None]
    blanks = torch.full_like(targets, blank)
    columns = pad(torch.stack([blanks, targets], 2).flatten(1), (0, 1), value=blank)
    # Each state stays and moves on, and a token may skip the blank before a different one.
    sources = torch.cat([states, states[:-1], states[1:-2:2]])
    ends = torch.cat([states, states[1:], states[3::2]])
    repeated = (sources + 2 == ends) & (columns[:, sources] == columns[:, ends])
    zeros = torch.zeros(rows, len(states), device=targets.device)
    graph = Graph(
        columns.masked_fill(states > last, -1),
        sources.where((ends <= last) & ~repeated, -1),
        ends.expand(rows, -1),
        log_initial=zeros.masked_fill(states > 1, -math.inf),
        log_final=zeros.masked_fill(states < last - 1, -math.inf),
        validate=False,
    )
    is_token = (states % 2 == 1).expand(rows, -1)
    graph._phones = Tier(graph.columns.where(is_token, -1), is_token, None)
    return graph


def _read(targets: Any, lengths: Any) -> tuple[torch.Tensor, torch.Tensor]:
    targets = as_tensor("targets", targets)
    flat = targets.dim() == 1 and lengths is not None
    if (targets.dim() != 2 and not flat) or (targets.numel() and not is_integer(targets)):
        raise ValueError(
            "targets must be integers of shape [batch, tokens], or [tokens] with target_lengths, "
            f"got {targets.dtype} of shape {list(targets.shape)}."
        )
    targets, size = targets.long(), targets.shape[-1]
    lengths = as_tensor("target_lengths", [size] * len(targets) if lengths is None else lengths)
    if (
        lengths.dim() != 1
        or (lengths.numel() and not is_integer(lengths))
        or not (flat or len(lengths) == len(targets))
    ):
        raise ValueError(
            f"target_lengths must hold one integer for each row, got {lengths.dtype} of shape "
            f"{list(lengths.shape)} for targets of shape {list(targets.shape)}."
        )
    lengths = lengths.to(targets.device, torch.long)
    refuse("target_lengths", lengths, lengths.clamp(0, size) != lengths, f"from 0 to {size}")
    if not flat:
        return targets, lengths
    if int(lengths.sum()) != size:
        raise ValueError(
            f"target_lengths add up to {int(lengths.sum())}, but there are {size} targets."
        )
    live = live_frames(lengths, max(lengths.tolist(), default=0))
    return targets.new_zeros(live.shape).masked_scatter(live, targets), lengths
