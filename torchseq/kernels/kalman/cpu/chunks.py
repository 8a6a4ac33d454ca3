"""Find the rows that have the same covariances."""

import numpy as np
import torch
from torch import Tensor

from torchseq.kernels.kalman.model import Model


def _groups(model: Model, lengths: np.ndarray) -> list[np.ndarray]:
    """Rows with the same parameters and the same gaps, each longest first."""
    order = np.argsort(-lengths, kind="stable")
    if len(order) == 1 or any(part is not None and len(part) > 1 for part in model[3:8]):
        return list(order[:, None])
    y = model.observations.detach()
    gaps = np.isnan((y if y.dim() == 3 else y[0]).numpy())
    if model.emission_matrix is None or not gaps.any():
        return [order]
    found: dict[bytes, list[int]] = {}
    for row in order.tolist():
        found.setdefault(np.packbits(gaps[row, : lengths[row]]).tobytes().rstrip(b"\0"), []).append(
            row
        )
    return [np.array(rows) for rows in found.values()]


def plan(model: Model, copies: int, parts: int) -> tuple[Tensor, Tensor]:
    """All ``copies`` × B rows chunk by chunk, and where each chunk begins and the last one ends.

    A group is split only to give each of ``parts`` threads a share of its means.
    """
    batch = len(model.lengths)
    chunks = _groups(model, model.lengths.numpy().clip(0))
    if copies > 1:
        chunks = [(rows[:, None] + batch * np.arange(copies)).ravel() for rows in chunks]
    if len(chunks) < batch * copies:
        pieces = [min(len(rows), -(-len(rows) * parts // (batch * copies))) for rows in chunks]
        chunks = [rows[i::n] for rows, n in zip(chunks, pieces, strict=True) for i in range(n)]
    edges = np.cumsum([0, *map(len, chunks)], dtype=np.int64)
    return torch.from_numpy(np.concatenate(chunks).astype(np.int64)), torch.from_numpy(edges)
