"""Read numbers as spreadsheets in any country write them."""

import contextlib
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchseq.data.text import File, Line

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—", ".", "?"}
_SIGNS = str.maketrans("−–－．٫٬\u00a0\u202f\u2009’", "---..'   '")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[ '{other}]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_MARK_NAMES = {".": "point", ",": "comma"}


class Column(NamedTuple):
    """The cells under one heading, and their line numbers."""

    path: File
    name: str
    cells: list[str]
    lines: list[int]

    def fault(self, row: int, cause: str) -> ValueError:
        """The error to raise about a cell."""
        cell = self.cells[row] if len(self.cells[row]) < 60 else self.cells[row][:60] + "..."
        where = f"{cell!r} in column {self.name!r}" if cell else f"column {self.name!r}"
        return Line(self.path, self.lines[row], "").fault(f"{where} {cause}")


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or one of the usual signs for no value."""
    return cell.lower() in _MISSING


def looks_numeric(cell: str) -> bool:
    """Whether a cell is missing, or a number with either decimal mark."""
    return is_missing(cell) or any(own.fullmatch(cell.translate(_SIGNS)) for own in _FORMS.values())


def decimal_mark(columns: Sequence[Column], separator: str) -> str:
    """The mark of the first number that can be read in only one way."""
    doubtful: dict[str, tuple[Column, int]] = {}
    is_likely_grouped = separator == ";"
    for column in columns:
        has_whole = has_zero = False
        for row, cell in enumerate(column.cells):
            if "." not in cell and "," not in cell:
                has_whole = has_whole or cell[-1:].isdigit()
            elif _EITHER.fullmatch(cell := cell.translate(_SIGNS)):
                doubtful.setdefault(cell[-4], (column, row))
                has_zero = has_zero or cell[-1] == "0" or separator != ","
            elif len(marks := [m for m, form in _FORMS.items() if form.fullmatch(cell)]) == 1:
                return marks[0]
        # Programs write three decimals throughout, while 1.120 beside 963 suggests thousands.
        is_likely_grouped |= has_whole and has_zero
    if "," not in doubtful and not is_likely_grouped:
        return "."
    if doubtful:
        column, row = doubtful.get(",") or doubtful["."]
        raise column.fault(
            row,
            "may have three decimals or be in the thousands. Set decimal (--decimal) to the "
            "file's decimal mark, '.' or ','",
        )
    return "."


def read_numbers(column: Column, mark: str) -> np.ndarray:
    """``[rows]``, float64, with NaN for what is missing."""
    if mark == "." and "_" not in "".join(column.cells):
        with contextlib.suppress(ValueError):
            found = np.array([float(cell or "nan") for cell in column.cells])
            if not np.isinf(found).any():
                return found
    plain = str.maketrans({mark: ".", " ": None, "'": None, ".,".replace(mark, ""): None})
    return np.array([_number(column, row, mark, plain) for row in range(len(column.cells))])


def _number(column: Column, row: int, mark: str, plain: dict[int, str | None]) -> float:
    cell = column.cells[row].translate(_SIGNS)
    if is_missing(column.cells[row]):
        return math.nan
    if not _FORMS[mark].fullmatch(cell) or (mark == "," and cell.count(",") > 1):
        advice = f", in a file that has a decimal {_MARK_NAMES[mark]}" * looks_numeric(cell)
        raise column.fault(row, f"is not a number{advice}")
    if math.isinf(value := float(cell.translate(plain))):
        raise column.fault(row, "is too large")
    return value
