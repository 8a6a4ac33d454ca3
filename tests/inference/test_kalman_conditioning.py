"""Derivatives of ill-conditioned models, against a textbook smoother with 150 digits."""

import math

import mpmath
import pytest
import torch

from tests.inference.dense import normal, posterior_of

pytestmark = pytest.mark.usefixtures("float64")

NAMES = ("initial_cov", "transition_matrix", "transition_cov", "emission_matrix", "emission_cov")


def precise(tensor):
    return mpmath.matrix(tensor.tolist())


def textbook(y, cov, matrix, step, sensor, noise):
    """The log-likelihood; and the first state's last mean, variance and covariance onward."""
    mean, total, frames = mpmath.zeros(matrix.rows, 1), 0, []
    for reading in y:
        predicted = mean, cov
        if not reading.isnan().any():
            spread, error = sensor * cov * sensor.T + noise, precise(reading) - sensor * mean
            total -= (mpmath.log(mpmath.det(spread)) + (error.T * spread**-1 * error)[0]) / 2
            gain = cov * sensor.T * spread**-1
            mean, cov = mean + gain * error, cov - gain * sensor * cov
        frames.append((predicted, (mean, cov)))
        mean, cov = matrix * mean, matrix * cov * matrix.T + step
    predicted, (mean, cov) = frames.pop()
    for earlier, filtered in reversed(frames):
        gain = filtered[1] * matrix.T * predicted[1] ** -1
        cross, mean = gain * cov, filtered[0] + gain * (mean - predicted[0])
        cov, predicted = filtered[1] + gain * (cov - predicted[1]) * gain.T, earlier
    return total, mean[1], cov[1, 1], cross[1, 1]


def tracker(sensors, gap=0, noise=1e-2, mixing=0.0):
    """Position sensors, under a prior 10⁸ times as wide as their noise, in a skewed basis."""
    y = torch.arange(7.0)[:, None] / 2 + noise**0.5 * normal(7, sensors)
    y[:gap] = math.nan
    unit, basis = torch.eye(2), torch.tensor([[1, mixing], [0, 1]])
    sensor = torch.tensor([[1.0, 0]] * sensors) @ basis
    return y, 1e6 * unit, unit + unit.roll(1, 0).triu(), noise / 100 * unit, sensor, noise


def fading():
    """With no noise in the steps, the predicted covariance soon is singular to rounding."""
    matrix = torch.tensor([[0.9, 0.2], [0.3, 0.1]])
    return normal(12, 1), torch.eye(2), matrix, torch.zeros(2, 2), normal(1, 2), 1.0


@pytest.mark.parametrize(
    ("make", "diagonal", "tolerance"),
    [
        pytest.param(lambda: tracker(1), False, 1e-5, id="one sensor"),
        pytest.param(lambda: tracker(1, gap=2), False, 1e-5, id="a first gap"),
        pytest.param(lambda: tracker(2), False, 1e-5, id="two sensors"),
        pytest.param(lambda: tracker(3), True, 1e-5, id="wide"),
        pytest.param(lambda: tracker(3, mixing=0.7), True, 1e-5, id="wide and skewed"),
        pytest.param(lambda: tracker(1, noise=1e-6), False, 1e-2, id="a ratio of 1e12"),
        pytest.param(fading, False, 1e-10, id="fading"),
    ],
)
@mpmath.workdps(150)
@pytest.mark.lengthy
def test_derivatives(backend, make, diagonal, tolerance):
    y, *parts, noise = make()
    parts, tiny = [*parts, noise * torch.eye(y.shape[1])], mpmath.mpf(10) ** -70
    values = textbook(y, *map(precise, parts))
    sizes = 1, values[2] ** 0.5, values[2], values[2]
    for index, name in enumerate(NAMES):
        way = normal(*parts[index].shape)
        if name.endswith("cov"):
            way = (way + way.T) * (parts[index].max() or 1)
            way = way.diagonal().diag() if diagonal else way
        moved = list(map(precise, parts))
        moved[index] += tiny * precise(way)
        expected = [
            (new - old) / tiny for new, old in zip(textbook(y, *moved), values, strict=True)
        ]

        change, arguments = (
            torch.zeros((), requires_grad=True),
            dict(zip(NAMES, parts, strict=True)),
        )
        arguments |= {name: parts[index] + change * way, "initial_mean": torch.zeros(2)}
        if diagonal:
            arguments["emission_var"] = arguments.pop("emission_cov").diagonal()
        posterior = posterior_of(arguments | {"observations": y[None]}, None, backend)
        mean, cov, _ = posterior.smooth()
        found = posterior.log_likelihood(), mean[0, 0, 1], cov[0, 0, 1, 1]
        found += (posterior.pairwise()[0, 0, 1, 1],)
        for result, slope, size in zip(found, expected, sizes, strict=True):
            error = torch.autograd.grad(result, change, retain_graph=True)[0].item() - slope
            assert abs(error) < tolerance * (abs(slope) + size), name
