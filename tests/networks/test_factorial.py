"""Factorial and coupled HMMs, against the HMM over their joint states."""

import copy
import functools
import itertools
import math

import pytest
import torch
from torch.testing import assert_close

import torchseq
from tests.networks.test_approximate import coupled
from tests.networks.test_layer import NetworkContract
from tests.networks.unrolled import assert_near, random_cov, random_probs
from torchseq import HMM, CoupledHMM, FactorialHMM, emissions
from torchseq.inference import Exact, MeanField, Particle

LENGTHS = [6, 0, 3, 1]


def factorial(chains=3, states=2, dim=3, noise="full", scale=1.0, **options):
    values = {
        "means": scale * torch.randn(chains, states, dim),
        "cov": random_cov(dim) if noise == "full" else torch.rand(dim) + 0.3,
        "initial": random_probs(chains, states),
        "transition": 0.3 * random_probs(chains, states, states) + 0.7 * torch.eye(states),
    }
    return FactorialHMM(chains, states, dim, noise=noise, **values | options)


def with_gaps(model):
    x = model.sample(4, 6).observations
    return x.masked_fill(torch.rand_like(x) < 0.25, math.nan)


def flattened(model):
    """An HMM, and each of its states as those of the chains."""
    digits = torch.tensor([*itertools.product(range(model.num_states), repeat=model.num_chains)])
    means = model.emission.means[torch.arange(model.num_chains), digits].sum(1)
    emission = emissions.Gaussian(*means.shape, "tied", means, model.emission.cov)
    initial, transition = (
        functools.reduce(torch.kron, own)
        for own in (model.initial_probs, model.transition_matrices)
    )
    return HMM(len(digits), emission, initial=initial, transition=transition), digits


class TestFactorial(NetworkContract):
    def build(self, backend="auto"):
        return factorial(2, scale=3, backend=backend)

    def build_unset(self):
        return FactorialHMM(2, 2, 3)


class TestCoupled(NetworkContract):
    test_sgd_reaches_what_em_does = None  # The factorial layer's serves.

    def build(self, backend="auto"):
        return coupled(2, backend=backend)

    def build_unset(self):
        return CoupledHMM(2, 2, [emissions.Gaussian(2, 1) for _ in range(2)])


@pytest.mark.parametrize("flatten", [True, False])
@pytest.mark.parametrize("noise", ["full", "diagonal"])
def test_a_factorial_hmm_is_the_hmm_over_its_joint_states(noise, flatten, float64):
    model = factorial(3, 3, noise=noise, method=Exact(flatten))
    hmm, digits = flattened(model)
    joint = FactorialHMM(
        3,
        3,
        emission=hmm.emission,
        initial=model.initial_probs,
        transition=model.transition_matrices,
    )
    for x in (with_gaps(model), model.sample(4, 6).observations):
        (probs, total), (states, score) = hmm.smooth(x, LENGTHS), hmm.viterbi(x, LENGTHS)
        each = torch.einsum("bts,smk->btmk", probs, torch.eye(3)[digits])
        for own in (model, joint):
            assert_close(own.smooth(x, LENGTHS), (each, total))
            assert_close(
                own.viterbi(x, LENGTHS),
                (digits[states].masked_fill(states[..., None] < 0, -1), score),
            )
    assert model.num_free_parameters() == 3 * (2 + 6) + (3 * 2 + 1) * 3 + (
        6 if noise == "full" else 3
    )


@pytest.mark.parametrize(("chains", "states"), [(12, 2), (5, 3)])
def test_exact_inference_advances_one_chain_at_a_time(chains, states):
    model = factorial(chains, states, method=Exact(flatten=False))
    [solver] = model.posterior(torch.zeros(1, 2, 3))._solution().solvers
    assert sorted(map(len, solver._later._cliques.members)) == [chains] * 2 + [chains + 1] * chains


