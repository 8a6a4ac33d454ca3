"""Read a table of recordings and their transcripts."""

import collections
import csv
import dataclasses
import io
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from torchseq.data.speech.utterances import AUDIO_SUFFIXES, Source, Utterance, seconds
from torchseq.data.text import MOST_BYTES, Line

# The first name that a header has wins.
_COLUMNS = {
    "audio": ("audio", "audio_filepath", "audio_path", "wav", "path", "file", "filename"),
    "text": ("text", "transcript", "transcription", "sentence", "words"),
    "name": ("name", "id", "utt", "utt_id", "utterance", "utterance_id"),
    "speaker": ("speaker", "speaker_id", "client_id"),
    "start": ("start",),
    "end": ("end",),
}
_TITLE_LINES = 20
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')


def read_manifest(source: Source) -> list[Utterance]:
    """The rows under the header, or without one rows of a file and its text."""
    text, path = source.text(source.path), source.path
    lines = text.split("\n", _TITLE_LINES)[:_TITLE_LINES]
    top = (Line(path, number, own) for number, own in enumerate(lines, 1))
    headers = (
        (line, separator, places)
        for line in itertools.takewhile(lambda line: not _is_row(source, line.text), top)
        for separator in "\t;,|"
        if (places := _places(line.text.split(separator)))
    )
    header, separator, places = next(headers, (None, "\t", {"audio": 0, "text": 1}))
    width = 2 if header is None else len(header.text.split(separator))
    found: list[tuple[Utterance, str]] = []
    for line, cells in _rows(path, text, separator, 0 if header is None else header.number):
        if header is None and not found and not _is_row(source, cells[0]):
            raise line.fault(
                "it is neither a header with the columns 'audio' and 'text', nor an audio file and "
                "its text with a tab between them"
            )
        if any(cells[width:]):
            raise line.fault(f"it has {len(cells)} cells, but the table has {width} columns")
        row = {key: cells[place] for key, place in places.items() if place < len(cells)}
        if (
            header is None or _places(cells) != places
        ):  # Files that were joined repeat their header.
            found.append(_utterance(source, line, row))
    counts = collections.Counter(own.name for own, _ in found)
    return [
        dataclasses.replace(own, name=long) if counts[own.name] > 1 else own for own, long in found
    ]


def _places(cells: list[str]) -> dict[str, int]:
    """Where each column is, if ``cells`` are a header."""
    names = [re.sub(r"[\s-]+", "_", cell.strip().strip('"#').strip().lower()) for cell in cells]
    places = {
        key: names.index(name)
        for key, known in _COLUMNS.items()
        if (name := next((own for own in known if own in names), None))
    }
    return places if "audio" in places or {"name", "text"} <= places.keys() else {}


def _rows(path: Path, text: str, separator: str, skip: int) -> Iterator[tuple[Line, list[str]]]:
    lines = text.split("\n")[skip:]
    is_plain = separator in "\t|"
    rows = _plain_rows(lines, separator) if is_plain else _quoted_rows(path, lines, separator, skip)
    for number, cells in rows:
        if any(cells := [cell.strip() for cell in cells]):
            yield Line(path, number + skip, ""), cells


def _plain_rows(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Such tables are seldom quoted, and a transcript may open a quote that a later one closes.

    So a cell goes on over lines only if the quote closes before the next separator.
    """
    done = 0
    while done < len(lines):
        cells, first, done = lines[done].split(separator), done + 1, done + 1
        if cells[-1].startswith('"') and cells[-1].count('"') % 2:
            end = next(
                (n for n in range(done, len(lines)) if _ends_cell(lines[n], separator)), None
            )
            if end is not None and lines[end].split(separator)[0].count('"') % 2:
                cells, done = " ".join(lines[first - 1 : end + 1]).split(separator), end + 1
        yield first, [*map(_unquoted, cells)]


def _ends_cell(line: str, separator: str) -> bool:
    return separator in line or '"' in line


def _quoted_rows(
    path: Path, lines: list[str], separator: str, skip: int
) -> Iterator[tuple[int, list[str]]]:
    csv.field_size_limit(max(csv.field_size_limit(), MOST_BYTES))
    file, done = io.StringIO("\n".join(lines)), 0
    reader = csv.reader(file, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            yield done + 1, cells
            done = reader.line_num
    except csv.Error as error:
        raise Line(path, done + 1 + skip, "").fault(f"its quotes are wrong ({error})") from None


def _unquoted(cell: str) -> str:
    match = _QUOTED.fullmatch(cell.strip())
    return match[1].replace('""', '"') if match else cell


def _is_row(source: Source, text: str) -> bool:
    """Whether a line begins with an audio file, and so is no header whatever its words."""
    entry = _unquoted(text.split("\t")[0]).strip()
    has_suffix = entry.lower().endswith(AUDIO_SUFFIXES)
    return has_suffix or os.path.isfile(source.find(entry))


def _utterance(source: Source, line: Line, row: dict[str, str]) -> tuple[Utterance, str]:
    """Also a longer name, for when files in several folders have the same."""
    entry = row.get("audio", row.get("name", ""))
    long = PurePosixPath(entry.replace("\\", "/"))
    long = long.with_suffix("") if long.suffix.lower() in AUDIO_SUFFIXES else long
    part = f"-{row['start']}" if row.get("start") else ""
    return Utterance(
        row.get("name") or long.name or f"line-{line.number}",
        source.find(entry, source.path.parent, source.path.parent / "wav"),
        row.get("text") or None,
        row.get("speaker") or None,
        seconds(line, row.get("start") or "0"),
        seconds(line, row["end"]) if row.get("end") else None,
        None if entry else f"line {line.number} of {source.path} names no file",
    ), row.get("name") or f"{long}{part}"
