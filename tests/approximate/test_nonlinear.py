"""Nonlinear filters against filterpy and integration on a grid, and particles against Kalman."""

import math

import numpy as np
import pytest
import torch
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from torch import nn
from torch.distributions import (
    Bernoulli,
    Categorical,
    Gamma,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    Poisson,
    StudentT,
)
from torch.testing import assert_close

import torchseq
from tests.approximate.models import LENGTHS, affine, batch, kalman, linear_values, nonlinear
from torchseq import NonlinearSSM, SequenceError
from torchseq.inference import ADF, EKF, GPB2, UKF, Particle
from torchseq.inference.approximate.resampling import draw_indices

pytestmark = pytest.mark.usefixtures("float64")


def swing(z):
    return torch.stack([z[..., 0] + 0.3 * z[..., 1], z[..., 1] - 0.3 * z[..., 0].sin()], -1)


def sight(z):
    return torch.stack([z[..., 0].sin(), z[..., 0] * z[..., 1]], -1)


def pendulum(**options):
    noises = {
        "initial_cov": 0.2,
        "transition_cov": [[0.02, 0.01], [0.01, 0.03]],
        "emission_cov": 0.1,
    }
    return NonlinearSSM(swing, sight, initial_mean=[1.0, 0.0], **noises | options)


def numbers(*tensors):
    return [own.detach().numpy().copy() for own in tensors]


def test_the_ukf_and_its_smoother_are_filterpys():
    model = pendulum(method=UKF(0.5, 2, 1))
    x, points = model.sample(1, 12).observations, MerweScaledSigmaPoints(2, 0.5, 2, 1)
    move, read = (
        lambda z, dt: swing(torch.tensor(z)).numpy(),
        lambda z: sight(torch.tensor(z)).numpy(),
    )
    theirs, found = UnscentedKalmanFilter(2, 2, 1, read, move, points), []
    theirs.x, theirs.P, theirs.Q, theirs.R = numbers(
        model.initial_mean, model.initial_cov, model.transition_cov, model.emission_cov
    )
    for frame, reading in enumerate(x[0].numpy()):
        if frame:
            theirs.predict()
        else:
            theirs.sigmas_f = points.sigma_points(theirs.x, theirs.P)
        theirs.update(reading)
        found.append((theirs.x, theirs.P, theirs.log_likelihood))
    means, covs, scores = map(np.array, zip(*found, strict=True))
    assert_close(numbers(*model.filter(x)), [means[None], covs[None], scores.sum(keepdims=True)])
    assert_close(
        numbers(*model.smooth(x)[:2]), [own[None] for own in theirs.rts_smoother(means, covs)[:2]]
    )


def test_the_ekf_is_filterpys():
    model, theirs = pendulum(method=EKF()), ExtendedKalmanFilter(2, 2)
    x = model.sample(1, 12).observations
    theirs.x, theirs.P, step, theirs.R = numbers(
        model.initial_mean, model.initial_cov, model.transition_cov, model.emission_cov
    )
    for reading, mean, cov in zip(
        *numbers(x[0], *(own[0] for own in model.filter(x)[:2])), strict=True
    ):
        slope = np.array([[np.cos(theirs.x[0]), 0], theirs.x[::-1]])
        theirs.update(reading, lambda z, own=slope: own, lambda z: sight(torch.tensor(z)).numpy())
        assert_close((mean, cov), (theirs.x, theirs.P))
        slope = np.array([[1, 0.3], [-0.3 * np.cos(theirs.x[0]), 1]])
        theirs.x, theirs.P = (
            swing(torch.tensor(theirs.x)).numpy(),
            slope @ theirs.P @ slope.T + step,
        )


@pytest.mark.parametrize("method", [EKF(2), UKF()], ids=str)
def test_gradcheck(method):
    model = pendulum(method=method)
    x = model.sample(1, 3).observations.requires_grad_()
    assert torch.autograd.gradcheck(lambda own: model.smooth(own), x, fast_mode=True)
    assert torch.autograd.gradgradcheck(model, x, fast_mode=True)


