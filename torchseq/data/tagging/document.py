"""A file of tokens, held so that it can be written again with nothing lost."""

import dataclasses
import re
from collections.abc import Iterator
from typing import NamedTuple

from torchseq.data.text import File, Line, is_blank, tidy

MOST_TOKENS = 100_000
UNTAGGED = "_"
TAG_HEADINGS = {"tag", "tags", "label", "labels", "pos", "upos", "xpos", "ner", "ner_tag", "chunk"}


class Token(NamedTuple):
    """A line that holds a word."""

    place: int
    """The line's index"""
    cells: list[str]


@dataclasses.dataclass
class Document:
    """All of a file's lines, and the tokens among them."""

    path: File
    lines: list[str]
    sentences: list[list[Token]]
    width: int
    token_column: int
    separator: str = "\t"
    names: tuple[str, ...] = ()
    """Of CoNLL-U's columns. A column file has none."""
    header: Token | None = None
    splits: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    """The words of each multiword token"""

    def fault(self, token: Token, cause: str) -> ValueError:
        """The error to raise about a line."""
        return fault_at(self.path, token.place, cause)

    def words(self) -> list[list[str]]:
        """Each sentence's words, as a model looks them up."""
        column = self.token_column
        return [[tidy(c[column]) or c[column] for _, c in own] for own in self.sentences]

    def tags(self, column: int) -> list[list[str | None]]:
        """Each sentence's tags, and None for a token that has none."""
        cells = ((tidy(c[column]).strip() for _, c in own) for own in self.sentences)
        return [[None if tag in ("", UNTAGGED) else tag for tag in own] for own in cells]

    def column(self, wanted: int | str | None) -> int:
        """The index of the column with a name, or a number from 1. By default UPOS, or the last."""
        names = self.names or [cell.lower() for cell in (self.header or Token(0, [])).cells]
        if isinstance(wanted, str) and not re.fullmatch(r"\d+", wanted):
            if wanted.lower() not in names:
                choices = f"one of {', '.join(names)}, or " if names else ""
                raise ValueError(
                    f"{self.path} has no column named {wanted!r}. Give {choices}a number from 1."
                )
            return names.index(wanted.lower())
        if wanted is None:
            headed = [place for place, name in enumerate(names) if name in TAG_HEADINGS]
            return names.index("upos") if "upos" in names else max(headed, default=self.width - 1)
        if not 1 <= int(wanted) <= self.width:
            raise ValueError(f"{self.path} has columns 1 to {self.width}, and no column {wanted}.")
        return int(wanted) - 1


def fault_at(path: File, place: int, cause: str) -> ValueError:
    """The error to raise about the line with an index."""
    return Line(path, place + 1, "").fault(cause)


def blocks_of(path: File, lines: list[str]) -> Iterator[range]:
    """The runs of lines that are not blank."""
    first = 0
    for place, line in enumerate(lines):
        if is_blank(line):
            if first < place:
                yield range(first, place)
            first = place + 1
        elif place - first >= MOST_TOKENS:
            raise fault_at(
                path,
                first,
                f"the sentence that begins there is over the limit of {MOST_TOKENS:,} lines. "
                "A blank line ends a sentence",
            )
    if first < len(lines):
        yield range(first, len(lines))


def at_tabs(line: str) -> list[str]:
    """The cells between tabs. One that is only spaces stays, since it may be a token."""
    cells = line.rstrip("\t ").split("\t")
    return [cell.strip(" ") or cell for cell in cells] if " " in line else cells


def at_every_tab(line: str) -> list[str]:
    """As ``at_tabs``, with the empty cells at the end."""
    cells = at_tabs(line)
    return cells + [""] * (line.count("\t") + 1 - len(cells))


def at_spaces(line: str) -> list[str]:
    """The cells between runs of tabs and plain spaces. Other spaces belong to tokens."""
    return [cell for cell in line.replace("\t", " ").split(" ") if cell]
