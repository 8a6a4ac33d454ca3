"""Write a document again, with new tags."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from torchseq.data.tagging.document import UNTAGGED, Document
from torchseq.data.text import is_blank

_CONFIDENCE = "TagConfidence="
_RANKED = re.compile(r"# best_\d+ = (?:1|0|0\.\d+|[\d.]+e-\d+) (.*)")


class Tagging(NamedTuple):
    """One sequence of tags for a sentence."""

    tags: list[str]
    probability: float
    """Of the whole sequence, given the sentence."""
    confidences: list[float]
    """For each token, the probability of its tag, given the sentence."""


def tagged_text(
    document: Document,
    column: int,
    found: Sequence[Sequence[Tagging]],
    confidence: bool,
    ranked: bool,
    known: Collection[str],
) -> str:
    """The file with each sentence's best tags in ``column``, which may be one past the last.

    Confidences go in CoNLL-U's MISC, or else in a new last column. If ``ranked``, all of a
    sentence's taggings go in comments before it. Those that an earlier run left, with the
    tags that are ``known``, are dropped.
    """
    lines = ["" if is_blank(line) else line for line in document.lines]
    misc = document.names.index("misc") if "misc" in document.names else None
    if confidence and document.names and misc in (None, column):
        raise ValueError(f"{document.path} has no MISC column to spare for confidences.")
    added = ["tag"] * (column == document.width) + ["confidence"] * (confidence and misc is None)
    if document.header is not None:
        lines[document.header.place] = document.separator.join([*document.header.cells, *added])
    comments = {}
    for tokens, taggings in zip(document.sentences, found, strict=True):
        best = taggings[0]
        for token, tag, sureness in zip(tokens, best.tags, best.confidences, strict=True):
            if document.separator in tag:
                raise document.fault(token, f"spaces separate its columns, but its tag is {tag!r}")
            cells = [*token.cells[:column], tag, *token.cells[column + 1 :]]
            if misc is not None:
                notes = [own for own in cells[misc].split("|") if not own.startswith(_CONFIDENCE)]
                notes += [f"{_CONFIDENCE}{sureness:.4f}"] * confidence
                cells[misc] = "|".join(own for own in notes if own != UNTAGGED) or UNTAGGED
            elif confidence:
                cells.append(f"{sureness:.4f}")
            lines[token.place] = document.separator.join(cells)
        first = tokens[0].place
        while document.names and first and lines[first - 1][:1].isdigit():
            first -= 1  # A range or an empty node may come before the first word.
        comments[first] = [
            f"# best_{rank} = {own.probability:.4g} {' '.join(own.tags)}"
            for rank, own in enumerate(taggings if ranked else (), 1)
        ]
    kept = (
        own
        for place, line in enumerate(lines)
        for own in (*comments.get(place, ()), *[line] * (not _is_ranking(line, known)))
    )
    return "\n".join(kept).strip("\n") + "\n\n"


def _is_ranking(line: str, known: Collection[str]) -> bool:
    return (match := _RANKED.match(line)) is not None and all(
        own in known for own in match[1].split()
    )
