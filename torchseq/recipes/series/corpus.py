"""The data module over CSV files."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, Literal

from torchseq.data import Sequences
from torchseq.data.series import Series, read_series
from torchseq.recipes.described import DescribedData


class SeriesData(DescribedData):
    """Sequences from CSV files, for ``HMMSeries``, ``HSMMSeries`` or ``StateSpaceSeries``.

    Args:
        train: A file for ``read_series``.
        values: The name of the column of numbers, or a list of names.
        sequence: The column that says which sequence a row belongs to.
        time: The column by which each sequence is put in order.
        label: A column of state names to learn from. It may have gaps.
        validation: Another file with those columns.
        test: The same.
        decimal: The decimal mark, in case the numbers do not show it.
        time_format: For ``strptime``, in case the times do not show it.
        empty_rows: What an empty row is, in a table that has only the columns of ``values``.
        encoding: The files' code page, if they are not Unicode.
        batch_size: Sequences in a batch. It does not change the result.
    """

    def __init__(
        self,
        train: str | None = None,
        values: list[str | int] | str | None = None,
        sequence: str | None = None,
        time: str | None = None,
        label: str | None = None,
        validation: str | None = None,
        test: str | None = None,
        decimal: Literal[".", ","] | None = None,
        time_format: str | None = None,
        empty_rows: Literal["skip", "missing"] | None = None,
        encoding: str | None = None,
        batch_size: int = 64,
    ) -> None:
        super().__init__(train, validation, test, batch_size)
        self._values = [values] if isinstance(values, str) else list(map(str, values or ()))
        self._columns = {"sequence": sequence, "time": time, "label": label}
        self._reading: dict[str, Any] = {"decimal": decimal, "time_format": time_format}
        self._reading |= {"empty_rows": empty_rows, "encoding": encoding}
        self._read: dict[str, list[Series]] = {}

    def split(self, name: str) -> Sequences:
        """Return the ``"train"``, ``"validation"`` or ``"test"`` sequences."""
        fitted, series, path = self._module().fitted, self._series(name), self._paths[name]
        fitted._check(path, series, labelled=True)
        is_labelled = series[0].labels is not None and fitted._is_discrete
        return Sequences(
            [own.values for own in series],
            [fitted._labels(own) for own in series] if is_labelled else None,
            [own.name or str(path) for own in series],
        )

    def _series(self, name: str) -> list[Series]:
        path = self._path(name)
        if name not in self._read:
            values, columns = self._values, dict[str, Any](self._columns)
            saved = self._saved()
            if not values and saved:
                values = saved["values"]
                columns = {role: own or saved["columns"][role] for role, own in columns.items()}
            if not values:
                raise ValueError("Pass --data.values with a column's name, or a list as in [x,y].")
            read = functools.partial(read_series, path, values, **columns)
            self._read[name] = as_in_training(read, self._reading, saved.get("reading", {}))
        return self._read[name]


def as_in_training(read: Callable[..., Any], given: dict[str, Any], saved: dict[str, Any]) -> Any:
    """Read a file with the ``saved`` options for those not ``given``, if it can be read so."""
    if more := {name: own for name, own in saved.items() if own and given[name] is None}:
        with contextlib.suppress(ValueError):
            return read(**given | more)
    return read(**given)
