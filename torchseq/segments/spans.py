"""A network that scores spans."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchseq._core.calling import call, prepare_input
from torchseq._core.checks import as_batch, check_count, refuse
from torchseq._core.padding import zero_padding
from torchseq._core.tracing import is_plain


class SpanScorer(nn.Module):
    """Scores each span by its first and last frames, the mean of its frames, and its length.

    Those pass through one hidden layer, and a linear score of each frame is added. The scores are
    not normalised: an ``HSMM`` over them is a semi-Markov conditional random field (Sarawagi and
    Cohen, 2004), to be trained with ``objective="conditional"``. Memory is O(B T D hidden).

    It takes no missing values: NaN in ``x`` is an error, unless the encoder fills it in.

    Args:
        num_states: K.
        features: F, the size of an encoded frame.
        encoder: Maps ``x``, ``[B, T, ...]``, to ``[B, T, F]``. Padding is zeroed first, and if its
            ``forward`` takes ``lengths`` it gets them. With None, ``x`` is ``[B, T, F]``.
        hidden: The width of the hidden layer.
    """

    _reads_raw_input = True

    def __init__(
        self, num_states: int, features: int, encoder: nn.Module | None = None, *, hidden: int = 64
    ) -> None:
        super().__init__()
        if encoder is not None and not isinstance(encoder, nn.Module):
            raise TypeError(f"encoder must be an nn.Module or None, got {type(encoder).__name__}.")
        self.num_states, self.encoder = check_count("num_states", num_states), encoder
        self._sizes = [check_count("hidden", hidden)] * 3 + [num_states]
        self.frame = nn.Linear(check_count("features", features), sum(self._sizes))
        self.length = nn.Linear(1, hidden, bias=False)
        self.output = nn.Linear(hidden, num_states)

    def forward(
        self, x: Tensor, lengths: Any = None, *, max_duration: int, validate: bool = True
    ) -> Tensor:
        """Return ``[B, T, D, K]``, where ``[b, t, d, k]`` scores frames t to t + d as state k.

        The scores of spans that reach past a row's end mean nothing.
        """
        x, lengths = as_batch(x, lengths, validate)
        longest = check_count("max_duration", max_duration)
        if not torch.compiler.is_compiling():
            longest = min(longest, max(x.shape[1], 1))
        encoded = self._encode(x, lengths)
        if validate and x.is_floating_point():
            # An encoder may fill a gap in, or spread it over frames that are not to blame.
            bad = zero_padding(~x.isfinite(), lengths) & ~encoded.isfinite().all()
            refuse("x", x, bad, "finite, since a SpanScorer takes no missing values")
        first, last, inside, own = self.frame(encoded).split(self._sizes, 2)
        sizes = torch.arange(1, longest + 1, device=x.device)[:, None]
        hidden = (
            first[:, :, None] + _spans(last, longest) + _spans(inside, longest).cumsum(2) / sizes
        )
        hidden = hidden + self.length(sizes.log().to(self.length.weight.dtype))
        scores = self.output(hidden.relu()) + _spans(own, longest).cumsum(2)
        return scores if longest == max_duration else pad(scores, (0, 0, 0, max_duration - longest))

    def _encode(self, x: Tensor, lengths: Tensor) -> Tensor:
        expected, name = [*x.shape[:2], self.frame.in_features], "x"
        if self.encoder is not None:
            name = f"The output of the encoder ({type(self.encoder).__name__})"
            x = call(self.encoder, prepare_input(self.encoder, x, lengths), lengths=lengths)
        if not isinstance(x, Tensor) or list(x.shape) != expected:
            found = list(x.shape) if isinstance(x, Tensor) else f"a {type(x).__name__}"
            raise ValueError(
                f"{name} must be a tensor of shape [batch, time, features] = {expected}, "
                f"got {found}."
            )
        return zero_padding(x, lengths).to(self.frame.weight.dtype)


def _spans(values: Tensor, longest: int) -> Tensor:
    """``[B, T, D, C]``: ``values``, ``[B, T, C]``, at frame t + d, and 0 past the last."""
    if not is_plain(values):  # The gradient of ``unfold`` has no rule for ``vmap``.
        ahead = torch.arange(longest, device=values.device)
        times = torch.arange(values.shape[1], device=values.device)[:, None] + ahead
        return pad(values, (0, 0, 0, longest))[:, times]
    return pad(values, (0, 0, 0, longest)).unfold(1, longest, 1)[:, :-1].mT
