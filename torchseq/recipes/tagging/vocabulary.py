"""Turn words of any language into numbers."""

import collections
import functools
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

UNKNOWN, WORD_WIDTH = 0, 20
_SUBCLASSES = {
    "L": "ultmo",
    "M": "nce",
    "N": "dlo",
    "P": "cdseifo",
    "S": "mcko",
    "Z": "slp",
    "C": "cfson",
}
_CLASSES = [major + minor for major, minors in _SUBCLASSES.items() for minor in minors]
_LEAST_COUNT, _LEAST_ENDINGS, _LONGEST_ENDING = 2, 5, 4


class Spellings:
    """For a network: a word's number whatever its case, and the numbers of its characters.

    Words and characters that ``counts`` has only once are unknown, so that training meets some.
    An unknown character counts as its Unicode class. A long word keeps both of its ends.
    """

    def __init__(self, counts: Mapping[str, int]) -> None:
        words, characters = collections.Counter[str](), collections.Counter[str]()
        for word, count in counts.items():
            words[word.casefold()] += count
            for character in word:
                characters[character] += count
        self._words = _numbered(_frequent(words), UNKNOWN + 1)
        self._characters = _numbered([*_CLASSES, *_frequent(characters)], 1)
        self.num_words, self.num_characters = len(self._words) + 1, len(self._characters) + 1
        self._rows: dict[str, np.ndarray] = {}

    def __call__(self, words: Sequence[str]) -> Tensor:
        """``[T, 1 + WORD_WIDTH]``, where the character 0 is padding."""
        rows = [self._rows.get(word) for word in words]
        rows = [self._row(w) if own is None else own for w, own in zip(words, rows, strict=True)]
        return torch.from_numpy(np.array(rows, np.int32).reshape(len(words), 1 + WORD_WIDTH))

    def _row(self, word: str) -> np.ndarray:
        half, known = WORD_WIDTH // 2, self._characters
        ends = word if len(word) <= WORD_WIDTH else word[:half] + word[-half:]
        spelling = [known.get(own) or known[unicodedata.category(own)] for own in ends]
        row = np.zeros(1 + WORD_WIDTH, np.int32)
        row[: 1 + len(ends)] = [self._words.get(word.casefold(), UNKNOWN), *spelling]
        if len(self._rows) < 1 << 18:
            self._rows[word] = row
        return row


class Symbols:
    """For an HMM: a symbol for each word that ``counts`` has twice, and classes for the others.

    A class is a shape, and the longest ending that five rare words of that shape share.
    """

    def __init__(self, counts: Mapping[str, int]) -> None:
        self._words = _numbered(_frequent(counts), UNKNOWN + 1)
        rare = (word for word in counts if self._known(word) is None)
        endings = collections.Counter(own for word in rare for own in _classes(word))
        self._classes = _numbered(_frequent(endings, _LEAST_ENDINGS), len(self._words) + 1)
        self.num_symbols = 1 + len(self._words) + len(self._classes)

    def __call__(self, words: Sequence[str]) -> Tensor:
        """``[T]``."""
        found = [self._known(word) or self._class(word) for word in words]
        return torch.tensor(found, dtype=torch.long)

    def _known(self, word: str) -> int | None:
        return self._words.get(word) or self._words.get(word.lower())

    def _class(self, word: str) -> int:
        return next(filter(None, map(self._classes.get, _classes(word))), UNKNOWN)


@functools.lru_cache(1 << 16)
def _classes(word: str) -> list[str]:
    """From the most telling to the least."""
    kinds = {unicodedata.category(character)[0] for character in word}
    shape = f"{unicodedata.category(word[:1] or ' ')} {''.join(sorted(kinds))} "
    sizes = range(min(_LONGEST_ENDING, len(word)), 0, -1)
    return [*(shape + word[-size:].casefold() for size in sizes), shape]


def _frequent(counts: Mapping[str, int], least: int = _LEAST_COUNT) -> list[str]:
    return sorted(name for name, count in counts.items() if count >= least)


def _numbered(names: Sequence[str], first: int) -> dict[str, int]:
    return {name: number for number, name in enumerate(names, first)}
