"""A recording with its transcript, and what the readers of lists share."""

import dataclasses
import math
import os
import unicodedata
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from torchseq.data.text import File, Line, lines_of, read_text

AUDIO_SUFFIXES = (".wav", ".flac", ".sph", ".mp3", ".ogg", ".opus")


@dataclasses.dataclass(frozen=True)
class Utterance:
    """One entry of a corpus.

    Attributes:
        name: What results and messages call it.
        audio: Its file.
        text: Its transcript, if it has one.
        speaker: Who speaks, if that is known.
        start, end: The part of the file, in seconds. An ``end`` of None is the file's own.
        fault: Why the entry cannot be used, if the list itself shows that.
    """

    name: str
    audio: Path
    text: str | None = None
    speaker: str | None = None
    start: float = 0.0
    end: float | None = None
    fault: str | None = None


class Source(NamedTuple):
    """A list, and how to read the files that belong to it."""

    path: Path
    audio_root: File | None
    encoding: str | None
    knows: Callable[[str], object] | None

    def text(self, path: Path) -> str:
        """A whole file."""
        return read_text(path, self.encoding, knows=self.knows)

    def lines(self, path: Path) -> Iterator[Line]:
        """Those of its lines that are not blank."""
        return lines_of(path, self.text(path))

    def table(self, path: Path) -> dict[str, tuple[Line, str]]:
        """By each line's first word, the line and the rest of it."""
        found: dict[str, tuple[Line, str]] = {}
        for line in self.lines(path):
            name, rest = [*line.text.split(maxsplit=1), ""][:2]
            if found.setdefault(name, (line, rest))[1] != rest:
                raise line.fault(f"{name[:80]} is on line {found[name][0].number} too")
        return found

    def find(self, entry: str, *roots: Path) -> Path:
        """The audio that an entry means, or if there is none where it was first sought."""
        roots = (*roots, self.path.parent, Path())
        forms = dict.fromkeys(
            (entry, entry.replace("\\", "/"), unicodedata.normalize("NFD", entry))
        )
        suffixes = ("", *AUDIO_SUFFIXES, *map(str.upper, AUDIO_SUFFIXES))
        places = [
            root / (form + suffix)
            for root in (roots if self.audio_root is None else [Path(self.audio_root)])
            for form in forms
            for suffix in suffixes
        ]
        return next(filter(os.path.isfile, places), places[0])


def seconds(line: Line, field: str) -> float:
    """A time in a list, with a decimal point or comma."""
    try:
        value = float(field.replace(",", "."))
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise line.fault(f"{field[:40]!r} is not a time in seconds")
    return value
