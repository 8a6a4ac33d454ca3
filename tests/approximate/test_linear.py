"""On a linear model with one mode, each method that samples no states is the Kalman filter."""

import math

import jsonargparse
import pytest
import torch
from torch.testing import assert_close

from tests.approximate.models import LENGTHS, batch, kalman, linear_values, nonlinear, switching
from torchseq import NonlinearSSM, SequenceError, SwitchingSSM
from torchseq.inference import (
    ADF,
    EKF,
    EP,
    GPB2,
    IMM,
    RBPF,
    UKF,
    Gibbs,
    Particle,
    Variational,
    Viterbi,
)

pytestmark = pytest.mark.usefixtures("float64")

GAUSSIAN = [EKF(), EKF(3), UKF(), UKF(0.1, 2, 1), ADF()]
FILTERS = [*GAUSSIAN, GPB2(), IMM(), Viterbi(), RBPF(3), RBPF(3, "prior")]
SMOOTHERS = [EP(3, 0.5), Variational(2), Gibbs(2, 1)]


def each(methods):
    return pytest.mark.parametrize("method", methods, ids=lambda own: type(own).__name__)


def build(values, method, **options):
    if method in GAUSSIAN:
        return nonlinear(values, method=method)
    return switching(1, values, method=method, **options)


def require_same(found, expected, **tolerances):
    tolerances = tolerances or {"rtol": 1e-8, "atol": 1e-9}
    assert_close(tuple(found[-3:]), tuple(expected), **tolerances)


@each(FILTERS + SMOOTHERS)
def test_beliefs_and_forecasts(method):
    values = linear_values(n=3)
    values["initial_mean"] += 100
    exact, model = kalman(values), build(values, method)
    x = batch(exact)
    with torch.inference_mode():
        posterior = model.posterior(x.clone(), LENGTHS)
        require_same(posterior.smooth(), exact.smooth(x, LENGTHS))
        require_same(posterior.forecast(2), exact.forecast(x, LENGTHS, horizon=2))
        if method in FILTERS:
            require_same(posterior.filter(), exact.filter(x, LENGTHS))
    ours, theirs = (own.predictive(x, LENGTHS, horizon=2) for own in (model, exact))
    assert_close(ours.log_prob(theirs.mean + 1), theirs.log_prob(theirs.mean + 1))
    assert_close(model.viterbi(x, LENGTHS).states, exact.viterbi(x, LENGTHS).states)
    assert model(x * math.nan).abs().max() < 1e-9
    assert model.smooth(x[:, :0]).cov.shape == (4, 0, 3, 3)
    assert model.smooth(x[:0]).mean.shape == (0, 6, 3)


@each(FILTERS + SMOOTHERS)
def test_gradients(method):
    values = linear_values()
    exact, model = kalman(values), build(values, method)
    x = batch(exact)

    def slopes(layer):
        """By the observations, and by the parameters in an order that depends on no layout."""
        leaf = x.clone().requires_grad_()
        found = layer.smooth(leaf, LENGTHS)
        moments = found.mean.square().sum() + found.cov.sum() if method in FILTERS else 0
        first, *rest = torch.autograd.grad(
            found.log_likelihood.sum() + moments, [leaf, *layer.parameters()]
        )
        rest = torch.cat([own.flatten() for own in rest])
        return first, rest[rest.abs() > 1e-9].sort().values

    assert_close(slopes(model), slopes(exact), rtol=1e-7, atol=1e-9)


@each(GAUSSIAN[::2])
def test_whole_paths(method):
    values = linear_values()
    x = batch(kalman(values))
    ours, theirs = (own.posterior(x, LENGTHS) for own in (build(values, method), kalman(values)))
    for verb in ("pairwise", "entropy", "viterbi"):
        assert_close(getattr(ours, verb)(), getattr(theirs, verb)())
    drawn = ours.ffbs(4000)
    assert drawn.requires_grad
    assert_close(ours.log_prob(drawn[:3]), theirs.log_prob(drawn[:3]))
    gaps = drawn - theirs.smooth().mean
    assert_close(gaps.mean(0), 0 * gaps[0], atol=0.08, rtol=0)
    assert_close(
        (gaps[:, :, :-1, :, None] * gaps[:, :, 1:, None]).mean(0),
        theirs.pairwise(),
        atol=0.08,
        rtol=0,
    )


SINGULAR = {
    "Q": {"transition_cov": torch.tensor([[0, 0], [0, 1.0]])},
    "R": {"emission_cov": torch.zeros(2, 2), "emission_matrix": torch.eye(2)},
    "A": {"transition_matrix": torch.ones(2, 2) / 4, "transition_cov": torch.ones(2, 2)},
    "first": {"initial_cov": torch.zeros(2, 2), "transition_cov": torch.zeros(2, 2)},
}


