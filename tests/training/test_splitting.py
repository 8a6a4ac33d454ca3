"""Mixtures that grow by splitting."""

import pytest
import torch
from torch.testing import assert_close

import torchseq
from torchseq import HMM, emissions


def blobs():
    centres = torch.tensor([-3.0, 0.0, 3.0, 20.0])[torch.randint(4, (4, 200))]
    return centres + 0.5 * torch.randn(4, 200)


def growing():
    return HMM(1, emissions.GaussianMixture(1, 1, 4, start_components=1))


@pytest.mark.parametrize("covariance", ["spherical", "diagonal", "full", "tied"])
def test_the_heaviest_is_split_and_the_mean_stays(covariance):
    weights = [[0.2, 0.0, 0.8], [1.0, 0.0, 0.0]]
    mixture = emissions.GaussianMixture(2, 2, 3, covariance, torch.randn(2, 3, 2), weights=weights)
    mean, variance = mixture.moments()
    assert mixture.split() == 2
    assert_close(mixture.weights, torch.tensor([[0.2, 0.4, 0.4], [0.5, 0.5, 0.0]]))
    assert_close(mixture.moments(), (mean, variance + 0.2**2 * torch.tensor([[0.8], [1.0]])))
    assert mixture.split(torch.full((2, 3), 39.0)) == 0
    assert mixture.requires_grad_(False).split() == 0


def test_em_splits_until_it_cannot_and_only_then_converges():
    model, x = growing(), blobs()
    assert model.num_free_parameters() == 2
    history = torchseq.fit(model, x, split_every=10, tolerance=1e-3)
    assert (history.splits, history.converged) == ([10, 20], True)
    assert model.num_free_parameters() == 11
    assert len(history.objective) >= 30
    assert history.log_likelihood[-1] > history.log_likelihood[9] + 100


def test_a_resumed_run_splits_as_an_unbroken_one(tmp_path):
    x, unbroken, resumed = blobs(), growing(), growing()
    expected = torchseq.fit(unbroken, x, max_epochs=6, split_every=2)
    torchseq.fit(growing(), x, max_epochs=3, split_every=2, log_dir=tmp_path)
    found = torchseq.fit(resumed, x, max_epochs=6, split_every=2, resume=tmp_path)
    assert found.splits == expected.splits == [2, 4]
    assert_close(resumed.emission.weights, unbroken.emission.weights)
