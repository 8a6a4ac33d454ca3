"""Emissions that are made of others, or of a network's distribution."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions, nn
from torch.testing import assert_close

import torchseq
from tests.layers import zoo
from tests.layers.zoo import rows
from torchseq import HMM, SequenceError, emissions

pytestmark = pytest.mark.usefixtures("float64")
STICKY = 0.03 + 0.91 * torch.eye(3, dtype=torch.float64)


def require_climb(emission, x, weights):
    values = [(emission(x) * weights).sum()]
    while len(values) < 2 or (values[-1] - values[-2] > 1e-11 and len(values) < 2000):
        emission.m_step(emission.statistics(x, weights))
        values.append((emission(x) * weights).sum())
    assert torch.stack(values).diff().min() > -1e-9
    assert (
        max(s.abs().max() for s in torch.autograd.grad(values[-1], [*emission.parameters()])) < 1e-3
    )


@pytest.mark.parametrize("spacing", [3.0, 60.0])
def test_a_tied_mixture_is_a_mixture_of_copies(spacing):
    means, covariances = spacing * torch.eye(3, 2), torch.eye(2).repeat(3, 1, 1) + 0.2
    weights = torch.tensor([[0.5, 0.5, 0], [0.1, 0.2, 0.7]])
    tied = emissions.TiedMixture(2, 2, 3, "full", means, covariances, weights)
    copies = emissions.GaussianMixture(
        2, 2, 3, "full", means.repeat(2, 1, 1), covariances.repeat(2, 1, 1, 1), weights
    )
    x, shares = tied.sample(torch.randint(2, (2, 100))), rows(2, 100, 2)
    x[0, 3, 0] = math.nan
    assert_close(tied(x), copies(x))
    own, theirs = (
        torch.autograd.grad(e(x).sum(), [e.means, e.table.logits]) for e in (tied, copies)
    )
    assert_close(own, (theirs[0].sum(0), theirs[1]))
    own, theirs = (emission.statistics(x, shares) for emission in (tied, copies))
    assert_close(own["counts"], theirs["counts"])
    assert_close(own["second"], theirs["second"].unflatten(0, (2, 3)).sum(0))
    assert_close(tied.moments(), copies.moments())
    require_climb(tied, x, shares)


def test_shared_states_pool_their_frames():
    inner, x, weights = zoo.gaussians(2), torch.randn(2, 30, 2), rows(2, 30, 3)
    shared = emissions.Shared(inner, [1, 0, 1])
    assert_close(shared(x), inner(x)[..., [1, 0, 1]])
    require_climb(shared, x, weights)


def mixed_streams(**given):
    return emissions.Independent(
        3,
        [
            emissions.Gaussian(3, 2, means=given.get("means")),
            emissions.Poisson(3, rates=given.get("rates")),
            emissions.Categorical(3, 4, given.get("probs")),
        ],
    )


def test_streams_add_their_scores():
    emission = mixed_streams(means=torch.randn(3, 2), rates=[1, 4, 9], probs=rows(3, 4))
    x = emission.sample(torch.randint(3, (2, 60)))
    x[torch.rand_like(x) < 0.1] = math.nan
    assert_close(
        emission(x), emission[0](x[..., :2]) + emission[1](x[..., 2]) + emission[2](x[..., 3])
    )
    require_climb(emission, x, rows(2, 60, 3))
    assert zoo.hmm(emission).predictive(x).mean[0, 0].isnan().tolist() == [False] * 3 + [True]
    x[1, 5, 3] = 4
    with pytest.raises(SequenceError, match=r"stream 2, x\[1, 5, 0\] is 4.0"):
        emission(x)


CYCLE = [[0.9, 0.1, 0, 0], [0, 0.9, 0.1, 0], [0, 0, 0.7, 0.3], [0.3, 0, 0, 0.7]]


@pytest.mark.parametrize("kind", ["tied", "shared", "streams", "multinomial"])
def test_em_from_the_default_start_reaches_the_truth(kind):
    chain, topology = {"transition": STICKY}, "ergodic"
    if kind == "tied":
        weights = [[0.8, 0.2, 0, 0], [0, 0.2, 0.8, 0], [0, 0.2, 0, 0.8]]
        source = emissions.TiedMixture(3, 1, 4, means=[0, 5, 10, 15], weights=weights)
        unset = emissions.TiedMixture(3, 1, 4)
    elif kind == "shared":
        source = emissions.Shared(emissions.Gaussian(3, 1, means=[0, 4, 8]), [0, 1, 2, 1])
        unset = emissions.Shared(emissions.Gaussian(3, 1), [0, 1, 2, 1])
        chain, topology = {"transition": CYCLE}, torch.tensor(CYCLE) > 0
    elif kind == "streams":
        source, unset = (
            mixed_streams(means=2 * torch.eye(3, 2), rates=[1, 4, 9], probs=rows(3, 4)),
            mixed_streams(),
        )
    else:
        source = emissions.Multinomial(3, 3, 0.2 + 0.4 * torch.eye(3), num_trials=8)
        unset = emissions.Multinomial(3, 3)
    truth = HMM(source.num_states, source, **chain)
    x, model = truth.sample(6, 200).observations, HMM(source.num_states, unset, topology=topology)
    history = torchseq.fit(model, x, max_epochs=30, progress=False)
    assert np.diff(history.objective).min() > -1e-9
    assert history.objective[-1] > truth(x).sum()


class Fixed(nn.Module):
    def __init__(self, make, *values):
        super().__init__()
        self.make, self.values = make, nn.ParameterList(values)

    def forward(self):
        return self.make(*self.values)


@pytest.mark.parametrize("event", ["none", "independent", "joint"])
def test_the_adapter_agrees_with_a_built_in_emission(event):
    builtin, x, lengths = zoo.gaussians(), torch.randn(2, 6, 2), [6, 3]
    x[0, 1], x[0, 2, 0], x[1, 3:] = math.nan, math.nan, math.inf

    def make(means, log_scale):
        if event == "joint":
            return distributions.MultivariateNormal(means, scale_tril=log_scale.exp().diag_embed())
        return distributions.Independent(
            distributions.Normal(means, log_scale.exp()), int(event != "none")
        )

    adapter = emissions.FromDistribution(3, Fixed(make, builtin.means, builtin.log_scale))
    found, state = adapter(x, lengths), torch.get_rng_state()
    x[0, 2, 1] = math.nan if event == "joint" else x[0, 2, 1]
    expected = builtin(x, lengths)
    assert_close(found, expected)
    assert_close(
        *(torch.autograd.grad(s.sum(), [*builtin.parameters()]) for s in (found, expected))
    )
    adapter(x, lengths)
    assert torch.equal(torch.get_rng_state(), state)
    assert adapter(x[:, :0]).shape == (2, 0, 3)


def test_a_value_outside_a_states_support_is_forbidden_there():
    ranges = Fixed(distributions.Uniform, torch.tensor([0.0, 1]), torch.tensor([2.0, 5]))
    adapter = emissions.FromDistribution(2, ranges)
    assert_close(
        adapter(torch.tensor([[0.5, 1.5, 3]])).exp(),
        torch.tensor([[[0.5, 0], [0.5, 0.25], [0, 0.25]]]),
    )
    with pytest.raises(SequenceError, match=r"x\[0, 1\] is outside the support"):
        adapter(torch.tensor([[1.0, 7]]))
    with pytest.raises(ValueError, match=r"must have the shape \[2, 3\]"):
        adapter(torch.ones(1, 4, 3))


def test_a_network_gets_only_the_past():
    network, x, inputs = zoo.Heavy(), torch.randn(1, 4, 2), torch.randn(1, 4, 1)
    adapter = emissions.FromDistribution(3, network, 2)
    means = nn.functional.linear(torch.cat([x[0, 1], inputs[0, 2]]), network.weight, network.bias)
    expected = stats.t.logpdf(x[0, 2] - means.detach().view(3, 2), 6).sum(1)
    np.testing.assert_allclose(adapter(x, inputs=inputs)[0, 2].detach(), expected)
    assert zoo.hmm(adapter).sample(1, 4, inputs=inputs).observations.shape == x.shape


def test_a_recurrent_model_of_symbols_is_normalised_and_learns():
    class Language(nn.Module):
        def __init__(self):
            super().__init__()
            self.codes, self.rnn = nn.Embedding(3, 4), nn.GRU(4, 6, batch_first=True)

        def forward(self, past):
            return distributions.Categorical(
                logits=4 * self.rnn(self.codes(past))[0].unflatten(2, (2, 3))
            )

    model = HMM(2, emissions.FromDistribution(2, Language(), num_symbols=3))
    every = torch.cartesian_prod(*[torch.arange(3)] * 3)
    assert model(every).logsumexp(0).item() == pytest.approx(0, abs=1e-12)
    x = (torch.arange(12) % 3).repeat(4, 1)
    torchseq.fit(model, x, method="sgd", lr=0.1, max_epochs=60, progress=False)
    assert model(x.where(x > 0, math.nan)).isfinite().all()
    assert (
        model.predictive(x, [12, 11, 10, 0]).log_prob(torch.tensor([[0], [2], [1], [0]])).min()
        > -0.1
    )
    drawn = model.simulate(x[:2], [12, 4], horizon=2, num_samples=1000).observations
    for row, length in enumerate((12, 4)):
        share = (drawn[:, row] == x[0, length % 3 :][:2]).all(1).double().mean()
        longer = (torch.arange(length + 2) % 3)[None]
        assert_close(share, (model(longer) - model(longer[:, :-2])).exp()[0], rtol=0, atol=0.05)
    assert (model.sample(50, 4).observations == x[0, :4]).double().mean() > 0.9
