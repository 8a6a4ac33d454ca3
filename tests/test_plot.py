"""What the pictures show."""

import datetime
import io

import numpy as np
import pytest
import torch
from matplotlib.dates import date2num
from matplotlib.figure import Figure

from torchseq import plot

MEAN = torch.tensor([[0.0, 10.0], [1.0, 20.0], [2.0, 30.0]], requires_grad=True)
SPREAD = torch.tensor([[1.0, 0.5], [2.0, 0.0], [3.0, 4.0]])


@pytest.mark.parametrize("cov", [SPREAD**2, (SPREAD**2).diag_embed() + 0.1 * (1 - torch.eye(2))])
@pytest.mark.parametrize(("coverage", "reach"), [(0.95, 1.959964), (0.5, 0.674490)])
def test_a_band_holds_its_coverage(cov, coverage, reach):
    times = [1990, 1991, 1995]
    ax = plot.bands(MEAN, cov, coverage=coverage, times=times, ax=Figure().add_subplot())
    for index, (line, band) in enumerate(zip(ax.lines, ax.collections, strict=True)):
        mean, half = MEAN[:, index].detach(), reach * SPREAD[:, index]
        np.testing.assert_array_equal(line.get_xydata().T, [times, mean])
        x, y = band.get_paths()[0].vertices.T
        edges = [[pick(y[x == time]) for time in times] for pick in (min, max)]
        np.testing.assert_allclose(edges, [mean - half, mean + half], atol=1e-5)
    assert len(ax.lines) == 2


@pytest.mark.parametrize(
    ("mean", "cov", "options", "message"),
    [
        (MEAN[None], SPREAD[None], {}, r"got \[1, 3, 2\] and \[1, 3, 2\]"),
        (MEAN, SPREAD, {"coverage": 95}, "between 0 and 1"),
        (MEAN, SPREAD, {"labels": ["a"]}, "2 components, but 1 labels"),
    ],
)
def test_bad_bands(mean, cov, options, message):
    with pytest.raises(ValueError, match=message):
        plot.bands(mean, cov, **options, ax=Figure().add_subplot())


def test_ribbons_span_each_stay_in_its_states_colour():
    days = [datetime.datetime(2024, 1, day) for day in (1, 3, 5, 7, 9)]
    ax = plot.ribbons([1, 1, -1, 0, 1], torch.arange(5.0), times=days, ax=Figure().add_subplot())
    [shapes], first = ax.collections, date2num(days[0])
    spans = [own.get_extents().intervalx - first for own in shapes.get_paths()]
    np.testing.assert_allclose(spans, [[-1, 3], [5, 7], [7, 9]])
    keys = [own.get_facecolor() for own in ax.get_legend().legend_handles]
    np.testing.assert_array_equal(shapes.get_facecolors(), [keys[1], keys[0], keys[1]])
    assert keys[0] != keys[1]
    assert ax.lines[0].get_ydata().tolist() == [0, 1, 2, 3, 4]


def test_a_heat_map_follows_its_times():
    probs = torch.tensor([[0.25, 0.75], [1, 0], [0.5, 0.5]])
    [mesh] = plot.posteriors(probs, times=[10, 20, 40], ax=Figure().add_subplot()).collections
    np.testing.assert_array_equal(mesh.get_array(), probs.T)
    assert mesh.get_coordinates()[0, :, 0].tolist() == [5, 15, 30, 50]


def test_names_stay_text():
    names, figure, square = ["_a", r"$\nonsense{$"], Figure(), torch.eye(2)
    axes = figure.subplots(5)
    plot.ribbons([0, 1], labels=names, ax=axes[0])
    plot.durations(square, labels=names, ax=axes[1])
    plot.bands(square, square, labels=names, ax=axes[2])
    plot.posteriors(square, labels=names, ax=axes[3])
    plot.transitions(square, labels=names, ax=axes[4])
    figure.savefig(io.BytesIO(), dpi=20)
    shown = [ax.get_legend().get_texts() for ax in axes[:3]] + [
        ax.get_yticklabels() for ax in axes[3:]
    ]
    assert [[text.get_text() for text in own] for own in shown] == [names] * 5
