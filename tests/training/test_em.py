import copy
import itertools

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

import torchseq
from tests.training.common import gaussian_hmm, labelled, trainer, truth
from torchseq import HMM, TrainingWarning, emissions
from torchseq.data import collate
from torchseq.training import EM


def test_it_recovers_the_model_and_stops():
    model, source = gaussian_hmm(), truth()
    history = torchseq.fit(model, source.sample(40, 200).observations)
    assert history.converged
    assert len(history.objective) < 30
    order = torch.cdist(source.emission.means, model.emission.means).argmin(1)
    torch.testing.assert_close(
        model.emission.means[order], source.emission.means, atol=0.08, rtol=0
    )
    found = model.transition_matrix[order][:, order]
    torch.testing.assert_close(found, source.transition_matrix, atol=0.03, rtol=0)


def test_no_tolerance_runs_every_epoch():
    history = torchseq.fit(gaussian_hmm(), labelled()[0], tolerance=0, max_epochs=40)
    assert len(history.objective) == 40
    assert not history.converged


def test_batching_order_and_loader_make_no_difference(float64):
    sequences, start = labelled()[0], gaussian_hmm()
    start.initialize(sequences)

    class Stream(IterableDataset):
        def __iter__(self):
            return iter(sequences)

    results = []
    for data, settings in [
        (DataLoader(sequences, 12, collate_fn=collate), {}),
        (DataLoader(sequences[::-1], 5, collate_fn=collate), {}),
        (DataLoader(sequences, 1, True, collate_fn=collate), {"accumulate_grad_batches": 5}),
        (DataLoader(Stream(), 5, collate_fn=collate), {}),
        (DataLoader(sequences * 2, 4, collate_fn=collate), {"limit_train_batches": 3}),
    ]:
        module = EM(copy.deepcopy(start), pseudocount=0.5, tolerance=0)
        trainer(max_epochs=3, **settings).fit(module, data)
        results.append((module.model.state_dict(), module.history.objective))
    for other in results[1:]:
        torch.testing.assert_close(other, results[0], rtol=1e-10, atol=1e-10)


def counted_estimates(sequences, paths):
    pairs = torch.zeros(3, 3)
    for path in paths:
        for i, j in itertools.pairwise(path):
            pairs[i, j] += 1
    frames, states = torch.cat(sequences), torch.cat(paths)
    means = torch.stack([frames[states == state].mean(0) for state in range(3)])
    return pairs / pairs.sum(1, keepdim=True), means


def test_full_labels_give_the_counted_estimates(float64):
    (sequences, labels), model = labelled(), gaussian_hmm()
    history = torchseq.fit(model, sequences, labels=labels)
    assert len(history.objective) == 3
    found = model.transition_matrix, model.emission.means
    torch.testing.assert_close(found, counted_estimates(sequences, labels))


def test_viterbi_training_counts_along_the_best_paths(backend, float64):
    sequences, model = labelled()[0], truth()
    model.backend = backend
    paths = [model.viterbi(x[None]) for x in sequences]
    history = torchseq.fit(model, sequences, viterbi=True, max_epochs=1)
    assert history.objective == pytest.approx([sum(path.score.item() for path in paths)])
    expected = counted_estimates(sequences, [path.states[0] for path in paths])
    torch.testing.assert_close((model.transition_matrix, model.emission.means), expected)


def test_a_few_labels_fix_the_states_meaning():
    (sequences, labels), model = labelled(30), gaussian_hmm()
    sets = [
        torch.eye(3, dtype=torch.bool)[row] | (torch.rand(len(row), 1) > 0.05) for row in labels
    ]
    torchseq.fit(model, sequences, labels=sets)
    torch.testing.assert_close(model.emission.means, truth().emission.means, atol=0.25, rtol=0)


