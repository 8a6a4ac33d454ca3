"""A run resumed from any checkpoint ends exactly where the unbroken run does."""

import functools
import random
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins import TorchCheckpointIO
from pytorch_lightning.tuner import Tuner
from torch import nn
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader, DistributedSampler

import torchseq
from tests.training.common import gaussian_hmm, labelled, trainer
from torchseq import HMM, emissions
from torchseq._core.files import newest_checkpoint
from torchseq.data import collate
from torchseq.training import EM, SGD

pytestmark = pytest.mark.filterwarnings(
    "ignore:You're resuming", "ignore:Be aware that when", "ignore:.*exists and is not empty"
)


def hybrid():
    network = nn.Sequential(nn.Linear(2, 8), nn.Dropout(0.3), nn.Linear(8, 3))
    return HMM(3, emissions.Hybrid(3, network))


DECAY = functools.partial(lr_scheduler.ExponentialLR, gamma=0.8)
PLATEAU = functools.partial(
    lr_scheduler.ReduceLROnPlateau, patience=0, threshold=1e9, threshold_mode="abs"
)
MODULES = {
    "EM": lambda: EM(gaussian_hmm(), tolerance=0),
    "EM with a network": lambda: EM(hybrid(), tolerance=0, scheduler=DECAY),
    "SGD": lambda: SGD(gaussian_hmm(), scheduler=DECAY, scheduler_interval="step"),
    "SGD with a network": lambda: SGD(hybrid(), scheduler=PLATEAU),
}


def augment(sequences):
    batch = collate(sequences)
    batch.observations += 1e-7 * (random.random() + np.random.rand())
    return batch


def run(name, seed, data, validate, saving=None, resume=None, own_generator=False, **settings):
    torch.manual_seed(seed), random.seed(seed), np.random.seed(seed)
    module = MODULES[name]()
    generator = torch.Generator().manual_seed(seed) if own_generator else None
    train = DataLoader(data, 4, True, collate_fn=augment, generator=generator)
    held_out = DataLoader(data[:3], 3, collate_fn=collate) if validate else None
    callbacks = [ModelCheckpoint(save_top_k=-1, **saving)] if saving else []
    fitter = trainer(
        max_epochs=4, callbacks=callbacks, enable_checkpointing=bool(saving), **settings
    )
    fitter.fit(module, train, held_out, ckpt_path=resume, weights_only=True)
    return module.state_dict(), module.history.objective


@pytest.mark.parametrize("validate", [False, True], ids=["alone", "validated"])
@pytest.mark.parametrize(
    "when",
    [{}, {"every_n_train_steps": 2}, {"save_on_train_epoch_end": False}, {"val_check_interval": 2}],
    ids=["each epoch", "within epochs", "after validation", "after early validation"],
)
@pytest.mark.parametrize("name", MODULES)
@pytest.mark.combinations
def test_resuming_gives_the_same_result(name, when, validate, tmp_path):
    settings = {}
    if "val_check_interval" in when:
        settings, when = when, {"save_on_train_epoch_end": False}
    if "save_on_train_epoch_end" in when and not validate:
        when = {"every_n_epochs": 2}
    data, own = labelled()[0], name == "SGD"
    expected = run(
        name, 1, data, validate, {"dirpath": tmp_path, **when}, own_generator=own, **settings
    )
    saved = sorted(tmp_path.glob("*.ckpt"))
    assert len(saved) >= 2
    for path in saved:
        # Lightning skips the validation that was due next, which a plateau's scheduler needs.
        at_epochs_end = int(path.stem.partition("step=")[2]) % 3 == 0
        if (
            validate
            and "every_n_train_steps" in when
            and at_epochs_end
            and name == "SGD with a network"
        ):
            continue
        found = run(name, 2, data, validate, resume=path, own_generator=own, **settings)
        torch.testing.assert_close(
            found, expected, rtol=0, atol=0, msg=lambda m, p=path: f"{p.name} {m}"
        )


