"""Write CSV that a spreadsheet shows, and does not run."""

import csv
import re
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.A)
# A spreadsheet may also begin a cell after a semicolon or a tab, whatever the quotes say.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[-=+@－＝＋＠])""")


def as_text(cell: str) -> str:
    """``cell``, with an apostrophe before anything that would begin a formula."""
    return cell if _NUMBER.fullmatch(cell) else _FORMULA.sub(r"\1'", cell)


def write_rows(file: TextIO, rows: Iterable[Sequence[Any]]) -> None:
    """With commas and decimal points. A float is written whole, and NaN as an empty cell."""
    csv.writer(file, lineterminator="\n").writerows([_cell(own) for own in row] for row in rows)


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return "" if value != value else repr(value).removesuffix(".0")
    return as_text(value) if isinstance(value, str) else value
