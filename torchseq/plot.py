"""Pictures of models and their posteriors. Each function draws on ``ax``, or on a new figure."""

import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

__all__ = ["bands", "durations", "posteriors", "transitions"]


def transitions(matrix: Any, *, ax: Axes | None = None) -> Axes:
    """Draw a transition matrix ``[K, K]``. Transitions that cannot happen are grey."""
    values = _as_array("matrix", matrix, "[states, states]", 2)
    ax = _heat_map(np.ma.masked_equal(values, 0.0), ax, "equal", "upper")
    ax.set(xlabel="to state", ylabel="from state", facecolor="0.85")
    ax.figure.colorbar(ax.images[-1], ax=ax, label="probability")
    return ax


def posteriors(probs: Any, path: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw one sequence's state probabilities ``[T, K]``, and over them a ``path``, ``[T]``."""
    ax = _heat_map(_as_array("probs", probs, "[time, states]", 2).T, ax, "auto", "lower")
    ax.set(xlabel="frame", ylabel="state")
    if path is not None:
        states = np.ma.masked_less(_as_array("path", path, "[time]", 1), 0)
        ax.plot(states, drawstyle="steps-mid", color="tab:red", linewidth=1.0)
    return ax


def durations(probs: Any, *, ax: Axes | None = None) -> Axes:
    """Draw each state's distribution of durations, ``[K, D]``, as one line."""
    values, ax = _as_array("probs", probs, "[states, durations]", 2), ax or _new_axes()
    for state, row in enumerate(values):
        ax.stairs(row, np.arange(len(row) + 1) + 0.5, label=str(state))
    ax.set(xlabel="duration (frames)", ylabel="probability")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    if len(values) <= 10:  # Beyond that, colours repeat.
        ax.legend(title="state", ncols=2)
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
    if labels is not None and len(labels) != len(centres):
        raise ValueError(f"There are {len(centres)} components, but {len(labels)} labels.")
    reach, ax = statistics.NormalDist().inv_cdf((1 + coverage) / 2), ax or _new_axes()
    if times is None:
        times = np.arange(len(mean))
        ax.set(xlabel="frame")
    for index, (centre, half) in enumerate(zip(centres, reach * np.sqrt(variances), strict=True)):
        [line] = ax.plot(
            times, centre, linewidth=1.2, label=labels[index] if labels else str(index)
        )
        ax.fill_between(
            times, centre - half, centre + half, color=line.get_color(), alpha=0.25, lw=0
        )
    if labels or 1 < len(centres) <= 10:
        ax.legend(title=None if labels else "component")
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
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    return ax
