"""Boyen-Koller and particles, against exact inference and a dense projection."""

import math

import pytest
import torch
from torch import nn
from torch.distributions import Gamma, Normal, Poisson
from torch.testing import assert_close

from tests.networks.unrolled import LENGTHS, assert_near, random_data, random_network, random_probs
from torchseq import DBN, CoupledHMM, SwitchingSSM, emissions, nodes
from torchseq.inference import BoyenKoller, Exact, FactoredParticle, HMMPosterior, Particle

pytestmark = pytest.mark.usefixtures("float64")


def coupled(chains=3, **options):
    """Each chain tends to follow the majority around it."""
    sensors = [
        emissions.Gaussian(2, 1, means=[0, 1], covariances=[0.5, 0.5]) for _ in range(chains)
    ]
    tables = []
    for place in range(chains):
        count = 3 - (place == 0) - (place == chains - 1)
        votes = torch.cartesian_prod(*[torch.tensor([-1.0, 1])] * count).sum(1)
        up = (1.2 * votes + 0.3 * torch.randn_like(votes)).sigmoid()
        tables.append(torch.stack([1 - up, up], 1).view(*[2] * count, 2))
    return CoupledHMM(
        chains, 2, sensors, initial=random_probs(chains, 2), transition=tables, **options
    )


@torch.no_grad()
def test_boyen_koller_is_an_exact_step_and_then_a_projection():
    model = coupled()
    x, tables = model.sample(3, 8).observations, model.transition_tables
    found = model.filter(x, method=BoyenKoller([[0, 2]]))
    belief, total = torch.einsum("a,b,c->abc", *model.initial_probs).expand(3, 2, 2, 2), 0
    for time in range(8):
        each = (own(x[..., m])[:, time].exp() for m, own in enumerate(model.emissions))
        belief = belief * torch.einsum("na,nb,nc->nabc", *each)
        mass = belief.sum((1, 2, 3), keepdim=True)
        belief, total = belief / mass, total + mass.log().flatten()
        outer, middle = belief.sum(2), belief.sum((1, 3))
        assert_close(found.probs[:, time], torch.stack([outer.sum(2), middle, outer.sum(1)], 1))
        belief = torch.einsum("nac,nb,abx,abcy,bcz->nxyz", outer, middle, *tables)
    assert_close(found.log_likelihood, total)


@torch.no_grad()
def test_more_passes_and_larger_clusters_smooth_better():
    model = coupled(4)
    x = model.sample(16, 20).observations
    exact = model.smooth(x).probs
    methods = BoyenKoller(), BoyenKoller(passes=3), BoyenKoller([[0, 1], [2, 3]], passes=3)
    errors = [(model.smooth(x, method=own).probs - exact).abs().mean() for own in methods]
    assert (model.filter(x).probs - exact).abs().mean() / 3 > errors[0] > errors[1] > errors[2] > 0
    best, found = model.viterbi(x), model.viterbi(x, method=methods[0])
    assert_close(found.score, model(x, labels=found.states))
    assert (found.states == best.states).double().mean() > 0.9


@torch.no_grad()
def test_boyen_koller_passes_to_the_exact_means_of_a_gaussian_network():
    """Where Gaussian belief propagation settles, its means are right (Weiss and Freeman, 2001)."""
    step = {"parents": ["a[t-1]", "b[t-1]"], "cov": 1.0}
    first = {name: nodes.LinearGaussian(1, cov=1.0) for name in "ab"}
    first["y"] = nodes.LinearGaussian(1, ["a", "b"], matrix=[[1, 0.5]], cov=0.5)
    later = {
        n: nodes.LinearGaussian(1, matrix=[m], **step)
        for n, m in (("a", [0.7, 0.2]), ("b", [-0.3, 0.8]))
    }
    model = DBN(first, later)
    x = model.sample(2, 6).observations
    exact, once, often = (
        model.smooth(x, method=m) for m in (None, BoyenKoller(), BoyenKoller(passes=12))
    )
    assert (once.mean["a"] - exact.mean["a"]).abs().max() > 1e-3
    assert_near(often.mean, exact.mean, 1e-5)


