"""Words and their pronunciations."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from torchseq._core.errors import SequenceError

MARKERS = frozenset({"<s>", "</s>", "<sil>"})
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_DASHES = re.compile(r"[-‐‑–—…]+|\.{3,}")
_MOST_NAMED = 20


class UnknownWordError(SequenceError):
    """A transcript has words that the lexicon lacks.

    Attributes:
        words: Each of them once.
    """

    def __init__(self, words: Sequence[str], row: int = 0) -> None:
        more = f" and {len(words) - _MOST_NAMED} more" if len(words) > _MOST_NAMED else ""
        super().__init__(
            f"the lexicon lacks {', '.join(map(repr, words[:_MOST_NAMED]))}{more}.", row
        )
        self.words = list(words)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.words, self.row)


def fold(word: str) -> str:
    """A form that spellings share if they differ in case, composition or kind of apostrophe."""
    return unicodedata.normalize("NFC", word.casefold()).replace("’", "'")


def without_variant(word: str) -> str:
    """``READ`` for ``READ(2)``."""
    return _VARIANT.sub("", word)


def _is_punctuation(character: str) -> bool:
    return unicodedata.category(character).startswith("P")


class Lexicon(Mapping[str, tuple[tuple[str, ...], ...]]):
    """Maps each word to its pronunciations, each a tuple of phones.

    Args:
        pronunciations: For each word, one pronunciation or a list of them. Each is a string of
            phones with spaces between them, or a list of phones.
        silence: The phone that may come before, between and after words, or None.
        fold_case: Whether words that differ in letter case are one word.

    Attributes:
        phones: All of them, in order, with the silence first.
    """

    def __init__(
        self,
        pronunciations: Mapping[str, Any],
        silence: str | None = "SIL",
        *,
        fold_case: bool = True,
    ) -> None:
        self.silence, self.fold_case = silence, fold_case
        self._spellings: dict[str, str] = {}
        self._entries: dict[str, tuple[tuple[str, ...], ...]] = {}
        for word, given in pronunciations.items():
            if not isinstance(word, str) or word.split() != [word]:
                raise ValueError(f"A word must be a string without white space, got {word!r}.")
            spelling = self._spellings.setdefault(self._key(word), word)
            both = (*self._entries.get(spelling, ()), *_read_entry(word, given))
            self._entries[spelling] = tuple(dict.fromkeys(both))
        used = {phone for entry in self._entries.values() for phones in entry for phone in phones}
        first = [] if silence is None else [silence]
        self.phones = (*first, *sorted(used.difference(first)))

    @classmethod
    def of_phones(cls, phones: Iterable[str], silence: str | None = "SIL") -> "Lexicon":
        """Return the lexicon for transcripts that are strings of phones."""
        words = {phone: phone for phone in phones}
        return cls(words, silence, fold_case=len(set(map(fold, words))) == len(words))

    def find(self, word: str) -> str | None:
        """Return the lexicon's own spelling of a word, if it has the word."""
        return self._spellings.get(self._key(word))

    def words_of(self, transcript: str | Sequence[str]) -> list[str]:
        """Return a transcript's words as the lexicon spells them, or raise ``UnknownWordError``.

        Punctuation around a word is dropped unless the lexicon has the word with it. So are
        ``<s>``, ``</s>``, ``<sil>``, and the ``(2)`` that names a pronunciation. An unknown
        word is split at its hyphens and dashes, if the lexicon has all the parts.
        """
        found = list(self._look_up(transcript))
        if unknown := [token for token, known in found if not known]:
            raise UnknownWordError(list(dict.fromkeys(unknown)))
        return [word for word, _ in found]

    def __getitem__(self, word: str) -> tuple[tuple[str, ...], ...]:
        return self._entries[self.find(word) or word]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"Lexicon({len(self)} words, {len(self.phones)} phones, silence={self.silence!r})"

    def _look_up(self, transcript: str | Sequence[str]) -> Iterator[tuple[str, bool]]:
        """Each word, and whether the lexicon has it."""
        for token in transcript.split() if isinstance(transcript, str) else transcript:
            if not isinstance(token, str):
                raise TypeError(f"A transcript must be a string or a list of words, got {token!r}.")
            if token.lower() in MARKERS:
                continue
            if word := self.find(token) or self._find_within(without_variant(token)):
                yield word, True
            elif len(parts := _DASHES.split(token)) > 1 and all(
                map(self._knows, filter(None, parts))
            ):
                yield from self._look_up(parts)
            elif not all(map(_is_punctuation, token)):
                yield token, False

    def _knows(self, token: str) -> bool:
        return bool(self.find(token) or self._find_within(without_variant(token)))

    def _key(self, word: str) -> str:
        return fold(word) if self.fold_case else unicodedata.normalize("NFC", word)

    def _find_within(self, token: str) -> str | None:
        """The longest word that has only punctuation around it, of which it may own two marks."""
        inner = [place for place, character in enumerate(token) if not _is_punctuation(character)]
        first, last = (inner[0], inner[-1] + 1) if inner else (0, len(token))
        cuts = [token[max(first - a, 0) : last + b] for a in range(3) for b in range(3)]
        return next(filter(None, map(self.find, sorted(cuts, key=len, reverse=True))), None)


def _read_entry(word: str, given: Any) -> list[tuple[str, ...]]:
    listed = [given] if isinstance(given, str) else list(given)
    if len(listed) > 1 and all(isinstance(own, str) and len(own.split()) == 1 for own in listed):
        raise ValueError(
            f"{listed} may be the phones of {word!r} or its pronunciations. Write "
            f"{' '.join(listed)!r} for the first, or {[[own] for own in listed]} for the second."
        )
    found = [tuple(own.split() if isinstance(own, str) else own) for own in listed]
    if not found or not all(own and all(isinstance(phone, str) for phone in own) for own in found):
        raise ValueError(f"Each pronunciation of {word!r} needs at least one phone, got {given!r}.")
    return found
