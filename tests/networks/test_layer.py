"""A network as a layer: the contract, training, the future, limits and errors."""

import copy
import json
import math

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from torch import nn
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import torchseq
from tests.layers.contract import BasicContract, LayerContract
from tests.networks.test_approximate import coupled, switching
from tests.networks.unrolled import assert_near, random_data, random_network
from torchseq import DBN, HMM, emissions, nodes, priors
from torchseq.inference import BoyenKoller, Exact, FactoredParticle, MeanField, Particle
from torchseq.training.predictions import WritePredictions


class NetworkContract(LayerContract):
    @pytest.fixture
    def backend(self):
        """A flattened network runs on posteriors whose own tests cover each backend."""
        return "torch"

    def backends_of(self, posterior):
        return {own._posterior.backend for own in posterior._solution().solvers}


def regimes(given=True, **options):
    """A static root sets the level, and the state the slope on the last frame."""

    def values(**named):
        return named if given else {}

    first = {
        "kind": nodes.Static(2, **values(probs=[0.5, 0.5])),
        "z": nodes.Table(2, **values(probs=[0.3, 0.7])),
        "y": nodes.LinearGaussian(
            2, ["z"], **values(offset=[[0, 0], [4, 1]], cov=[[1, 0.5], [0.5, 1]])
        ),
        "w": nodes.Emission(
            emissions.Gaussian(2, 1, **values(means=[0, 3], covariances=[1, 1])), ["kind"]
        ),
    }
    later = {"z": nodes.Table(2, ["z[t-1]"], **values(probs=[[0.9, 0.1], [0.2, 0.8]]))}
    return DBN(first, later, **options)


class TestDiscrete(NetworkContract):
    def build(self, backend="auto"):
        return regimes(backend=backend)

    def build_unset(self):
        return regimes(given=False)


class TestGaussian(BasicContract):
    def build(self, backend="auto"):
        return random_network(4, gaussian=True)

    def build_unset(self):
        model = self.build()
        first, later = (
            {n: nodes.LinearGaussian(s[n].size, s[n].parents) for n in s}
            for s in (model.first, model.later)
        )
        return DBN(first, later, observed=model.observed)

    @pytest.fixture
    def backend(self):
        return "auto"


@pytest.mark.parametrize(
    ("seed", "gaussian"), [(1, False), (2, False), (1, True), (2, True), (3, True)]
)
def test_em_climbs_by_the_likelihoods_own_gradient(seed, gaussian, float64):
    model, lengths = random_network(seed, gaussian, zeros=0), [9, 0, 5, 1] * 8
    x, other = random_data(model, seed, lengths), copy.deepcopy(model)
    other.method, scores = Exact(flatten=False), []
    assert_close(other.e_step(x, lengths).statistics, model.e_step(x, lengths).statistics)
    for name, counts in model.e_step(x, lengths).statistics.items():
        part = model.get_submodule(name.rpartition(".")[0])
        if name.endswith("counts"):
            [slope] = torch.autograd.grad(model(x, lengths).sum(), part.logits)
            assert_close(slope, counts - part.probs * counts.sum(-1, keepdim=True))
        elif name.endswith("cross"):
            [slope] = torch.autograd.grad(model(x, lengths).sum(), part.offset)
            pull = part.view().spread.matrix().inverse() @ counts[..., -1:]
            assert_close(slope, pull[..., 0].sum_to_size(slope.shape))
    for _ in range(5):
        statistics, score, _ = model.e_step(x, lengths)
        model.m_step(statistics)
        scores.append(score.sum().item())
    assert np.diff(scores).min() > 0


