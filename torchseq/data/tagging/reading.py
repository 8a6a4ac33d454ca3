"""Find out a file's format, and read its sentences."""

import itertools
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from torchseq._core.schemes import OUTSIDE, scheme_of
from torchseq.data.tagging.columns import DOCUMENT_START, is_plain_row, layout_of, read_columns
from torchseq.data.tagging.conllu import is_conllu, read_conllu
from torchseq.data.tagging.document import UNTAGGED, Document, at_spaces, fault_at
from torchseq.data.tagging.plain import Tokenizer
from torchseq.data.text import File, is_blank, read_lines

_COLUMN_SUFFIXES = (".conll", ".tsv", ".bio", ".iob", ".iob2", ".bioes", ".bmes")
_SAMPLE_LINES, _MOST_BY_CHANCE, _MOST_WORDS = 1000, 5, 3


class Sentence(NamedTuple):
    """A sentence of a file."""

    words: list[str]
    tags: list[str | None]
    """None where the file has ``_``."""
    line: int
    """The number of its first word's line."""


def read_tagged(
    path: File,
    tag_column: int | str | None = None,
    *,
    token_column: int | None = None,
    encoding: str | None = None,
) -> list[Sentence]:
    """Return the sentences of a CoNLL-U file, or of a file with a token and its tags on each line.

    Args:
        path: The file. A blank line ends a sentence, which may have up to 100,000 lines.
        tag_column: A number from 1, or a name such as ``"xpos"``. By default it is CoNLL-U's UPOS,
            or else the last column.
        token_column: For a column file, a number from 1. By default it is the first column, or the
            second if the first numbers the tokens.
        encoding: The code page, in case the file is not Unicode.
    """
    document = read_document(path, token_column, encoding)
    return sentences_of(document, document.column(tag_column))


def read_document(path: File, token_column: int | None, encoding: str | None) -> Document:
    """A CoNLL-U or column file that has sentences."""
    lines = read_lines(path, encoding)
    kind = "conllu" if is_conllu(path, lines) else "columns"
    return require_sentences(parse(path, lines, kind, token_column))


def parse(path: File, lines: list[str], kind: str, token_column: int | None) -> Document:
    """Read lines in the format ``"conllu"`` or ``"columns"``."""
    return read_conllu(path, lines) if kind == "conllu" else read_columns(path, lines, token_column)


def require_sentences(document: Document) -> Document:
    """Raise if it has none."""
    if not document.sentences:
        raise ValueError(f"{document.path} has no sentences.")
    return document


def sentences_of(document: Document, column: int) -> list[Sentence]:
    """With the tags in the column that has this index."""
    if column == document.token_column:
        cause = "it has a token but no tag. Tabs or spaces separate the columns"
        if document.width > 1:
            cause = f"column {column + 1} holds its token, and so cannot hold its tag"
        raise document.fault(document.sentences[0][0], cause)
    lines = (own[0].place + 1 for own in document.sentences)
    return list(map(Sentence, document.words(), document.tags(column), lines))


def likeness(cells: Collection[str], known: Collection[str]) -> float:
    """The share of a column's cells, other than O and ``_``, that are tags of a model."""
    telling = [own for own in cells if own != UNTAGGED and not (own == OUTSIDE and own in known)]
    return sum(own in known for own in telling) / len(telling) if telling else 1.0


def format_of(path: File, lines: list[str], tags: Collection[str], tokenize: Tokenizer) -> str:
    """``"conllu"``, ``"columns"`` or ``"text"``, for a file that a model is to tag."""
    if is_conllu(path, lines):
        return "conllu"
    filled = (place for place, line in enumerate(lines) if not is_blank(line))
    places = list(itertools.islice(filled, _SAMPLE_LINES))
    starts = any(lines[place].startswith(DOCUMENT_START) for place in places)
    rows = [lines[place] for place in places if is_plain_row(lines[place])]
    if starts or Path(path).suffix.lower() in _COLUMN_SUFFIXES:
        return "columns"
    split, width = layout_of(rows)
    regular = [cells for cells in map(split, rows) if len(cells) == width]
    if width == 1:
        ends = [re.split("[,;]", line)[1:][-1:] for line in rows]
        if 2 * sum(bool(own) and own[0].strip() in tags for own in ends) > len(rows):
            raise fault_at(
                path, places[0], "it looks like CSV, but tabs or spaces separate columns"
            )
        shown = [lines[place] for place in places if not lines[place].startswith("# ")]
        single = sum(len(tokenize(line[:100])) <= 1 for line in shown)
        is_prose = any(len(line.split()) > _MOST_WORDS for line in shown)
        return "columns" if 3 * single > 2 * len(shown) and not is_prose else "text"
    columns = list(zip(*regular, strict=True))
    tagged = 2 * len(regular) > len(rows) > 1 or width == 2 == len(rows) + 1
    if tagged and any(likeness(own, tags) > 0.5 or scheme_of(own) for own in columns[1:]):
        return "columns"
    if split is not at_spaces:
        if 2 * sum(max(own.count(" ") for own in row) >= _MOST_WORDS for row in regular) > len(
            regular
        ):
            cause = "tabs separate columns, but its cells look like sentences"
            raise fault_at(path, places[0], f"{cause}. Pass --format columns or --format text")
        return "columns"
    if len(regular) == len(rows) > _MOST_BY_CHANCE:
        raise fault_at(
            path,
            places[0],
            f"every line has {width} fields, which may be columns or the words of a sentence. "
            "Pass --format columns or --format text",
        )
    return "text"
