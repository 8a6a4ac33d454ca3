"""What the pictures of Gaussian beliefs show."""

import numpy as np
import pytest
import torch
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
