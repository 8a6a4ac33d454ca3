"""Starting values from data."""

import pytest
import torch

import torchseq
from torchseq import HMM, emissions


@pytest.mark.parametrize(
    "build",
    [
        lambda: emissions.Gaussian(2, 1),
        lambda: emissions.GaussianMixture(2, 1, 2, "full"),
        lambda: emissions.Categorical(2, 2),
        lambda: emissions.Categorical(2, 100),
        lambda: emissions.Bernoulli(2),
        lambda: emissions.Poisson(2),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_zeros_then_ones_are_two_states(build, seed):
    torch.manual_seed(seed)
    model, x = HMM(2, build()), torch.tensor([0] * 50 + [1] * 50)
    torchseq.fit(model, [x], progress=False)
    states = model.viterbi(x[None]).states[0]
    assert torch.equal(states != states[0], x.bool())


def test_symbols_that_alternate_are_two_states():
    model, x = HMM(2, emissions.Categorical(2, 2)), torch.tensor([0, 1] * 50)
    assert torchseq.fit(model, [x], progress=False).objective[-1] > -1e-3


def test_a_loaded_die_is_found():
    dice = emissions.Categorical(2, 6, [[1 / 6] * 6, [0.1] * 5 + [0.5]])
    truth = HMM(2, dice, transition=[[0.95, 0.05], [0.1, 0.9]])
    x, model = truth.sample(10, 500).observations, HMM(2, emissions.Categorical(2, 6))
    torchseq.fit(model, x, max_epochs=500, progress=False)
    assert model(x).sum() > truth(x).sum()


def test_a_left_to_right_model_starts_flat():
    model = HMM(3, emissions.Gaussian(3, 1), topology="left_to_right")
    model.initialize([[9.0, 7, 1, 3, 5, 5], [], [8.0, 2, 5]])
    assert model.emission.means.flatten().tolist() == [8, 2, 5]
    # Each of the first two states stayed once and left twice, and one is added to each count.
    expected = [[0.4, 0.6, 0], [0, 0.4, 0.6], [0, 0, 1]]
    torch.testing.assert_close(model.transition_matrix, torch.tensor(expected))


def test_full_labels_decide_and_an_unseen_state_starts_from_all_frames():
    model = HMM(3, emissions.Gaussian(3, 1))
    model.initialize([[1.0, 10, 3, 14]], [[1, 0, 1, 0]])
    assert model.emission.means.flatten().tolist() == pytest.approx([12, 2, 7])


def test_each_run_of_a_labelled_chain_starts_flat():
    arcs = torch.eye(4, dtype=torch.bool) | torch.eye(4, dtype=torch.bool).roll(1, 1)
    model, word = HMM(4, emissions.Gaussian(4, 1), topology=arcs), torch.tensor([0, 0, 1, 1, 0, 0])
    model.initialize([[1.0, 2, 3, 4, 3, 4]], [word[:, None] == torch.tensor([0, 0, 1, 1])])
    assert model.emission.means.flatten().tolist() == [2, 3, 3, 4]


@pytest.mark.parametrize("seed", range(3))
def test_a_few_labels_name_the_clusters(seed):
    torch.manual_seed(seed)
    states = torch.arange(90) % 3
    allowed = torch.ones(90, 3, dtype=torch.bool)
    allowed[:3] = torch.eye(3, dtype=torch.bool)
    model = HMM(3, emissions.Gaussian(3, 1))
    model.initialize([10 * states + torch.randn(90)], [allowed])
    assert model.emission.means.flatten().tolist() == pytest.approx([0, 10, 20], abs=1)


@pytest.mark.parametrize("seed", range(3))
def test_clusters_are_numbered_to_fit_a_mask(seed):
    torch.manual_seed(seed)
    ring = torch.eye(5) + torch.eye(5).roll(1, 1)
    truth = HMM(5, emissions.Gaussian(5, 1, means=[0, 30, 10, 40, 20]), topology=ring)
    x, model = truth.sample(4, 100).observations, HMM(5, emissions.Gaussian(5, 1), topology=ring)
    torchseq.fit(model, x, progress=False)
    assert model(x).sum() > truth(x).sum()


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_given_means_stay_and_get_their_own_spread(unit):
    x = unit * torch.cat([torch.randn(500), 50 + 3 * torch.randn(500)])
    means = unit * torch.tensor([[50.0], [0.0]])
    model = HMM(2, emissions.Gaussian(2, 1, means=means))
    model.initialize([x])
    assert torch.equal(model.emission.means, means)
    assert (model.emission.covariances.flatten() / unit**2).tolist() == pytest.approx(
        [9, 1], rel=0.2
    )


def test_values_set_by_hand_or_frozen_are_left_alone():
    model = HMM(2, emissions.Gaussian(2, 1)).double()
    model.emission.means.data[0] = 7.0
    model.transition.requires_grad_(False)
    means, spread = model.emission.means.clone(), model.emission.covariances.clone()
    model.initialize([torch.arange(20.0)])
    assert torch.equal(model.emission.means, means)
    assert model.transition_matrix.eq(0.5).all()
    assert not torch.equal(model.emission.covariances, spread)


@pytest.mark.filterwarnings("ignore:No counts reached")
def test_fewer_frames_than_states():
    model = HMM(5, emissions.GaussianMixture(5, 2, 3))
    torchseq.fit(model, [torch.randn(2, 2)], max_epochs=3, progress=False)
    assert all(parameter.isfinite().all() for parameter in model.parameters())


@pytest.mark.parametrize("size", [2, 3, 9])
@pytest.mark.parametrize("seed", range(3))
def test_clusters_are_numbered_to_fit_a_given_first_state(size, seed):
    torch.manual_seed(seed)
    means, ring = 10.0 * torch.randperm(size), torch.eye(size) + torch.eye(size).roll(1, 1)
    known = {"initial": torch.eye(size)[0], "topology": ring}
    x = HMM(size, emissions.Gaussian(size, 1, means=means), **known).sample(20, 40).observations
    model = HMM(size, emissions.Gaussian(size, 1), **known)
    model.initialize(x)
    torch.testing.assert_close(model.emission.means[:, 0], means, atol=0.5, rtol=0)


@pytest.mark.parametrize("seed", range(3))
def test_clusters_are_numbered_to_fit_given_transitions(seed):
    torch.manual_seed(seed)
    means, given = [0.0, 20.0, 10.0], [[0.9, 0.05, 0.05], [0.1, 0.3, 0.6], [0.5, 0.4, 0.1]]
    x = HMM(3, emissions.Gaussian(3, 1, means=means), transition=given).sample(5, 200).observations
    model = HMM(3, emissions.Gaussian(3, 1), transition=given)
    model.initialize(x)
    assert model.emission.means.flatten().tolist() == pytest.approx(means, abs=0.5)
