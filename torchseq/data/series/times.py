"""Read a column of times: numbers, dates, months or quarters."""

import calendar
import dataclasses
import itertools
import re
from collections.abc import Callable, Sequence
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from torchseq.data.series.numbers import Column, is_missing, looks_numeric, read_numbers

_QUARTER = re.compile(r"(?:(\d{4})[- ]?Q([1-4])|Q([1-4])[- /]?(\d{4}))", re.I)
_DAYS = (
    *(f"%Y{mark}%m{mark}%d" for mark in "-/."),
    *(f"%d{mark}%m{mark}{year}" for mark in "./-" for year in ("%Y", "%y")),
    *(f"%m{mark}%d{mark}{year}" for mark in "/-" for year in ("%Y", "%y")),
    *("%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%d-%b-%Y", "%d-%b-%y"),
)
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
_MONTHS = ("%Y-%m", "%Y/%m", "%YM%m", "%m/%Y", "%b %Y", "%B %Y", "%b-%y", "%m.%Y", "%Y%m")
# Dates that look like numbers.
_DIGITS = {
    re.compile(r"(0?[1-9]|1[0-2])\.(19|20)\d\d"): "%m.%Y",
    re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])"): "%Y%m",
    re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"): "%Y%m%d",
}
_FORMATS = ("iso", "quarter", *_MONTHS, *(day + clock for day in _DAYS for clock in _CLOCKS))
_GAP = 1.5


def read_times(column: Column, mark: str, time_format: str | None) -> tuple[list[Any], str]:
    """The times, and their kind: number, date, month, quarter, or else text."""
    cells = column.cells
    if (row := next((row for row, cell in enumerate(cells) if is_missing(cell)), None)) is not None:
        raise column.fault(row, "gives no time")
    if time_format is None and are_numbers(column):
        # Whole numbers, such as nanoseconds, may have more digits than a float.
        pairs = zip(cells, read_numbers(column, mark).tolist(), strict=True)
        return [int(cell) if cell.isdecimal() else value for cell, value in pairs], "number"
    plain = time_format or _digit_format(cells)
    forms = [plain] if plain else _likely_formats(cells)
    if not forms:
        return list(cells), "text"
    readings = {form: _parse_all(cells, form) for form in forms}
    form = max(readings, key=lambda own: len(readings[own]))
    if len(readings[form]) < len(cells):
        expected = f"of the form {form}" if time_format else "of the same form as the others"
        raise column.fault(len(readings[form]), f"is not a time {expected}")
    form = _choose(
        column, {own: times for own, times in readings.items() if len(times) == len(cells)}
    )
    zoned = [time.tzinfo is not None for time in readings[form]]
    if any(zoned) and not all(zoned):
        raise column.fault(zoned.index(False), "has no time zone, though other rows have one")
    return readings[
        form
    ], "quarter" if form == "quarter" else "month" if form in _MONTHS else "date"


def are_numbers(column: Column) -> bool:
    """Whether most times in a sample are plain numbers."""
    sample = _sample(column.cells)
    return 2 * sum(map(looks_numeric, sample)) > len(sample) and not _digit_format(column.cells)


def _digit_format(cells: list[str]) -> str | None:
    return next((form for look, form in _DIGITS.items() if all(map(look.fullmatch, cells))), None)


