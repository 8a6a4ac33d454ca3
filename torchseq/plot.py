"""Pictures of models and their posteriors. Each function draws on ``ax``, or on a new figure."""

import itertools
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

__all__ = ["bands", "durations", "posteriors", "ribbons", "transitions"]

_MOST_NAMED, _TINT = 20, 0.35


def ribbons(
    states: Any,
    values: Any = None,
    *,
    times: Any = None,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Colour each stay of one sequence by its state, behind the sequence's ``values``.

    Args:
        states: ``[T]``, where -1 is left blank.
        values: ``[T]`` or ``[T, m]``, to draw as lines.
        times: ``[T]``, numbers or dates for the horizontal axis. By default it counts frames.
        labels: The states' names, for the legend.
        ax: Where to draw.
    """
    path, ax = _as_array("states", states, "[time]", 1).astype(int), ax or _new_axes()
    count = max(int(path.max(initial=-1)) + 1, len(labels or ()))
    names, colours = _names(labels, count, "states"), _colours(count)
    centres, edges = _time_axis(ax, times, len(path))
    if values is not None:
        given = torch.as_tensor(values)
        lines = _as_array("values", given[:, None] if given.dim() == 1 else given, "[time, m]", 2)
        if len(lines) != len(path):
            raise ValueError(f"There are {len(path)} states, but {len(lines)} values.")
        for index, line in enumerate(lines.T):
            gaps = np.pad(np.isnan(line), 1, constant_values=True)
            alone = {"marker": ".", "markersize": 2, "markevery": gaps[:-2] & gaps[2:]}
            ax.plot(centres, line, color=str(0.1 + 0.5 * index / lines.shape[1]), lw=1.0, **alone)
    else:
        ax.set_yticks([])
    bounds = np.flatnonzero(np.diff(path, prepend=-2, append=-2))
    stays = [(edges[a], edges[b], path[a]) for a, b in itertools.pairwise(bounds) if path[a] >= 0]
    boxes = [[(a, 0), (a, 1), (b, 1), (b, 0)] for a, b, _ in stays]
    style: dict[str, Any] = {"alpha": _TINT, "linewidth": 0}
    fills = [colours[state] for _, _, state in stays]
    shapes = PolyCollection(boxes, facecolors=fills, transform=ax.get_xaxis_transform(), **style)
    ax.add_collection(shapes, autolim=False)
    if len(path):
        ax.set_xlim(edges[0], edges[-1], auto=None)
        ax.update_datalim([(edges[0], 0), (edges[-1], 0)], updatey=False)
    if 0 < count <= _MOST_NAMED:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": 1 + (count > 7)}
        _legend(ax, [Patch(color=own, **style) for own in colours], names, title="state", **place)
    return ax


def transitions(
    matrix: Any, *, labels: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a transition matrix ``[K, K]``. Transitions that cannot happen are grey."""
    values = _as_array("matrix", matrix, "[states, states]", 2)
    ax = _heat_map(np.ma.masked_equal(values, 0.0), ax, "equal", "upper")
    ax.set(xlabel="to state", ylabel="from state", facecolor="0.85")
    _name_ticks(ax.yaxis, labels, len(values))
    _name_ticks(ax.xaxis, labels, len(values), rotation=90 * any(len(n) > 3 for n in labels or ()))
    ax.figure.colorbar(ax.images[-1], ax=ax, label="probability")
    return ax


def posteriors(
    probs: Any,
    path: Any = None,
    *,
    times: Any = None,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one sequence's state probabilities ``[T, K]``, and over them a ``path``, ``[T]``.

    ``times`` and ``labels`` are as for ``ribbons``.
    """
    values, ax = _as_array("probs", probs, "[time, states]", 2).T, ax or _new_axes()
    centres, edges = _time_axis(ax, times, values.shape[1])
    if times is None:
        _heat_map(values, ax, "auto", "lower")
    else:
        rows = np.arange(len(values) + 1) - 0.5
        ax.pcolormesh(edges, rows, values, cmap="Blues", vmin=0.0, vmax=1.0, rasterized=True)
        _whole_ticks(ax.yaxis)
    ax.set(ylabel="state")
    _name_ticks(ax.yaxis, labels, len(values))
    if path is not None:
        states = np.ma.masked_less(_as_array("path", path, "[time]", 1), 0)
        centres = np.arange(len(states)) if times is None else centres
        ax.plot(centres, states, drawstyle="steps-mid", color="tab:red", linewidth=1.0)
    return ax


def durations(probs: Any, *, labels: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Draw each state's distribution of durations, ``[K, D]``, as one line."""
    values, ax = _as_array("probs", probs, "[states, durations]", 2), ax or _new_axes()
    names, edges = _names(labels, len(values), "states"), np.arange(values.shape[1] + 1) + 0.5
    rows = zip(values, names, _colours(len(values)), strict=True)
    lines = [ax.stairs(row, edges, label=name, color=colour) for row, name, colour in rows]
    ax.set(xlabel="duration (frames)", ylabel="probability")
    _whole_ticks(ax.xaxis)
    if len(values) <= _MOST_NAMED:
        _legend(ax, lines, names, title="state", ncols=2)
    return ax


def bands(
    mean: Any,
    cov: Any,
    *,
    coverage: float = 0.95,
    times: Any = None,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each component of one sequence's Gaussians as a line within a band.

    Args:
        mean: ``[T, n]``, or ``[T]`` for one component.
        cov: ``[T, n, n]``, or variances shaped like ``mean``.
        coverage: The probability within the band.
        times: ``[T]``, for the horizontal axis. By default it counts frames.
        labels: For the legend, one for each component.
        ax: Where to draw.
    """
    if not 0 < coverage < 1:
        raise ValueError(f"coverage must be between 0 and 1, got {coverage}.")
    mean, cov = torch.as_tensor(mean), torch.as_tensor(cov)
    if mean.dim() == 2 and cov.shape == (*mean.shape, mean.shape[1]):
        cov = cov.diagonal(0, 1, 2)
    if cov.shape != mean.shape or mean.dim() not in (1, 2):
        raise ValueError(
            "mean and cov must have shapes [time, n] and [time, n, n], or both [time, n] or "
            f"[time], got {list(mean.shape)} and {list(cov.shape)}."
        )
    centres, variances = (
        _as_array("mean", part.unsqueeze(1).flatten(1), "", 2).T for part in (mean, cov)
    )
    names, lines = _names(labels, len(centres), "components"), []
    reach, ax = statistics.NormalDist().inv_cdf((1 + coverage) / 2), ax or _new_axes()
    if times is None:
        times = np.arange(len(mean))
        ax.set(xlabel="frame")
    for index, (centre, half) in enumerate(zip(centres, reach * np.sqrt(variances), strict=True)):
        [line] = ax.plot(times, centre, linewidth=1.2, label=names[index])
        lines.append(line)
        ax.fill_between(
            times, centre - half, centre + half, color=line.get_color(), alpha=0.25, lw=0
        )
    if labels or 1 < len(centres) <= 10:
        earlier = [own for own in ax.get_legend_handles_labels()[0] if own not in lines]
        names = [str(own.get_label()) for own in earlier] + names
        _legend(ax, earlier + lines, names, title=None if labels else "component")
    return ax


def _new_axes() -> Axes:
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot()


def _as_array(name: str, value: Any, shape: str, rank: int) -> np.ndarray:
    array = torch.as_tensor(value).detach().cpu().double().numpy()
    if array.ndim != rank:
        raise ValueError(f"{name} must have shape {shape}, got {list(array.shape)}.")
    return array


def _heat_map(values: np.ndarray, ax: Axes | None, aspect: Any, origin: Any) -> Axes:
    ax = ax or _new_axes()
    ax.imshow(values, cmap="Blues", vmin=0.0, vmax=1.0, aspect=aspect, origin=origin)
    _whole_ticks(ax.xaxis)
    _whole_ticks(ax.yaxis)
    return ax


def _whole_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def _names(labels: Sequence[str] | None, count: int, what: str) -> list[str]:
    if labels is not None and len(labels) != count:
        raise ValueError(f"There are {count} {what}, but {len(labels)} labels.")
    return list(map(str, range(count) if labels is None else labels))


def _name_ticks(axis: Axis, labels: Sequence[str] | None, count: int, **style: Any) -> None:
    names = _names(labels, count, "states")
    if labels is not None and count <= 2 * _MOST_NAMED:
        size = "x-small" if count > 8 else None
        axis.set_ticks(range(count), names, parse_math=False, fontsize=size, **style)


def _legend(ax: Axes, handles: list[Any], names: list[str], **options: Any) -> None:
    """Matplotlib would drop a name that begins with ``_``, and read ``$`` as mathematics."""
    legend = ax.legend(handles, ["-"] * len(names), fontsize="small", **options)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)


def _colours(count: int) -> list[Any]:
    """One for each state, the same in every kind of picture."""
    usual = rcParams["axes.prop_cycle"].by_key().get("color", [])
    if count <= len(usual):
        return usual[:count]
    if count <= 20:
        return [colormaps["tab20"](2 * state % 20 + state // 10) for state in range(count)]
    return list(colormaps["turbo"](np.arange(count) * 0.618 % 1))


def _time_axis(ax: Axes, times: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The frames' centres ``[T]`` and edges ``[T + 1]``, as the axis's numbers."""
    if times is None:
        ax.set(xlabel="frame")
        times = np.arange(count)
    times = times.detach().cpu().numpy() if isinstance(times, torch.Tensor) else np.asarray(times)
    if times.shape != (count,):
        raise ValueError(f"times must have shape [{count}], got {list(times.shape)}.")
    ax.xaxis.update_units(times)
    centres = np.asarray(ax.xaxis.convert_units(times), float)
    if count < 2:
        return centres, np.concatenate([centres - 0.5, centres + 0.5])
    wider = np.pad(centres, 1, "reflect", reflect_type="odd")
    return centres, (wider[1:] + wider[:-1]) / 2
