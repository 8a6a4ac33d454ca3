"""Exact inference in networks, against the unrolled network and the dedicated layers."""

import math

import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_map

from tests.networks.unrolled import (
    LENGTHS,
    assert_near,
    random_cov,
    random_data,
    random_network,
    random_probs,
    row_of,
    unroll,
    variable,
)
from torchseq import DBN, HMM, LinearGaussianSSM, emissions, nodes, record_backends
from torchseq.inference import BoyenKoller, Exact
from torchseq.inference.dynamic import interface

pytestmark = pytest.mark.usefixtures("float64")
BOTH = pytest.mark.parametrize("flatten", [True, False])


def methods_for(model):
    return Exact(flatten=True), Exact(flatten=False), BoyenKoller([list(model.first)], passes=2)


def slopes(total, model):
    return torch.autograd.grad(total, [*model.parameters()], materialize_grads=True)


@pytest.mark.parametrize("seed", range(12))
def test_discrete_networks_match_the_unrolled_one(seed):
    model = random_network(seed)
    x, names = random_data(model, seed), list(model.first)
    pair = f"{names[-1]}[t-1]", names[0]
    filtered = {name: torch.zeros(4, 4, model.first[name].size) for name in names}
    smoothed, joint = tree_map(torch.clone, filtered), {}
    totals, scores = torch.zeros(4), torch.zeros(4)
    for row, length in enumerate(LENGTHS):
        for time in range(length):
            with torch.no_grad():
                so_far, tree = (unroll(model, row_of(model, x, row), n) for n in (time + 1, length))
                for name in names:
                    filtered[name][row, time] = so_far.marginal(variable(model, name, time))
                    smoothed[name][row, time] = tree.marginal(variable(model, name, time))
                if time:
                    joint[row, time - 1] = tree.marginal(*(variable(model, v, time) for v in pair))
        if length:
            tree = unroll(model, row_of(model, x, row), length)
            totals[row], scores[row] = tree.log_partition(), tree.most_probable().score.detach()
    expected = slopes(totals.sum(), model)

    for method in methods_for(model):
        posterior = model.posterior(x, LENGTHS, nodes=names, method=method)
        states, score = posterior.viterbi()
        assert_close([posterior.filter().probs, posterior.smooth().probs], [filtered, smoothed])
        assert_close([posterior.log_likelihood(), score], [totals, scores])
        assert_close(posterior.log_prob(states), scores - totals)
        assert_close(slopes(posterior.log_likelihood().sum(), model), expected)
        found = posterior.marginal(*pair)
        assert_close({place: found[place] for place in joint}, joint)
        assert_close(model(x, LENGTHS, method=method), totals)  # With its leaves summed out.


@pytest.mark.parametrize("seed", range(9))
@torch.no_grad()
def test_gaussian_networks_match_the_unrolled_one(seed):
    model = random_network(seed, gaussian=True)
    x, names = random_data(model, seed), [name for name in model.first if name != "root"]
    pair = f"{names[-1]}[t-1]", names[0]

    def mixture(row, length, time, variables):
        """The moments and log-likelihood, over the states of any static root."""
        values, parts, logs = row_of(model, x, row), [], []
        for mode in range(2 if "root" in model.first else 1):
            tree = unroll(model, values, length, mode=mode)
            parts.append(tree.marginal(*(variable(model, own, time) for own in variables)))
            prior = model.first["root"].probs[mode] if "root" in model.first else torch.ones(())
            seen = values.get("root", torch.zeros(0))[:length]
            logs.append(parts[-1][2] + (prior * ((seen == mode) | seen.isnan()).all()).log())
        means, covs, _ = map(torch.stack, zip(*parts, strict=True))
        weights = torch.stack(logs).softmax(0)
        gaps = means - weights @ means
        cov = (weights[:, None, None] * (covs + gaps[..., None] * gaps[:, None])).sum(0)
        return weights @ means, cov, torch.stack(logs).logsumexp(0)

    found = []
    for method in methods_for(model):
        posterior = model.posterior(x, LENGTHS, nodes=list(model.first), method=method)
        found.append((posterior.filter(), posterior.smooth(), posterior.marginal(*pair)))
        found[-1] += (posterior.viterbi(), model(x, LENGTHS, method=method))
    assert_close(found[1:], [found[0]] * 2)
    filtered, smoothed, joint, _, total = found[0]
    for row, length in enumerate(LENGTHS):
        for time in range(length):
            name = names[time % len(names)]
            for own, frames in ((filtered, time + 1), (smoothed, length)):
                mean, cov, score = mixture(row, frames, time, [name])
                assert_close([own.mean[name][row, time], own.cov[name][row, time]], [mean, cov])
            assert_close(total[row], score)
            if time:
                assert_close(
                    [own[row, time - 1] for own in joint[:2]], mixture(row, length, time, pair)[:2]
                )
        assert not any(own[row, length:].any() for own in smoothed.cov.values())


