"""Draw decoded sequences."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchseq import plot
from torchseq.data.series import Series
from torchseq.recipes.series.decoding import Decoded, Interval
from torchseq.recipes.series.models import SeriesModel

MOST_SEQUENCES, _MOST_PANELS, MOST_ROWS = 4, 3, 100_000
_WIDTH, _HEIGHT = 10, 2.1


def save_picture(
    path: Any,
    fitted: SeriesModel,
    series: Sequence[Series],
    found: Sequence[Decoded],
    times: Sequence[Sequence[Any]],
    time_name: str,
) -> None:
    """The first sequences against their ``times``, and a discrete model's own parameters."""
    names = [fitted.state_names[own] for own in fitted._shown()]
    values = min(len(fitted.values), _MOST_PANELS)
    panels = values + (1 if fitted._is_discrete else min(len(names), _MOST_PANELS))
    heights = [panels] * min(len(series), MOST_SEQUENCES)
    heights += [1.3 + min(len(names), 20) / 12] * fitted._is_discrete  # type: ignore[list-item]
    with rc_context({"text.parse_math": False, "text.usetex": False}):
        figure = Figure((_WIDTH, _HEIGHT * sum(heights)), layout="constrained")
        parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
        for part, own, result, when in zip(
            parts[:MOST_SEQUENCES], series, found, times, strict=False
        ):
            axes = part.subplots(panels, sharex=True, squeeze=False)[:, 0]
            _sequence(axes, fitted.values[:values], names, own, result, when[:MOST_ROWS])
            axes[0].set_title(own.name)
            axes[-1].set_xlabel(time_name)
        if fitted._is_discrete:
            _parameters(parts[-1], fitted, names)
        figure.savefig(path, dpi=120)


def _sequence(
    axes: Any, values: list[str], names: list[str], series: Series, found: Decoded, times: Any
) -> None:
    count, observed = len(times), min(len(series.values), len(times))
    for index, (ax, name) in enumerate(zip(axes, values, strict=False)):
        data = series.values[:observed, index]
        if found.states is not None:
            plot.ribbons(found.states[:observed], data, times=times[:observed], labels=names, ax=ax)
            if index and ax.get_legend():
                ax.get_legend().remove()
        else:
            ax.plot(times[:observed], data, ".", color="0.15", markersize=3, zorder=3)
        _band(
            ax, times, found.readings, index, slice(0 if found.states is None else observed, count)
        )
        ax.set(xlabel="", ylabel=name)
    if found.probs is not None:
        plot.posteriors(found.probs[:count], times=times, labels=names, ax=axes[-1])
    elif found.components is not None:
        for index, (ax, name) in enumerate(zip(axes[len(values) :], names, strict=False)):
            _band(ax, times, found.components, index, slice(count))
            ax.set(ylabel=name)
    for ax in axes if count > observed else ():
        ax.axvline(times[observed - 1], color="0.3", linestyle=":", linewidth=1)


def _band(ax: Axes, times: Any, interval: Interval, index: int, rows: slice) -> None:
    colour = "0.3" if rows.start else "C0"  # Beside ribbons, blue would stand for a state.
    mean, lower, upper = (own[rows, index].numpy() for own in interval)
    if len(mean) == 1:
        ax.errorbar(times[rows], mean, np.abs([mean - lower, upper - mean]), fmt=".", color=colour)
    elif len(mean):
        ax.plot(times[rows], mean, color=colour, linewidth=1.2)
        ax.fill_between(times[rows], lower, upper, color=colour, alpha=0.25, linewidth=0)


def _parameters(part: Any, fitted: SeriesModel, names: list[str]) -> None:
    model, order = fitted.model, fitted._shown()
    axes = part.subplots(1, 2, width_ratios=[1, 1.4])
    matrix = model.transition_matrix.detach()[order][:, order].cpu()
    plot.transitions(matrix, labels=names, ax=axes[0])
    if fitted._design["family"] == "hsmm":
        stays = model.duration_probs.detach()[order].cpu().numpy()
    else:
        staying = matrix.diagonal().numpy()[:, None]
        stays = (1 - staying) * staying ** np.arange(1000)
    longest = int((stays.cumsum(1) < 0.95).sum(1).max()) + 2
    plot.durations(stays[:, :longest], labels=names, ax=axes[1]).set_xlabel("duration (rows)")
