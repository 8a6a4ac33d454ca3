"""Unigram and bigram weights for sequences of words."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

START, END = "<s>", "</s>"


@dataclasses.dataclass(frozen=True)
class LanguageModel:
    """A bigram model with back-off, in natural logarithms. With no bigrams it is a unigram model.

    Attributes:
        unigrams: log p(word). If ``"</s>"`` is not among them, ending costs nothing.
        bigrams: For a word or ``"<s>"``, log p(next word) of those that are listed.
        backoffs: For a word, what is added to the unigram of a next word that is not listed.
    """

    unigrams: Mapping[str, float]
    bigrams: Mapping[str, Mapping[str, float]] = dataclasses.field(default_factory=dict)
    backoffs: Mapping[str, float] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        for table in (self.unigrams, self.backoffs, *self.bigrams.values()):
            for word, value in table.items():
                if not value < math.inf:
                    raise ValueError(f"The log weight of {word!r} is {value}. It may be -inf.")

    @classmethod
    def estimate(
        cls,
        transcripts: Iterable[str | Sequence[str]],
        order: int = 2,
        *,
        vocabulary: Iterable[str] = (),
    ) -> "LanguageModel":
        """Return the model of the words in ``transcripts``, smoothed by Witten and Bell's rule.

        Words count as they are spelt: ``Lexicon.words_of`` gives each one spelling. Each word of
        ``vocabulary`` that the transcripts lack counts as if it had been seen once.
        """
        if order not in (1, 2):
            raise ValueError(f"order must be 1 or 2, got {order!r}.")
        counts = collections.Counter[str]()
        following = collections.defaultdict[str, collections.Counter[str]](collections.Counter)
        for transcript in transcripts:
            words = transcript.split() if isinstance(transcript, str) else transcript
            for before, word in itertools.pairwise([START, *words, END]):
                counts[word] += 1
                following[before][word] += 1
        counts.update(set(vocabulary) - counts.keys())
        total = counts.total()
        bigrams, backoffs = {}, {}
        for before, seen in sorted(following.items()) if order == 2 else ():
            kinds, mass = len(seen), seen.total() + len(seen)
            backoffs[before] = math.log(kinds / mass)
            bigrams[before] = {
                word: math.log((count + kinds * counts[word] / total) / mass)
                for word, count in sorted(seen.items())
            }
        return cls({w: math.log(n / total) for w, n in sorted(counts.items())}, bigrams, backoffs)

    def log_prob(self, transcript: str | Sequence[str]) -> float:
        """Return log p(these words, and then the end)."""
        words = transcript.split() if isinstance(transcript, str) else transcript
        return sum(itertools.starmap(self._next, itertools.pairwise([START, *words, END])))

    def _next(self, before: str, word: str) -> float:
        if (listed := self.bigrams.get(before, {}).get(word)) is not None:
            return listed
        return self.backoffs.get(before, 0.0) + self._alone(word)

    def _alone(self, word: str) -> float:
        return self.unigrams.get(word, 0.0 if word == END else -math.inf)

    def _respelled(self, find: Callable[[str], str | None]) -> "LanguageModel":
        """The part whose words ``find`` knows. Of two that it spells alike, the likelier stays."""
        kept: dict[str, str] = {}
        for word in sorted({*self.unigrams, *self.bigrams}, key=lambda w: (-self._alone(w), w)):
            if own := word.lower() if word.lower() in (START, END) else find(word):
                kept.setdefault(own, word)
        new = {old: own for own, old in kept.items()} | {START: START, END: END}

        def renamed(table: Mapping) -> dict:
            return {new[word]: value for word, value in table.items() if word in new}

        bigrams = {word: renamed(table) for word, table in renamed(self.bigrams).items()}
        return LanguageModel(renamed(self.unigrams), bigrams, renamed(self.backoffs))

    def _table(self, words: Sequence[str]) -> np.ndarray:
        """``[V + 1, V + 1]``, indexed ``[before, next]``. The last are the start and the end."""
        places = {word: place for place, word in enumerate([*words, END])}
        backoffs = [self.backoffs.get(word, 0.0) for word in [*words, START]]
        table = np.add.outer(backoffs, [self._alone(word) for word in places])
        for row, before in enumerate([*words, START]):
            for word, value in self.bigrams.get(before, {}).items():
                if word in places:
                    table[row, places[word]] = value
        return table
