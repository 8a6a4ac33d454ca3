"""Symbols that depend on the last few symbols."""

from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import check_count
from torchseq._core.parts import Statistics, parameter_dtype, widen
from torchseq._core.sampling import source_device
from torchseq._core.tables import ProbabilityTable, given_or_random
from torchseq.emissions.categorical import invalid_symbols, symbol_features
from torchseq.emissions.framewise import blend
from torchseq.emissions.lagged import Lagged
from torchseq.kernels.logspace import finite_or_zero, logsumexp

_MOST_ENTRIES = 1 << 26


class MarkovChain(Lagged):
    """In each state the symbols are a Markov chain of order p. With one state that is all there is.

    Observations are ``[B, T]``: integers, or floats with NaN for a missing symbol. The likelihood
    is conditional on the first p symbols, which score 0, as do the p after a gap.

    Args:
        num_states: K.
        num_symbols: V.
        order: p.
        mixed_memory: Whether each symbol follows just one of the last p, picked at random (Saul and
            Jordan, 1999). That takes p V² numbers a state, where a full table takes V ** (p + 1).
        probs: ``[K, V, ..., V]``, oldest symbol first and the next one last; or with mixed memory
            ``[K, p, V, V]``, latest lag first. At most 2 ** 26 entries. Zeros stay zero. By default
            they start from data.
        weights: With mixed memory, ``[K, p]``: the probability of picking each lag.

    Attributes:
        table, memory: The modules that hold the parameters behind ``probs`` and ``weights``.
    """

    memory: ProbabilityTable | None

    def __init__(
        self,
        num_states: int,
        num_symbols: int,
        order: int = 1,
        *,
        mixed_memory: bool = False,
        probs: Any = None,
        weights: Any = None,
    ) -> None:
        super().__init__(num_states, 1)
        self.num_symbols, self.order = (
            check_count("num_symbols", num_symbols),
            check_count("order", order),
        )
        self._expected = f"a symbol from 0 to {num_symbols - 1}, or NaN if it is missing"
        if weights is not None and not mixed_memory:
            raise ValueError("weights needs mixed_memory=True.")
        contexts = order * num_symbols if mixed_memory else max(num_symbols, 2) ** min(order, 64)
        if num_states * contexts * num_symbols > _MOST_ENTRIES:
            raise ValueError(
                f"The table for {num_states} states, {num_symbols} symbols and order {order} would "
                f"have over {_MOST_ENTRIES:,} entries."
                + " Use mixed_memory=True."
                * (not mixed_memory)
            )
        lags = (order, num_symbols) if mixed_memory else (num_symbols,) * order
        dtype = parameter_dtype(probs, weights)
        self.table = given_or_random("probs", probs, (num_states, *lags, num_symbols), dtype)
        shape = (num_states, order)
        self.memory = given_or_random("weights", weights, shape, dtype) if mixed_memory else None

    @property
    def probs(self) -> Tensor:
        """In the shape that the constructor takes."""
        return self.table.probs

    @property
    def weights(self) -> Tensor | None:
        """``[K, p]``, or None without mixed memory."""
        return None if self.memory is None else self.memory.probs

    def m_step(self, statistics: Statistics, pseudocount: float = 0.0) -> Tensor | None:
        """Normalise the counts, and return a mask ``[K]`` of the states that had none."""
        if self.memory is not None:
            self.memory.m_step({"counts": statistics["memory.counts"]}, pseudocount)
        starved = self.table.m_step(statistics, pseudocount)
        return None if starved is None else starved.flatten(1).all(1)

    def set_prior(self, *priors: Any) -> None:
        """Replace the prior on ``probs``. ``memory.set_prior`` sets that on ``weights``."""
        self.table.set_prior(*priors)

    def log_prior(self, pseudocount: float) -> Tensor:
        """Return what pseudocounts add to EM's objective."""
        return self.table.log_prior(pseudocount) + (
            0.0 if self.memory is None else self.memory.log_prior(pseudocount)
        )

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}, num_symbols={self.num_symbols}, order={self.order}"

    def _invalid(self, values: Tensor) -> Tensor:
        return invalid_symbols(values, self.num_symbols)

    def _contexts(self, lags: Tensor) -> Tensor:
        """``[N, p]`` with mixed memory and else ``[N, 1]``: rows of a state's table."""
        places = torch.arange(self.order, device=lags.device)
        if self.memory is not None:
            return lags.long() + places * self.num_symbols
        return (lags.long() * self.num_symbols**places).sum(1, keepdim=True)

    def _terms(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """The scores ``[K, N, p or 1]`` to be summed, and their places in a state's table."""
        places = (
            self._contexts(frames[:, 1:]) * self.num_symbols + frames[:, :1].nan_to_num().long()
        )
        terms = widen(self.table().flatten(1)[:, places])
        return terms if self.memory is None else terms + self.memory.wide()[:, None], places

    def _score(self, frames: Tensor) -> Tensor:
        return logsumexp(self._terms(frames)[0], 2).T.masked_fill(frames[:, :1].isnan(), 0.0)

    def _statistics(self, frames: Tensor, weights: Tensor) -> Statistics:
        terms, places = self._terms(frames)
        shares = weights.masked_fill(frames[:, :1].isnan(), 0.0).T[..., None]
        if self.memory is not None:
            shares = shares * (terms - finite_or_zero(logsumexp(terms, 2))[..., None]).exp()
        counts = shares.new_zeros(self.table.logits.shape)
        counts.view(self.num_states, -1).index_add_(1, places.flatten(), shares.flatten(1))
        return {"counts": counts} | (
            {} if self.memory is None else {"memory.counts": shares.sum(1)}
        )

    def _features(self, frames: Tensor) -> Tensor:
        pairs = frames[:, :1] * self.num_symbols + frames[:, 1:2]
        return symbol_features(pairs.remainder(4093), min(self.num_symbols**2, 4093))

    def _initialize(
        self, frames: Tensor, weights: Tensor, generator: torch.Generator | None
    ) -> None:
        found = self._statistics(frames, blend(weights))
        self.table.initialize(found["counts"])
        if self.memory is not None:
            self.memory.initialize(found["memory.counts"])

    def _draw_next(self, states: Tensor, lags: Tensor, generator: torch.Generator | None) -> Tensor:
        rows = self.probs.flatten(1, -2)[states[:, None], self._contexts(lags)]
        probs = (
            rows[:, 0] if self.memory is None else (self.memory.probs[states, None] @ rows)[:, 0]
        )
        probs = probs.to(source_device(probs.device, generator))
        return torch.multinomial(probs, 1, generator=generator).to(states.device)

    def _as_sample(self, frames: Tensor, dtype: torch.dtype) -> Tensor:
        return frames[..., 0].long()
