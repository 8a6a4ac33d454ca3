"""Switching methods against the enumeration of all paths of modes, and against filterpy."""

import copy
import math

import numpy as np
import pytest
import torch
from filterpy.kalman import IMMEstimator, KalmanFilter
from torch.testing import assert_close

import torchseq
from tests.approximate.models import LENGTHS, batch, enumerated, kalman, linear_values, switching
from torchseq import HMM, SwitchingSSM, emissions
from torchseq.inference import EP, GPB2, IMM, RBPF, UKF, Gibbs, Variational, Viterbi

pytestmark = pytest.mark.usefixtures("float64")

FIELDS = ("probs", "mean", "cov", "log_likelihood")
EXACT_GIVEN_MODES = [
    GPB2(),
    IMM(),
    Viterbi(),
    RBPF(2),
    RBPF(2, "prior"),
    EP(),
    Variational(2),
    Gibbs(2, 1),
]


def errors(found, truths):
    """The mean absolute error of each field."""
    stacked = (torch.stack([own[name] for own in truths]) for name in FIELDS)
    return [(one - other).abs().mean().item() for one, other in zip(found, stacked, strict=True)]


@pytest.fixture(scope="module")
def problems():
    """Models in which everything switches, with sequences and their exact posteriors."""
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(1)
    found = []
    with torch.no_grad():
        for modes, frames in ((2, 7), (3, 5), (2, 6)):
            model = switching(modes)
            x = model.sample(6, frames).observations
            x[0, 2], x[1, 1, 0] = math.nan, math.nan
            smoothed = [enumerated(model, own) for own in x]
            steps = [[enumerated(model, own[: t + 1]) for t in range(frames)] for own in x]
            filtered = [
                {k: torch.stack([s[k][-1] for s in own]) for k in FIELDS[:3]}
                | {FIELDS[3]: own[-1][FIELDS[3]]}
                for own in steps
            ]
            found.append((model, x, {"smooth": smoothed, "filter": filtered}))
    torch.set_default_dtype(torch.float32)
    return found


@torch.no_grad()
def mean_errors(problems, verb, method):
    each = [
        errors(getattr(model, verb)(x, method=method), truth[verb]) for model, x, truth in problems
    ]
    return np.mean(each, 0)


@pytest.mark.parametrize(
    ("verb", "method", "bounds"),
    [
        ("filter", GPB2(), [0.001, 0.005, 0.01, 0.025]),
        ("filter", IMM(), [0.01, 0.04, 0.03, 0.15]),
        ("filter", Viterbi(), [0.025, 0.06, 0.09, 1.0]),
        ("smooth", GPB2(), [0.07, 0.09, 0.06, 0.025]),
        ("smooth", IMM(), [0.08, 0.11, 0.07, 0.15]),
        ("smooth", Viterbi(), [0.15, 0.15, 0.14, 1.0]),
        ("smooth", EP(1), [0.001, 0.004, 0.006, 0.025]),
        ("smooth", EP(), [0.0004, 0.0008, 0.003, 0.025]),
        ("smooth", EP(6, 0.4), [0.0004, 0.0008, 0.003, 0.025]),
        ("smooth", Variational(20, 10.0, "prior"), [0.15, 0.2, 0.15, 1.3]),
        ("smooth", Variational(), [0.15, 0.2, 0.15, 1.3]),
    ],
    ids=str,
)
def test_errors_are_bounded(verb, method, bounds, problems):
    found = mean_errors(problems, verb, method)
    assert (found < bounds).all(), found


@pytest.mark.parametrize("verb", ["filter", "smooth"])
@pytest.mark.parametrize("proposal", ["prior", "optimal"])
def test_particles_converge(verb, proposal, problems):
    few, many = (mean_errors(problems, verb, RBPF(count, proposal)) for count in (25, 1600))
    assert (many < few / 4).all()
    assert (many < [0.012, 0.012, 0.012, 0.05]).all()