@pytest.mark.combinations
@each([EKF(), UKF(), ADF(), GPB2(), RBPF(3), *SMOOTHERS])
@pytest.mark.parametrize("case", SINGULAR)
def test_singular_matrices(case, method):
    values = linear_values() | {name: own.double() for name, own in SINGULAR[case].items()}
    exact, model = kalman(values), build(values, method)
    x = batch(exact)
    if case == "R" and isinstance(method, ADF | EP | Variational | Gibbs):
        with pytest.raises(ValueError, match="emission_cov to be positive"):
            model.smooth(x, LENGTHS)
        return
    found = model.smooth(x, LENGTHS)
    require_same(found, exact.smooth(x, LENGTHS), rtol=1e-6, atol=1e-7)
    slopes = torch.autograd.grad(found.log_likelihood.sum(), [*model.parameters()])
    assert all(own.isfinite().all() for own in slopes)


@each([UKF(), IMM()])
def test_a_reading_with_no_density_is_named(method):
    values = {
        name: 0 * own if name.endswith("cov") else own for name, own in linear_values().items()
    }
    x = torch.zeros(2, 2, 2).index_fill(0, torch.tensor([0]), math.nan)
    with pytest.raises(SequenceError, match=r"Frame 0 of row 1 .*emission_cov"):
        build(values, method)(x)


@each([EKF(), UKF(), ADF(), GPB2(), Viterbi(), *SMOOTHERS])
def test_results_rescale(method):
    values, scale = linear_values(), 1e-6
    x = batch(kalman(values))
    powers = {name: 2 if "cov" in name else 0 if "matrix" in name else 1 for name in values}
    small = build({name: own * scale ** powers[name] for name, own in values.items()}, method)
    found, expected = small.smooth(x * scale, LENGTHS), kalman(values).smooth(x, LENGTHS)
    assert_close((found.mean / scale, found.cov / scale**2), expected[:2])


@each([EKF(), UKF(), IMM(), EP(2)])
def test_a_wide_prior_and_a_precise_sensor_in_float32(method):
    values = {name: 0 * own for name, own in linear_values(m=1).items()}
    values |= {"transition_matrix": torch.ones(2, 2).triu(), "emission_matrix": torch.eye(1, 2)}
    values |= {"initial_cov": 1e6 * torch.eye(2), "transition_cov": 1e-8 * torch.eye(2)}
    values["emission_cov"] = 1e-6 * torch.eye(1)
    x = 0.5 * torch.arange(12.0)[None] + 1e-3 * torch.randn(1, 12)
    found, expected = build(values, method).float().smooth(x), kalman(values).smooth(x)
    assert found.cov.dtype == torch.float32
    assert (torch.linalg.eigvalsh(found.cov.double()) >= 0).all()
    assert_close(found.mean.double(), expected.mean, atol=2e-4, rtol=0)
    assert_close(found.cov.double(), expected.cov, atol=1e-8, rtol=0.05)


@each([EKF(), UKF(), GPB2(), Variational(1)])
def test_many_channels_need_no_large_factorisation(method, monkeypatch):
    values = linear_values(m=40) | {"emission_cov": torch.rand(40) + 0.5}
    exact = kalman(values, emission_noise="diagonal")
    x, sizes, factor = batch(exact), [], torch.linalg.cholesky_ex
    model, expected = build(values, method, emission_noise="diagonal"), exact.smooth(x, LENGTHS)
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda own: sizes.append(own.shape[-1]) or factor(own)
    )
    require_same(model.smooth(x, LENGTHS), expected)
    assert max(sizes) <= 4


@each([EKF(), ADF(), IMM(), Viterbi(), RBPF(2)])
@pytest.mark.parametrize("lag", [0, 2])
def test_streams(method, lag):
    values = linear_values()
    x, lengths = batch(kalman(values)), torch.tensor(LENGTHS)
    model, theirs = build(values, method), kalman(values).stream(4, lag)
    ours = model.stream(4, lag)
    for start, stop in ((0, 1), (1, 3), (3, 6), (0, 2)):
        chunk = x[:, start:stop], (lengths - start).clamp(0, stop - start)
        require_same(ours.update(*chunk), theirs.update(*chunk))
        require_same(ours.flush(), theirs.flush())
        saved, ours = ours.state_dict(), model.stream(4, lag)
        ours.load_state_dict(saved)
        for own in (ours, theirs) if stop == 6 else ():
            own.reset([2])


@each([*GAUSSIAN[1:], Particle(7, moves=1), *FILTERS[-5:], *SMOOTHERS])
def test_a_config_names_its_method(method):
    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    kind = NonlinearSSM if isinstance(method, (*NonlinearSSM._methods,)) else SwitchingSSM
    parser.add_argument("--method", type=kind.__init__.__annotations__["method"])
    named = {"class_path": f"torchseq.inference.{type(method).__name__}", "init_args": vars(method)}
    again = parser.parse_string(parser.dump(parser.parse_object({"method": named})))
    assert parser.instantiate_classes(again).method == method


@each([UKF(), GPB2(), EP(2), Variational(2)])
def test_far_from_the_origin(method):
    values = linear_values() | {"transition_matrix": torch.eye(2), "emission_matrix": torch.eye(2)}
    values |= {"initial_mean": torch.full((2,), 6e6), "emission_cov": 0.01 * torch.eye(2)}
    x = batch(kalman(values))
    require_same(
        build(values, method).smooth(x, LENGTHS),
        kalman(values).smooth(x, LENGTHS),
        rtol=0,
        atol=1e-5,
    )
