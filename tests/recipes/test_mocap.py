import json
import re
import runpy

import numpy as np
import pytest
import torch
from scipy.io import savemat
from torch.testing import assert_close

from tests.conftest import ROOT
from torchseq.cli import main
from torchseq.recipes.mocap_files import EXERCISES, read_recordings

HEADER = ",".join(["sequence", "frame", *"abcdefghijkl", "action"])


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend("")  # So that the command's own addition is undone.


def run(command, root, *more):
    config = ["--config", str(ROOT / "configs" / "mocap.yaml"), f"--data.root={root}"]
    main([command, *config, "--trainer.enable_progress_bar=false", *more])


def table(text):
    rows = re.findall(r"^(\S+) +(\d+) +([\d.]+)% +(\d+) +([\d.]+)% +(\d+)$", text, re.M)
    return {name: [float(cell) for cell in cells] for name, *cells in rows}


def line(sequence, frame, values, action):
    return ",".join([sequence, str(frame), *map(str, values), action])


def test_the_example_and_the_config_agree(public_data, tmp_path, capsys, monkeypatch):
    root = public_data("mocap6")
    run("fit", root)
    run("test", root)
    from_config = table(capsys.readouterr().out)
    monkeypatch.setattr("sys.argv", ["mocap.py", str(root)])
    runpy.run_path(str(ROOT / "examples" / "mocap.py"), run_name="__main__")
    assert table(capsys.readouterr().out) == from_config
    assert len(from_config) == 7
    true_segments, accuracy, segments, hmm_accuracy, hmm_segments = from_config["all"]
    assert true_segments == 38
    assert 65 < hmm_accuracy < accuracy
    assert segments < 0.6 * hmm_segments
    for picture in ("mocap.png", "runs/mocap/segments.png"):
        assert (tmp_path / picture).read_bytes().startswith(b"\x89PNG")


def test_no_recording_is_decoded_by_a_model_that_saw_it(tmp_path):
    """Each of two recordings has an exercise of its own, which only a leak could name."""
    lines = [
        line(name, frame, np.random.default_rng(frame).normal(9 * state, 1, 12), EXERCISES[state])
        for name, own in (("one", 1), ("two", 2))
        for frame, state in enumerate([0] * 40 + [own] * 40)
    ]
    (tmp_path / "mocap6.csv").write_text("\n".join([HEADER, *lines]))
    with pytest.raises(SystemExit, match="recordings is 6, but the data has 2"):
        run("fit", tmp_path)
    with pytest.warns(UserWarning, match="No counts reached"):
        run("fit", tmp_path, "--model.recordings=2")
    run("predict", tmp_path, "--model.recordings=2", "--output=paths.jsonl")
    records = [json.loads(text) for text in (tmp_path / "paths.jsonl").read_text().splitlines()]
    for record, own in zip(records, (1, 2), strict=True):
        assert record["hsmm"][:40] == record["hmm"][:40] == [0] * 40
        assert {*record["hsmm"], *record["hmm"]} <= {0, 3 - own}


def test_both_formats_give_the_same_recordings(tmp_path):
    frames, labels = np.arange(72.0).reshape(2, 3, 12), np.array([[1, 1, 12], [4, 2, 2]])
    entries = np.empty((2, 1), [(field, object) for field in ("X", "TrueZ", "filename")])
    for row, name in enumerate(["13_29", "14_06"]):
        entries[row, 0] = frames[row], labels[row, :, None], np.array([[name]], object)
    savemat(tmp_path / "mocap6.mat", {"DataBySeq": entries})
    lines = [
        line(name, frame, frames[row, frame], EXERCISES[labels[row, frame] - 1])
        for row, name in enumerate(["13_29", "14_06"])
        for frame in (2, 0, 1)
    ]
    (tmp_path / "table.csv").write_text("\r\n".join([HEADER, "", *lines]), encoding="utf-8-sig")
    for source in (tmp_path, tmp_path / "table.csv"):
        names, found, states = zip(*read_recordings(source), strict=True)
        assert names == ("13_29", "14_06")
        assert_close(torch.stack(found), torch.tensor(frames).float())
        assert torch.stack(states).tolist() == (labels - 1).tolist()


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([HEADER.replace(",", ";")], "comma-separated columns"),
        ([HEADER, line("a", 0, [1] * 11, "Jog")], "Line 2 .* 14 cells, not 15"),
        ([HEADER, line("a", 0, ["x"] * 12, "Jog")], "Line 2 .* 'x'"),
        ([HEADER, line("a", 0, [1] * 12, "Nap")], "Line 2 .* 'Nap' is not one of"),
        ([HEADER, *[line("a", 0, [1] * 12, "Jog")] * 2], "Line 3 .* has come before"),
        ([HEADER, *(line("a", n, [1] * 12, "Jog") for n in (0, 2))], "have a gap"),
    ],
)
def test_a_bad_table_is_explained(lines, message, tmp_path):
    (tmp_path / "mocap6.csv").write_text("\n".join(lines))
    with pytest.raises(ValueError, match=message):
        read_recordings(tmp_path)


def test_a_missing_or_damaged_file_is_explained(tmp_path):
    with pytest.raises(FileNotFoundError, match="must be a copy of"):
        read_recordings(tmp_path)
    (tmp_path / "mocap6.mat").write_text("<html>" * 50)
    with pytest.raises(ValueError, match=r"is not the mocap6\.mat"):
        read_recordings(tmp_path)
