import math

import pytest
import torch
from torch.distributions import MultivariateNormal

import torchseq
from tests.emissions.test_contract import FORMS
from torchseq import HMM, emissions
from torchseq.emissions import normal_math

each_form = pytest.mark.parametrize("form", FORMS)


def matrices(emission):
    values = emission.covariances.detach()
    if emission.covariance in ("full", "tied"):
        return values
    return values.reshape(-1, 1, 1)


def hard_data(name):
    column = torch.randn(60, 1)
    return {
        "two identical columns": torch.cat([column, column, torch.randn(60, 1)], 1),
        "fewer frames than dimensions": torch.randn(6, 40),
        "a large offset": 1e4 + torch.randn(200, 2),
        "equal values and an outlier": torch.tensor([3.0] * 50 + [1000.0])[:, None],
        "a constant column": torch.cat([column, torch.full((60, 1), 0.1), 0 * column], 1),
        "nothing but zeros": torch.zeros(30, 2),
        "a column never seen": torch.cat([column, column * math.nan], 1),
        "columns in different units": torch.randn(100, 3) * torch.tensor([1e-8, 1.0, 1e8]),
    }[name]


@each_form
@pytest.mark.parametrize("components", [0, 2])
@pytest.mark.parametrize(
    "name",
    [
        "two identical columns",
        "fewer frames than dimensions",
        "a large offset",
        "equal values and an outlier",
        "a constant column",
        "nothing but zeros",
        "a column never seen",
        "columns in different units",
    ],
)
@pytest.mark.filterwarnings("ignore:No counts reached")
@pytest.mark.combinations
def test_covariances_stay_positive_definite(name, components, form):
    x = hard_data(name)
    sizes = (2, x.shape[1], components) if components else (2, x.shape[1])
    emission = (emissions.GaussianMixture if components else emissions.Gaussian)(*sizes, form)
    history = torchseq.fit(HMM(2, emission), [x], max_epochs=8, tolerance=0, progress=False)
    assert all(map(math.isfinite, history.objective))
    assert emission.covariances.dtype == torch.float32
    assert (torch.linalg.cholesky_ex(matrices(emission)).info == 0).all()


@each_form
def test_a_large_offset_costs_no_accuracy(form):
    x = 1e4 + torch.randn(1, 5000, 1)
    emission = emissions.Gaussian(1, 1, form)
    emission.m_step(emission.statistics(x, torch.ones(1, 5000, 1)))
    expected = x.double().var(correction=0).item()
    assert emission.covariances.item() == pytest.approx(expected, rel=1e-5)


@each_form
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_training_rescales_with_the_data(form, unit, float64):
    x = torch.cat([torch.randn(40, 2), torch.full((20, 2), 5.0)])
    x[3, 0] = math.nan
    models = []
    for scale in (1.0, unit):
        model, seed = HMM(2, emissions.Gaussian(2, 2, form)), torch.Generator().manual_seed(0)
        torchseq.fit(model, [x * scale], max_epochs=5, generator=seed, progress=False)
        models.append(model)
    plain, scaled = models
    torch.testing.assert_close(scaled.emission.means / unit, plain.emission.means)
    torch.testing.assert_close(
        scaled.emission.covariances / unit**2, plain.emission.covariances, rtol=1e-6, atol=1e-12
    )
    torch.testing.assert_close(scaled(x[None] * unit), plain(x[None]) - 119 * math.log(unit))


@pytest.mark.parametrize("form", ["spherical", "diagonal", "full"])
def test_the_floor_is_a_share_of_the_datas_variance(form, float64):
    x = torch.tensor([0.0] * 10 + [4.0] * 10)[None]
    emission = emissions.Gaussian(2, 1, form, variance_floor=0.01)
    emission.m_step(emission.statistics(x, torch.eye(2)[(x > 0).long()]))
    torch.testing.assert_close(emission.covariances.flatten(), torch.tensor([0.04, 0.04]))


@each_form
def test_variance_is_taken_about_a_frozen_mean(form, float64):
    x = torch.randn(50, 1)
    emission = emissions.Gaussian(1, 1, form, means=[[3.0]])
    emission.means.requires_grad_(False)
    torchseq.fit(HMM(1, emission), [x], progress=False)
    assert emission.means.item() == 3.0
    assert emission.covariances.item() == pytest.approx((x - 3).square().mean().item(), rel=1e-12)


