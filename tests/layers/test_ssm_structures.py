"""The named linear-Gaussian models, against their own definitions."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchseq
from tests.inference.dense import normal
from tests.layers.test_ssm_em import climb
from torchseq import LinearGaussianSSM

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("period", [None, 2, 3])
def test_local_trend_is_that_of_statsmodels(period):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    x = normal(50).cumsum(0)
    variances = {"noise_var": 0.7, "level_var": 0.3, "slope_var": 0.02}
    variances |= {"season_var": 0.1} if period else {}
    model = LinearGaussianSSM.local_trend(period, **variances)
    peer = UnobservedComponents(x.numpy(), "lltrend", seasonal=period, use_exact_diffuse=True)
    expected = peer.smooth(list(variances.values())).smoothed_state.T
    assert_close(model.smooth(x[None]).mean[0].detach().numpy(), expected, rtol=0, atol=1e-6)


def test_a_trend_starts_only_the_variances_that_are_left_out():
    given = {"level_var": 0.5, "slope_var": 0, "season_var": 0.05, "noise_var": 2.0}
    x = LinearGaussianSSM.local_trend(3, **given, initial_cov=4.0).sample(8, 400).observations + 1e6
    model = LinearGaussianSSM.local_trend(3, slope_var=0, season_var=0.05)
    model.initialize(x)
    found = [*model.transition_cov.diagonal().tolist(), model.emission_cov.item()]
    assert found[1:4] == pytest.approx([0, 0.05, 0], rel=1e-12)
    assert found[::4] == pytest.approx([0.5, 2.0], rel=0.15)


@pytest.mark.parametrize("dt", [0.01, 30.0])
def test_constant_velocity(dt):
    make = LinearGaussianSSM.constant_velocity
    whole, half = (make(2, dt=step, acceleration_var=3.0) for step in (dt, dt / 2))
    matrix, cov = half.transition_matrix, half.transition_cov
    assert_close(whole.transition_matrix, matrix @ matrix)
    assert_close(whole.transition_cov, matrix @ cov @ matrix.T + cov, rtol=1e-12, atol=0)
    assert_close(whole.transition_matrix[1], torch.tensor([0, 1, 0, dt]))
    assert whole.transition_cov[3, 3].item() == pytest.approx(3 * dt)
    noise = [dt**3, 50 * dt**3]
    x = make(2, dt=dt, acceleration_var=3.0, noise_var=noise, initial_cov=dt).sample(6, 300)[1]
    model = make(2, dt=dt)
    torchseq.fit(model, x, max_epochs=5, progress=False)
    assert_close(model.transition_cov, whole.transition_cov, rtol=0.15, atol=0)
    assert model.emission_cov.diagonal().tolist() == pytest.approx(noise, rel=0.15)


COEFFICIENTS = [[[0.5, 0.2], [-0.3, 0.4]], [[0.2, 0.0], [0.1, -0.3]]]
GIVEN = {"coefficients": COEFFICIENTS, "offset": [1, -2], "cov": [[1, 0.5], [0.5, 2]]}


def test_an_autoregression_scores_as_its_definition():
    model, (first, second) = (
        LinearGaussianSSM.autoregression(2, 2, **GIVEN),
        torch.tensor(COEFFICIENTS),
    )
    x = normal(1, 20, 2)
    means = x[0, 1:-1] @ first.T + x[0, :-2] @ second.T + torch.tensor(GIVEN["offset"])
    noise = torch.distributions.MultivariateNormal(means, torch.tensor(GIVEN["cov"]))
    assert_close((model(x) - model(x[:, :2]))[0], noise.log_prob(x[0, 2:]).sum())
    assert_close(model.moments(5).cov[0, -1], model.initial_cov)


@pytest.mark.parametrize("method", ["em", "sgd"])
def test_an_autoregression_learns_least_squares(method):
    from statsmodels.tsa.api import VAR

    x = LinearGaussianSSM.autoregression(2, 2, **GIVEN).sample(1, 3000).observations
    peer, model = VAR(x[0].numpy()).fit(2), LinearGaussianSSM.autoregression(2, 2)
    options = {"optimizer": torch.optim.AdamW, "lr": 1e-3} if method == "sgd" else {}
    torchseq.fit(model, x, method=method, max_epochs=10, progress=False, **options)
    found = [model.transition_matrix[:2], model.transition_offset[:2], model.transition_cov[:2, :2]]
    expected = [np.hstack(peer.coefs), peer.intercept, peer.sigma_u_mle]
    assert_close([part.detach().numpy() for part in found], expected, rtol=0, atol=0.01)
    assert torch.equal(model.transition_matrix[2:], torch.eye(2, 4))
    assert not any(
        p.any() for p in (model.transition_offset[2:], model.transition_cov[2:], model.emission_cov)
    )


def test_an_autoregression_learns_through_gaps():
    x = LinearGaussianSSM.autoregression(2, 2, **GIVEN).sample(4, 800).observations
    x[torch.rand(x.shape) < 0.3] = torch.nan
    model = LinearGaussianSSM.autoregression(2, 2)
    model.initialize(x)
    assert np.diff(climb(model, x, steps=25)).min() > -1e-8
    expected = torch.tensor(COEFFICIENTS).movedim(0, 1).flatten(1)
    assert_close(model.transition_matrix[:2], expected, rtol=0, atol=0.08)


def test_the_filter_is_recursive_least_squares():
    inputs = normal(1, 200, 3) * torch.tensor([1, 1e-3, 1e3])
    x = inputs @ torch.tensor([2, -1e3, 5e-3]) + 0.5 * normal(1, 200)
    model = LinearGaussianSSM.recursive_least_squares(3)
    torchseq.fit(model, x, inputs=inputs, progress=False)
    found = model.filter(x, inputs=inputs).mean[0]
    for frames in (5, 50, 200):
        solution = torch.linalg.lstsq(inputs[0, :frames], x[0, :frames, None], driver="gelsd")
        assert_close(found[frames - 1], solution.solution[:, 0], rtol=1e-5, atol=0)
    assert model.emission_cov.item() == pytest.approx(solution.residuals.item() / 197, rel=1e-3)


def test_a_missing_regressor_is_named():
    inputs = normal(1, 5).index_fill(1, torch.tensor(3), torch.nan)
    with pytest.raises(ValueError, match=r"inputs\[0, 3, 0\] is nan"):
        LinearGaussianSSM.recursive_least_squares(1)(normal(1, 5), inputs=inputs)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("local_trend", {"period": 1}, "period must be at least 2"),
        ("local_trend", {"season_var": 1.0}, "needs a period"),
        ("local_trend", {"slope_var": -1.0}, "slope_var is -1"),
        ("local_trend", {"level_var": 7, "transition_noise": "full"}, "give all of"),
        ("local_level", {"level_var": -1.0}, "level_var is -1"),
        ("constant_velocity", {"dt": 0}, "dt must be positive"),
        ("constant_velocity", {"noise_var": [1, 2, 3]}, "noise_var must have shape"),
        ("autoregression", {"dim": 2, "coefficients": np.eye(3)}, "coefficients must have shape"),
    ],
)
def test_bad_arguments(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(LinearGaussianSSM, name)(**arguments)
