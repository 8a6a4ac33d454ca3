"""Split running text into tokens, by Unicode's classes of characters and a tagger's own words."""

import itertools
import unicodedata
from collections.abc import Collection, Mapping
from typing import NamedTuple

from torchseq.data.tagging.conllu import NAMES
from torchseq.data.tagging.document import MOST_TOKENS, Document, Token, fault_at
from torchseq.data.text import File, tidy

_UNSPACED = ("CJK", "IDEOGRAPHIC", "HIRAGANA", "KATAKANA", "THAI", "LAO", "KHMER", "MYANMAR")
_LONGEST_WORD = 16


class Piece(NamedTuple):
    """A token as it is written."""

    text: str
    words: list[str]
    is_spaced: bool
    """Whether a space follows it"""


class Tokenizer:
    """Keeps the ``forms`` of the training data whole, and ``splits`` its multiword tokens.

    Elsewhere it takes punctuation off the ends of words. In scripts that are written without
    spaces, it takes the longest known word at each place.
    """

    def __init__(self, forms: Collection[str], splits: Mapping[str, list[str]]) -> None:
        self._forms, self._splits = set(forms), splits

    def __call__(self, line: str) -> list[Piece]:
        pieces = []
        for chunk in line.split():
            texts = self._cut(chunk)
            for count, text in enumerate(texts, 1):
                words = self._splits.get(text) or [text]
                pieces.append(Piece(text, words, count == len(texts)))
        return pieces

    def knows(self, text: str) -> bool:
        """Whether the training data has such a token."""
        return text in self._forms or text in self._splits

    def _cut(self, chunk: str) -> list[str]:
        if self.knows(chunk):
            return [chunk]
        found = []
        for unspaced, run in itertools.groupby(chunk, _is_unspaced):
            found += (self._match if unspaced else self._peel)("".join(run))
        return found

    def _peel(self, text: str) -> list[str]:
        start, stop = 0, len(text)
        while start < stop and _is_mark(text[start]):
            start += 1
        if start == stop:
            return self._match(text)
        start -= start > 0 and text[start - 1] in "#@"
        while _is_mark(text[stop - 1]):
            stop -= 1
        # An abbreviation keeps its full stop, if it is known so and not without.
        stop += not self.knows(text[start:stop]) and self.knows(text[start : stop + 1])
        return [*self._match(text[:start]), text[start:stop], *self._match(text[stop:])]

    def _match(self, text: str) -> list[str]:
        found, start = [], 0
        while start < len(text):
            stops = range(min(start + _LONGEST_WORD, len(text)), start + 1, -1)
            stop = next((own for own in stops if self.knows(text[start:own])), start + 1)
            while stop < len(text) and (_is_attached(text[stop]) or text[stop - 1] == "\u200d"):
                stop += 1
            found.append(text[start:stop])
            start = stop
        return found


def at_white_space(line: str) -> list[Piece]:
    """The tokens of a line that has been tokenised already."""
    return [Piece(word, [word], True) for word in line.split()]


def _is_unspaced(character: str) -> bool:
    return character >= "\u0e00" and unicodedata.name(character, "").startswith(_UNSPACED)


def _is_mark(character: str) -> bool:
    return unicodedata.category(character)[0] in "PS" or character in "\u200d\ufe0f"


def _is_attached(character: str) -> bool:
    """Accents, joiners and an emoji's skin tone belong to what comes before them."""
    is_tone = "\U0001f3fb" <= character <= "\U0001f3ff"
    return unicodedata.category(character)[0] == "M" or character == "\u200d" or is_tone


def read_plain(path: File, lines: list[str], tokenize: Tokenizer | None, conllu: bool) -> Document:
    """One sentence a line, as a CoNLL-U or column file that has no tags yet."""
    width, names = (len(NAMES), NAMES) if conllu else (1, ())
    document = Document(path, [], [], width, int(conllu), names=names)
    for place, line in enumerate(lines):
        text = " ".join(tidy(line).split())
        pieces = (tokenize or at_white_space)(text)
        if len(pieces) > MOST_TOKENS:
            cause = f"it is over the limit of {MOST_TOKENS:,} tokens. Give one sentence a line"
            raise fault_at(path, place, cause)
        if pieces:
            if conllu:
                document.lines += [f"# sent_id = {place + 1}", f"# text = {text}"]
            document.sentences.append(_append(document, pieces))
            document.lines.append("")
    return document


def _append(document: Document, pieces: list[Piece]) -> list[Token]:
    tokens: list[Token] = []
    for text, words, is_spaced in pieces:
        misc = "_" if is_spaced else "SpaceAfter=No"
        if len(words) > 1 and document.names:
            span = f"{len(tokens) + 1}-{len(tokens) + len(words)}"
            document.lines.append("\t".join([span, text, *"_" * 7, misc]))
            misc = "_"
        for word in words:
            cells = [str(len(tokens) + 1), word, *"_" * 7, misc] if document.names else [word]
            tokens.append(Token(len(document.lines), cells))
            document.lines.append("\t".join(cells))
    return tokens