@each_form
def test_sharp_states_far_apart_score_exactly(form, float64):
    means = torch.tensor([[-1e9], [0.0], [1e9]])
    shape = emissions.Gaussian(3, 1, form).covariances.shape
    emission = emissions.Gaussian(3, 1, form, means, torch.full(shape, 1 / 16))
    scores = emission((means + 0.25)[None])[0].diagonal()
    torch.testing.assert_close(scores, torch.full((3,), -0.5 - 0.5 * math.log(2 * math.pi / 16)))
    scores.sum().backward()
    torch.testing.assert_close(emission.means.grad, torch.full((3, 1), 4.0))


@pytest.mark.parametrize("gaps", [False, True])
def test_work_in_pieces_gives_the_same(gaps, float64, monkeypatch):
    emission, x = emissions.Gaussian(3, 4, "full"), torch.randn(1, 300, 4)
    with torch.no_grad():
        emission.log_scale.normal_(std=0.3)
    if gaps:
        x[torch.rand_like(x) < 0.2] = math.nan
    weights = torch.rand(1, 300, 3)
    whole = emission(x), emission.statistics(x, weights)
    monkeypatch.setattr(normal_math, "_PIECE", 100)
    torch.testing.assert_close((emission(x), emission.statistics(x, weights)), whole)


@each_form
def test_gradients_reach_the_observations_past_gaps(form, float64):
    emission, x = emissions.Gaussian(2, 2, form), torch.tensor([[[0.5, math.nan], [1.0, 2.0]]])
    x.requires_grad_()
    emission(x)[..., 0].sum().backward()
    torch.testing.assert_close(x.grad, (emission.means[0].detach() - x.detach()).nan_to_num(0.0))


def test_any_parameter_values_give_a_valid_covariance(float64):
    emission, x = emissions.Gaussian(2, 3, "full"), torch.randn(1, 5, 3)
    with torch.no_grad():
        emission.log_scale.normal_()
    expected = MultivariateNormal(emission.means, emission.covariances).log_prob(x[:, :, None])
    torch.testing.assert_close(emission(x), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariance": "diag"}, "covariance must be one of 'spherical', 'diagonal'"),
        ({"means": torch.zeros(3, 2)}, r"means must have shape \[2, 2\], got \[3, 2\]"),
        ({"means": [[0, 0], [math.nan, 0]]}, r"means\[1, 0\] is nan"),
        ({"covariances": [[1, 1], [1, 0]]}, r"covariances\[1, 1\] is 0, but it must be a positive"),
        ({"covariances": torch.ones(2, 2, 2)}, r"\(diagonal\) must have shape \[2, 2\]"),
        ({"covariance": "tied", "covariances": [[1, 2], [2, 1]]}, "must be positive definite"),
        ({"covariance": "tied", "covariances": [[1, 0], [0.5, 1]]}, "must be symmetric"),
        ({"variance_floor": 0}, "variance_floor must be positive"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        emissions.Gaussian(2, 2, **arguments)


@each_form
def test_means_that_float32_cannot_hold_are_reported(form):
    x = 1.7e9 + 40 + torch.randn(100, 2).double() + 5 * (torch.arange(100) // 50)[:, None]
    model = HMM(2, emissions.Gaussian(2, 2, form))
    with pytest.warns(torchseq.TrainingWarning) as caught:
        torchseq.fit(model, [x], max_epochs=6, tolerance=0, progress=False)
    assert all("call model.double()" in str(warning.message) for warning in caught)


@each_form
def test_a_start_below_the_floor_is_lifted_without_a_warning(form):
    shape = emissions.Gaussian(2, 1, form).covariances.shape
    emission = emissions.Gaussian(2, 1, form, [0, 2], torch.full(shape, 1e-12))
    history = torchseq.fit(HMM(2, emission), [[0.0, 0.0, 2.0, 2.0]], progress=False)
    assert history.converged
    assert emission.covariances.flatten()[0].item() == pytest.approx(1e-6, rel=1e-4)
