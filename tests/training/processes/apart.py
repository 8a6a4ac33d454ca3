"""Cases that start processes of their own."""

import json
import os
import signal
from pathlib import Path

import pytest
import torch
from pytorch_lightning.callbacks import LambdaCallback, ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, RandomSampler

import torchseq
from tests.conftest import ROOT
from tests.training.common import trainer
from tests.training.processes.common import (
    assert_same,
    fork,
    gaussian,
    hybrid,
    loader,
    outcome,
    sequences,
    use_a_free_port,
)
from torchseq._core.files import newest_checkpoint
from torchseq.cli import main
from torchseq.data import BucketBatchSampler, collate
from torchseq.training import EM, SGD

MODULES = {
    "em": lambda: EM(gaussian(), tolerance=0),
    "sgd": lambda: SGD(hybrid(nn.Dropout(0.3))),
}


def run(name, devices, seed, folder, *callbacks):
    """Three epochs, from the newest checkpoint in ``folder`` if it has one."""
    x = sequences(13)[0]
    torch.manual_seed(seed + int(os.environ["LOCAL_RANK"]))
    batches = BucketBatchSampler(RandomSampler(x), 4 // devices)
    module, saving = MODULES[name](), ModelCheckpoint(folder, every_n_train_steps=3)
    fitter = trainer(
        max_epochs=3, devices=devices, enable_checkpointing=True, callbacks=[saving, *callbacks]
    )
    data = DataLoader(x, batch_sampler=batches, collate_fn=collate)
    fitter.fit(module, data, loader(x[:1]), ckpt_path=newest_checkpoint(folder), weights_only=True)
    return outcome(module)


def die(fitter, *_):
    if fitter.global_step == 7:
        os.kill(os.getpid(), signal.SIGKILL)


def kill_and_resume(devices):
    for name in MODULES:
        killer = LambdaCallback(on_train_batch_start=die)
        codes = fork(lambda n=name, k=killer: run(n, devices, 0, f"{n}-{devices}", k), devices)
        assert codes == [-signal.SIGKILL] * devices
        assert newest_checkpoint(f"{name}-{devices}").name == "epoch=1-step=6.ckpt"

    def resume():
        for name in MODULES:
            expected = run(name, devices, 0, f"unbroken-{name}-{devices}")
            assert_same(run(name, devices, 5, f"{name}-{devices}"), expected, tolerance=0)

    assert fork(resume, devices) == [0] * devices


def check_a_killed_process_resumes():
    kill_and_resume(1)


def check_two_killed_processes_resume():
    kill_and_resume(2)


def check_forked_workers_hand_back_the_result():
    use_a_free_port()
    hand_back("ddp_fork")


def hand_back(strategy):
    x, found = sequences()[0], []
    several = {"devices": 2, "strategy": strategy}
    for options in ({}, several):
        model, generator = gaussian(), torch.Generator().manual_seed(0)
        settings = {"batch_size": 2, "validation": x[:3], "generator": generator, "progress": False}
        history = torchseq.fit(model, x, max_epochs=3, trainer_options=options, **settings)
        found.append((model.state_dict(), vars(history)))
    assert_same(*found)
    if strategy != "ddp":
        with pytest.raises(ValueError, match="Restarts need"):
            torchseq.fit(gaussian(), x, restarts=2, trainer_options=several)


def check_the_config_for_two_machines():
    def commands(nodes):
        root = Path(f"nodes-{nodes}")
        settings = [
            f"--config={ROOT / 'configs' / 'multi_node.yaml'}",
            f"--trainer.num_nodes={nodes}",
            f"--trainer.default_root_dir={root}",
            "--trainer.devices=1",
            "--trainer.max_epochs=1",
            "--trainer.precision=64-true",
            "--trainer.enable_progress_bar=false",
            "--trainer.enable_model_summary=false",
            "--trainer.logger=pytorch_lightning.loggers.CSVLogger",
            f"--trainer.logger.save_dir={root}",
            "--data.train_strings=101",
            *["--trainer.strategy=auto"] * (nodes == 1),
        ]
        # With one string to validate on, the second process has none.
        for command, strings in (("fit", 1), ("predict", 5)):
            main(["--traceback", command, *settings, f"--data.test_strings={strings}"])

    found = []
    for nodes in (1, 2):
        assert fork(lambda n=nodes: commands(n), nodes, "NODE_RANK") == [0] * nodes
        root = Path(f"nodes-{nodes}")
        saved = torch.load(newest_checkpoint(root), weights_only=True)
        records = list(map(json.loads, (root / "predictions.jsonl").read_text().splitlines()))
        assert [record.pop("name") for record in records] == [f"test-{i}" for i in range(5)]
        found.append((saved["state_dict"], saved["torchseq"]["history"], records))
    assert len(saved["torchseq"]["totals_by_rank"]) == 2
    assert_same(*found)