def test_gibbs_converges(problems):
    few, many = (mean_errors(problems, "smooth", Gibbs(n, 4, n // 4))[:3] for n in (12, 1200))
    assert (many < few / 4).all()
    assert (many < 0.006).all()


@pytest.mark.parametrize(
    ("method", "most"), [(EP(), 0.01), (RBPF(3000), 0.03), (Gibbs(900, 4, 300), 0.03)], ids=str
)
def test_pairs_and_draws(method, most, problems):
    model, x, truth = problems[2]
    with torch.no_grad():
        posterior, true = model.posterior(x[:1], method=method), truth["smooth"][0]
        assert_close(posterior.pairwise()[0], true["pairs"], atol=most, rtol=0)
        modes, states = posterior.ffbs(1500)
    assert_close(modes[:, 0].double().mean(0), true["probs"][:, 1], atol=0.06, rtol=0)
    assert_close(states[:, 0].mean(0), true["mean"], atol=0.12, rtol=0)


def test_paths_are_scored_exactly_and_bounds_hold(problems):
    hits = 0
    for model, x, truth in problems:
        best, lower = model.viterbi(x), [model(x, method=own) for own in (Viterbi(), Variational())]
        total = model(x)
        for row, true in enumerate(truth["smooth"]):
            [[index]] = (true["paths"] == best.modes[row]).all(1).nonzero()
            assert_close(
                (best.score[row], best.states[row]), (true["scores"][index], true["means"][index])
            )
            assert all(own[row] < true["log_likelihood"] for own in lower)
            hits += index == true["scores"].argmax()
        odds = model.log_prob(x[-1:], true["paths"][:9, None])[:, 0]
        assert_close(odds, true["scores"][:9] - total[-1])
    assert hits >= 14  # of 18


def test_sets_of_modes_and_whole_draws_have_their_probabilities():
    """On two frames GPB2's log-likelihood is exact."""
    model = switching()
    x = model.sample(1, 2).observations
    true, sets = enumerated(model, x[0]), torch.tensor([[[True, True], [False, True]]])
    assert_close(model.log_prob(x, sets).exp()[0], true["probs"][1, 1])
    values = linear_values()
    drawn = switching(1, values).ffbs(x, num_samples=3)
    assert_close(switching(1, values).log_prob(x, drawn), kalman(values).log_prob(x, drawn.states))


def test_more_variational_passes_raise_the_bound(problems):
    model, x, _ = problems[1]
    bounds = torch.stack([model(x, method=Variational(passes, 1.0)) for passes in (1, 2, 3, 6)])
    assert (bounds.diff(dim=0) > -1e-9).all()
    assert (bounds[-1] > bounds[0]).all()


def test_two_frames_are_exact_for_gpb2s_filter_and_for_ep():
    model = switching(3)
    x = model.sample(1, 2).observations
    true = enumerated(model, x[0])
    assert_close(
        [own[0, -1] for own in model.filter(x)[:3]], [true[name][-1] for name in FIELDS[:3]]
    )
    assert_close(
        [own[0] for own in model.smooth(x, method=EP(1))[::3]], [true[name] for name in FIELDS[::3]]
    )


@pytest.mark.parametrize("method", EXACT_GIVEN_MODES, ids=str)
def test_known_modes_make_every_method_exact(method):
    """The mode at a frame governs the step into it, and its reading."""
    model = switching(3, transition=[[0.5, 0.5, 0], [0.2, 0.3, 0.5], [0.1, 0.1, 0.8]])
    x, modes = (
        batch(model)[:, :4],
        torch.tensor([[0, 1, 2, 0], [-100] * 4, [0, 2, 2, 2], [1, -100, -100, -100]]),
    )
    found, true = (
        model.smooth(x, [4, 0, 4, 1], labels=modes, method=method),
        enumerated(model, x[0]),
    )
    [[index]] = (true["paths"] == modes[0]).all(1).nonzero()
    assert_close(
        (found.mean[0], found.log_likelihood[0]), (true["means"][index], true["scores"][index])
    )
    assert found.probs[0].argmax(1).tolist() == modes[0].tolist()
    assert found.log_likelihood[1:3].tolist() == [0, -math.inf]
    assert not any(own[1:3].any() for own in found[:3])
    ahead = {"horizon": 1, "labels": modes, "method": method}
    assert model.forecast(x, [4, 0, 4, 1], **ahead).probs.sum((1, 2)).tolist() == pytest.approx(
        [1, 1, 0, 1]
    )
    assert model.predictive(x, [4, 0, 4, 1], **ahead).mean.isfinite().all()
    assert model.predictive(x[:0], method=method).mean.shape == (0, 1, 2)
    slopes = torch.autograd.grad(found.log_likelihood.sum(), [*model.parameters()])
    assert all(own.isfinite().all() for own in slopes)


@pytest.mark.parametrize("method", [GPB2(), IMM(), Viterbi(), EP(3, 0.3), Variational(4)], ids=str)
def test_each_row_is_as_if_alone(method):
    model = switching(
        3, method=method, initial=[1, 0, 0], transition=[[0.6, 0.4, 0], [0, 0.7, 0.3], [0, 0, 1]]
    )
    x = batch(model)
    together = model.smooth(x, LENGTHS)
    for row, length in enumerate(LENGTHS):
        alone = model.smooth(x[row, None, :length])
        assert_close([own[row, :length] for own in together[:3]], [own[0] for own in alone[:3]])
        assert_close(together.log_likelihood[row], alone.log_likelihood[0])
        assert not together.probs[row, length:].any()
    assert not together.probs[:, :2, 2].any()
    for paths in (
        model.ffbs(x, LENGTHS, 9).modes,
        model.posterior_decode(x, LENGTHS, possible=True).modes[None],
    ):
        assert set(paths[:, 0].diff().flatten().tolist()) <= {0, 1}


@pytest.mark.parametrize("method", [GPB2(), IMM(), EP(), Variational(2)], ids=str)
def test_with_no_state_to_read_it_is_an_hmm(method):
    values = linear_values() | {
        name: linear_values(3)[name] for name in ("emission_offset", "emission_cov")
    }
    model = switching(3, values | {"emission_matrix": torch.zeros(2, 2)}, method=method)
    emission = emissions.Gaussian(3, 2, "full", values["emission_offset"], values["emission_cov"])
    hmm, x = (
        HMM(3, emission, initial=model.initial_probs, transition=model.transition_probs),
        batch(model),
    )
    assert_close(model.smooth(x, LENGTHS)[::3], tuple(hmm.smooth(x, LENGTHS)))
    assert_close(
        model.forecast(x, LENGTHS, horizon=2).probs, hmm.forecast(x, LENGTHS, horizon=2).probs
    )
    ours, theirs = (own.predictive(x, LENGTHS, horizon=2) for own in (model, hmm))
    assert_close(ours.log_prob(torch.ones(2)), theirs.log_prob(torch.ones(2)))
    drawn = model.simulate(x, LENGTHS, horizon=2, num_samples=3000)
    assert_close(drawn.observations.mean(0), theirs.mean, atol=0.1, rtol=0)


def test_ep_and_the_variational_method_where_the_state_is_nearly_known():
    """A mean-field start from the prior would never leave it here."""
    values = linear_values(3, n=3, m=3) | {"emission_cov": 1e-4, "emission_matrix": torch.eye(3)}
    values |= {"transition_cov": 0.01, "emission_offset": torch.zeros(3)}
    model = switching(3, values, transition=0.9 * torch.eye(3) + 0.1 * torch.eye(3).roll(1, 1))
    modes, _, x = model.sample(4, 20)
    for method in (EP(2), Variational(3)):
        assert (model.smooth(x, method=method).probs.argmax(2) == modes).double().mean() > 0.95


def test_imm_is_filterpys():
    values = linear_values(3)
    values = {name: 0 * own if "offset" in name else own for name, own in values.items()}
    model, filters = switching(3, values), [KalmanFilter(2, 2) for _ in range(3)]
    x = model.sample(1, 15).observations
    for mode, own in enumerate(filters):
        names = (
            "initial_mean initial_cov transition_matrix transition_cov emission_matrix emission_cov"
        )
        own.x, own.P, own.F, own.Q, own.H, own.R = (
            values[name][mode].numpy() for name in names.split()
        )
    theirs = IMMEstimator(filters, np.ones(3) / 3, model.transition_probs.detach().numpy())
    theirs.cbar = model.initial_probs.detach().numpy()
    found = [own[0].detach().numpy() for own in model.filter(x, method=IMM())[:3]]
    for reading, *ours in zip(x[0].numpy(), *found, strict=True):
        theirs.update(reading)
        assert_close(ours, [theirs.mu, theirs.x, theirs.P])
        theirs.predict()


@pytest.mark.parametrize("method", [GPB2(), Viterbi()], ids=str)
def test_a_stream_is_the_smoother_of_each_prefix(method):
    model = switching(method=method)
    x, sets = (
        model.sample(2, 5).observations,
        torch.tensor([[True, True]] * 4 + [[False, True]]).expand(2, -1, -1),
    )
    live = model.stream(2, lag=2)
    found = [
        live.update(*own[:1], labels=own[1])
        for own in zip(x.split(2, 1), sets.split(2, 1), strict=True)
    ]
    for frame in range(2, 5):
        whole = model.smooth(x[:, : frame + 1], labels=sets[:, : frame + 1])
        assert_close(
            [own[:, frame % 2] for own in found[frame // 2][:3]],
            [own[:, frame - 2] for own in whole[:3]],
        )
    assert_close(live.log_likelihood, whole.log_likelihood)


@pytest.mark.parametrize(
    ("method", "most"), [(GPB2(), 0.03), (RBPF(4000), 0.05), (RBPF(4000, "prior"), 0.08)], ids=str
)
def test_gradients_are_near_the_true_one(method, most):
    model = switching()
    x, learned = model.sample(1, 5).observations, list(model.parameters())
    totals = (
        enumerated(model, x[0])["log_likelihood"],
        model(x.expand(4, -1, -1), method=method).mean(),
    )
    true, found = (
        torch.cat([own.flatten() for own in torch.autograd.grad(total, learned)])
        for total in totals
    )
    assert (found - true).norm() < most * true.norm()


def test_em_with_one_mode_is_the_linear_models():
    values = linear_values()
    exact, model = kalman(values), switching(1, values)
    x = exact.sample(8, 10).observations
    x[:, 3] = math.nan
    exact.m_step(exact.e_step(x).statistics)
    model.m_step(model.e_step(x).statistics)
    for name in values:
        assert_close(getattr(model, name)[0], getattr(exact, name))


SHARINGS = {
    "nothing": [],
    "coefficients": ["transition_matrix", "emission_matrix", "emission_offset", "initial_mean"],
    "noises": ["transition_cov", "emission_cov", "transition_offset", "emission_matrix"],
}


@pytest.mark.parametrize("form", ["full", "diagonal"])
@pytest.mark.parametrize("shared", SHARINGS)
def test_em_with_known_modes_climbs_to_where_the_gradient_vanishes(shared, form):
    """Its statistics are those of the exact gradient, for any sharing and with gaps."""
    values = linear_values(2)
    values = {name: own[0] if name in SHARINGS[shared] else own for name, own in values.items()}
    if form == "diagonal":
        values |= {name: values[name] * torch.eye(2) for name in ("transition_cov", "emission_cov")}
    model = switching(2, values, transition_noise=form, emission_noise=form).freeze(
        "transition_offset"
    )
    modes, _, x = model.sample(30, 5)
    x[torch.rand_like(x) < 0.15] = math.nan
    total = model(x, labels=modes).sum()
    slopes = torch.autograd.grad(total, [model.dynamics.matrix, model.sensor.matrix])
    sums, frozen = model.e_step(x, labels=modes).statistics, model.transition_offset.clone()
    for name, noise, slope in zip(
        ("dynamics", "sensor"), (model.transition_cov, model.emission_cov), slopes, strict=True
    ):
        assert_close(
            (noise.inverse() @ sums[f"{name}.cross"][..., :-1]).sum_to_size(slope.shape), slope
        )
    scores = []
    for _ in range(6):
        step = model.e_step(x, labels=modes)
        scores.append(step.score.sum().item())
        model.m_step(step.statistics)
    assert (np.diff(scores) > 0).all()
    assert torch.equal(model.transition_offset, frozen)
    assert all(torch.equal(*getattr(model, name)) for name in SHARINGS[shared])


def two_spirals(kind):
    turns = torch.stack([0.95 * torch.tensor([[0, -a], [a, 0]]).matrix_exp() for a in (0.5, -0.5)])
    values = {
        "initial_mean": [2.0, 0],
        "initial_cov": 1.0,
        "transition_cov": 0.05,
        "emission_cov": 0.02,
    }
    values |= {
        "transition_matrix": turns,
        "emission_matrix": torch.eye(2),
        "emission_offset": [1e4, 0],
    }
    if kind == "observations":
        values |= {
            "transition_matrix": 0.95 * torch.eye(2),
            "emission_cov": torch.tensor([0.02, 9])[:, None, None] * torch.eye(2),
        }
    return switching(2, values, transition=[[0.9, 0.1], [0.1, 0.9]])


@pytest.mark.parametrize(
    ("kind", "method", "options"),
    [
        ("dynamics", GPB2(), {}),
        ("both", Variational(4), {}),
        ("observations", EP(1), {}),
        ("dynamics", IMM(), {"viterbi": True, "pseudocount": 1.0}),
        ("dynamics", IMM(), {"method": "stepwise", "batch_size": 10, "warmup": 1}),
    ],
    ids=str,
)
def test_it_learns_from_data_alone(kind, method, options, tmp_path):
    truth = two_spirals(kind)
    modes, _, x = truth.sample(20, 20)
    model, fresh = (SwitchingSSM(2, 2, 2, switching=kind, method=method) for _ in "ab")
    torchseq.fit(model, x, max_epochs=4, progress=False, **options)
    right = (model.viterbi(x).modes == modes).double().mean()
    assert max(right, 1 - right) > 0.85
    assert model(x, method=GPB2()).mean() > truth(x).mean() - 4
    fresh.load_state_dict(model.state_dict())
    assert not fresh.needs_data()
    assert torch.equal(fresh(x), model(x))


def test_sgd_and_labels_and_logs(tmp_path):
    truth = two_spirals("dynamics")
    modes, _, x = truth.sample(10, 8)
    model = copy.deepcopy(truth)
    model.dynamics.matrix.data *= 0.7
    held_out, before = list(zip(x, modes, strict=True)), model(x).sum()
    torchseq.fit(
        model,
        held_out,
        method="sgd",
        lr=0.04,
        max_epochs=1,
        log_dir=tmp_path,
        validation=held_out,
        progress=False,
    )
    torchseq.fit(model, x, method="sgd", lr=0.04, max_epochs=7, progress=False)
    assert model(x).sum() > (before + 3 * truth(x).sum()) / 4


X = torch.zeros(1, 3, 2)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: switching()(X, method=UKF()), TypeError, "one of GPB2"),
        (lambda: switching().filter(X, method=EP()), TypeError, "EP is a smoother"),
        (lambda: switching().stream(method=Gibbs(5)), TypeError, "Gibbs is a smoother"),
        (
            lambda: switching(transition_matrix=torch.zeros(3, 2, 2)),
            ValueError,
            r"transition_matrix must .*\[2, 2, 2\]",
        ),
        (
            lambda: switching(emission_cov=torch.ones(3, 2, 2)),
            ValueError,
            "emission_cov must have shape",
        ),
        (lambda: switching(emission_cov=-torch.eye(2)), ValueError, "positive semi-definite"),
        (lambda: switching(transition=torch.ones(2, 2)), ValueError, "sum of transition"),
        (
            lambda: switching(transition_cov=0)(X, method=Variational()),
            ValueError,
            "transition_cov to be",
        ),
        (lambda: switching()(X, labels=[[0, 1, 2]]), ValueError, r"labels\[0, 2\] is 2"),
        (lambda: EP(damping=1), ValueError, "below 1"),
        (lambda: SwitchingSSM(2, 1, 1, switching="all"), ValueError, "switching must be one of"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call()