def test_labels_give_the_counts_and_an_accuracy(float64, tmp_path):
    states, x = regimes().sample(12, 20)
    labels, model = torch.stack([states["kind"], states["z"]], 2), regimes(given=False)
    torchseq.fit(model, x, labels=labels, max_epochs=2, log_dir=tmp_path)
    pairs = (2 * states["z"][:, :-1] + states["z"][:, 1:]).flatten().bincount().view(2, 2)
    assert_close(model.later["z"].probs, pairs / pairs.sum(1, keepdim=True))
    assert_close(model.first["y"].offset[1], x[..., :2][states["z"] == 1].mean(0))

    writer = WritePredictions(tmp_path / "paths.jsonl")
    trainer = Trainer(logger=False, enable_progress_bar=False, callbacks=[writer])
    loader = torch.utils.data.DataLoader(
        [*zip(x, labels, strict=True)], 12, collate_fn=torchseq.data.collate
    )
    module = torchseq.training.SGD(model, objective="conditional")
    best = model.viterbi(x).states
    right = ((best["z"] == states["z"]) & (best["kind"] == states["kind"])).double().mean()
    [figures] = trainer.validate(module, loader, verbose=False)
    assert figures["val_accuracy"] == pytest.approx(right.item())
    assert figures["val_loss"] == pytest.approx(-model.log_prob(x, states).sum().item() / 240)
    trainer.predict(module, loader)
    assert (
        json.loads(writer.path.read_text().splitlines()[3])["states"]["z"] == best["z"][3].tolist()
    )


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (BoyenKoller(), {}),
        (Particle(200, "optimal"), {"pseudocount": 0.5}),
        (Exact(), {"method": "stepwise", "batch_size": 4}),
        (FactoredParticle(100), {"method": "sgd", "lr": 0.15, "batch_size": 8}),
    ],
    ids=["Boyen-Koller", "particles", "stepwise", "factored"],
)
def test_each_method_trains(method, options, tmp_path):
    truth = coupled(2)
    x, model = truth.sample(16, 12).observations, coupled(2, method=method)
    for emission in model.emissions:
        emission.means.data += 1
    before = model(x, method=Exact()).sum()
    torchseq.fit(model, x, max_epochs=6, progress=False, log_dir=tmp_path, **options)
    assert model(x, method=Exact()).sum() - before > 0.75 * (truth(x).sum() - before)


def test_particle_em_fits_a_hybrid_network():
    x, model = switching().sample(16, 15).observations + 2, switching(method=Particle(100))
    model.freeze("z", "z[0]", "mode", "mode[0]")
    torchseq.fit(model, x, max_epochs=8, tolerance=0, progress=False)
    assert model.first["y"].offset.item() == pytest.approx(2, abs=0.4)
    assert model.later["z"].matrix.flatten().tolist() == pytest.approx([0.9, -0.5])


def test_priors_and_a_hybrid_emission():
    def build(hybrid):
        first = {
            "type": nodes.Table(2, (), [0.5, 0.5]),
            "values": nodes.Emission(hybrid, ["type"], 2),
        }
        return DBN(first, {"type": nodes.Table(2, ["type[t-1]"], [[0.9, 0.1], [0.3, 0.7]])})

    hybrid, x = emissions.Hybrid(2, nn.Linear(2, 2)), torch.randn(4, 9, 2)
    hmm = HMM(2, copy.deepcopy(hybrid), initial=[0.5, 0.5], transition=[[0.9, 0.1], [0.3, 0.7]])
    for method in ("em", "sgd"):
        model, peer = build(copy.deepcopy(hybrid)), copy.deepcopy(hmm)
        model.set_priors(type=priors.Dirichlet(3.0))
        peer.set_priors(transition=priors.Dirichlet(3.0))
        for own in (model, peer):
            torchseq.fit(own, x, method=method, max_epochs=3, progress=False)
        assert_close(
            model.first["values"].emission.state_dict(),
            peer.emission.state_dict(),
            atol=1e-4,
            rtol=0,
        )
        assert_near(model.later["type"].probs, peer.transition_matrix, 1e-4)


