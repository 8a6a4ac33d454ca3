import math

import pytest
import torch
from torch import nn

import torchseq
from torchseq import HMM, emissions


def test_scores_are_posteriors_over_priors():
    network, x = nn.Linear(2, 3), torch.randn(2, 4, 2)
    priors = torch.tensor([0.2, 0.3, 0.5])
    for scale in (1.0, 0.5):
        hybrid = emissions.Hybrid(3, network, priors, prior_scale=scale)
        torch.testing.assert_close(hybrid(x).exp(), network(x).softmax(2) / priors**scale)


def test_the_bayes_classifier_gives_the_generative_posterior():
    generative = HMM(
        2, emissions.Gaussian(2, 1, means=[-1, 1]), transition=[[0.9, 0.1], [0.3, 0.7]]
    )
    network, priors = nn.Linear(1, 2), torch.tensor([0.75, 0.25])
    network.load_state_dict({"weight": torch.tensor([[-1.0], [1.0]]), "bias": priors.log()})
    hybrid = HMM(2, emissions.Hybrid(2, network, priors), transition=generative.transition)
    x = generative.sample(3, 20).observations
    torch.testing.assert_close(hybrid.smooth(x).probs, generative.smooth(x).probs)


@pytest.mark.parametrize("method", ["em", "sgd"])
@pytest.mark.parametrize("estimate", [True, False])
def test_both_trainers_estimate_the_priors(method, estimate):
    labels = [torch.tensor([0] * 5 + [1] * 2), torch.tensor([0, 0])]
    data = [torch.randn(len(row), 2) for row in labels]
    hybrid = emissions.Hybrid(3, nn.Linear(2, 3), [0.2, 0.3, 0.5], estimate_priors=estimate)
    before = hybrid.network.weight.clone()
    options = {"pseudocount": 1.0} if method == "em" else {}
    torchseq.fit(
        HMM(3, hybrid), data, labels=labels, method=method, max_epochs=2, batch_size=1, **options
    )
    expected = [8 / 12, 3 / 12, 1 / 12] if estimate else [0.2, 0.3, 0.5]
    assert hybrid.priors.tolist() == pytest.approx(expected)
    assert not torch.equal(hybrid.network.weight, before)


def test_priors_start_from_data_unless_loaded():
    model = HMM(2, emissions.Hybrid(2, nn.Linear(1, 2)))
    loaded = HMM(2, emissions.Hybrid(2, nn.Linear(1, 2)))
    loaded.load_state_dict(model.state_dict())
    for each in (model, loaded):
        each.initialize([torch.zeros(4, 1)], [[0, 0, 0, 1]])
    assert model.emission.priors.tolist() == pytest.approx([4 / 6, 2 / 6])
    assert loaded.emission.priors.tolist() == pytest.approx([0.5, 0.5])


def test_nan_that_the_network_puts_in_padding_is_harmless():
    class Messy(nn.Linear):
        def forward(self, x, lengths):
            padding = torch.arange(x.shape[1]) >= lengths[:, None]
            return super().forward(x) + torch.where(padding, math.nan, 0.0)[..., None]

    model = HMM(2, emissions.Hybrid(2, Messy(1, 2)))
    model(torch.randn(2, 3, 1), [3, 1]).sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"priors\[0\] is 0, but it must be positive"):
        emissions.Hybrid(2, nn.Identity(), [0, 1])
    with pytest.raises(ValueError, match=r"network \(Linear\) must return .* got \[1, 4, 5\]"):
        emissions.Hybrid(2, nn.Linear(3, 5))(torch.zeros(1, 4, 3))
