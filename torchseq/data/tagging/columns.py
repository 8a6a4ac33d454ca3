"""Read files with one token a line and its tags beside it, as in the CoNLL shared tasks."""

import collections
import re
import warnings
from collections.abc import Callable, Iterable

from torchseq._core.schemes import split_tag
from torchseq.data.tagging.document import (
    TAG_HEADINGS,
    Document,
    Token,
    at_every_tab,
    at_spaces,
    at_tabs,
    blocks_of,
    fault_at,
)
from torchseq.data.text import File

DOCUMENT_START = "-DOCSTART-"
_WORD_HEADINGS = {"token", "tokens", "word", "words", "form"}
_OTHER_HEADINGS = {"id", "sentence", "sentence_id", "sent_id", "lemma"}
_REMARK = re.compile(r"\s*#(\s+[^\t]+ = |(begin|end) document\b)")


def is_plain_row(line: str) -> bool:
    """Whether a line that is not blank can be neither a comment nor the start of a document."""
    return not line.lstrip(" \t").startswith(("#", DOCUMENT_START))


def layout_of(rows: Iterable[str]) -> tuple[Callable[[str], list[str]], int]:
    """How most of the lines are split, and into how many cells."""
    rows = list(rows)
    tabbed = sum("\t" in row.lstrip("\t ") for row in rows)
    split = at_tabs if 2 * tabbed > len(rows) else at_spaces
    if split is at_tabs and len({row.count("\t") for row in rows}) == 1:
        is_used = any(not row.rstrip(" ").endswith("\t") for row in rows)
        split = at_every_tab if is_used else at_tabs
    # Runs of tabs, which line columns up, would give widths that vary.
    widths = collections.Counter(len(split(row)) for row in rows)
    if split is at_tabs and len(widths) > 1:
        filled = collections.Counter(sum(map(bool, split(row))) for row in rows)
        widths = filled if len(filled) == 1 else widths
    return split, max(widths, key=lambda width: (widths[width], width > 1, -width), default=1)


def read_columns(path: File, lines: list[str], token_column: int | None = None) -> Document:
    """``token_column`` counts from 1. By default it is the first, unless that numbers tokens."""
    blocks = list(blocks_of(path, lines))
    filled = [lines[place] for block in blocks for place in block]
    plain = [line for line in filled if is_plain_row(line)]
    split, width = layout_of(plain or [line for line in filled if not line.startswith("# ")])
    endings = {own for cells in map(split, plain) if len(cells) == width for own in cells[1:][-3:]}
    reader = _Rows(path, split, width, endings)
    sentences: list[list[Token]] = []
    for block in blocks:
        tokens: list[Token] = []
        for place in block:
            if lines[place].lstrip().startswith(DOCUMENT_START):
                sentences += [tokens] * bool(tokens)
                tokens = []
            elif (cells := reader.cells(place, lines[place], bool(tokens))) is not None:
                tokens.append(Token(place, cells))
        sentences += [tokens] * bool(tokens)
    header = sentences[0].pop(0) if sentences and _is_header(sentences[0][0].cells) else None
    sentences = [own for own in sentences if own]
    separator = "\t" if split is not at_spaces or width == 1 else " "
    document = Document(path, lines, sentences, width, 0, separator, header=header)
    if token_column is not None:
        document.token_column = document.column(token_column)
    elif header is not None:
        document.token_column = [cell.lower() in _WORD_HEADINGS for cell in header.cells].index(
            True
        )
    else:
        document.token_column = int(width > 1 and _is_numbered(sentences))
    for token in (token for own in sentences for token in own):
        if not token.cells[document.token_column]:
            raise document.fault(token, f"it has no token in column {document.token_column + 1}")
    return document


class _Rows:
    """Tells tokens from comments, and mends lines that are split in another way than the rest."""

    def __init__(
        self, path: File, split: Callable[[str], list[str]], width: int, endings: set[str]
    ) -> None:
        self._path, self._split, self._width, self._endings = path, split, width, endings

    def cells(self, place: int, line: str, within: bool) -> list[str] | None:
        """The cells of a token, or None for a comment. ``within`` says if a sentence has begun."""
        cells, hashed = self._split(line), line.lstrip().startswith("#")
        if hashed and _REMARK.match(line):
            return None
        if len(cells) == self._width:
            return cells if not hashed or self._is_token(place, cells) else None
        remark = hashed and at_spaces(line)[0].strip("#") == "" and len(at_spaces(line)) > 1
        mended = self._mend(line)
        if remark and not (mended and len(at_spaces(line)) == self._width):
            return None
        if mended is not None or (hashed and not within):
            return mended
        count = f"{len(cells)} column{'s' * (len(cells) != 1)}"
        raise fault_at(self._path, place, f"it has {count}, but most lines have {self._width}")

    def _is_token(self, place: int, cells: list[str]) -> bool:
        """For a line that begins with ``#``, and has a token's columns."""
        if self._split is not at_spaces or cells[0] != "#" or len(cells) == 1:
            return not cells[0].startswith("# ")
        if any(map(self._is_tag, cells[1:])):
            return True
        is_token = cells[-1].isupper()
        kind = "the token '#'" if is_token else "a comment"
        warnings.warn(f"Line {place + 1} of {self._path} was taken for {kind}.", stacklevel=1)
        return is_token

    def _is_tag(self, cell: str) -> bool:
        return cell in self._endings or cell == "#" or (len(cell) > 2 and bool(split_tag(cell)))

    def _mend(self, line: str) -> list[str] | None:
        if self._width == 1:
            return None if "\t" in line.strip() else [line.strip(" \t")]
        if len(cells := [cell for cell in at_tabs(line) if cell]) == self._width:
            return cells
        cells = at_spaces(line)
        extra = len(cells) - self._width
        if extra < 0 or not self._is_tag(cells[-1]) or (extra and "\t" in line.strip()):
            return None
        # The token has spaces, unless a tag among them shows two lines that ran together.
        if any(map(self._is_tag, cells[1 : extra + 1])) or (
            extra and cells[0].isdigit() and self._width > 2
        ):
            return None
        return [" ".join(cells[: extra + 1]), *cells[extra + 1 :]]


def _is_header(cells: list[str]) -> bool:
    # A sentence may well begin with the word "word" and the tag "POS", so the cases must agree.
    return any(
        {*map(style, _WORD_HEADINGS)} & {*cells}
        and {*map(style, TAG_HEADINGS | _OTHER_HEADINGS)} & {*cells}
        for style in (str.lower, str.upper, str.title)
    )


def _is_numbered(sentences: list[list[Token]]) -> bool:
    return max(map(len, sentences), default=0) > 1 and any(
        all(t.cells[0] == str(n) for own in sentences for n, t in enumerate(own, first))
        for first in (0, 1)
    )