def test_boyen_koller_counts_what_it_smooths():
    model = coupled(method=BoyenKoller(passes=10))
    x = model.sample(4, 4).observations
    posterior, sums = model.posterior(x, LENGTHS), model.e_step(x, LENGTHS).statistics
    family = posterior.marginal("chain0[t-1]", "chain1[t-1]", "chain0")
    assert_close(sums["later.chain0.table.counts"], family.sum((0, 1)))
    assert_close(family.sum((2, 3)), posterior.smooth().probs[:, 1:, 0])


@pytest.mark.parametrize("proposal", ["bootstrap", "optimal"])
@pytest.mark.parametrize(
    ("seed", "gaussian"), [(0, False), (1, False), (5, False), (1, True), (2, True)]
)
def test_particles_tend_to_the_exact_answers(seed, gaussian, proposal):
    model = random_network(seed, gaussian)
    x, asked = random_data(model, seed), {"nodes": list(model.first)}
    exact = model.posterior(x, LENGTHS, **asked)
    found = model.posterior(x, LENGTHS, method=Particle(8000, proposal), **asked)
    tolerance = 0.2 if gaussian else 0.05
    assert_near([found.filter(), found.smooth()], [exact.filter(), exact.smooth()], tolerance)
    assert_near(found.pairwise(), exact.pairwise(), tolerance)
    slopes = (
        torch.cat(
            [
                g.flatten()
                for g in torch.autograd.grad(
                    own.log_likelihood().sum(), [*model.parameters()], materialize_grads=True
                )
            ]
        )
        for own in (found, exact)
    )
    assert torch.cosine_similarity(*slopes, 0) > 0.99
    assert found.log_prob(found.ffbs(2)).isfinite().all()


@torch.no_grad()
def test_the_likelihood_is_unbiased_and_the_tree_lowers_its_variance():
    model = coupled()
    x = model.sample(1, 5).observations
    ratios = [
        (model(x.expand(3000, -1, -1), method=Particle(6, own)) - model(x)).exp()
        for own in ("bootstrap", "optimal")
    ]
    assert all((own.mean() - 1).abs() < 4 * own.std() / 3000**0.5 for own in ratios)
    assert ratios[1].std() < ratios[0].std() / 2


@pytest.mark.parametrize("proposal", ["bootstrap", "optimal"])
@torch.no_grad()
def test_factored_particles_tend_to_boyen_koller(proposal):
    model = coupled()
    x = model.sample(3, 6).observations
    found = model.posterior(x, method=FactoredParticle(20_000, [[0, 1]], proposal))
    limit = model.filter(x, method=BoyenKoller([[0, 1]]))
    assert_near(found.filter().probs, limit.probs, 0.03)
    assert (found.filter().probs - limit.probs).norm() < (
        model.filter(x).probs - limit.probs
    ).norm() / 2
    with pytest.raises(TypeError, match="only filters"):
        found.smooth()


def switching(**options):
    first = {
        "mode": nodes.Table(2, (), [0.4, 0.6]),
        "z": nodes.LinearGaussian(1, offset=[0.0], cov=1.0),
        "y": nodes.LinearGaussian(1, ["z"], matrix=[[1.0]], offset=[0.0], cov=0.3),
    }
    later = {
        "mode": nodes.Table(2, ["mode[t-1]"], [[0.9, 0.1], [0.2, 0.8]]),
        "z": nodes.LinearGaussian(
            1, ["mode", "z[t-1]"], matrix=[[[0.9]], [[-0.5]]], offset=[0.0], cov=[[[0.1]], [[1.0]]]
        ),
    }
    return DBN(first, later, **options)


