import copy
import functools

import pytest
import torch
from pytorch_lightning.callbacks import LambdaCallback
from pytorch_lightning.tuner import Tuner
from torch import nn, optim
from torch.utils.data import DataLoader, SequentialSampler

import torchseq
from tests.training.common import gaussian_hmm, labelled, trainer, truth
from torchseq import HMM, TrainingWarning, emissions
from torchseq.data import BucketBatchSampler, Sequences, collate
from torchseq.training import SGD


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("objective", ["marginal", "joint", "conditional", "auto"])
def test_a_step_descends_the_named_objective(objective, partial, float64):
    (sequences, labels), model = labelled(4, 10), truth()
    if partial:
        labels = [
            torch.eye(3, dtype=torch.bool)[row] | (torch.rand(len(row), 3) > 0.5) for row in labels
        ]
    marginal = sum(model(x[None]) for x in sequences)
    joint = sum(model(x[None], labels=y[None]) for x, y in zip(sequences, labels, strict=True))
    value = {"marginal": marginal, "conditional": joint - marginal}.get(objective, joint)
    slopes = torch.autograd.grad(value / sum(map(len, sequences)), list(model.parameters()))
    expected = [
        p.detach() + 0.5 * slope for p, slope in zip(model.parameters(), slopes, strict=True)
    ]
    options = {"objective": objective, "optimizer": optim.SGD, "lr": 0.5}
    history = torchseq.fit(model, sequences, labels=labels, method="sgd", max_epochs=1, **options)
    assert history.objective == pytest.approx([value.item()])
    torch.testing.assert_close(list(model.parameters()), expected)


@pytest.mark.parametrize("batch_size", [16, 48])
def test_steps_too_large_for_the_data_give_a_warning(batch_size):
    x = 1e-3 * torchseq.LinearGaussianSSM(2, 3).sample(48, 30).observations
    model = torchseq.LinearGaussianSSM(2, 3)
    with pytest.warns(torchseq.TrainingWarning, match="centre and scale the data"):
        torchseq.fit(model, x, method="sgd", max_epochs=5, batch_size=batch_size)


def test_a_search_for_the_learning_rate_may_overshoot(tmp_path, recwarn):
    loader = DataLoader(labelled()[0], 100, collate_fn=collate)
    module, scores = SGD(gaussian_hmm()), []
    module.on_train_batch_end = lambda *_: scores.append(-module._train_loss())
    tuner = Tuner(trainer(max_epochs=50, default_root_dir=tmp_path))
    options = {"min_lr": 10, "max_lr": 20, "num_training": 2, "early_stop_threshold": None}
    tuner.lr_find(module, loader, update_attr=False, **options)
    assert scores[-1] < scores[0] - 1  # Enough for a warning in any other run.
    assert not [w for w in recwarn if w.category is torchseq.TrainingWarning]


def test_labelled_objectives_need_labels():
    with pytest.raises(ValueError, match="objective='conditional' needs labels"):
        torchseq.fit(gaussian_hmm(), labelled()[0], method="sgd", objective="conditional")


def test_a_crf_learns_to_tag():
    (sequences, labels), held_out = labelled(64), Sequences(*labelled(32))
    module = SGD(HMM(3, nn.Linear(2, 3)), objective="conditional", lr=0.1)
    run = trainer(max_epochs=10)
    run.fit(module, DataLoader(Sequences(sequences, labels), 8, collate_fn=collate))
    loader = DataLoader(held_out, 5, collate_fn=collate)
    [found] = run.test(module, loader, verbose=False)
    paths = run.predict(module, loader)
    right = sum(
        (path.states == batch.labels).sum() for path, batch in zip(paths, loader, strict=True)
    )
    frames = sum(len(item["labels"]) for item in held_out)
    assert found["test_accuracy"] == pytest.approx(right.item() / frames)
    assert found["test_accuracy"] > 0.94
    whole = collate(held_out)
    log_prob = module.model.log_prob(whole.observations, whole.labels, whole.lengths)
    assert found["test_loss"] == pytest.approx(-log_prob.sum().item() / frames, rel=1e-5)


