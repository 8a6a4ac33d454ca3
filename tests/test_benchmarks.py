"""The benchmarks' ``--device`` option, with a stand-in for the GPU."""

import runpy
import sys
from unittest import mock

import pytest
import torch

from tests.conftest import ROOT


@pytest.fixture
def load_timing(monkeypatch):
    def load(*arguments, gpus):
        monkeypatch.setitem(sys.modules, "tabulate", mock.Mock())  # It is not in the test extra.
        monkeypatch.setattr(sys, "argv", ["peers.py", *arguments])
        monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
        return runpy.run_path(str(ROOT / "benchmarks" / "timing.py"))

    return load


@pytest.mark.parametrize(("name", "gpus"), [("cuda", 0), ("cuda:1", 1), ("gpu", 1)])
def test_an_unavailable_device_is_refused_in_one_line(load_timing, name, gpus):
    with pytest.raises(SystemExit, match=rf"^--device {name} is not available.*: cpu.*$"):
        load_timing("--device", name, gpus=gpus)


def test_the_default_is_the_cpu_even_beside_a_gpu(load_timing):
    timing = load_timing("main", gpus=1)
    assert timing["DEVICE"] == torch.device("cpu")
    assert timing["label"]("hmmlearn") == "hmmlearn"


def test_the_chosen_gpu_is_synchronised_around_a_call(load_timing, monkeypatch):
    timing, events = load_timing("main", "--device", "cuda:1", gpus=2), []
    monkeypatch.setattr(torch.cuda, "synchronize", lambda device: events.append(str(device)))
    timing["seconds"](lambda: events.append("call"), budget=0)
    assert events == ["cuda:1", "call", "cuda:1"]


def test_peers_that_stay_on_the_cpu_are_marked(load_timing):
    label = load_timing("--device", "cuda", gpus=1)["label"]
    assert [label("hmmlearn"), label("Pyro")] == ["hmmlearn (CPU)", "Pyro"]
