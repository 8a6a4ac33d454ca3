"""Stepwise EM, and restarts."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchseq
from tests.layers import zoo
from tests.training.common import gaussian_hmm, truth
from torchseq import HMM, LinearGaussianSSM, TrainingWarning, emissions
from torchseq._core.parts import add_statistics

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("name", ["hmm", "left to right", "autoregressive", "hsmm", "stationary"])
def test_each_step_maximises_the_running_average(name):
    """The reference keeps each batch's posterior, and takes its sums anew at every step."""
    model = zoo.MODELS[name]()
    batches, reference, weights = (
        model.sample(12, 30).observations.split(4),
        copy.deepcopy(model),
        [],
    )
    chain = {}
    for step, batch in enumerate(batches, 1):
        share = step**-0.7
        weights = [w * (1 - share) for w in weights] + [reference.smooth(batch).probs * share * 3]
        fresh = {k: v * share * 3 for k, v in reference.e_step(batch).statistics.items()}
        chain = add_statistics({k: v * (1 - share) for k, v in chain.items()}, fresh)
        own = reference.emission.statistics(torch.cat(batches[:step]), torch.cat(weights))
        reference.m_step(chain | {f"emission.{key}": value for key, value in own.items()}, 0.01)
    torchseq.fit(
        model,
        DataLoader(batches, None),
        method="stepwise",
        decay=0.7,
        warmup=1,
        max_epochs=1,
        progress=False,
    )
    assert_close(model.state_dict(), reference.state_dict(), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("form", ["full", "diagonal"])
def test_a_state_space_models_statistics_follow_its_coefficients(form):
    """With the states read exactly, a plain average of the batches gives least squares."""
    x = zoo.MODELS["noiseless"]().sample(6, 30).observations

    def train(**options):
        model = LinearGaussianSSM(
            2, 2, emission_matrix=torch.eye(2), emission_cov=0.0, transition_noise=form
        )
        torchseq.fit(
            model.freeze("emission_matrix"),
            x,
            max_epochs=1,
            batch_size=2,
            progress=False,
            **options,
        )
        return model.transition_matrix, model.transition_offset, model.transition_cov

    assert_close(train(method="stepwise", decay=1, warmup=1), train())


def test_one_epoch_does_the_work_of_many():
    x = truth().sample(200, 30).observations
    start = zoo.hmm(zoo.gaussians())
    models = [copy.deepcopy(start) for _ in range(2)]
    torchseq.fit(models[0], x, method="stepwise", batch_size=4, max_epochs=1, progress=False)
    torchseq.fit(models[1], x, max_epochs=3, progress=False)
    assert models[0](x).sum() > models[1](x).sum()


def test_a_symbol_that_comes_late_is_still_possible():
    batches = [torch.zeros(1, 9).long()] * 7 + [torch.ones(1, 9).long()]
    model = HMM(1, emissions.Categorical(1, 2, [[0.5, 0.5]]))
    torchseq.fit(
        model, DataLoader(batches, None), method="stepwise", decay=1, max_epochs=1, progress=False
    )
    assert model.emission.probs[0].tolist() == pytest.approx([7 / 8, 1 / 8], abs=1e-3)


@pytest.mark.parametrize(
    "build", [lambda: HMM(5, emissions.Gaussian(5, 2)), lambda: LinearGaussianSSM(2, 2)]
)
def test_restarts_differ_and_the_best_is_kept(build):
    x, runs = truth().sample(3, 60).observations, []
    for restarts in (1, 4):
        torch.manual_seed(1)
        model = build()
        runs.append(torchseq.fit(model, x, restarts=restarts, max_epochs=6, progress=False))
    plain, history = runs
    assert history.restarts[0] == plain.objective[-1]
    assert len({round(score, 2) for score in history.restarts}) == 4
    assert history.objective[-1] == max(history.restarts) <= model(x).sum()
    assert not model.needs_data()


def test_restarts_are_judged_by_held_out_data():
    (x, held_out), model = truth().sample(4, 30).observations.split(2), gaussian_hmm()
    history = torchseq.fit(
        model, x, validation=held_out, restarts=3, max_epochs=2, pseudocount=1, progress=False
    )
    assert model(held_out).sum().item() == pytest.approx(max(history.restarts))


def test_restarts_that_cannot_differ_warn():
    x = torch.randn(2, 9, 2)
    with pytest.warns(TrainingWarning, match="Every restart began alike"):
        torchseq.fit(HMM(2, nn.Linear(2, 2)), x[:1], restarts=2, max_epochs=1, progress=False)
    with pytest.raises(ValueError, match="resume cannot be used with restarts"):
        torchseq.fit(gaussian_hmm(), x, restarts=2, resume="somewhere")


def test_accumulated_batches_count_as_one():
    start = zoo.MODELS["hmm"]()
    x, found = start.sample(12, 30).observations, []
    for size, group in ((4, 1), (2, 2)):
        model, options = copy.deepcopy(start), {"accumulate_grad_batches": group}
        settings = {"warmup": 1, "max_epochs": 2, "progress": False, "trainer_options": options}
        torchseq.fit(model, DataLoader(x.split(size), None), method="stepwise", **settings)
        found.append(model.state_dict())
    assert_close(*found)