GRID = torch.linspace(-14, 14, 20001, dtype=torch.float64)


def walk(emission, **options):
    settings = {"initial_mean": [0.5], "initial_cov": 2.0, "transition_cov": 0.3}
    return NonlinearSSM(nn.Identity(), emission, **settings | options)


def test_the_iterated_ekf_finds_the_mode():
    model, x = walk(torch.exp, emission_cov=0.01), torch.tensor([[4.0]])
    mode = GRID[
        (Normal(0.5, 2**0.5).log_prob(GRID) + Normal(GRID.exp(), 0.1).log_prob(x[0])).argmax()
    ]
    assert abs(model.filter(x, method=EKF()).mean - mode) > 0.3
    assert abs(model.filter(x, method=EKF(10)).mean - mode) < 1e-3


def outliers(z):
    return MixtureSameFamily(
        Categorical(torch.tensor([0.9, 0.1])), Normal(z[..., None], torch.tensor([0.05, 5.0]))
    )


@pytest.mark.parametrize(
    ("emission", "reading", "tolerance"),
    [
        (lambda z: Poisson(z.exp()), [0], 1e-3),
        (lambda z: Poisson(z.exp()), [900], 1e-6),
        (lambda z: Poisson(z.exp().expand(-1, 2)), [math.nan, 3], 1e-4),
        (lambda z: Gamma(3.0, z.exp().expand(-1, 2)), [2, math.nan], 1e-4),
        (lambda z: Bernoulli(logits=z[:, 0]), [1], 1e-4),
        (lambda z: StudentT(4.0, z), [3], 1e-2),
        (lambda z: torch.distributions.Laplace(z, 0.03), [1], 0.03),
        (outliers, [1], 1e-9),
        (outliers, [4.5], 1e-9),
    ],
)
def test_adf_matches_the_moments_on_a_grid(emission, reading, tolerance):
    reading, law = torch.tensor(reading).double(), emission(GRID[:, None])
    each = law.log_prob(reading.nan_to_num(1.0)).view(len(GRID), -1)[:, ~reading.isnan()].sum(1)
    density = (each + Normal(0.5, 2**0.5).log_prob(GRID)).exp() * (GRID[1] - GRID[0])
    mean = (density * GRID).sum() / density.sum()
    expected = mean, (density * (GRID - mean) ** 2).sum() / density.sum(), density.sum().log()
    with torch.inference_mode():
        found = walk(emission).filter(reading[None, None].clone())
    assert_close([own.squeeze() for own in found], list(expected), atol=tolerance, rtol=tolerance)


def test_adf_on_a_normal_distribution_is_the_kalman_filter():
    values = linear_values()
    x, sensor = batch(kalman(values)), affine(values, "emission")
    kept = {name: values[name] for name in ("initial_mean", "initial_cov", "transition_cov")}
    model = NonlinearSSM(
        affine(values, "transition"),
        lambda z: MultivariateNormal(sensor(z), values["emission_cov"]),
        **kept,
    )
    assert_close(model.smooth(x, LENGTHS), kalman(values).smooth(x, LENGTHS))
    ours, theirs = (own.predictive(x, LENGTHS, horizon=2) for own in (model, kalman(values)))
    assert_close((ours.mean, ours.variance), (theirs.mean, theirs.variance))
    assert_close(ours.log_prob(theirs.mean), theirs.log_prob(theirs.mean), atol=0.02, rtol=0)


def test_adf_follows_many_particles_through_counts_and_outliers():
    for emission in (lambda z: Poisson(z.exp()), lambda z: outliers(z.expand(-1, 2))):
        model = walk(emission, initial_cov=0.5, transition_cov=0.05)
        x = model.sample(2, 8).observations
        ours, theirs = model.smooth(x), model.smooth(x, method=Particle(5000))
        assert_close(ours.mean, theirs.mean, atol=0.08, rtol=0)
        assert_close(ours.log_likelihood, theirs.log_likelihood, atol=0.4, rtol=0)