def test_the_coupling_says_who_depends_on_whom(float64):
    copying = torch.eye(2).flip(0)
    sensors = [emissions.Categorical(2, 2, probs=torch.eye(2)), torch.nn.Linear(3, 2)]
    options = {"dims": [1, 3], "coupling": [[0, 1], [0, 0]], "transition": [[0.5, 0.5], copying]}
    x = torch.cat([torch.randint(2, (2, 9, 1)), torch.randn(2, 9, 3)], 2)
    states = CoupledHMM(2, 2, sensors, **options).viterbi(x).states
    assert_close([states[..., 0], states[:, 1:, 1]], [x[..., 0].long(), 1 - x[:, :-1, 0].long()])


@pytest.mark.parametrize("noise", ["full", "diagonal"])
def test_mean_field_gives_its_own_bound_and_climbs_it(noise, float64):
    model = factorial(2, noise=noise)
    x = with_gaps(model)[:1, :3]
    posterior = model.posterior(x, method=MeanField(3))
    probs, pairs = posterior.smooth().probs[0], posterior.pairwise()[0]
    paths = torch.tensor([*itertools.product(range(2), repeat=6)]).view(-1, 3, 2)
    chains = torch.arange(2)
    steps = [pairs[t, chains, paths[:, t], paths[:, t + 1]] for t in range(2)]
    chances = (steps[0] * steps[1] / probs[1, chains, paths[:, 1]]).prod(1).detach()
    bound = chances @ (model(x.expand(64, -1, -1), labels=paths) - chances.log())
    slopes = [
        torch.autograd.grad(own, [*model.parameters()])
        for own in (posterior.log_likelihood(), bound)
    ]
    assert_close([posterior.log_likelihood()[0], slopes[0]], [bound, slopes[1]])
    climb = torch.cat([*(model(x, method=MeanField(passes)) for passes in (1, 2, 3)), model(x)])
    assert (climb.diff() > 0).all()


def test_mean_field_is_exact_for_chains_that_share_no_component(float64):
    model = factorial(3, means=torch.randn(3, 2, 1) * torch.eye(3)[:, None], noise="diagonal")
    x, other = with_gaps(model), copy.deepcopy(model)
    other.method = MeanField(4, temperature=3)
    for verb in ("smooth", "viterbi", "pairwise", "e_step"):
        assert_close(getattr(other, verb)(x, LENGTHS), getattr(model, verb)(x, LENGTHS))
    known = {"chain1": torch.randint(2, (4, 6))}
    assert_close(other.smooth(x, LENGTHS, labels=known), model.smooth(x, LENGTHS, labels=known))
    with pytest.raises(TypeError, match="only smooths"):
        other.filter(x)


@pytest.mark.parametrize("method", [Exact(), MeanField(3)], ids=repr)
def test_em_separates_sources(method):
    """Three appliances, each on or off, load three meters."""
    loads = torch.tensor([[12.0, 9, 0], [0, 5, 7], [4, 0, -3]])
    means = torch.stack([0 * loads, loads], 1)
    truth, model = factorial(3, means=means), FactorialHMM(3, 2, 3, method=method)
    x = truth.sample(16, 40).observations
    torchseq.fit(model, x, max_epochs=8, progress=False)
    assert model(x, method=Exact()).sum() > truth(x).sum()
    found = model.emission.means.diff(dim=1)[:, 0].abs()
    assert_near(found[found.norm(dim=1).argsort(descending=True)], loads.abs(), 0.4)


@torch.no_grad()
def test_forty_chains_need_an_approximation():
    model = factorial(40, dim=60, noise="diagonal", scale=2.0)
    states, x = model.sample(2, 5)
    with pytest.raises(ValueError, match=r"clique of .*chain39.*MeanField"):
        model(x)
    assert model(x, method=Particle(10)).isfinite().all()
    found = model.smooth(x, method=MeanField(12, temperature=300)).probs
    assert found.argmax(3).eq(states).float().mean() > 0.95