def _sample(cells: list[str]) -> list[str]:
    return cells[:: len(cells) // 10 + 1]


def _parse(cell: str, form: str) -> datetime | None:
    try:
        if form != "quarter":
            return (
                datetime.fromisoformat(cell.replace(" UTC", "Z"))
                if form == "iso"
                else datetime.strptime(cell, form)
            )
        match = _QUARTER.fullmatch(cell)
        return match and datetime(int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1)
    except (ValueError, re.error):
        return None


def _likely_formats(cells: list[str]) -> list[str]:
    sample = _sample(cells)
    found = [
        own for own in _FORMATS if 2 * sum(bool(_parse(c, own)) for c in sample) >= len(sample)
    ]
    return [own for own in found if "iso" not in found or not own.startswith("%Y-%m-%d")]


def _parse_all(cells: list[str], form: str) -> list[datetime]:
    """Up to the first that fails. Spreadsheets leave out a time of day that is midnight."""
    day = next((own for own in _DAYS if form.startswith(own)), None)
    others = [day + clock for clock in _CLOCKS] if day else []
    found = []
    for cell in cells:
        time = _parse(cell, form) or next(filter(None, (_parse(cell, own) for own in others)), None)
        if time is None:
            break
        found.append(time)
    return _in_one_century(found) if "%y" in form and found else found


def _in_one_century(times: list[datetime]) -> list[datetime]:
    """Two-digit years are read as 1969 to 2068, which would cut a series across 1968 in two."""
    years = sorted({time.year for time in times})
    gap, first = max(((b - a, b) for a, b in itertools.pairwise(years)), default=(0, 0))
    if gap <= 100 - (years[-1] - years[0]):
        return times
    return [time.replace(time.year - 100) if time.year >= first else time for time in times]


def _choose(column: Column, readings: dict[str, list[datetime]]) -> str:
    """Day or month first: the one that alone gives even steps."""
    first, *others = readings
    differing = [own for own in others if readings[own] != readings[first]]
    if not differing:
        return first
    rivals = [first, differing[0]]
    even = [own for own in rivals if not Timeline(sorted({*readings[own]}), "date").gaps().size]
    if len(even) == 1:
        return even[0]
    pairs = zip(*(readings[own] for own in rivals), strict=True)
    row = next(row for row, (one, other) in enumerate(pairs) if one != other)
    advice = f"Set time_format (--time-format) to {rivals[0]} or {rivals[1]}"
    raise column.fault(row, f"may have the day or the month first. {advice}")


@dataclasses.dataclass
class Timeline:
    """One sequence's ``times``, in order, of a ``kind`` that ``read_times`` gives."""

    times: Sequence[Any]
    kind: str

    def gaps(self) -> np.ndarray:
        """The rows that come more than the usual step after the one before."""
        steps = np.diff(self._scale()[0]) if self.kind != "text" else np.zeros(0)
        return 1 + np.flatnonzero(steps > _GAP * _usual(steps)) if steps.size else steps

    def later(self, count: int) -> list[Any]:
        """The times of ``count`` more rows, or ``"+1"`` and so on if there is no step to go by."""
        if self.kind != "text" and count:
            ticks, advance = self._scale()
            steps = np.diff(ticks)
            step = {"month": 1.0, "quarter": 3.0}.get(self.kind)
            if steps.size:
                step = float(steps[steps <= _GAP * _usual(steps)].mean())
            try:
                if step is not None:
                    return [advance(step * ahead) for ahead in range(1, count + 1)]
            except (ValueError, OverflowError):  # Dates end with the year 9999.
                pass
        return [f"+{ahead}" for ahead in range(1, count + 1)]

    def texts(self, times: Sequence[Any]) -> list[str]:
        """Dates in ISO 8601, and numbers with a decimal point."""
        has_clock = self.kind == "date" and any(
            t.time() != datetime.min.time() or t.tzinfo for t in self.times
        )
        return [self._text(time, has_clock) for time in times]

    def _text(self, time: Any, has_clock: bool) -> str:
        if not isinstance(time, datetime):
            return f"{time:.15g}" if isinstance(time, float) else str(time)
        if self.kind == "quarter":
            return f"{time.year}Q{(time.month + 2) // 3}"
        return time.isoformat(" ")[: 7 if self.kind == "month" else None if has_clock else 10]

    def _scale(self) -> tuple[np.ndarray, Callable[[float], Any]]:
        """The times in the unit in which they are evenly spaced, and how to go on from the last."""
        times, last = self.times, self.times[-1]
        if self.kind == "number":
            ticks = np.array([time - last for time in times], float)
            return ticks, lambda by: last + (int(by) if by.is_integer() else by)
        if all(time.time() == last.time() for time in times):
            at_ends = all(time.day == _days_in(time.year, time.month) for time in times)
            if at_ends or all(time.day == last.day for time in times):
                ticks = np.array([12 * time.year + time.month for time in times], float)
                return ticks, lambda by: _add_months(last, round(by), at_ends)
            days = np.array([time.date() for time in times], "datetime64[D]")
            if np.is_busday(days).all() and len(times) > 5 and np.diff(days).min().astype(int) == 1:
                ticks = np.busday_count(days[0], days).astype(float)
                return ticks, lambda by: _on_day(last, np.busday_offset(days[-1], round(by)).item())
        ticks = np.array([(time - last).total_seconds() for time in times])
        return ticks, lambda by: last + timedelta(seconds=by)


def _usual(steps: np.ndarray) -> float:
    return float(np.quantile(steps, 0.5, method="lower"))


def _days_in(year: int, month: int) -> int:
    return calendar.monthrange(year, month)[1]


def _add_months(time: datetime, count: int, at_end: bool) -> datetime:
    year, month = divmod(12 * time.year + time.month - 1 + count, 12)
    days = _days_in(year, month + 1)
    return time.replace(year, month + 1, days if at_end else min(time.day, days))


def _on_day(time: datetime, day: date) -> datetime:
    return time.replace(day.year, day.month, day.day)
