"""The one-liner, and what both modules share: input forms, logs and errors."""

import math

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint, TQDMProgressBar
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchseq
from tests.training.common import gaussian_hmm, labelled, trainer, truth
from torchseq import HMM, SequenceError, TrainingWarning, emissions
from torchseq.data import Sequences, collate
from torchseq.training import EM, SGD
from torchseq.training import start as starting

both_methods = pytest.mark.parametrize("method", ["em", "sgd"])


def test_every_form_of_data_gives_the_same(float64):
    states, x = truth().sample(6, 20)
    lengths = torch.full((6,), 20)
    forms = [
        (x, None),
        (x.numpy(), None),
        ([row.numpy()[::-1][::-1] for row in x], None),
        (x.tolist(), None),
        (iter(x), None),
        (collate(x), None),
        (TensorDataset(x), None),
        (DataLoader(x, 4), None),
        (DataLoader(TensorDataset(x, lengths), 4), None),
        (DataLoader([{"observations": row, "lengths": 20} for row in x], 4), None),
    ]
    labelled_forms = [
        (x, states),
        (list(zip(x, states, strict=True)), None),
        (TensorDataset(x, states), None),
        (DataLoader(TensorDataset(x, states), 4), None),
        (DataLoader(TensorDataset(x, lengths, torch.eye(3).bool()[states]), 4), None),
    ]
    for group, labels in ((forms, None), (labelled_forms, states)):
        expected = truth()(x, labels=labels).sum().item()
        for data, given in group:
            history = torchseq.fit(truth(), data, labels=given, max_epochs=1, pseudocount=1.0)
            assert history.log_likelihood == pytest.approx([expected])


@both_methods
def test_nothing_is_written_or_printed_unless_asked(method, tmp_path, monkeypatch, capfd, recwarn):
    monkeypatch.chdir(tmp_path)
    model = gaussian_hmm().eval()
    with torch.no_grad():
        torchseq.fit(model, labelled()[0], method=method, max_epochs=2, progress=False)
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")
    assert not [str(warning.message) for warning in recwarn]
    assert not model.training


@both_methods
def test_tensorboard_gets_scalars_and_pictures(method, tmp_path):
    sequences, labels = labelled()
    options = {"validation": Sequences(sequences, labels), "method": method, "max_epochs": 3}
    history = torchseq.fit(gaussian_hmm(), sequences, log_dir=tmp_path, **options)
    board = EventAccumulator(str(tmp_path / "version_0"), {"images": 0}).Reload()
    losses = [-total / history.frames[0] for total in history.log_likelihood]
    assert [event.value for event in board.Scalars("train_loss")] == pytest.approx(losses)
    assert len(board.Scalars("val_loss")) == len(board.Scalars("val_accuracy")) == 3
    assert len(board.Images("transitions")) == len(board.Images("posteriors")) == 3


def test_pictures_do_not_change_the_result(tmp_path):
    results, data = [], labelled()[0]
    for log_dir in (None, tmp_path):
        torch.manual_seed(1)
        model = HMM(3, emissions.Hybrid(3, nn.Sequential(nn.Linear(2, 3), nn.Dropout())))
        results.append(torchseq.fit(model, data, method="sgd", max_epochs=3, log_dir=log_dir))
    assert results[0] == results[1]


@pytest.mark.parametrize("module", [EM, SGD])
def test_a_plain_trainer_shows_progress_and_stops_early(module, capsys):
    loader = DataLoader(labelled()[0], 4, collate_fn=collate)
    callbacks = [TQDMProgressBar(), EarlyStopping("val_loss", min_delta=10, patience=1)]
    run = trainer(max_epochs=9, callbacks=callbacks, enable_progress_bar=True)
    run.fit(module(gaussian_hmm()), loader, loader)
    assert run.current_epoch == 2
    shown = capsys.readouterr().out
    assert all(part in shown for part in ("Epoch 1", "3/3", "batch_loss=", "val_loss="))


@both_methods
def test_an_impossible_sequence_stops_training_and_is_named(method):
    model = HMM(3, truth().emission, topology="left_to_right", final=[0, 0, 1])
    sequences = labelled()[0]
    sequences[7] = sequences[7][:2]
    model.initialize(sequences)
    before = model.emission.means.clone()
    with pytest.raises(SequenceError, match=r"Sequence 7 \(row \d+ of batch 0\).*-inf.*too short"):
        torchseq.fit(model, sequences, method=method)
    assert torch.equal(model.emission.means, before)
    with pytest.raises(SequenceError, match="The sequence in row 2 of batch 1"):
        torchseq.fit(model, DataLoader(sequences, 5, collate_fn=collate), method=method)


@both_methods
@pytest.mark.parametrize(
    ("build", "value", "message"),
    [
        (lambda: nn.Linear(2, 3), math.nan, "log_emission is nan at frame 4"),
        (lambda: emissions.Gaussian(3, 2), math.inf, r"x\[\d+, 4, 0\] is inf"),
    ],
)
def test_a_bad_frame_is_named(method, build, value, message):
    sequences = labelled()[0]
    sequences[5][4] = value
    data = Sequences(sequences, names=[f"take-{index}.wav" for index in range(12)])
    with pytest.raises(SequenceError, match=f"Sequence take-5.wav .*{message}"):
        torchseq.fit(HMM(3, build()), data, method=method)


