"""A bidirectional LSTM over words and their spellings (Lample and others, 2016)."""

import torch
from torch import Tensor, nn

from torchseq._core.checks import check_count
from torchseq.recipes.tagging.vocabulary import UNKNOWN

_CHARACTER_DIM, _SHORT_WORD = 32, 7


class BothWays(nn.Module):
    """An LSTM in each direction, whose results do not depend on padding.

    Packed sequences give the same, but miss the fused kernel on a CPU.
    """

    def __init__(self, features: int, hidden: int) -> None:
        super().__init__()
        self.ahead, self.back = (nn.LSTM(features, hidden, batch_first=True) for _ in range(2))

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``[B, T, hidden]`` for each direction, for ``x`` of shape ``[B, T, features]``."""
        batch, frames = x.shape[:2]
        times, rows = (torch.arange(size, device=x.device) for size in (frames, batch))
        mirror = ((lengths[:, None] - 1 - times) % frames + frames * rows[:, None]).flatten()

        def reverse(values: Tensor) -> Tensor:
            return values.flatten(0, 1).index_select(0, mirror).view(values.shape)

        return self.ahead(x)[0], reverse(self.back(reverse(x))[0])


class WordEncoder(nn.Module):
    """Maps what ``Spellings`` gives, ``[B, T, 1 + W]``, to ``[B, T, 2 hidden]``."""

    def __init__(
        self,
        num_words: int,
        num_characters: int,
        *,
        word_dim: int,
        spelling_dim: int,
        hidden: int,
        layers: int,
        dropout: float,
        word_dropout: float,
    ) -> None:
        super().__init__()
        self.words = nn.Embedding(num_words, check_count("word_dim", word_dim))
        nn.init.normal_(self.words.weight, std=0.1)
        self.characters = nn.Embedding(num_characters, _CHARACTER_DIM)
        self.spelling = BothWays(_CHARACTER_DIM, check_count("spelling_dim", spelling_dim))
        self.features = 2 * check_count("hidden", hidden)
        widths = [word_dim + 2 * spelling_dim] + [self.features] * (
            check_count("layers", layers) - 1
        )
        self.layers = nn.ModuleList(BothWays(width, hidden) for width in widths)
        for name, rate in (("dropout", dropout), ("word_dropout", word_dropout)):
            if not 0 <= rate < 1:
                raise ValueError(f"{name} must be at least 0 and below 1, got {rate}.")
        self.dropout, self.word_dropout = dropout, word_dropout

    def forward(self, x: Tensor, lengths: Tensor) -> Tensor:
        words = x[..., 0].long()
        if self.training:
            words = words.masked_fill(
                torch.rand(words.shape, device=x.device) < self.word_dropout, UNKNOWN
            )
        spelt = self._spell(x[..., 1:].flatten(0, 1).long()).unflatten(0, words.shape)
        hidden = torch.cat([self.words(words), spelt], 2)
        for layer in self.layers:
            hidden = torch.cat(layer(self._drop(hidden), lengths), 2)
        return self._drop(hidden)

    def _drop(self, x: Tensor) -> Tensor:
        """Dropout from uniform numbers, which a CPU draws sooner than Bernoulli ones."""
        if not (self.training and self.dropout):
            return x
        return x * torch.rand_like(x).ge_(self.dropout).div_(1 - self.dropout)

    def _spell(self, characters: Tensor) -> Tensor:
        """``[N, 2 spelling_dim]``. Each different word is read once, and short ones apart."""
        distinct, places = _distinct_rows(characters)
        sizes, order = (distinct > 0).sum(1).clamp(min=1).sort()
        short, found = int((sizes <= _SHORT_WORD).sum()), []
        for part in (slice(short), slice(short, None)):
            if len(lengths := sizes[part]):
                embedded = self.characters(distinct[order[part], : int(lengths[-1])])
                ahead, back = self.spelling(embedded, lengths)
                rows = torch.arange(len(lengths), device=lengths.device)
                found.append(torch.cat([ahead[rows, lengths - 1], back[:, 0]], 1))
        return torch.cat(found).index_select(0, order.argsort()[places])


def _distinct_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
    """As ``unique(dim=0, return_inverse=True)``, which is far slower."""
    base, places = int(rows.max()) + 1, torch.zeros_like(rows[:, 0])
    for pair in rows.split(2, 1):
        places = ((places * base + pair[:, 0]) * base + pair[:, -1]).unique(return_inverse=True)[1]
    distinct = rows.new_zeros(int(places.max()) + 1, rows.shape[1])
    return distinct.index_copy_(0, places, rows), places
