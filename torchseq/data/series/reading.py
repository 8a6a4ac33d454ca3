"""Group a table's rows into sequences."""

import itertools
import unicodedata
import warnings
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchseq._core.checks import check_choice
from torchseq.data.series.numbers import Column, decimal_mark, read_numbers
from torchseq.data.series.tables import read_columns
from torchseq.data.series.times import Timeline, are_numbers, read_times
from torchseq.data.text import File

_UNLABELLED = ("", "NA", "N/A", "#N/A", "NaN", "nan", "?")


class TableWarning(UserWarning):
    """A table can be read, but may not mean what it is taken to: its times have gaps, say."""


class Series(NamedTuple):
    """One sequence of a table."""

    name: str
    """Its cell in the sequence column, or ``""``."""
    values: Tensor
    """``[T, columns]``, float64, with NaN for what is missing."""
    times: list[Any] | None
    """Numbers, ``datetime`` objects, or else text."""
    labels: list[str | None] | None
    """None where a row has none."""
    lines: list[int]
    """Each row's line number."""


class Table(NamedTuple):
    """All of a file's sequences."""

    series: list[Series]
    columns: dict[str, str]
    """The names of those of the sequence, time and label columns that it has"""
    time_kind: str


def read_series(
    path: File,
    values: str | Sequence[str],
    *,
    sequence: str | None = None,
    time: str | None = None,
    label: str | None = None,
    decimal: Literal[".", ","] | None = None,
    time_format: str | None = None,
    empty_rows: Literal["skip", "missing"] | None = None,
    encoding: str | None = None,
) -> list[Series]:
    """Return the sequences in a CSV file of up to 10,000,000 lines. Each row is one step.

    Args:
        path: The file. Commas, semicolons, tabs, bars or spaces separate its columns.
        values: The names of the columns of numbers.
        sequence: The column that says which sequence a row belongs to.
        time: The column by which each sequence is put in order. A ``TableWarning`` reports uneven
            steps.
        label: A column of state names, which may have gaps.
        decimal: The decimal mark, in case the numbers do not show it.
        time_format: For ``strptime``, in case the times do not show it.
        empty_rows: What an empty row is, in a table that has only the columns of ``values``.
        encoding: The code page, in case the file is not Unicode.
    """
    roles = {"sequence": sequence, "time": time, "label": label}
    reading = {"decimal": decimal, "time_format": time_format, "empty_rows": empty_rows}
    return read_table(path, values, roles, {}, encoding=encoding, **reading).series


def read_table(
    path: File,
    values: str | Sequence[str],
    required: dict[str, str | None],
    optional: dict[str, str | None],
    *,
    decimal: str | None,
    time_format: str | None,
    empty_rows: str | None,
    encoding: str | None,
) -> Table:
    """As ``read_series``. The dicts give names by role, and a file may lack the ``optional``."""
    values = [values] if isinstance(values, str) else list(values)
    roles = {role: name for own in (optional, required) for role, name in own.items() if name}
    if not values or len({*values, *roles.values()}) < len(values) + len(roles):
        raise ValueError(
            f"Name some values, and no column twice. Got {[*values, *roles.values()]}."
        )
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if empty_rows is not None:
        check_choice("empty_rows", empty_rows, ("skip", "missing"))
    others = [name for name in required.values() if name]
    spare = [name for name in roles.values() if name not in others]
    found, separator = read_columns(path, values, others, spare, encoding, empty_rows)
    columns = {role: found[name] for role, name in roles.items() if name in found}
    numeric, clock = [found[name] for name in values], columns.get("time")
    counts_time = clock is not None and time_format is None and are_numbers(clock)
    mark = decimal or decimal_mark(numeric + ([clock] if clock and counts_time else []), separator)
    numbers = torch.from_numpy(np.stack([read_numbers(own, mark) for own in numeric], 1))
    times, kind = read_times(clock, mark, time_format) if clock else (None, "text")
    groups = _groups(columns.get("sequence"), len(numbers))
    if clock and times and kind != "text":
        _order(groups, clock, times, kind)
    if clock is not None and kind == "text":
        message = f"Column {clock.name!r} of {path} has no times of a known form, so the rows keep"
        warnings.warn(
            f"{message} their order. time_format names a form.", TableWarning, stacklevel=3
        )
    if kind == "text":
        _doubt_total(numeric[0], numbers)
    for role in columns.keys() - {"time"}:
        _doubt_spellings(columns[role])
    labels = columns["label"].cells if "label" in columns else None
    series = [
        Series(
            name,
            numbers[torch.from_numpy(np.array(rows))],
            times and [times[row] for row in rows],
            labels and [None if labels[row] in _UNLABELLED else labels[row] for row in rows],  # type: ignore[arg-type]
            [numeric[0].lines[row] for row in rows],
        )
        for name, rows in groups.items()
    ]
    return Table(series, {role: own.name for role, own in columns.items()}, kind)


def _doubt_total(column: Column, numbers: Tensor) -> None:
    above = numbers[:-1].nansum(0)
    if (numbers[:-1] > 0).sum() > 2 and (above > 0).all() and numbers[-1].allclose(above):
        line = f"Line {column.lines[-1]} of {column.path}"
        message = f"{line} is the sum of the rows above it. If it is a total, remove it."
        warnings.warn(message, TableWarning, stacklevel=4)


def _doubt_spellings(column: Column) -> None:
    seen: dict[str, str] = {}
    for name in dict.fromkeys(column.cells):
        key = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        if (other := seen.setdefault(key, name)) != name and len(key) > 1:
            line = f"Line {column.lines[column.cells.index(name)]} of {column.path}"
            message = f"{line} has {name!r}, which is taken to differ from {other!r}."
            warnings.warn(message, TableWarning, stacklevel=4)
            return


def _groups(column: Column | None, count: int) -> dict[str, list[int]]:
    if column is None:
        return {"": list(range(count))}
    groups: dict[str, list[int]] = {}
    for row, name in enumerate(column.cells):
        if not name:
            raise column.fault(row, "names no sequence")
        groups.setdefault(name, []).append(row)
    return groups


def _order(groups: dict[str, list[int]], column: Column, times: list[Any], kind: str) -> None:
    """Sort each sequence's rows, and warn once of disorder and once of gaps."""
    gaps, shuffled = list[int](), list[int]()
    for name, rows in groups.items():
        groups[name] = ordered = sorted(rows, key=times.__getitem__)
        for before, row in itertools.pairwise(ordered):
            if times[before] == times[row]:
                advice = "If the file holds several sequences, name their column"
                raise column.fault(
                    row, f"is also the time of line {column.lines[before]}. {advice}"
                )
        if ordered not in (rows, rows[::-1]):
            shuffled.append(next(b for a, b in itertools.pairwise(rows) if times[b] < times[a]))
        gaps += [ordered[own] for own in Timeline([times[row] for row in ordered], kind).gaps()]
    if shuffled:
        line = column.lines[shuffled[0]]
        message = f"Line {line} of {column.path} goes back in time, so the rows were sorted."
        warnings.warn(message, TableWarning, stacklevel=4)
    if gaps:
        warnings.warn(
            f"The times in {column.path} have {len(gaps)} gap{'s' * (len(gaps) > 1)}, the first "
            f"before line {column.lines[gaps[0]]}. Each row counts as one step. To let time pass, "
            "add rows with empty values.",
            TableWarning,
            stacklevel=4,
        )
