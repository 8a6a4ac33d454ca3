"""One emission for several states."""

from typing import Any

import torch
from torch import Tensor, nn

from torchseq._core.calling import call, frame_scores, prepare_input
from torchseq._core.checks import as_batch, as_tensor, is_integer, require
from torchseq._core.composite import Composite
from torchseq._core.emitting import draw_frames, frame_moments, scorable
from torchseq._core.parts import Statistics


class Shared(Composite):
    """State k emits as state ``mapping[k]`` of ``emission`` does, so states can share parameters.

    Args:
        emission: Any emission of frames, over M states.
        mapping: ``[K]`` integers, in which each of 0 to M - 1 occurs.

    Attributes:
        emission: The part.
    """

    mapping: Tensor
    _reads_raw_input = _only_passes_inputs = True

    def __init__(self, emission: nn.Module, mapping: Any) -> None:
        super().__init__()
        if not isinstance(emission, nn.Module):
            raise TypeError(f"emission must be an nn.Module, got {type(emission).__name__}.")
        mapping = as_tensor("mapping", mapping)
        if mapping.dim() != 1 or not len(mapping) or not is_integer(mapping):
            raise ValueError(
                f"mapping must be integers of shape [states], got {mapping.dtype} of shape "
                f"{list(mapping.shape)}."
            )
        self._size: int = getattr(emission, "num_states", int(mapping.max()) + 1)
        good = (mapping >= 0) & (mapping < self._size)
        require("mapping", mapping, good, f"from 0 to {self._size - 1}")
        if unused := (mapping.bincount(minlength=self._size) == 0).nonzero()[:, 0].tolist():
            raise ValueError(f"mapping leaves out the emission's states {unused}.")
        self.num_states, self.emission = len(mapping), emission
        self.register_buffer("mapping", mapping.long().clone())

    @property
    def m_step_under_sgd(self) -> bool:
        """Whether the emission needs an M-step even under gradient descent."""
        return getattr(self.emission, "m_step_under_sgd", False)

    @property
    def num_symbols(self) -> int | None:
        """V, if the observations are symbols."""
        return getattr(self.emission, "num_symbols", None)

    @property
    def dim(self) -> int | None:
        """The size of a frame, if the emission says."""
        return getattr(self.emission, "dim", None)

    def forward(
        self,
        x: Tensor,
        lengths: Any = None,
        *,
        inputs: Tensor | None = None,
        validate: bool = True,
        e_step_memo: dict[str, Any] | None = None,
    ) -> Tensor:
        """Return log scores ``[B, T, K]`` for ``x`` of shape ``[B, T, ...]``."""
        x, lengths = as_batch(x, lengths, validate)
        offered = {"inputs": inputs, "validate": validate, "e_step_memo": e_step_memo}
        x = prepare_input(self.emission, x, lengths)
        scores = frame_scores("emission", self.emission, x, lengths, self._size, None, **offered)
        return scores.index_select(2, self.mapping)

    def statistics(
        self,
        x: Tensor,
        weights: Tensor,
        lengths: Any = None,
        *,
        inputs: Tensor | None = None,
        e_step_memo: dict[str, Any] | None = None,
    ) -> Statistics:
        """Return the emission's sums, given ``weights`` of shape ``[B, T, K]``."""
        x, lengths = as_batch(x, lengths, False)
        offered = {"inputs": inputs, "e_step_memo": e_step_memo}
        return self._statistics("emission", x, self._merged(weights), lengths, **offered)

    def initialize(
        self, frames: Tensor, weights: Tensor, generator: torch.Generator | None = None
    ) -> None:
        """Start what has no value from ``frames``, ``[N, ...]``, and ``weights``, ``[N, K]``."""
        if hasattr(self.emission, "initialize"):
            call(self.emission.initialize, frames, self._merged(weights), generator=generator)

    def features(self, frames: Tensor) -> Tensor | None:
        """Return the points ``[N, F]`` by which k-means groups ``frames``, ``[N, ...]``."""
        return getattr(self.emission, "features", lambda _: None)(frames)

    def affinities(self, frames: Tensor) -> Tensor | None:
        """Return how well ``frames`` fit each state, ``[N, K]``, or None if nothing says yet."""
        known = getattr(self.emission, "affinities", lambda _: None)(frames)
        return None if known is None else known[:, self.mapping]

    def sample(
        self,
        states: Tensor,
        generator: torch.Generator | None = None,
        *,
        past: Tensor | None = None,
        inputs: Tensor | None = None,
    ) -> Tensor:
        """Draw frames ``[B, T, ...]`` for ``states``, ``[B, T]``."""
        inner = self.mapping[states].masked_fill(states < 0, -1)
        return draw_frames(self.emission, inner, generator=generator, past=past, inputs=inputs)

    def moments(
        self, x: Tensor, lengths: Any = None, *, inputs: Tensor | None = None
    ) -> tuple[Tensor, ...] | None:
        """Return each frame's means and variances, ``[B, T, K, ...]``, if they are known."""
        found = frame_moments(self.emission, *as_batch(x, lengths, False), inputs)
        return found and tuple(part.index_select(2, self.mapping) for part in found)

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}"

    def _scorable(self, x: Tensor) -> Tensor:
        return scorable(self.emission, x)

    def _merged(self, weights: Tensor) -> Tensor:
        return weights.new_zeros(*weights.shape[:-1], self._size).index_add_(
            -1, self.mapping, weights
        )
