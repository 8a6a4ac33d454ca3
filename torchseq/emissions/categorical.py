"""One symbol a frame."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchseq._core.checks import check_count
from torchseq._core.parts import Statistics, parameter_dtype
from torchseq._core.sampling import draw_categories
from torchseq._core.tables import given_or_random
from torchseq.emissions.framewise import Framewise, Scorer, blend, split_missing, with_neighbours

_CODE_SIZE = 32


class Categorical(Framewise):
    """Each state has a distribution over the symbols ``0 ... num_symbols - 1``.

    Observations are ``[B, T]``: integers, or floats with NaN for a missing symbol.

    Args:
        num_states: K.
        num_symbols: V.
        probs: ``[K, V]``. Zeros stay zero. By default they start from data.

    Attributes:
        table: The module that holds the parameter.
    """

    def __init__(self, num_states: int, num_symbols: int, probs: Any = None) -> None:
        super().__init__(num_states, 1)
        self.num_symbols = check_count("num_symbols", num_symbols)
        self._expected = f"a symbol from 0 to {num_symbols - 1}, or NaN if it is missing"
        self.table = given_or_random(
            "probs", probs, (num_states, num_symbols), parameter_dtype(probs)
        )

    @property
    def probs(self) -> Tensor:
        """``[K, V]``."""
        return self.table.probs

    def m_step(self, statistics: Statistics, pseudocount: float = 0.0) -> Tensor | None:
        """Normalise the counts, and return a mask ``[K]`` of the states that had none."""
        return self.table.m_step(statistics, pseudocount)

    def log_prior(self, pseudocount: float) -> Tensor:
        """Return what pseudocounts add to EM's objective."""
        return self.table.log_prior(pseudocount)

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}, num_symbols={self.num_symbols}"

    def _invalid(self, values: Tensor) -> Tensor:
        return invalid_symbols(values, self.num_symbols)

    def _score(self, frames: Tensor) -> Tensor:
        symbols, observed = split_missing(frames)
        scores = torch.nn.functional.embedding(symbols[:, 0].long(), self.table().T.contiguous())
        return scores.masked_fill(observed == 0, 0.0)

    def _quick_scorer(self) -> Scorer:
        rows = self.table.wide().T.contiguous().numpy()

        def scores(x: np.ndarray) -> np.ndarray | None:
            valid = x.ndim == 2 and x.dtype.kind in "iu" and all(0 <= s < len(rows) for s in x.flat)
            return rows.take(x, 0) if valid else None

        return scores

    def _statistics(self, frames: Tensor, weights: Tensor) -> Statistics:
        symbols, observed = split_missing(frames)
        counts = weights.new_zeros(self.num_symbols, self.num_states)
        return {"counts": counts.index_add_(0, symbols[:, 0].long(), weights * observed).T}

    def _features(self, frames: Tensor) -> Tensor:
        return symbol_features(frames, self.num_symbols)

    def _initialize(
        self, frames: Tensor, weights: Tensor, generator: torch.Generator | None
    ) -> None:
        self.table.initialize(self._statistics(frames, blend(weights))["counts"])

    def _draw(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        return draw_categories(self.probs, states, generator)


def invalid_symbols(values: Tensor, count: int) -> Tensor:
    """Where ``values`` are neither NaN nor one of ``count`` symbols."""
    return (values < 0) | (values >= count) | (values.frac() > 0)


def symbol_features(frames: Tensor, count: int) -> Tensor:
    """Points for k-means from ``frames``, ``[N, 1]``, of ``count`` symbols."""
    if count <= _CODE_SIZE:
        codes = torch.eye(count)
    else:  # Random codes are as good as equidistant, and far shorter than one-hot ones.
        codes = torch.randn(count, _CODE_SIZE, generator=torch.Generator().manual_seed(0))
    symbols, observed = split_missing(frames)
    points = codes.to(frames.device)[symbols[:, 0].long()]
    return with_neighbours(points.masked_fill(observed == 0, torch.nan))
