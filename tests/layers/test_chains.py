"""Higher orders, driven and sticky transitions, and stationary starts."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.linalg import null_space
from statsmodels.tsa.api import SARIMAX, MarkovRegression
from torch import nn
from torch.testing import assert_close

import torchseq
from tests.inference.contract import all_paths, one_hot, through
from tests.layers import zoo
from tests.layers.contract import LayerContract
from tests.layers.zoo import rows
from torchseq import HMM, HSMM, HigherOrderHMM, LinearGaussianSSM, emissions, transitions


def far_apart(count):
    return emissions.Gaussian(
        count, 2, means=4 * torch.eye(count, 2), covariances=torch.ones(count, 2)
    )


class TestSecondOrder(LayerContract):
    def build(self, backend="auto"):
        chain = {"initial": [0.3, 0.7], "transition": torch.rand(2, 2, 2).softmax(2)}
        return HigherOrderHMM(2, far_apart(2), backend=backend, **chain)

    def build_unset(self):
        return HigherOrderHMM(2, emissions.Gaussian(2, 2))


class TestStationary(LayerContract):
    def build(self, backend="auto"):
        chain = {"initial": "stationary", "transition": torch.rand(3, 3).softmax(1)}
        return HMM(3, far_apart(3), backend=backend, **chain)

    def build_unset(self):
        return HMM(3, emissions.Gaussian(3, 2), initial="stationary")


def settled(matrix):
    [shares] = null_space(matrix.detach().numpy().T - np.eye(len(matrix)), 1e-10).T
    return torch.tensor(shares / shares.sum())


def history_weights(table, initial, paths):
    """log p(path), from the definition."""
    order, size = table.dim() - 1, table.shape[0]
    if initial == "stationary":
        pasts = list(itertools.product(range(size), repeat=order))
        moves = [[table[(*a, b[-1])] * (a[1:] == b[:-1]) for b in pasts] for a in pasts]
        starts = list(zip(pasts, settled(torch.tensor(moves)), strict=True))
    found = []
    for path in map(tuple, paths.tolist()):
        if initial != "stationary":
            starts, path = [(path[:1] * order, initial[path[0]])], path[1:]
        steps = [(past + path, weight) for past, weight in starts]
        found.append(
            sum(
                w * math.prod(table[p[t : t + order + 1]] for t in range(len(path)))
                for p, w in steps
            )
        )
    return torch.tensor(found).log()


@pytest.mark.parametrize(("order", "memory"), [(1, 1), (2, 2), (3, 3), (3, 1), (3, 2)])
@pytest.mark.parametrize("initial", [[0.2, 0.8], "stationary"])
@pytest.mark.parametrize("joint", [False, True])
def test_higher_orders_match_enumeration(order, memory, initial, joint, float64):
    table, paths = rows(*[2] * (memory + 1)), all_paths(2, 5)
    model = HigherOrderHMM(2, None, order, initial=initial, transition=table, joint_emission=joint)
    x, frames = torch.randn(1, 5, 2**order if joint else 2), torch.arange(5)
    emitters = sum(
        paths[:, (frames - lag).clamp(min=0)] * 2**lag for lag in range(order if joint else 1)
    )
    scores = history_weights(table, initial, paths) + x[0, frames, emitters].sum(1)
    posterior, probs, top = model.posterior(x), scores.softmax(0), scores.topk(4)
    assert_close(posterior.log_likelihood()[0], scores.logsumexp(0))
    hot = one_hot(paths, 2)
    assert_close(posterior.smooth().probs[0], torch.einsum("n,ntk->tk", probs, hot))
    assert_close(
        posterior.pairwise()[0], torch.einsum("n,nti,ntj->tij", probs, hot[:, :-1], hot[:, 1:])
    )
    assert_close(posterior.entropy()[0], -(probs * probs.log()).sum())
    assert_close(posterior.log_prob(paths[:, None])[:, 0], probs.log())
    assert_close(tuple(posterior.nbest(4)), (paths[top.indices, None], top.values[:, None]))
    assert_close(posterior.viterbi().states[0], paths[top.indices[0]])
    assert_close(posterior.max_marginals()[0, 3], through(scores, paths[:, 3], 2, torch.amax))
    assert_close(
        posterior.posterior_decode(possible=True).states, posterior.smooth().probs.argmax(2)
    )
    assert_close(model(x, labels=paths[7:8])[0], scores[7])
    assert_close(
        posterior.ffbs(4000)[:, 0].double().mean(0), probs @ paths.double(), rtol=0, atol=0.04
    )


@pytest.mark.parametrize("initial", [None, "stationary"])
def test_mixed_memory_is_recovered(initial, float64):
    probs = torch.stack([torch.eye(3).roll(shift, 1) for shift in (0, 1)]) * 0.85 + 0.05
    source = transitions.MixedMemory(3, 2, weights=[0.3, 0.7], probs=probs)
    table = 0.3 * probs[0][None] + 0.7 * probs[1][:, None]
    assert_close(source().exp(), table)
    x = HigherOrderHMM(3, far_apart(3), transition=source).sample(20, 200).observations
    model = HigherOrderHMM(
        3, far_apart(3), initial=initial, transition=transitions.MixedMemory(3, 2)
    )
    history = torchseq.fit(model, x, max_epochs=40, lr=0.15, progress=False)
    assert initial or np.diff(history.objective).min() > -1e-9
    assert_close(model.transition_matrix, table, rtol=0, atol=0.06)


def test_too_many_histories_are_refused():
    with pytest.raises(ValueError, match="4,096 histories"):
        HigherOrderHMM(20, None, 10**9)


@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        ([[0, 1], [1, 0]], [0.5, 0.5]),
        ([[0.5, 0.5], [0, 1]], [0, 1]),
        ([[1 - 1e-15, 1e-15], [3e-15, 1 - 3e-15]], [0.75, 0.25]),
        ([[0.5, 0.5], [1e-40, 1]], [2e-40, 1]),
        ([[1, 0], [0, 1]], [0.5, 0.5]),
    ],
)
def test_stationary_starts_of_awkward_chains(matrix, expected, float64):
    model = HMM(2, initial="stationary", transition=matrix)
    assert_close(model.initial_probs, torch.tensor(expected).double(), rtol=1e-9, atol=0)
    assert (
        torch.autograd.grad(model(torch.randn(1, 3, 2)), model.transition.logits)[0]
        .isfinite()
        .all()
    )


@pytest.mark.parametrize("family", ["hmm", "hsmm", "second order"])
def test_em_with_a_stationary_start_ends_where_the_gradient_vanishes(family, float64):
    """The sequences are short and begin in one state, so the plain M-step would be far off."""
    x = torch.randn(40, 4, 3)
    x[:, 0, 0] += 3
    model = {
        "hmm": lambda: HMM(3, initial="stationary"),
        "hsmm": lambda: HSMM(3, None, [[0.5, 0.5]] * 3, initial="stationary"),
        "second order": lambda: HigherOrderHMM(3, initial="stationary"),
    }[family]()
    history = torchseq.fit(model, 3 * x, tolerance=1e-10, pseudocount=1.0, progress=False)
    assert np.diff(history.objective).min() > -1e-9
    objective = model(3 * x).sum() + model.transition().nan_to_num(neginf=0.0).sum()
    assert torch.autograd.grad(objective, model.transition.logits)[0].abs().max() < 2e-3
    if family != "second order":
        assert_close(model.initial_probs, settled(model.transition_matrix))


def test_a_stationary_autoregression_has_statsmodels_likelihood_and_fit(float64):
    def build(**given):
        start = {"initial_mean": "stationary", "initial_cov": "stationary"}
        return LinearGaussianSSM.autoregression(1, 2, **start, **given)

    truth = build(coefficients=[0.5, 0.3], offset=0.4, cov=2.0)
    x = truth.sample(1, 80).observations
    peer = SARIMAX(x[0, :, 0].numpy(), order=(2, 0, 0), trend="c")
    assert truth(x).item() == pytest.approx(peer.loglike([0.4, 0.5, 0.3, 2.0]), rel=1e-9)
    model = build()
    torchseq.fit(model, x, lr=0.02, max_epochs=60, progress=False)
    assert model(x).item() == pytest.approx(peer.fit(disp=False).llf, abs=0.01)
    assert_close(model.initial_cov, model.stationary_cov)


def test_stickiness_adds_self_transitions(float64):
    labels = torch.tensor([[0, 0, 1, 1, 1, 0, 1]])
    model = HMM(2, stickiness=5)
    history = torchseq.fit(model, torch.zeros(1, 7, 2), labels=labels, max_epochs=2, progress=False)
    expected = torch.tensor([[6, 2], [1, 7]]) / 8
    assert_close(model.transition_matrix, expected)
    assert history.objective[1] - history.log_likelihood[1] == pytest.approx(
        5 * expected.diag().log().sum().item()
    )


def test_input_driven_transitions_match_statsmodels(float64):
    x, inputs = torch.randn(1, 30), torch.randn(1, 30, 1)
    inputs[:, 0] = 0
    driven = transitions.InputDriven(2, 1, probs=torch.tensor([[0.7, 0], [-0.4, 0]]).softmax(1))
    driven.network.weight.data = torch.tensor([[1.5], [0], [-0.8], [0]])
    emission = emissions.Gaussian(2, 1, means=[-1, 1], covariances=[2, 2])
    model = HMM(2, emission, initial=settled(driven.probs), transition=driven)
    design = np.column_stack([np.ones(30), inputs[0, :, 0]])
    peer = MarkovRegression(x[0].numpy(), 2, exog_tvtp=design).smooth(
        [0.7, -0.4, 1.5, -0.8, -1, 1, 2]
    )
    found = model.smooth(x, inputs=inputs)
    assert found.log_likelihood.item() == pytest.approx(peer.llf)
    np.testing.assert_allclose(found.probs[0].detach(), peer.smoothed_marginal_probabilities)


@pytest.mark.parametrize("method", ["em", "sgd"])
def test_the_effect_of_inputs_is_learned(method):
    truth = HMM(
        2, far_apart(2), transition=transitions.InputDriven(2, 1, probs=[[0.8, 0.2], [0.2, 0.8]])
    )
    truth.transition.network.weight.data = torch.tensor([[0.0], [2], [0], [1]])
    inputs = torch.randn(16, 150, 1)
    x, model = (
        truth.sample(16, 150, inputs=inputs).observations,
        HMM(2, far_apart(2), transition=transitions.InputDriven(2, 1)),
    )
    torchseq.fit(model, x, inputs=inputs, method=method, lr=0.1, max_epochs=60, progress=False)
    assert model.transition.network.weight.view(2, 2).diff().flatten().tolist() == pytest.approx(
        [2, 1], abs=0.3
    )


@pytest.mark.parametrize("semi", [False, True])
def test_neural_transitions_leave_the_model_normalised(semi, float64):
    neural, emission = transitions.Neural(3, nn.Embedding(2, 9)), emissions.Categorical(3, 2)
    chain = {"transition": neural, "topology": [[1, 1, 0], [1, 1, 1], [1, 0, 0]]}
    model = HSMM(3, emission, rows(3, 2), **chain) if semi else HMM(3, emission, **chain)
    assert model(all_paths(2, 4)).logsumexp(0).item() == pytest.approx(0, abs=1e-12)


def test_inputs_are_checked():
    x, inputs = torch.randn(2, 5, 2), torch.randn(2, 5, 1)
    driven = zoo.hmm(zoo.gaussians(), transition=zoo.driven())
    with pytest.raises(TypeError, match=r"transition module \(InputDriven\) needs inputs"):
        driven(x)
    with pytest.raises(ValueError, match="no module's forward names 'inputs'"):
        zoo.hmm(emissions.Shared(zoo.gaussians(), [0, 1, 2]))(x, inputs=inputs)
    with pytest.raises(ValueError, match="the same at every step"):
        zoo.hmm(zoo.gaussians(), transition=zoo.driven(), initial="stationary")(x, inputs=inputs)
    inputs[1, 2] = math.nan
    with pytest.raises(torchseq.SequenceError, match=r"inputs\[1, 2, 0\] is nan"):
        driven(x, inputs=inputs)

    class Named(nn.Linear):
        def forward(self, inputs):
            return super().forward(inputs)

    assert zoo.hmm(Named(2, 3), transition=zoo.driven())(x, [5, 2], inputs=inputs).isfinite().all()


def test_neural_transitions_are_sampled_as_they_are_scored(float64):
    transition = transitions.Neural(3, nn.Embedding(2, 9), num_symbols=2)
    model, count = zoo.hmm(emissions.MarkovChain(3, 2, 1), transition=transition), 20_000
    x, paths = model.sample(count, 4).observations, all_paths(2, 4)
    # A first symbol is not scored, but drawn after an imagined 0.
    first = model.emission.probs[:, 0].T[paths[:, 0]].log()
    posterior = model.posterior(paths)
    expected = (
        (posterior.backward_messages()[:, 0] + model.initial_probs.log() + first).exp().sum(1)
    )
    seen = (x @ 2 ** torch.arange(4).flip(0)).bincount(minlength=16) / count
    assert_close(seen, expected, rtol=0, atol=0.012)
    assert model.sample(2, 0).observations.shape == (2, 0)
    assert model(torch.tensor([[0, 1, math.nan, 1]])).isfinite().all()


def test_parts_that_do_not_fit_their_chain_are_refused():
    with pytest.raises(TypeError, match="needs a HigherOrderHMM"):
        HMM(3, transition=transitions.MixedMemory(3, 2))
    with pytest.raises(ValueError, match="order is 2, but the transition's is 3"):
        HigherOrderHMM(3, transition=transitions.MixedMemory(3, 3))
    with pytest.raises(ValueError, match="cannot be stationary"):
        HMM(3, initial="stationary", topology="left_to_right")


def test_a_higher_order_model_made_in_inference_mode_has_an_e_step():
    with torch.inference_mode():
        found = HigherOrderHMM(2).e_step(torch.randn(1, 5, 2)).statistics
    assert found["transition.counts"].sum().item() == pytest.approx(4)


def test_a_prior_on_symbols_leaves_the_lags_weights_alone():
    model = HMM(1, emissions.MarkovChain(1, 2, 2, mixed_memory=True, weights=[[0.5, 0.5]]))
    model.set_priors(emission=torchseq.priors.Dirichlet([1, 1e6]))
    model.m_step(model.e_step(torch.randint(2, (1, 50))).statistics)
    assert model.emission.probs[..., 1].min() > 0.999
    assert model.emission.weights.min() > 0.05


def test_a_scalar_distribution_serves_as_a_stream():
    class Rates(nn.Module):
        def forward(self):
            return torch.distributions.Exponential(torch.tensor([1.0, 3.0]))

    alone, x = emissions.FromDistribution(2, Rates()), torch.rand(2, 4)
    both = HMM(2, emissions.Independent(2, [alone], [1]))
    assert_close(both.emission(x[..., None]), alone(x))
    assert both.sample(2, 3).observations.shape == (2, 3, 1)