def towards(predicted, observation, observed, previous, first):
    assert previous.shape == predicted.shape == (len(first), 2)
    return Normal(predicted + 0.2 * (observation - predicted) * observed, 1.3)


def moderate():
    values = linear_values()
    return values | {"emission_cov": values["emission_cov"] + torch.eye(2)}


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"proposal": "optimal", "resampling": "stratified", "threshold": 1.0},
        {"proposal": "unscented", "resampling": "multinomial"},
        {"proposal": towards},
        {"moves": 2, "threshold": 1.0},
    ],
    ids=["bootstrap", "optimal", "unscented", "own", "moves"],
)
def test_particles_converge_at_the_monte_carlo_rate(settings):
    values, copies = moderate(), 12
    exact, model = kalman(values), nonlinear(values)
    x, lengths = batch(exact)[[0, 2]].repeat(copies, 1, 1), [6, 4] * copies

    def answers(posterior):
        return *posterior.filter(), *posterior.smooth()[:2], posterior.pairwise()

    with torch.no_grad():
        truth = answers(exact.posterior(x, lengths))
        runs = [
            answers(model.posterior(x, lengths, method=Particle(n, **settings))) for n in (50, 800)
        ]
    for few, many, true in zip(*runs, truth, strict=True):
        errors = [(own - true).square().mean().sqrt() for own in (few, many)]
        assert 2.2 < errors[0] / errors[1] < 7.5  # Sixteen times the particles give a quarter.
        assert errors[1] < 0.15


@pytest.mark.parametrize(
    "settings", [{}, {"proposal": "optimal"}, {"proposal": towards}, {"moves": 1}]
)
def test_the_particle_gradient_is_consistent(settings):
    """With every frame resampled, a gradient that ignored resampling would be far off."""
    values = moderate()
    x, model = kalman(values).sample(1, 4).observations, nonlinear(values)
    slopes = [
        torch.cat([own.flatten() for own in torch.autograd.grad(total, [*model.parameters()])])
        for total in (
            model(x).sum(),
            model(x.expand(20, -1, -1), method=Particle(1000, threshold=1.0, **settings)).mean(),
        )
    ]
    assert (slopes[0] - slopes[1]).norm() < 0.04 * slopes[0].norm()


def test_the_optimal_proposal_leaves_the_first_weights_even():
    values = linear_values()
    x = kalman(values).sample(3, 1).observations
    assert_close(nonlinear(values)(x, method=Particle(2, "optimal")), kalman(values)(x))


@pytest.mark.parametrize("proposal", ["bootstrap", "unscented", towards])
def test_a_missing_frame_leaves_the_weights_unchanged(proposal):
    x = torch.tensor([[math.nan, 0.0, math.nan], [1, 1, 1]])[..., None].expand(-1, -1, 2)
    weights = (
        pendulum().posterior(x, method=Particle(10, proposal, threshold=0)).particles().weights
    )
    assert_close(weights[0, 0], torch.full((10,), 0.1))
    assert_close(weights[0, 2], weights[0, 1])
    assert weights[0, 1].std() > 0.01


@pytest.mark.parametrize(
    ("scheme", "reach"), [("systematic", 1), ("stratified", 2), ("multinomial", 9)]
)
def test_resampling_is_unbiased(scheme, reach):
    weights = torch.tensor([0, 0.15, 0.5, 0, 0.35, 0])
    counts = nn.functional.one_hot(draw_indices(weights.expand(4000, -1), 7, scheme), 6).sum(1)
    assert_close(counts.double().mean(0), 7 * weights, atol=0.07, rtol=0)
    assert (counts - 7 * weights).abs().max() < reach
    assert not counts[:, weights == 0].any()


