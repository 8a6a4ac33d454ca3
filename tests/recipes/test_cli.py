"""The command line, and each config as a user runs it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.recipes.running import printed, run
from torchseq import __version__
from torchseq.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*smaller than the logging interval")


def test_the_demo_and_its_checkpoint(tmp_path, capsys):
    """TORCHSEQ_DEMO names a folder where another installation ran it, into output.txt."""
    place = Path(os.environ.get("TORCHSEQ_DEMO", tmp_path))
    if place == tmp_path:
        with (place / "output.txt").open("w") as file:
            subprocess.run([sys.executable, "-m", "torchseq", "demo"], stdout=file, check=True)
    text = (place / "output.txt").read_text().partition("Digit error rate")[2]
    gaussian, network, hybrid = (
        printed(text, name) for name in ("Gaussian HMM", "argmax)", "Hybrid HMM")
    )
    assert hybrid < 3
    assert hybrid < gaussian < 8
    assert hybrid < network / 2
    folder = place / "torchseq-demo"
    assert (folder / "digits.png").read_bytes().startswith(b"\x89PNG")
    assert len(list(folder.rglob("events.out.*"))) == 2
    assert torch.load(folder / "hybrid.ckpt", weights_only=True)["torchseq"]["format"] == 1
    run("test", "digit_strings_hybrid", f"--ckpt_path={folder / 'hybrid.ckpt'}")
    assert 100 * printed(capsys.readouterr().out, "test_digit_error") == pytest.approx(
        hybrid, abs=0.06
    )


@pytest.mark.parametrize("config", ["digit_strings_em", "digit_strings_hybrid"])
def test_the_four_commands(config, tmp_path, capsys):
    small = ["--data.train_strings=400", "--data.test_strings=40"]
    with pytest.warns(UserWarning, match="untrained"):
        run("validate", config, *small)
    untrained = printed(capsys.readouterr().out, "val_accuracy")
    run("fit", config, *small, "--trainer.max_epochs=4")
    run("validate", config, *small)
    assert untrained < 0.3 < 0.7 < printed(capsys.readouterr().out, "val_accuracy")
    run("test", config, *small)
    assert printed(capsys.readouterr().out, "test_digit_error") < 0.3
    run("predict", config, *small)
    lines = (tmp_path / "runs" / config / "predictions.jsonl").read_text().splitlines()
    records = [json.loads(line) for line in lines]
    assert [record["name"] for record in records] == [f"test-{index}" for index in range(40)]
    assert all(min(r["states"]) >= 0 and len(r["states"]) % 8 == 0 for r in records)


def test_a_config_can_name_the_users_own_classes(tmp_path, caplog):
    (tmp_path / "my_data.py").write_text(
        "import pytorch_lightning, torch\n"
        "class Counts(pytorch_lightning.LightningDataModule):\n"
        "    def train_dataloader(self):\n"
        "        return torch.utils.data.DataLoader(torch.tensor([[1, 0, 2, 50, 52, 48]]))\n"
        "    test_dataloader = train_dataloader\n"
    )
    emission = {"class_path": "torchseq.emissions.Poisson", "init_args": {"num_states": 2}}
    layer = {"num_states": 2, "emission": emission, "topology": "left_to_right"}
    model = {"model": {"class_path": "torchseq.HMM", "init_args": layer}}
    config = {
        "model": {"class_path": "torchseq.training.EM", "init_args": model},
        "data": {"class_path": "my_data.Counts"},
    }
    (tmp_path / "own.yaml").write_text(json.dumps(config))
    main(["fit", "--config", "own.yaml", "--trainer.max_epochs=5"])
    [path] = tmp_path.rglob("*.ckpt")
    log_rates = torch.load(path, weights_only=True)["state_dict"]["model.emission.log_rates"]
    assert log_rates.exp().flatten().tolist() == pytest.approx([1, 50], rel=1e-4)
    main(["fit", "--config", "own.yaml", "--trainer.max_epochs=1"])
    for config, version in (("own.yaml", 1), ("lightning_logs/version_0/config.yaml", 0)):
        caplog.clear()
        main(["test", "--config", config])
        assert f"version_{version}/checkpoints" in caplog.text


@pytest.mark.filterwarnings("ignore:No counts reached")  # One of 480 Gaussians may go unused.
@pytest.mark.parametrize(
    ("settings", "least"),
    [
        pytest.param([], 0.985, marks=pytest.mark.long, id="as published"),
        pytest.param(["--model.em_epochs=3", "--trainer.max_epochs=2"], 0.95, id="cut short"),
    ],
)
def test_spoken_digits(settings, least, public_data, tmp_path, capsys):
    root = f"--data.root={public_data('fsdd')}"
    run("fit", "spoken_digits", root, *settings)
    run("test", "spoken_digits", root)
    text = capsys.readouterr().out
    assert printed(text, "test_mixture_accuracy") >= least
    assert printed(text, "test_hybrid_accuracy") >= least
    run("predict", "spoken_digits", root, "--output=heard.jsonl")
    records = [json.loads(line) for line in (tmp_path / "heard.jsonl").read_text().splitlines()]
    right = [record["digit"] == int(record["name"][0]) for record in records]
    assert len(right) == 300
    assert sum(right) / 300 == pytest.approx(printed(text, "test_hybrid_accuracy"), abs=1e-6)


def test_errors_come_without_a_traceback(tmp_path):
    with pytest.raises(SystemExit, match="error: There are no recordings in nowhere"):
        run("fit", "spoken_digits", "--data.root=nowhere")
    (tmp_path / "taken").write_text("neither a folder nor a checkpoint")
    with pytest.raises(SystemExit, match="torchseq: "):
        run("test", "digit_strings_em", "--ckpt_path=taken")
    with pytest.raises(SystemExit, match=r"error: .*taken"):
        main(["demo", "--output", "taken"])
    with pytest.raises(FileExistsError):
        main(["--traceback", "demo", "--output", "taken"])


@pytest.mark.parametrize(("encoding", "line"), [("cp1252", 2), ("utf-16", 1)])
def test_a_config_in_another_encoding_is_refused(encoding, line, tmp_path):
    (tmp_path / "own.yaml").write_text("seed_everything: 0\n# Zoë's run\n", encoding=encoding)
    with pytest.raises(SystemExit, match=f"Line {line} of the config is not UTF-8"):
        main(["fit", "--config", "own.yaml"])


def test_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"torchseq {__version__}\n"