@pytest.mark.parametrize("build", [gaussian_hmm, truth])
def test_a_bad_label_is_named(build):
    sequences, labels = labelled()
    labels[3][6] = -100
    with pytest.raises(SequenceError, match=r"Sequence 3 .*labels\[\d+, 6\] is -100"):
        torchseq.fit(build(), sequences, labels=labels)


def test_an_impossible_validation_sequence_is_a_warning():
    model = HMM(1, emissions.Categorical(1, 2))
    with pytest.warns(TrainingWarning, match="Sequence 1 .* spoils val_loss.*pseudocount"):
        history = torchseq.fit(model, [[0, 0]], validation=[[0], [1]], max_epochs=1)
    assert history.validation == [-math.inf]


def test_the_start_sees_all_of_a_sorted_dataset(monkeypatch):
    monkeypatch.setattr(starting, "_MOST_FRAMES", 200)
    data = [100.0 * (index // 20) + torch.randn(10) for index in range(60)]
    model = HMM(3, emissions.Gaussian(3, 1))
    torchseq.fit(model, data, batch_size=1, max_epochs=1)
    assert sorted(model.emission.means.flatten().tolist()) == pytest.approx([0, 100, 200], abs=0.5)


def test_a_generator_decides_the_run_and_spares_the_global_one():
    data, results = labelled()[0], []
    for _ in range(2):
        model = gaussian_hmm()
        state, generator = torch.get_rng_state(), torch.Generator().manual_seed(4)
        results.append(
            torchseq.fit(model, data, method="sgd", max_epochs=2, batch_size=3, generator=generator)
        )
        assert torch.equal(torch.get_rng_state(), state)
    assert results[0] == results[1]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([], {}, "data holds no sequences"),
        (np.zeros((9, 1)), {}, r"one array of shape \[9, 1\]. For one sequence, pass \[data\]"),
        ([1.0, 2.0], {}, r"got a single number. For one sequence, pass \[sequence\]"),
        ("data.csv", {}, "must be a list of sequences"),
        ([["a", "b"]], {}, "observations of sequence 0 must be a tensor or a rectangular array"),
        ([np.zeros((3, 2)), np.zeros((2, 5))], {}, r"sequence 1 have shape \[2, 5\]"),
        ([np.zeros((3, 5))], {}, r"x must have shape \[batch, time, 2\].*got \[1, 3, 5\]"),
        ([np.zeros((3, 2))], {"labels": [[0, 1]]}, "Sequence 0 has 3 frames but 2 labels"),
        ([np.zeros((3, 2))], {"labels": []}, "1 sequences, but labels has 0"),
        ([np.zeros((0, 2))], {}, "at least one frame"),
        ([np.zeros((3, 2))], {"method": "adam"}, "method must be one of 'em', 'sgd'"),
        ([np.zeros((3, 2))], {"pseudocount": -1}, "pseudocount must be a finite number"),
    ],
)
def test_bad_data(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        torchseq.fit(gaussian_hmm(), data, **options)


def test_a_padded_array_takes_lengths_and_labels():
    batch = collate(Sequences(*labelled()))
    x, lengths, labels = batch.observations, batch.lengths, batch.labels
    history = torchseq.fit(
        truth(), x.numpy(), lengths=lengths.tolist(), labels=labels, max_epochs=1
    )
    assert history.objective == pytest.approx([truth()(x, lengths, labels=labels).sum().item()])
    with pytest.raises(ValueError, match=r"lengths\[0\] is 99"):
        torchseq.fit(truth(), x, lengths=[99] * 12)


def test_a_frozen_network_is_not_woken():
    network = nn.Sequential(nn.Linear(2, 3), nn.Dropout(), nn.BatchNorm1d(20))
    model = HMM(3, network.requires_grad_(False)).eval()
    torchseq.fit(model, truth().sample(4, 20).observations, max_epochs=5)
    assert network[2].num_batches_tracked == 0


def test_data_that_can_be_read_only_once_is_refused():
    stream = (collate([x]) for x in labelled()[0])
    with pytest.raises(ValueError, match="gave no batch in epoch 0"):
        trainer(max_epochs=1).fit(SGD(gaussian_hmm()), stream)


def test_a_stop_before_any_m_step_is_reported():
    with pytest.warns(TrainingWarning, match="before any M-step"):
        trainer(max_steps=2).fit(EM(truth()), DataLoader(labelled()[0], 4, collate_fn=collate))


def test_classes_in_the_place_of_lengths_are_doubted():
    loader = DataLoader(TensorDataset(torch.randn(6, 30, 2), torch.arange(6) % 3), 6)
    with pytest.warns(TrainingWarning, match="looks like classes"):
        torchseq.fit(truth(), loader, method="sgd", max_epochs=1)


def test_a_checkpoint_callback_of_ones_own(tmp_path):
    options = {"callbacks": ModelCheckpoint(tmp_path, "mine")}
    torchseq.fit(truth(), labelled()[0], max_epochs=1, trainer_options=options)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.ckpt"]
    with pytest.raises(FileNotFoundError, match="no checkpoint at last"):
        torchseq.fit(truth(), labelled()[0], resume="last")