def test_a_finished_run_can_be_extended(tmp_path):
    data, seed = labelled()[0], torch.Generator().manual_seed
    whole, first, second = gaussian_hmm(), gaussian_hmm(), gaussian_hmm()
    options = {"method": "sgd", "batch_size": 5}
    expected = torchseq.fit(whole, data, max_epochs=5, generator=seed(0), **options)
    torchseq.fit(first, data, max_epochs=2, generator=seed(0), log_dir=tmp_path, **options)
    assert torchseq.fit(second, data, max_epochs=5, resume=tmp_path, **options) == expected
    torch.testing.assert_close(second.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_a_converged_run_stays_converged_unless_asked_for_more(tmp_path):
    data = labelled()[0]
    history = torchseq.fit(gaussian_hmm(), data, tolerance=1e-3, log_dir=tmp_path)
    [path] = tmp_path.rglob("*.ckpt")
    assert torchseq.fit(gaussian_hmm(), data, tolerance=1e-3, resume=path) == history
    longer = torchseq.fit(gaussian_hmm(), data, tolerance=1e-6, resume=path)
    assert len(longer.objective) > len(history.objective)


def test_loading_weights_leaves_the_random_state_alone(tmp_path):
    model = gaussian_hmm()
    torchseq.fit(model, labelled()[0], max_epochs=2, log_dir=tmp_path)
    [path], fresh = tmp_path.rglob("*.ckpt"), gaussian_hmm()
    state = torch.get_rng_state()
    EM.load_from_checkpoint(path, model=fresh, weights_only=True)
    assert torch.equal(torch.get_rng_state(), state)
    torch.testing.assert_close(fresh.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_a_later_format_is_refused(tmp_path):
    torchseq.fit(gaussian_hmm(), labelled()[0], max_epochs=1, log_dir=tmp_path)
    [path] = tmp_path.rglob("*.ckpt")
    checkpoint = torch.load(path, weights_only=True)
    checkpoint["torchseq"]["format"] += 1
    torch.save(checkpoint, path)
    with pytest.raises(ValueError, match="Upgrade torchseq"):
        EM.load_from_checkpoint(path, model=gaussian_hmm())


@pytest.mark.parametrize("validate", [False, True], ids=["alone", "validated"])
@pytest.mark.parametrize("steps", [4, 5, 6])
@pytest.mark.parametrize("name", MODULES)
@pytest.mark.combinations
def test_a_run_that_was_cut_short_resumes(name, steps, validate, tmp_path):
    data = labelled()[0]
    expected = run(name, 1, data, validate)
    run(name, 1, data, validate, {"dirpath": tmp_path}, max_steps=steps)
    found = run(name, 2, data, validate, resume=newest_checkpoint(tmp_path))
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_a_run_that_is_out_of_time_resumes(tmp_path):
    data = labelled()[0]
    expected = run("SGD with a network", 1, data, True)
    run("SGD with a network", 1, data, True, {"dirpath": tmp_path}, max_time={"microseconds": 1})
    found = run("SGD with a network", 2, data, True, resume=newest_checkpoint(tmp_path))
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_a_search_for_the_learning_rate_does_not_use_up_the_start(tmp_path):
    loader = DataLoader([x + 100 for x in labelled()[0]], 4, collate_fn=collate)
    module, fitter = SGD(gaussian_hmm()), trainer(max_epochs=1, default_root_dir=tmp_path)
    Tuner(fitter).lr_find(module, loader, num_training=5, update_attr=False)
    fitter.fit(module, loader)
    assert module.model.emission.means.min() > 95


def test_a_sampler_that_shuffles_by_epoch_resumes(tmp_path):
    data, results = labelled()[0], []
    saving = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=4)
    for path in (None, tmp_path / "step=4.ckpt"):
        loader = DataLoader(data, 4, sampler=DistributedSampler(data, 1, 0), collate_fn=collate)
        module = SGD(gaussian_hmm())
        fitter = trainer(max_epochs=2, callbacks=saving, enable_checkpointing=True)
        fitter.fit(module, loader, ckpt_path=path, weights_only=True)
        results.append(module.state_dict())
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_half_a_checkpoint_is_never_taken_for_the_newest(tmp_path, monkeypatch):
    def cut_short(self, checkpoint, path, storage_options=None):
        Path(path).write_bytes(b"PK")
        raise OSError("No more was written.")

    fitter = trainer(max_epochs=1)
    fitter.fit(EM(gaussian_hmm()), DataLoader(labelled()[0], 12, collate_fn=collate))
    fitter.save_checkpoint(tmp_path / "whole.ckpt")
    monkeypatch.setattr(TorchCheckpointIO, "save_checkpoint", cut_short)
    with pytest.raises(OSError, match="No more"):
        fitter.save_checkpoint(tmp_path / "half.ckpt")
    assert newest_checkpoint(tmp_path).name == "whole.ckpt"


def test_gradients_that_await_their_step_are_saved(tmp_path):
    data, settings = labelled()[0], {"accumulate_grad_batches": 2, "val_check_interval": 1}
    saving = {"dirpath": tmp_path, "save_on_train_epoch_end": False, "filename": "{epoch}"}
    expected = run("SGD", 1, data, True, saving, **settings)
    found = run("SGD", 2, data, True, resume=tmp_path / "epoch=1.ckpt", **settings)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["EM", "EM with a network"])
@pytest.mark.parametrize("batch", [1, 2])
def test_an_interrupted_batch_is_taken_again_and_counts_once(name, batch, tmp_path, monkeypatch):
    def interrupt(module, loss):
        if module.global_step == 3 + batch:
            raise RuntimeError("interrupted")

    data, saving = labelled()[0], {"dirpath": tmp_path, "save_on_exception": True}
    with monkeypatch.context() as patch:
        patch.setattr(EM, "on_before_backward", interrupt)
        with pytest.raises(RuntimeError, match="interrupted"):
            run(name, 1, data, False, saving)
    found = run(name, 2, data, False, resume=newest_checkpoint(tmp_path))
    torch.testing.assert_close(found, run(name, 1, data, False), rtol=0, atol=0)