@BOTH
@pytest.mark.parametrize(("seed", "gaussian"), [(1, False), (2, False), (4, True), (5, True)])
@torch.no_grad()
def test_draws_have_the_posteriors_moments(seed, gaussian, flatten):
    model = random_network(seed, gaussian, method=Exact(flatten))
    posterior = model.posterior(random_data(model, seed), LENGTHS, nodes=list(model.first))
    drawn, smoothed, pairs = posterior.ffbs(4000), posterior.smooth(), posterior.pairwise()
    for name, probs in smoothed.probs.items():
        hot = (drawn[name][..., None] == torch.arange(probs.shape[2])).double()
        assert_near(hot.mean(0), probs, 0.035)
        assert_near((hot[:, :, :-1, :, None] * hot[:, :, 1:, None]).mean(0), pairs[name], 0.035)
    for name, mean in smoothed.mean.items():
        gaps, scale = drawn[name] - mean, smoothed.cov[name].max().item() + 1e-9
        assert_near(gaps.mean(0), 0 * mean, 0.07 * scale**0.5)
        assert_near(
            (gaps[:, :, :-1, :, None] * gaps[:, :, 1:, None]).mean(0), pairs[name], 0.1 * scale
        )
    few = tree_map(lambda own: own[:3], drawn)
    assert posterior.log_prob(few).isfinite().all()


def as_network(hmm, **options):
    size = hmm.num_states
    first = {
        "z": nodes.Table(size, (), hmm.initial_probs),
        "x": nodes.Emission(hmm.emission, ["z"]),
    }
    return DBN(first, {"z": nodes.Table(size, ["z[t-1]"], hmm.transition_matrix)}, **options)


@BOTH
def test_an_hmm_as_a_network_reproduces_the_layer(flatten):
    emission = emissions.Gaussian(3, 2, "full", torch.randn(3, 2), random_cov(3, 2))
    hmm = HMM(3, emission, initial=random_probs(3), transition=random_probs(3, 3, zeros=0.3))
    model, x, lengths = as_network(hmm, method=Exact(flatten)), hmm.sample(4, 30)[1], [30, 0, 9, 1]
    x[torch.rand_like(x) < 0.2] = math.nan
    with record_backends() as runs:
        ours = model.posterior(x, lengths)
        found = [
            ours.filter(),
            ours.smooth(),
            ours.forecast(3),
            ours.viterbi(),
            ours.posterior_decode(),
        ]
    assert bool(runs) == flatten
    theirs = hmm.posterior(x, lengths)
    expected = [
        theirs.filter(),
        theirs.smooth(),
        theirs.forecast(3),
        theirs.viterbi(),
        theirs.posterior_decode(),
    ]
    assert_close([(own[0]["z"], own[-1]) for own in found], expected)
    assert_close([ours.pairwise()["z"], ours.entropy()], [theirs.pairwise(), theirs.entropy()])
    paths = theirs.ffbs(2)
    assert_close(ours.log_prob({"z": paths}), theirs.log_prob(paths))
    sums, others = model.e_step(x, lengths).statistics, hmm.e_step(x, lengths).statistics
    names = {
        "initial": "first.z.table",
        "transition": "later.z.table",
        "emission": "first.x.emission",
    }
    assert_close(
        sums, {f"{names[k.split('.')[0]]}.{k.split('.', 1)[1]}": v for k, v in others.items()}
    )