def test_what_has_no_counts_keeps_its_value_with_one_warning():
    emission = emissions.Gaussian(2, 1, means=[0, 1e6], covariances=[1, 4])
    model = HMM(2, emission, transition=[[0.7, 0.3], [0.4, 0.6]])
    transition = model.transition_matrix.detach()
    with pytest.warns(TrainingWarning, match=r"emission\[1\], transition\[0, 1\]") as caught:
        torchseq.fit(model, list(torch.randn(30, 1, 1)), max_epochs=5, tolerance=0)
    assert len([w for w in caught if w.category is TrainingWarning]) == 1
    assert emission.means[1].item() == 1e6
    assert emission.covariances[1].item() == pytest.approx(4)
    assert torch.equal(model.transition_matrix, transition)
    assert model.initial_probs.tolist() == [1, 0]


def test_structural_zeros_survive_pseudocounts_and_reloading():
    matrix = torch.tensor([[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]])
    source = HMM(3, emissions.Gaussian(3, 2), transition=matrix, initial=[0.5, 0.5, 0])
    model = gaussian_hmm()
    source.initialize(labelled()[0])
    model.load_state_dict(source.state_dict())
    torchseq.fit(model, labelled()[0], pseudocount=5.0, max_epochs=3)
    assert torch.equal(model.transition_matrix == 0, matrix == 0)
    assert model.initial_probs[2] == 0


def test_frozen_parts_stay():
    model = truth()
    model.transition.requires_grad_(False)
    before = copy.deepcopy(model.state_dict())
    torchseq.fit(model, labelled()[0], pseudocount=1.0)
    changed = {key for key, value in model.state_dict().items() if not value.equal(before[key])}
    assert changed == {"initial.logits", "emission.means", "emission.log_scale"}


class Exponential(nn.Module):
    """An emission that follows the protocol with no base class."""

    def __init__(self, error=1.0):
        super().__init__()
        self.log_rates, self.error = nn.Parameter(torch.tensor([0.0, -1.0])), error

    def forward(self, x):
        return self.log_rates - x[..., None] * self.log_rates.exp()

    def statistics(self, x, weights):
        return {"frames": weights.sum((0, 1)), "sum": (weights * x[..., None]).sum((0, 1))}

    def m_step(self, statistics):
        self.log_rates.copy_((self.error * statistics["frames"] / statistics["sum"]).log())


def waits():
    return [
        torch.empty(n).exponential_() * (1 + 19 * (torch.arange(n) % 100 > 49)) for n in (900, 600)
    ]


def test_a_users_m_step_is_used():
    model = HMM(2, Exponential())
    assert torchseq.fit(model, waits()).converged
    assert model.emission.log_rates.exp().tolist() == pytest.approx([1, 0.05], rel=0.1)


def test_a_fall_is_reported():
    with pytest.warns(TrainingWarning, match="objective fell by .* in epoch 1"):
        history = torchseq.fit(HMM(2, Exponential(error=100.0)), waits(), max_epochs=2)
    assert not history.converged


def test_a_network_takes_gradient_steps_beside_the_m_step():
    class Learned(nn.Module):
        def __init__(self):
            super().__init__()
            self.log_rates = nn.Parameter(torch.tensor([0.0, -1.0]))

        forward = Exponential.forward

    data, exact, stepped = waits(), HMM(2, Exponential()), HMM(2, Learned())
    expected = torchseq.fit(exact, data).objective[-1]
    history = torchseq.fit(stepped, data, lr=0.1, max_epochs=150, tolerance=0)
    assert history.objective[-1] == pytest.approx(expected, abs=0.05)
    torch.testing.assert_close(
        stepped.transition_matrix, exact.transition_matrix, atol=1e-3, rtol=0
    )


def test_validation_follows_the_m_step():
    model, (train, _), (held_out, _) = gaussian_hmm(), labelled(), labelled(5)
    history = torchseq.fit(model, train, validation=held_out, max_epochs=2)
    batch = collate(held_out)
    assert len(history.validation) == 2
    assert history.validation[1] == pytest.approx(
        model(batch.observations, batch.lengths).sum().item()
    )
    assert not np.isclose(*history.validation, rtol=1e-6)
