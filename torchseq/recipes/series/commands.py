"""``torchseq decode``."""

import contextlib
import functools
import itertools
import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from torchseq._core.errors import SequenceError
from torchseq._core.files import replacing
from torchseq.data.series import Series
from torchseq.data.series.reading import Table, read_table
from torchseq.data.series.times import Timeline
from torchseq.data.series.writing import write_rows
from torchseq.recipes.console import check_output, device_named, text_output
from torchseq.recipes.series import decoding, report
from torchseq.recipes.series.corpus import as_in_training
from torchseq.recipes.series.decoding import Decoded, Interval
from torchseq.recipes.series.models import SeriesModel, load_model

MOST_AHEAD = 100_000
_PICTURES = (".png", ".svg", ".pdf")
_DIGITS = 10


def decode(options: Namespace) -> bool:
    """Write a row for each of the file's and for each forecast step, and any picture."""
    _check(options)
    fitted = load_model(options.checkpoint)
    fitted.model.to(device_named(options.device))
    table = _read(options, fitted)
    try:
        found = decoding.decode(fitted, table.series, options.horizon, options.coverage)
    except SequenceError as error:
        line = table.series[error.row].lines[0]
        raise ValueError(
            f"The sequence at line {line} of {options.file} cannot be decoded: {error}. A "
            "pseudocount in training allows what the training data never showed."
        ) from None
    with contextlib.ExitStack() as files:  # Neither file appears unless both can.
        if options.plot is not None:
            _draw(
                files.enter_context(replacing(options.plot)), fitted, table, found, options.horizon
            )
        if options.output is None:  # A pipe may close early, which is no fault.
            files.close()
        file = files.enter_context(text_output(options.output))
        write_rows(file, _rows(fitted, table, found, options.horizon))
    print(report.likelihood(fitted, table.series)[1], file=sys.stderr)
    if (index := decoding.forced_start(fitted, table.series)) is not None:
        warnings.warn(
            f"the sequence at line {table.series[index].lines[0]} seems to begin in a state in "
            "which no training sequence did, which the model rules out. Fit it with "
            "--model.pseudocount 1.",
            stacklevel=1,
        )
    _score(fitted, table, found)
    return True


def _check(options: Namespace) -> None:
    if not 0 <= options.horizon <= MOST_AHEAD:
        raise ValueError(f"--horizon must be from 0 to {MOST_AHEAD:,}, got {options.horizon}.")
    if not 0 < options.coverage < 1 - 1e-12:
        raise ValueError(f"--coverage must be between 0 and 1, got {options.coverage}.")
    if options.plot is not None and Path(options.plot).suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot must end in one of {', '.join(_PICTURES)}, got {options.plot}.")
    if (
        options.plot
        and options.output
        and Path(options.plot).resolve() == Path(options.output).resolve()
    ):
        raise ValueError("--plot and --output must be different files.")
    for flag in ("output", "plot"):
        check_output(f"--{flag}", getattr(options, flag), options.checkpoint, options.file)


def _read(options: Namespace, fitted: SeriesModel) -> Table:
    if options.values is not None:
        if len(options.values) != len(fitted.values):
            raise ValueError(f"--values must name a column for each of {', '.join(fitted.values)}.")
        fitted.values = options.values
    saved = fitted._description["columns"]
    names = ("decimal", "time_format", "empty_rows", "encoding")
    reading = {name: getattr(options, name) for name in names}
    asked = {role: getattr(options, role) for role in saved}
    read = functools.partial(read_table, options.file, fitted.values, asked, saved)
    table = as_in_training(read, reading, fitted._description["reading"])
    for role in ("sequence", "time"):
        if saved[role] and role not in table.columns:
            effect = (
                "is one sequence" if role == "sequence" else "is taken in the order of its rows"
            )
            print(f"{options.file} has no column {saved[role]!r}, so it {effect}.", file=sys.stderr)
    fitted._check(options.file, table.series)
    return table