def test_structural_zeros_survive_weight_decay():
    model = HMM(3, emissions.Gaussian(3, 2), topology="left_to_right")
    decay = functools.partial(optim.AdamW, weight_decay=0.5)
    torchseq.fit(model, labelled()[0], method="sgd", optimizer=decay, lr=0.1, max_epochs=5)
    assert torch.equal(model.transition_matrix > 0, torch.ones(3, 3).triu().tril(1).bool())
    assert all(parameter.isfinite().all() for parameter in model.parameters())


def test_lbfgs_counts_each_batch_once(float64):
    sequences, model = labelled()[0], gaussian_hmm()
    model.initialize(sequences)
    by_em = torchseq.fit(copy.deepcopy(model), sequences, tolerance=1e-9).objective
    lbfgs = functools.partial(optim.LBFGS, line_search_fn="strong_wolfe")
    history = torchseq.fit(model, sequences, method="sgd", optimizer=lbfgs, max_epochs=4)
    assert history.frames == [sum(map(len, sequences))] * 4
    assert history.objective[0] == pytest.approx(by_em[0])
    assert history.objective[-1] == pytest.approx(by_em[-1], abs=0.01)


@pytest.mark.parametrize(("interval", "halvings"), [("epoch", 2), ("step", 6)])
def test_schedulers(interval, halvings):
    halve = functools.partial(optim.lr_scheduler.ExponentialLR, gamma=0.5)
    run = trainer(max_epochs=2)
    module = SGD(truth(), lr=0.1, scheduler=halve, scheduler_interval=interval)
    run.fit(module, DataLoader(labelled()[0], 4, collate_fn=collate))
    assert run.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.1 * 0.5**halvings)


@pytest.mark.parametrize("validate", [False, True])
def test_a_plateau_lowers_the_rate(validate):
    impatient = functools.partial(
        optim.lr_scheduler.ReduceLROnPlateau, patience=0, threshold=1e9, threshold_mode="abs"
    )
    run, loader = trainer(max_epochs=3), DataLoader(labelled()[0], 4, collate_fn=collate)
    run.fit(SGD(truth(), lr=0.1, scheduler=impatient), loader, loader if validate else None)
    assert run.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.001)


def test_bad_settings():
    model = truth()
    with pytest.raises(TypeError, match="optimizer must be a class or a function"):
        SGD(model, optimizer=optim.Adam(model.parameters()))
    with pytest.raises(TypeError, match="model must be a torchseq layer"):
        SGD(nn.Linear(1, 1))
    with pytest.raises(ValueError, match="every parameter of the model is frozen"):
        torchseq.fit(model.requires_grad_(False), labelled()[0], method="sgd")


def short_and_long(gap):
    return [torch.randn(2, 1) * 0.01 for _ in range(16)] + [
        torch.randn(38, 1) + gap for _ in range(16)
    ]


def one_gaussian(mean):
    return HMM(1, emissions.Gaussian(1, 1, means=[[mean]], covariances=[[1.0]]))


def test_batches_by_length_weigh_every_frame_alike():
    x, model, lengths = short_and_long(4), one_gaussian(0.0), []
    model.emission.log_scale.requires_grad_(False)
    note = LambdaCallback(on_train_batch_start=lambda *args: lengths.append(args[2].lengths))
    torchseq.fit(
        model,
        x,
        method="sgd",
        batch_size=16,
        max_epochs=1,
        optimizer=torch.optim.SGD,
        lr=1.0,
        progress=False,
        trainer_options={"callbacks": note, "accumulate_grad_batches": 2},
    )
    assert sorted(batch.unique().tolist() for batch in lengths) == [[2], [38]]
    # One step of this size lands on the mean of whatever the loss weighs.
    assert model.emission.means.item() == pytest.approx(torch.cat(x).mean().item(), rel=1e-5)


@pytest.mark.parametrize("first", [0, 1])
def test_a_first_batch_of_one_length_is_not_taken_for_the_start(first):
    x = short_and_long(4)[:: 1 - 2 * first]
    batches = BucketBatchSampler(SequentialSampler(x), 16)
    loader = DataLoader(x, batch_sampler=batches, collate_fn=collate)
    trainer(max_epochs=1).fit(SGD(one_gaussian(0.0)), loader)  # A warning would be an error.
    with pytest.warns(TrainingWarning, match="lowered the log-likelihood"):
        trainer(max_epochs=2).fit(SGD(one_gaussian(0.0), lr=30.0), loader)