def test_chains_that_share_an_emission_pool_its_counts(float64):
    shared = emissions.Categorical(2, 3)
    model = torchseq.CoupledHMM(2, 2, [shared, shared])
    x, labels = torch.randint(2, (4, 9, 2)) + torch.tensor([0, 1]), torch.randint(2, (4, 9, 2))
    torchseq.fit(model, x, labels=labels, max_epochs=2, pseudocount=0.5, progress=False)
    counts = (3 * labels + x).flatten().bincount().view(2, 3) + 0.5
    assert_close(shared.probs, counts / counts.sum(1, keepdim=True))
    tables = [shared.probs, model.initial_probs, *model.transition_tables]
    assert model.log_prior(0.5) == pytest.approx(sum(own.log().sum().item() for own in tables) / 2)


@torch.no_grad()
def test_simulations_follow_the_forecast():
    model, lengths = regimes(), [5, 0, 2]
    x = model.sample(3, 5).observations
    ahead, (states, frames) = (
        model.forecast(x, lengths, horizon=3),
        model.simulate(x, lengths, horizon=3, num_samples=3000),
    )
    for name, probs in ahead.probs.items():
        assert_near(states[name].float().mean(0), probs[..., 1], 0.04)
    means = torch.cat(
        [ahead.probs["z"] @ model.first["y"].offset, 3 * ahead.probs["kind"][..., 1:]], 2
    )
    assert_near(frames.mean(0), means, 0.15)


@pytest.mark.parametrize(
    "method", [Exact(), Exact(False), BoyenKoller(), Particle(5, "optimal")], ids=repr
)
@pytest.mark.parametrize("gaussian", [False, True])
def test_empty_dimensions(gaussian, method):
    model = random_network(2, gaussian, method=method)
    for shape in ((0, 3), (2, 0)):
        x = model.sample(*shape).observations
        posterior = model.posterior(x)
        found = posterior.filter()[:-1], posterior.smooth()[:-1], posterior.viterbi().states
        assert {own.shape[:2] for own in tree_leaves(found)} == {shape}
        assert {own.shape[:3] for own in posterior.ffbs(2).values()} == {(2, *shape)}
        assert model.e_step(x).score.tolist() == [0] * shape[0]


def test_a_dict_is_its_packed_columns():
    model = regimes()
    states, x = model.sample(2, 5)
    assert_close(model.pack(model.unpack(x)), x)
    x[..., 2] = math.nan
    assert_close(model.pack({"y": x[..., :2]}), x, equal_nan=True)
    assert_close(model({"y": x[..., :2], "z": states["z"]}), model(x, labels={"z": states["z"]}))
    assert model({"z": states["z"]}, labels={"z": 1 - states["z"]}).isneginf().all()
    x[..., :2], x[..., 2] = math.nan, 1.5
    bare = {"w": x[..., 2]}  # It has one component, and so needs no axis for them.
    assert model.bic(bare) == pytest.approx(model.bic(x))
    assert_close(model.stream(2).update(bare).log_likelihood, model(x))
    assert_close(torchseq.classify([model, model], bare).exp(), torch.full((2, 2), 0.5))


def test_a_large_clique_is_refused_before_any_table_is_made(monkeypatch):
    model = coupled(40)
    x = model.sample(2, 3).observations
    assert model.smooth(x, method=BoyenKoller()).probs.shape == (2, 3, 40, 2)
    monkeypatch.setattr(emissions.Gaussian, "forward", None)
    for method in (Exact(), Exact(flatten=True), BoyenKoller([range(30)])):
        with pytest.raises(ValueError, match=r"clique of chain\d.*chain29.* is 2 GiB.*BoyenKoller"):
            model.posterior(x, method=method)
    with pytest.raises(ValueError, match=r"table of chain0\[t-1\].*Neural"):
        torchseq.CoupledHMM(40, 2, model.emissions, coupling="full")


def table(*parents):
    return nodes.Table(2, parents)


def overlapping():
    part = emissions.Gaussian(2, 1)
    return torchseq.CoupledHMM(2, 2, [part, emissions.Independent(2, [part])])


def queried(x, **options):
    return regimes()(x, **options)


