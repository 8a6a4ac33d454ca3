"""The linear-Gaussian start from data, when some parameters are known or the data is awkward."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests.inference.dense import normal
from tests.layers.test_ssm_em import climb
from torchseq import LinearGaussianSSM

pytestmark = pytest.mark.usefixtures("float64")

TRUTH = {
    "transition_matrix": [[0.9, 0.3], [-0.3, 0.9]],
    "transition_cov": [[20.0, 5], [5, 10]],
    "transition_offset": [3.0, -1],
    "transition_control": [[2.0], [-4]],
    "emission_matrix": [[0.1, 0], [0, 0.1], [0.1, -0.1]],
    "emission_offset": [100.0, 200, 300],
    "emission_control": [[1.0], [0], [-5]],
    "emission_cov": 0.1,
}


def draw(**changes):
    truth, inputs = LinearGaussianSSM(2, 3, input_dim=1, **TRUTH | changes), 1 + normal(5, 150, 1)
    x = truth.sample(5, 150, inputs=inputs).observations
    return x, inputs, truth(x, inputs=inputs).sum().item()


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize(
    "known",
    [
        "transition_matrix",
        "transition_matrix transition_offset",
        "transition_matrix transition_cov",
        "transition_cov",
        "transition_control",
        "emission_offset",
        "transition_matrix transition_offset emission_matrix",
    ],
)
def test_the_start_suits_what_is_frozen(known, mirrored):
    changes = {"transition_matrix": [[0.9, -0.3], [0.3, 0.9]]} if mirrored else {}
    (x, inputs, truth), names = draw(**changes), known.split()
    model = LinearGaussianSSM(2, 3, input_dim=1, **{n: (TRUTH | changes)[n] for n in names})
    model.unfreeze("transition_offset", "emission_offset", "emission_control").freeze(*names)
    with torch.inference_mode():
        model.initialize(x, inputs=inputs)
    assert climb(model, x, steps=20, inputs=inputs)[-1] > truth


def test_a_control_starts_from_data():
    inputs = normal(1, 300, 1)
    x = 0.1 * normal(1, 300, 1).cumsum(1) + 50 * inputs + normal(1, 300, 1)
    model = LinearGaussianSSM.local_level(input_dim=1).freeze("transition_control")
    model.initialize(x, inputs=inputs)
    assert model.emission_control.item() == pytest.approx(50, abs=0.2)
    assert model.emission_cov.item() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e12, 0), (1, 1.7e9)])
def test_the_start_ignores_units_and_seeds(scale, shift):
    x, scores = draw()[0], []
    for data in (x, scale * x + shift):
        model = LinearGaussianSSM(2, 3)
        model.initialize(data)
        scores.append(model(data).sum().item())
    assert scores[1] + x.numel() * math.log(scale) == pytest.approx(scores[0], abs=0.01)


def test_a_channel_that_comes_on_late():
    x = 1e4 + 0.1 * normal(50, 1000, 2).cumsum(1) + normal(50, 1000, 2)
    x[:, :500, 1] = math.nan
    model = LinearGaussianSSM.local_level(2)
    model.initialize(x)
    assert model.initial_mean.tolist() == pytest.approx([1e4, 1e4], abs=10)
    assert 0.002 < model.transition_cov[1, 1] < 0.05


def test_densely_sampled_motion():
    settings = {"acceleration_var": torch.tensor(1.0), "noise_var": 1.0, "initial_cov": 1.0}
    x = LinearGaussianSSM.constant_velocity(2, dt=1e-3, **settings).sample(3, 2000).observations
    model = LinearGaussianSSM.constant_velocity(2, dt=1e-3)
    model.initialize(x)
    assert 0.2 < model.transition_cov[2, 2] / 1e-3 < 5


def test_a_named_model_keeps_a_given_prior():
    x, model = 5 + normal(1, 50, 1), LinearGaussianSSM.local_level(initial_mean=0, initial_cov=1e7)
    model.initialize(x)
    climb(model, x, steps=2)
    assert_close([model.initial_mean.item(), model.initial_cov.item()], [0.0, 1e7])
