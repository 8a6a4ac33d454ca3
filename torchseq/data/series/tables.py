"""Find a table's header and separator, and read the columns that are wanted."""

import contextlib
import csv
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from torchseq.data.series.numbers import Column, looks_numeric
from torchseq.data.text import File, Line, is_blank, read_lines, tidy

MOST_LINES = 10_000_000
_TITLE_LINES = 200
_SEPARATORS = ("\t", ";", ",", "|", " ")
_NONE = "\x00"
"""The separator of a table with one column, since no text has it."""


class Header(NamedTuple):
    """The line that names the columns."""

    place: int
    separator: str
    cells: list[str]
    places: dict[str, int]
    """Of the wanted columns that it has"""


def read_columns(
    path: File,
    values: Sequence[str],
    others: Sequence[str],
    optional: Sequence[str],
    encoding: str | None,
    empty_rows: str | None,
) -> tuple[dict[str, Column], str]:
    """The columns ``values``, ``others`` and any of ``optional``, and the separator."""
    names = {_key(name) for name in (*values, *others, *optional)}
    lines = read_lines(path, encoding, knows=lambda word: _key(word) in names, most=MOST_LINES)
    header = _find_header(path, lines, values, others, optional)
    # With a time or any other column, a row of gaps would not be empty.
    if len(header.cells) > len(values):
        empty_rows = "skip"
    found: dict[str, list[str]] = {name: [] for name in header.places}
    wanted, numbers = [(found[name], place) for name, place in header.places.items()], []
    for number, cells in _records(path, lines, header, empty_rows):
        numbers.append(number)
        for column, place in wanted:
            column.append(tidy(cells[place]).strip())
    if not numbers:
        raise Line(path, header.place + 1, "").fault("there are no rows under this header")
    return {name: Column(path, name, own, numbers) for name, own in found.items()}, header.separator


def _key(name: str) -> str:
    return " ".join(tidy(name).lstrip("# ").casefold().split())


def _reader(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    ended = (line.rstrip(" ") + "\n" for line in lines)
    return csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=True)


def _split(line: str, separator: str) -> list[str]:
    """One line's cells, up to the last that is not empty."""
    cells: list[str] = []
    with contextlib.suppress(csv.Error):
        cells = [tidy(cell).strip() for cell in next(_reader([line], separator))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_header(
    path: File,
    lines: list[str],
    values: Sequence[str],
    others: Sequence[str],
    optional: Sequence[str],
) -> Header:
    """Titles may name a column too, so the best is that with numbers under it."""
    filled = (place for place, line in enumerate(lines) if not is_blank(line))
    places, required = list(itertools.islice(filled, _TITLE_LINES)), [*values, *others]
    if not places:
        raise ValueError(f"{path} is empty.")
    whole = [_whole_row(lines, place) for place in places]
    best: tuple[tuple[int, ...], Header] | None = None
    for separator in _SEPARATORS:
        rows = [(end, cells) for end, line in whole if (cells := _split(line, separator))]
        for index, (place, cells) in enumerate(rows):
            if not (found := _places(cells, [*required, *optional])):
                continue
            below = [own for _, own in rows[index + 1 : index + 3]]
            numeric = [found[name] for name in values if name in found]
            fits = sum(_fits(own, len(cells), numeric) for own in below)
            is_exact = separator != " " and separator in lines[place]
            rank = len(found.keys() & required), len(found), fits, is_exact, len(cells), -place
            if best is None or rank > best[0]:
                is_used = len(cells) > 1 or lines[place].rstrip(" ").endswith(separator)
                best = rank, Header(place, separator if is_used else _NONE, cells, found)
    if best is None or best[0][0] < len(required):
        lacking = next(name for name in required if best is None or name not in best[1].places)
        place = places[0] if best is None else best[1].place
        shown = lines[place] if len(lines[place]) < 200 else lines[place][:200] + "..."
        raise ValueError(f"{path} has no column named {lacking!r}. Line {place + 1} is {shown!r}.")
    header = best[1]
    for name, place in header.places.items():
        if header.cells.count(header.cells[place]) > 1:
            raise Line(path, header.place + 1, "").fault(f"two columns are named {name!r}")
    return header


def _whole_row(lines: list[str], place: int) -> tuple[int, str]:
    """A line and those into which a quoted cell of it runs on, with the index of the last."""
    for end in range(place, min(place + 10, len(lines))):
        if not (text := " ".join(lines[place : end + 1])).count('"') % 2:
            return end, text
    return place, lines[place]


def _places(cells: list[str], names: Sequence[str]) -> dict[str, int]:
    keys = [_key(cell) for cell in cells]
    return {
        name: cells.index(name) if name in cells else keys.index(_key(name))
        for name in names
        if _key(name) in keys
    }


def _fits(cells: list[str], width: int, numeric: list[int]) -> bool:
    return len(cells) <= width and all(looks_numeric(cells[p]) for p in numeric if p < len(cells))


def _records(
    path: File, lines: list[str], header: Header, empty_rows: str | None
) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and cells."""
    width, first = len(header.cells), header.place + 1
    reader = _reader(itertools.islice(lines, first, None), header.separator)
    done, has_begun, empty = first, False, list[int]()
    try:
        for cells in reader:
            number, done = done + 1, first + reader.line_num  # type: ignore[attr-defined]
            if is_blank("".join(cells)) and lines[number - 1].strip() != '""':
                empty += [number] * (len(cells) > 1 or header.separator == _NONE)
                continue
            if len(cells) != width and cells[0].startswith("#") and not looks_numeric(cells[0]):
                continue
            if (
                cells[0].strip() == header.cells[0]
                and _split(lines[number - 1], header.separator) == header.cells
            ):
                continue  # Files that were joined repeat their header.
            if len(cells) < width or any(map(str.strip, cells[width:])):
                raise Line(path, number, "").fault(_wrong_width(cells, header))
            if empty and empty_rows is None and has_begun:
                raise Line(path, empty[0], "").fault(
                    "it is empty, and may be missing values or a row to skip. Set empty_rows "
                    "(--empty-rows) to missing or skip"
                )
            if empty_rows == "missing":
                yield from ((own, [""] * width) for own in empty)
            has_begun, empty = True, []
            yield number, cells
    except csv.Error as error:
        raise Line(path, done + 1, "").fault(f"its quotes are wrong ({error})") from None


def _wrong_width(cells: list[str], header: Header) -> str:
    count, width = len(cells), len(header.cells)
    cause = f"it has {count} cell{'s' * (count != 1)}, but the header has {width}"
    advice = ". A number with a comma in it needs quotes"
    return cause + advice * (count > width and header.separator == ",")
