import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchseq
from tests.layers.contract import LayerContract
from torchseq import HMM, HSMM, durations, emissions
from torchseq.inference import HMMPosterior
from torchseq.segments import SegmentHMM

MEANS = [[0.0, 0], [0, 3], [7, 3], [7, 0]]
STEPS = [[[0.6, 0.4], [0, 1]], [[0.3, 0.7], [0, 1]]]
TABLE = [[0.1, 0.2, 0.4, 0.2, 0.1], [0.1, 0.3, 0.3, 0.2, 0.1]]


def gaussians(means=MEANS):
    return emissions.Gaussian(len(means), 2, means=means, covariances=[[0.5, 0.5]] * len(means))


def source(**options):
    inner = SegmentHMM(2, 2, gaussians(), initial=[[1, 0], [1, 0]], transition=STEPS)
    return HSMM(2, inner, TABLE, initial=[0.4, 0.6], transition=[[0, 1], [1, 0]], **options)


def unset():
    return HSMM(2, SegmentHMM(2, 2, emissions.Gaussian(4, 2)), durations.Table(2, 5))


class TestSegmentHMM(LayerContract):
    def build(self, backend="auto"):
        return source(backend=backend)

    def build_unset(self):
        return unset()


@pytest.mark.parametrize("topology", ["left_to_right", "ergodic"])
def test_each_score_is_an_hmms_likelihood(topology, float64):
    inner, x = SegmentHMM(2, 3, nn.Identity(), topology=topology), 50 * torch.randn(2, 6, 6)
    for parameter in inner.parameters():
        nn.init.normal_(parameter)
    x[0, 2, :3] = x[1, 1, 3] = -math.inf
    found = inner(x, max_duration=8)
    assert found.shape == (2, 6, 8, 2)
    for state, frames in enumerate(x.chunk(2, 2)):
        tables = inner.initial_probs[state].log(), inner.transition_matrix[state].log()
        for first in range(6):
            for size in range(1, 7 - first):
                expected = HMMPosterior(*tables, frames[:, first : first + size]).log_likelihood()
                assert_close(found[:, first, size - 1, state], expected)


def test_one_substate_is_the_plain_hsmm_in_em_too(float64):
    x, lengths = source().sample(4, 20).observations, [20, 3, 0, 11]
    plain = HSMM(2, gaussians(MEANS[1:3]), TABLE)
    nested = HSMM(2, SegmentHMM(2, 1, gaussians(MEANS[1:3])), TABLE)
    for model in (plain, nested):
        model.m_step(model.e_step(x, lengths).statistics)
    assert_close(nested.emission.emission.state_dict(), plain.emission.state_dict())
    assert_close(nested.filter(x, lengths), plain.filter(x, lengths))


def test_em_recovers_the_small_hmms():
    truth, model = source(), unset()
    torchseq.fit(model, truth.sample(100, 60).observations, max_epochs=15, progress=False)
    order = model.emission.emission.means[::2, 0].argsort()
    means = model.emission.emission.means.view(2, 2, 2)[order]
    assert_close(means.flatten(0, 1), torch.tensor(MEANS), atol=0.1, rtol=0)
    assert_close(model.emission.transition_matrix[order], torch.tensor(STEPS), atol=0.05, rtol=0)
    assert_close(model.duration_probs[order], torch.tensor(TABLE), atol=0.05, rtol=0)


def test_a_state_that_follows_itself_starts_afresh():
    inner = SegmentHMM(
        1, 2, emissions.Categorical(2, 2, torch.eye(2)), transition=[[[0, 1], [0, 1]]]
    )
    model = HSMM(1, inner, [[0, 0.5, 0.5]], self_transitions=True)
    x = model.sample(5, 30).observations
    assert_close(model.boundaries(x).starts[..., 0], (x == 0).float())


def test_a_network_inside_gets_the_likelihoods_gradient(float64):
    model, x = HSMM(2, SegmentHMM(2, 2, nn.Linear(2, 4)), TABLE), torch.randn(2, 9, 2)
    parameters = model.gradient_parameters()
    assert parameters == list(model.emission.emission.parameters())
    expected = torch.autograd.grad(model(x, [9, 4]).sum(), parameters)
    assert_close(torch.autograd.grad(model.e_step(x, [9, 4]).surrogate, parameters), expected)


def hybrids(**options):
    hybrid = emissions.Hybrid(4, nn.Linear(2, 4), [0.1, 0.2, 0.3, 0.4])
    inner = SegmentHMM(2, 2, hybrid, initial=[[1, 0], [1, 0]], transition=STEPS)
    return HSMM(2, inner, TABLE, **options)


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize("frames", [0, 3, 9])
def test_sgd_counts_for_a_hybrid_what_em_does(backend, censored, frames, float64):
    model, x = hybrids(right_censored=censored, backend=backend), torch.randn(3, frames, 2)
    lengths, key = [frames, 0, frames // 2], "emission.emission.frames"
    found = model.sgd_statistics(x, model.posterior(x, lengths))
    assert_close(found, {key: model.e_step(x, lengths).statistics[key]})
    assert found[key].sum().item() == pytest.approx(sum(lengths))


def test_sgd_sets_the_priors_of_a_hybrid():
    model, x = hybrids(), torch.randn(1, 4, 2)
    model.emission.transition.support[:, 0, 0] = False  # So the labels settle the substates.
    labels = torch.tensor([[0, 0, 0, 1]])
    torchseq.fit(model, x, labels=labels, method="sgd", max_epochs=1, progress=False)
    assert model.emission.emission.priors.tolist() == pytest.approx([2 / 8, 3 / 8, 2 / 8, 1 / 8])


def test_what_had_no_counts_is_named():
    model = source()
    starved = model.m_step(model.e_step(torch.tensor(MEANS)[:, None]).statistics)
    assert {"emission.emission[1, 3]", "emission.transition[0, 1]"} <= set(starved)


def test_misuse():
    with pytest.raises(ValueError, match=r"num_states \* num_substates = 6 states, got 4"):
        SegmentHMM(2, 3, gaussians())
    with pytest.raises(TypeError, match="must be the emission of an HSMM"):
        HMM(2, SegmentHMM(2, 2, gaussians()))(torch.zeros(1, 3, 2))