def state_space(**changes):
    values = {
        "initial_mean": torch.tensor([100.0, 0]),
        "initial_cov": random_cov(2),
        "transition_matrix": torch.randn(2, 2) / 2,
        "transition_offset": torch.randn(2),
        "transition_cov": random_cov(2),
        "emission_matrix": torch.randn(3, 2),
        "emission_offset": torch.randn(3),
        "emission_cov": random_cov(3),
    } | changes

    def node(part, size, parent):
        terms = {term: values[f"{part}_{term}"] for term in ("matrix", "offset", "cov")}
        return nodes.LinearGaussian(size, [parent], **terms)

    start = nodes.LinearGaussian(2, offset=values["initial_mean"], cov=values["initial_cov"])
    network = DBN(
        {"z": start, "y": node("emission", 3, "z")}, {"z": node("transition", 2, "z[t-1]")}
    )
    return LinearGaussianSSM(2, 3, **values), network


@BOTH
def test_a_state_space_model_as_a_network_reproduces_the_layer(flatten):
    ssm, model = state_space()
    x, lengths, model.method = ssm.sample(4, 30)[1], [30, 0, 9, 1], Exact(flatten)
    x[torch.rand_like(x) < 0.2] = math.nan
    with record_backends() as runs:
        ours = model.posterior(x, lengths)
        found = [ours.filter(), ours.smooth(), ours.forecast(3)]
    assert bool(runs) == flatten
    theirs = ssm.posterior(x, lengths)
    expected = [theirs.filter(), theirs.smooth(), theirs.forecast(3)]
    assert_close([(own.mean["z"], own.cov["z"], own[-1]) for own in found], expected)
    assert_close([ours.viterbi().states["z"], ours.viterbi().score], theirs.viterbi())
    assert_close(ours.pairwise()["z"], theirs.pairwise())
    path = theirs.ffbs()[0]
    assert_close(ours.log_prob({"z": path}), theirs.log_prob(path))
    for own in (ssm, model):
        own.m_step(own.e_step(x, lengths).statistics)
    assert_close(
        [model.later["z"].matrix, model.later["z"].cov], [ssm.transition_matrix, ssm.transition_cov]
    )
    assert_close(
        [model.first["y"].matrix, model.first["y"].cov], [ssm.emission_matrix, ssm.emission_cov]
    )


def test_singular_noise_needs_the_kalman_filter():
    ssm, model = state_space(transition_cov=torch.tensor([0.0, 1]).diag())
    x = ssm.sample(2, 5).observations
    assert_close(
        [model.smooth(x).mean["z"], model.viterbi(x).score],
        [ssm.smooth(x).mean, ssm.viterbi(x).score],
    )
    with pytest.raises(ValueError, match=r"noise of z is singular.*Exact\(\)"):
        model(x, method=Exact(flatten=False))


class Scores(torch.nn.Identity):
    dim = 2


@BOTH
@pytest.mark.parametrize(
    ("initial", "scores", "total", "state"),
    [([1, 0], [[0, 0], [-200, 0]], -200, 0), ([0.5, 0.5], [[0, -3000], [-9000, 0]], -3000.693, 1)],
)
def test_a_state_that_underflows_and_then_matters(initial, scores, total, state, flatten):
    hmm = HMM(2, Scores(), initial=initial, transition=torch.eye(2))
    x = torch.tensor([scores], dtype=torch.float32, requires_grad=True)
    found = as_network(hmm, method=Exact(flatten)).float().smooth(x)
    assert found.log_likelihood.item() == pytest.approx(total, abs=1e-3)
    assert found.probs["z"][0, :, state].tolist() == [1, 1]
    assert_close(torch.autograd.grad(found.log_likelihood, x)[0], found.probs["z"])