@pytest.mark.parametrize(
    ("message", "work"),
    [
        ("dict from names", lambda: DBN([table()])),
        ("cannot be empty", lambda: DBN({"a.b": table()})),
        ("parent 'b', but the nodes are a", lambda: DBN({"a": table("b")})),
        ("no slice comes before", lambda: DBN({"a": table("a[t-1]")})),
        ("a → a form a cycle", lambda: DBN({"a": table()}, {"a": table("a")})),
        ("not in first", lambda: DBN({"a": table()}, {"b": table()})),
        ("3 states in later", lambda: DBN({"a": table()}, {"a": nodes.Table(3)})),
        ("first alone", lambda: DBN({"a": nodes.Static(2)}, {"a": table()})),
        ("named 'training'", lambda: DBN({"training": table()})),
        ("x0 and x1 share a Gaussian", overlapping),
        (
            "a matrix for each chain",
            lambda: torchseq.FactorialHMM(2, 2, 1, transition=torch.eye(2)),
        ),
        (
            "noise belong to the sum",
            lambda: torchseq.FactorialHMM(1, 2, emission=emissions.Poisson(2, 1), noise="diagonal"),
        ),
        (
            "got a dict",
            lambda: torchseq.fit(regimes(), torch.zeros(1, 2, 3), labels={"z": [[0, 0]]}),
        ),
        ("of its own", lambda: DBN(dict.fromkeys("ab", table()))),
        ("continuous parent a", lambda: DBN({"a": nodes.LinearGaussian(1), "b": table("a")})),
        ("no continuous parent", lambda: DBN({"a": nodes.LinearGaussian(1, matrix=[[1]])})),
        (
            r"b's probs must have shape \[2, 2\]",
            lambda: DBN({"a": table(), "b": nodes.Table(2, "a", [1, 0])}),
        ),
        (
            "has 3 states",
            lambda: DBN({"a": table(), "b": nodes.Emission(emissions.Poisson(3, 1), "a")}),
        ),
        ("observed names 'b'", lambda: DBN({"a": table()}, observed=["b"])),
        ("until it is part", lambda: table().probs),
        (
            "must return logits",
            lambda: DBN({"a": table(), "b": nodes.Neural(nn.Linear(2, 3), "a", num_states=2)})(
                [[0]]
            ),
        ),
        (
            "torch.distributions",
            lambda: DBN({"a": table(), "b": nodes.Neural(nn.Linear(2, 1), "a", dim=1)})([[0.0]]),
        ),
        (
            "a has no density at frame 0",
            lambda: DBN({"a": nodes.LinearGaussian(1, cov=0)})([[0.0]]),
        ),
        (r"shape \[batch, time, 3\]", lambda: queried(torch.zeros(1, 2, 4))),
        (r"z\[0, 1\] is 2.0", lambda: queried({"z": [[0, 2]]})),
        (r"z\[0, 0\] is -1.0", lambda: queried(torch.zeros(1, 1, 3), labels=[[[0, -1]]])),
        (r"y\[0, 0, 1\] is inf", lambda: queried({"y": [[[0, math.inf]]]})),
        ("x names 'q'", lambda: queried({"q": [[0]]})),
        ("only scored", lambda: queried({"z": [[0]]}, nodes=["w"])),
        (
            "list it in nodes=",
            lambda: regimes().posterior({"z": [[0]], "y": [[[0, 0]]]}).marginal("y"),
        ),
        ("node in clusters", lambda: queried({"z": [[0]]}, method=BoyenKoller([["q"]]))),
        ("comes twice", lambda: BoyenKoller([["a"], ["a"]])),
        ("list of lists", lambda: BoyenKoller(["a", "b"])),
        ("takes no moves", lambda: regimes(method=Particle(5, moves=1))),
        ("method must be one of", lambda: regimes(method=MeanField())),
    ],
    ids=lambda own: own if isinstance(own, str) else "",
)
def test_errors(message, work):
    with pytest.raises((ValueError, TypeError), match=message):
        work()