def test_moves_restore_variety_and_singular_steps_are_kept():
    model, x = (
        pendulum(emission_cov=0.001, transition_cov=[0, 0.1]),
        torch.tensor([[[0.8, 0.2]] * 3]),
    )
    plain, moved = (model.posterior(x, method=Particle(200, moves=own)) for own in (0, 5))
    variety = [len(own.particles().states[0, 1, :, 1].unique()) for own in (plain, moved)]
    assert variety[1] > 2 * variety[0]
    paths = moved.ffbs(5)
    assert_close(paths[:, :, 1:, 0], swing(paths[:, :, :-1])[..., 0])
    assert moved.log_prob(paths).isfinite().all()
    assert moved.log_prob(paths + 0.1).isneginf().all()


def test_an_impossible_row_leaves_the_others_alone():
    model = walk(lambda z: Poisson(torch.zeros_like(z)), method=Particle(20))
    found = model.smooth(torch.tensor([[0.0, 1, 0], [0, 0, 0]]))
    assert found.log_likelihood.tolist() == pytest.approx([-math.inf, 0])
    assert not found.mean[0].any()
    assert found.mean[1].all()


def test_the_generator_is_the_only_randomness():
    model = pendulum(method=Particle(30))
    x = model.sample(2, 4).observations

    def answers(seed):
        source, before = torch.Generator().manual_seed(seed), torch.get_rng_state()
        posterior = model.posterior(x, generator=source)
        found = [posterior.log_likelihood(), *posterior.smooth(), model.ffbs(x, generator=source)]
        found += model.simulate(x, horizon=2, generator=source)
        found += model.stream(2, 1, generator=source).update(x)
        assert torch.equal(before, torch.get_rng_state())
        assert torch.equal(found[0], found[3])
        return found

    assert_close(answers(1), answers(1), rtol=0, atol=0)
    assert not torch.equal(answers(1)[0], answers(2)[0])


class Pushed(nn.Linear):
    def forward(self, z, inputs):
        return super().forward(z) + inputs


@pytest.mark.parametrize("method", [EKF(), ADF(), Particle(4000, "optimal")], ids=str)
def test_inputs_and_futures(method):
    values, inputs, later = moderate(), torch.randn(4, 6, 2), torch.randn(4, 2, 2)
    exact = kalman(
        values, input_dim=2, transition_control=torch.eye(2), emission_control=torch.eye(2)
    )
    x, model = batch(kalman(values)), nonlinear(values, method=method)
    model.transition, model.emission = (
        affine(values, own, Pushed) for own in ("transition", "emission")
    )
    close = {"atol": 0.2, "rtol": 0} if isinstance(method, Particle) else {}
    ahead = {"inputs": inputs, "future_inputs": later, "horizon": 2}
    with torch.inference_mode():
        assert_close(
            *(own.smooth(x, LENGTHS, inputs=inputs.clone()) for own in (model, exact)), **close
        )
        assert_close(*(own.forecast(x, LENGTHS, **ahead) for own in (model, exact)), **close)
        assert_close(*(own.predictive(x, LENGTHS, **ahead).mean for own in (model, exact)), **close)
        assert_close(
            *(own.stream(1, 2).update(x[:1], inputs=inputs[:1]) for own in (model, exact)), **close
        )
    drawn, law = (
        model.simulate(x, LENGTHS, num_samples=3000, **ahead),
        exact.predictive(x, LENGTHS, **ahead),
    )
    assert_close(drawn.observations.mean(0), law.mean, atol=0.2, rtol=0)
    assert_close(drawn.observations.var(0), law.variance, atol=0, rtol=0.2)


@pytest.mark.parametrize("method", [EKF(), ADF(), Particle(9)], ids=str)
def test_functions_get_no_inputs_but_those_of_real_steps(method):
    """Padding holds zeros, and so may the first frame, into which there is no step."""
    noises = {"initial_cov": 1.0, "transition_cov": 1.0, "emission_cov": 1.0}
    model = NonlinearSSM(lambda z, inputs: z / inputs, nn.Identity(), initial_mean=1.0, **noises)
    inputs = torch.tensor([[0.0, 2, 2], [0, 2, 0], [0, 0, 0]])[..., None]
    posterior = model.posterior(torch.ones(3, 3), [3, 2, 0], inputs=inputs, method=method)
    total = posterior.log_likelihood() + posterior.viterbi().score
    assert all(
        own.isfinite().all() for own in torch.autograd.grad(total.sum(), [*model.parameters()])
    )