def _timeline(table: Table, series: Series) -> Timeline:
    if series.times is None:
        return Timeline(range(len(series.values)), "number")
    return Timeline(series.times, table.time_kind)


def _rows(fitted: SeriesModel, table: Table, found: list[Decoded], horizon: int) -> Iterator[Any]:
    for index, (series, result) in enumerate(zip(table.series, found, strict=True)):
        names, columns = zip(*_columns(fitted, table, series, result, horizon), strict=True)
        if index == 0:
            taken: list[str] = []
            for name in names:  # The file's own columns come first, and keep their names.
                taken.append(
                    next(n for n in (name + "_" * k for k in itertools.count()) if n not in taken)
                )
            yield taken
        yield from zip(*columns, strict=True)


def _columns(
    fitted: SeriesModel, table: Table, series: Series, found: Decoded, horizon: int
) -> Iterator[tuple[str, Any]]:
    count, timeline = len(series.values), _timeline(table, series)
    names = [fitted.state_names[own] for own in fitted._shown()]
    if "sequence" in table.columns:
        yield table.columns["sequence"], [series.name] * (count + horizon)
    if "time" in table.columns:
        yield table.columns["time"], timeline.texts([*timeline.times, *timeline.later(horizon)])
    for name, values in zip(fitted.values, series.values.T, strict=True):
        yield name, values.tolist() + [math.nan] * horizon
    if series.labels is not None:
        yield table.columns["label"], series.labels + [None] * horizon
    if "time" not in table.columns:
        yield "step", range(count + horizon)
    if horizon:
        yield "ahead", [0] * count + list(range(1, horizon + 1))
    if found.states is not None and found.probs is not None:
        yield "state", map(names.__getitem__, found.states.tolist())
        for name, probs in zip(names, found.probs.round(decimals=_DIGITS).T, strict=True):
            yield f"p_{name}", _rounded(probs)
    if found.components is not None:
        yield from _intervals(names, found.components)
    yield from _intervals(fitted.values, found.readings)


def _intervals(names: list[str], interval: Interval) -> Iterator[tuple[str, Any]]:
    for index, name in enumerate(names):
        for part, values in interval._asdict().items():
            yield f"{name}_{part}", _rounded(values[:, index])


def _rounded(values: torch.Tensor) -> Iterator[float]:
    pieces = (piece.tolist() for piece in values.split(1 << 16))
    return (float(f"{value:.{_DIGITS}g}") for piece in pieces for value in piece)


def _draw(
    path: Path, fitted: SeriesModel, table: Table, found: list[Decoded], horizon: int
) -> None:
    from torchseq.recipes.series import picture

    series, times = table.series[: picture.MOST_SEQUENCES], list[Any]()
    for own in series:
        timeline = _timeline(table, own)
        times.append([*timeline.times, *timeline.later(horizon)])
    name = table.columns.get("time", "step")
    if any(isinstance(own[-1], str) for own in times):
        times, name = [list(range(len(own))) for own in times], "step"
    picture.save_picture(path, fitted, series, found[: len(series)], times, name)
    if len(series) < len(table.series) or max(map(len, times)) > picture.MOST_ROWS:
        shown = f"{picture.MOST_SEQUENCES} sequences, up to {picture.MOST_ROWS:,} rows of each"
        print(f"The picture shows only the first {shown}.", file=sys.stderr)


def _score(fitted: SeriesModel, table: Table, found: list[Decoded]) -> None:
    if "label" not in table.columns or not fitted._description["label_names"]:
        return
    names, right = [fitted.state_names[own] for own in fitted._shown()], list[bool]()
    for series, result in zip(table.series, found, strict=True):
        assert result.states is not None
        pairs = zip(series.labels or (), result.states.tolist(), strict=False)
        right += [label == names[state] for label, state in pairs if label]
    if right:
        share = f"{sum(right)} of {len(right)} labelled rows"
        print(f"Accuracy: {100 * sum(right) / len(right):.2f} % ({share})", file=sys.stderr)
