"""Read CoNLL-U, its older form CoNLL-X, and CoNLL-U Plus."""

import itertools
import re
from pathlib import Path

from torchseq.data.tagging.document import Document, Token, at_spaces, at_tabs, blocks_of, fault_at
from torchseq.data.text import File, is_blank, tidy

NAMES = ("id", "form", "lemma", "upos", "xpos", "feats", "head", "deprel", "deps", "misc")
_ID = re.compile(r"[0-9]+(?:([-.])([0-9]+))?")
_PLUS = re.compile(r"#\s*global\.columns\s*=(.*)")


def is_conllu(path: File, lines: list[str]) -> bool:
    """Whether the file's name says so, or most of its first lines have an ID and 9 more cells."""
    if Path(path).suffix.lower() in (".conllu", ".conllup") or _PLUS.match(lines[0]):
        return True
    rows = (line for line in lines if not is_blank(line) and not line.lstrip().startswith("#"))
    cells = [_cells(line, len(NAMES)) for line in itertools.islice(rows, 100)]
    fitting = [own for own in cells if len(own) == len(NAMES) and _ID.fullmatch(own[0])]
    return 2 * sum(own[6] == "_" or own[6].isdigit() for own in fitting) > len(cells)


def read_conllu(path: File, lines: list[str]) -> Document:
    """The syntactic words are the tokens. Ranges and empty nodes stay among the other lines."""
    declared = _PLUS.match(lines[0])
    names = tuple(declared[1].lower().split()) if declared else NAMES
    if "form" not in names:
        raise fault_at(path, 0, "the columns that it declares have no FORM")
    document = Document(path, lines, [], len(names), names.index("form"), names=names)
    for block in list(blocks_of(path, lines)):
        places = [place for place in block if not lines[place].lstrip().startswith("#")]
        rows = [Token(place, _cells(lines[place], len(names))) for place in places]
        if words := _words(document, [row for row in rows if row.cells[0] != "-DOCSTART-"]):
            document.sentences.append(words)
    return document


def _cells(line: str, width: int) -> list[str]:
    cells = at_tabs(line)
    if len(cells) == width or "\t" in line.strip():
        return cells
    aligned = re.split(" {2,}", line.strip())  # An editor may have turned the tabs into spaces.
    return aligned if len(aligned) == width else at_spaces(line)


def _words(document: Document, rows: list[Token]) -> list[Token]:
    words, ranges, form = list[Token](), [], document.token_column
    for row in rows:
        if len(row.cells) != document.width:
            count = len(row.cells)
            raise document.fault(row, f"it has {count} columns, but CoNLL-U has {document.width}")
        if not row.cells[form]:
            raise document.fault(row, "its FORM is empty")
        name = row.cells[document.names.index("id")] if "id" in document.names else None
        if name is None or name == str(len(words) + 1):
            words.append(row)
        elif not (match := _ID.fullmatch(name)):
            raise document.fault(row, f"its ID, {name[:40]!r}, is no number, range or decimal")
        elif match[1] is None:
            lost = "A blank line" if name == "1" else "A line"
            raise document.fault(
                row,
                f"its ID is {name[:40]}, but {len(words) + 1} comes next. {lost} may be missing",
            )
        else:
            document.lines[row.place] = "\t".join(row.cells)
            ranges += [(row, len(words), int(match[2][:9]))] * (match[1] == "-")
    for row, start, stop in ranges:
        if not start < stop <= len(words):
            raise document.fault(row, "its range names words that do not follow it")
        document.splits[tidy(row.cells[form])] = [tidy(w.cells[form]) for w in words[start:stop]]
    return words