@torch.no_grad()
def test_a_hybrid_network_needs_particles_unless_its_modes_are_known():
    model = switching()
    states, x = model.sample(3, 2)
    peer = SwitchingSSM.from_parameters(
        initial=model.first["mode"].probs,
        transition=model.later["mode"].probs,
        initial_mean=[0.0],
        initial_cov=[[1.0]],
        transition_matrix=model.later["z"].matrix,
        transition_cov=model.later["z"].cov,
        emission_matrix=[[1.0]],
        emission_cov=[[0.3]],
    )
    for method in (Exact(), BoyenKoller(), Particle(9, "optimal")):
        with pytest.raises(ValueError, match=r"does not hold for mode, z.*Particle\(1000\)"):
            model(x, method=method)
    found, exact = model.filter(x, method=Particle(20_000)), peer.filter(x)  # GPB2, for two frames.
    assert_near([found.probs["mode"], found.mean["z"], found.cov["z"], found[-1]], exact, 0.04)
    states, x = model.sample(3, 9)
    assert_close(model(x, labels=states["mode"]), peer(x, labels=states["mode"]))


class Law(nn.Linear):
    def __init__(self, inputs, kind):
        super().__init__(inputs, 1)
        self.kind = kind

    def forward(self, parents):
        found = super().forward(parents)
        return {
            "normal": lambda: Normal(found, 1.0),
            "gamma": lambda: Gamma(2.0, found.exp()),
            "poisson": lambda: Poisson(found.exp()),
        }[self.kind]()


def test_neural_nodes_equal_the_tables_that_they_make():
    steps, sensor = nn.Linear(3, 2), Law(2, "gamma")
    first = {
        "u": nodes.LinearGaussian(1),
        "z": nodes.Table(2),
        "y": nodes.Neural(sensor, ["z"], dim=1),
    }
    model = DBN(
        first, {"z": nodes.Neural(steps, ["z[t-1]", "u"], num_states=2)}, observed=["u", "y"]
    )
    x = model.sample(4, 4).observations
    x[0, 1, 1], x[1:, 2:] = math.nan, -1
    hot, (u, y) = torch.eye(2).expand(4, 3, 2, 2), x.unbind(2)
    logits = steps(torch.cat([hot, u[:, 1:, None, None].expand(4, 3, 2, 1)], 3))
    scores = (
        sensor(torch.eye(2)).log_prob(y.where(y > 0, 1)[..., None, None])[..., 0]
        * (y > 0)[..., None]
    )
    expected = HMMPosterior(
        model.first["z"].table(), logits.log_softmax(3), scores, LENGTHS
    ).smooth()
    inputs = (
        Normal(0.0, 1.0)
        .log_prob(u)
        .where(torch.arange(4) < torch.tensor(LENGTHS)[:, None], 0)
        .sum(1)
    )
    parameters = [*steps.parameters(), *sensor.parameters()]
    slopes = torch.autograd.grad(expected.log_likelihood.sum(), parameters)
    for method, tolerance in ((Exact(True), 1e-9), (Exact(False), 1e-9), (Particle(20_000), 0.06)):
        found = model.smooth(x, LENGTHS, method=method)
        assert_near([found.probs["z"], found.log_likelihood - inputs], expected, tolerance)
        assert_near(torch.autograd.grad(found.log_likelihood.sum(), parameters), slopes, tolerance)
    assert_close(torch.autograd.grad(model.e_step(x, LENGTHS).surrogate, parameters), slopes)


@pytest.mark.parametrize("kind", ["normal", "poisson"])
def test_a_hidden_neural_node_has_the_gradient_of_its_quadrature(kind):
    network, sensor = Law(1, kind), nodes.LinearGaussian(1, ["z"], matrix=[[1.0]], cov=2.0)
    first = {"u": nodes.LinearGaussian(1), "z": nodes.Neural(network, ["u"], dim=1), "y": sensor}
    model, x = DBN(first, observed=["u", "y"]), torch.tensor([[[0.5, 3.0]]])
    width = 0.01 if kind == "normal" else 1.0
    grid = torch.arange(-10.0 * (kind == "normal"), 20, width)
    terms = network(x[0, 0, :1]).log_prob(grid) + Normal(grid, 2**0.5).log_prob(x[0, 0, 1])
    exact = terms.logsumexp(0) + math.log(width) + Normal(0.0, 1.0).log_prob(x[0, 0, 0])
    found = model(x, method=Particle(100_000))[0]
    assert_near(*([own, torch.autograd.grad(own, network.bias)] for own in (found, exact)), 0.03)