@BOTH
def test_an_impossible_row_leaves_the_others_alone(flatten):
    steps = nodes.Table(2, ["a[t-1]"], [[0.5, 0.5], [0, 1]])
    first = {"root": nodes.Static(2), "a": nodes.Table(2, ["root"]), "b": nodes.Table(2)}
    model = DBN(first, {"a": steps, "b": nodes.Table(2, ["b[t-1]", "root"])}, observed=["a"])
    model.method, x = Exact(flatten), torch.tensor([[0, math.nan, 1], [1, math.nan, 0]])
    both, alone = model.posterior(x), model.posterior(x[:1])
    assert both.log_likelihood()[1] == both.viterbi().score[1] == -math.inf
    assert not any(own[1].any() for own in both.smooth().probs.values())
    assert not any(own[1].any() for own in both.filter().probs.values())
    assert model.stream(2).update(x).probs["b"][1].sum(1).tolist() == pytest.approx([1, 1, 0])
    assert all(
        (own[..., 1, :] == -1).all()
        for own in [*both.ffbs(2).values(), *both.viterbi()[0].values()]
    )
    assert_close(
        slopes(both.log_likelihood().sum(), model), slopes(alone.log_likelihood().sum(), model)
    )
    assert_close(model.e_step(x).statistics, model.e_step(x[:1]).statistics)


@pytest.mark.parametrize("gaussian", [False, True])
def test_smoothed_results_have_first_and_second_derivatives(gaussian, monkeypatch):
    monkeypatch.setattr(interface, "_MOST_SAVED", 0)  # Each step is then done again.
    model = random_network(1, gaussian)
    x, direction = random_data(model, 1), [torch.randn_like(own) for own in model.parameters()]

    def derivatives(method):
        found = model.smooth(x, LENGTHS, method=method)
        value = sum(own.square().sum() for own in (found.probs | found.mean).values())
        first = torch.autograd.grad(value, [*model.parameters()], create_graph=True)
        along = sum((own * other).sum() for own, other in zip(first, direction, strict=True))
        return value, along, slopes(along, model)

    value, along, second = derivatives(Exact(flatten=False))
    assert_close(derivatives(Exact(flatten=True)), (value, along, second))
    with torch.no_grad():
        for own, step in zip(model.parameters(), direction, strict=True):
            own += 1e-7 * step
    assert (derivatives(Exact())[0] - value).item() / 1e-7 == pytest.approx(along.item(), rel=1e-4)


def processes(count, **options):
    first, later = {"root": nodes.Static(3, random_probs(3))}, {}
    for place in range(count):
        first[f"z{place}"] = nodes.Table(4, ["root"], random_probs(3, 4))
        first[f"y{place}"] = nodes.Table(3, [f"z{place}"], random_probs(4, 3))
        later[f"z{place}"] = nodes.Table(4, ["root", f"z{place}[t-1]"], random_probs(3, 4, 4))
    return DBN(first, later, **options)


def test_processes_under_a_static_root_stay_apart():
    """Together they would have 3 · 4³⁰ states."""
    model = processes(30, memory_limit=20_000)
    x, logs = model.sample(2, 10).observations, model.first["root"].probs.log()
    for place in range(30):
        scores = model.first[f"y{place}"].probs.log().T[x[..., place].long()]
        tables = zip(model.first[f"z{place}"].probs, model.later[f"z{place}"].probs, strict=True)
        logs = logs + torch.stack([HMM(4, initial=a, transition=b)(scores) for a, b in tables], 1)
    found = model.smooth(x)
    assert_close(
        [found.log_likelihood, found.probs["root"][:, 7]], [logs.logsumexp(1), logs.softmax(1)]
    )