def test_functions_may_work_in_place_and_have_a_bounded_support():
    def filtered(emission, **options):
        source, x = torch.Generator().manual_seed(0), torch.tensor([[1.0, 0.5]])
        return walk(emission, **options).filter(x, method=Particle(3000), generator=source)

    assert_close(*(filtered(nn.ReLU(own), emission_cov=1.0) for own in (False, True)))
    found = filtered(lambda z: torch.distributions.Uniform(z - 0.1, z + 0.1))
    assert found.mean.flatten().tolist() == pytest.approx([1, 0.5], abs=0.03)


class Decay(nn.Module):
    def __init__(self, rate):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(rate))

    def forward(self, z):
        return self.rate * z + 0.3 * z.sin()


@pytest.mark.parametrize("method", [EKF(), UKF(), ADF(5), Particle(30, "optimal")], ids=str)
def test_sgd_learns_the_dynamics(method):
    settings = {"initial_mean": 2.0, "initial_cov": 1.0, "transition_cov": 0.1, "emission_cov": 0.1}
    x = NonlinearSSM(Decay(0.6), nn.Identity(), **settings).sample(80, 4).observations
    model = NonlinearSSM(Decay(0.2), nn.Identity(), **settings, method=method).float()
    model.freeze("initial_mean", "initial_cov", "emission_cov")
    torchseq.fit(
        model,
        x,
        method="sgd",
        lr=0.1,
        max_epochs=12,
        batch_size=40,
        optimizer=torch.optim.Adagrad,
        progress=False,
    )
    assert model.transition.rate.item() == pytest.approx(0.6, abs=0.06)
    assert model.emission_cov.item() == pytest.approx(0.1)


X = torch.zeros(1, 3, 2)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: pendulum()(X, method=GPB2()), TypeError, r"one of EKF\(...\), UKF"),
        (lambda: pendulum()(X, method=UKF), TypeError, "method must be"),
        (lambda: pendulum()(X[..., :1]), ValueError, r"\[batch, time, 2\]"),
        (lambda: pendulum()(X + math.inf), SequenceError, r"x\[0, 0, 0\] is inf"),
        (lambda: pendulum()(X, inputs=X), ValueError, "takes none"),
        (lambda: pendulum()(X, labels=X), TypeError, "takes no labels"),
        (
            lambda: pendulum(emission_cov=[1, 1, 1])(torch.zeros(1, 1, 3)),
            ValueError,
            "emission must map",
        ),
        (lambda: pendulum(emission_cov=None)(X), TypeError, "must return a torch.distributions"),
        (lambda: walk(outliers, emission_cov=1.0), TypeError, "emission_cov=None"),
        (lambda: walk(outliers)(X[..., 0], method=EKF()), TypeError, r"use ADF\(\)"),
        (lambda: walk(outliers)(X), ValueError, r"must have the shape \[1, 2\]"),
        (lambda: walk(torch.log, emission_cov=1.0)(X[..., 0]), SequenceError, "may have given NaN"),
        (lambda: pendulum(initial_cov=0)(X, method=Particle(2, towards)), ValueError, "definite"),
        (lambda: pendulum()(X, method=UKF(1, 0, -1.5)), ValueError, "negative variances"),
        (
            lambda: walk(torch.Tensor.detach, emission_cov=1.0)(X[..., 0], method=EKF()),
            ValueError,
            "no derivative",
        ),
        (lambda: Particle(0), ValueError, "num_particles"),
        (lambda: Particle(9, resampling="residual"), ValueError, "resampling must be one of"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
