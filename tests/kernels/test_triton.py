"""The Triton kernels at sizes that need tiles, their launches, and their compiled code."""

import json
import os
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

import torchseq
from tests import backends
from tests.conftest import ROOT
from tests.kernels.problems import FAMILIES, answers, ragged, scores
from torchseq.kernels.gpu import trust
from torchseq.kernels.gpu.shapes import MOST_STATES, width_for

pytestmark = [backends.needs_triton, pytest.mark.usefixtures("fresh_memory_holds_nan")]
long = pytest.mark.long if backends.INTERPRETED else ()


@pytest.fixture(autouse=True)
def _without_the_first_check(monkeypatch):
    """These tests are to find the faults, which a fallback would hide."""
    backends.use_triton(monkeypatch)
    monkeypatch.setattr(trust, "passes", lambda *_: True)


@pytest.mark.parametrize(
    ("family", "states", "frames", "dtype"),
    [
        ("hmm", 70, 4, torch.float32),
        ("hmm", 1024, 2, torch.float64),
        ("hsmm", 130, 3, torch.float64),
        ("kalman", 16, 3, torch.float64),
        ("graph", 600, 3, torch.float32),
        pytest.param("hmm", 1000, 4, torch.float32, marks=long),
        pytest.param("hsmm", 1024, 4, torch.float64, marks=long),
        pytest.param("kalman", 7, 6, torch.float32, marks=long),
    ],
)
def test_many_states_agree_with_the_torch_backend(family, states, frames, dtype):
    given, lengths = scores(family, 1, frames, states, dtype), torch.tensor([frames])
    with torchseq.record_backends() as runs:
        found = answers(family, given, lengths, "triton")
    assert {run.backend for run in runs} == {"triton"}
    assert_close(found, answers(family, given, lengths, "torch"))


@pytest.mark.parametrize("family", ["hmm", "hsmm", "kalman"])
def test_one_state_too_many_goes_to_the_torch_backend(family):
    given = scores(family, 1, 2, MOST_STATES[family] + 1)
    with torchseq.record_backends() as runs:
        FAMILIES[family](**given, backend="triton").log_likelihood()
    assert {run.backend for run in runs} == {"torch"}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_pass_is_one_launch(family, monkeypatch):
    from torchseq.kernels.gpu import launch

    start, launches = launch._start, []
    monkeypatch.setattr(launch, "_start", lambda *given: launches.append(start(*given)))
    with torchseq.record_backends() as runs:
        answers(family, scores(family, 2, 4, 2), ragged(2, 4), "triton")
    # Filtering is a normalisation. The Kalman smoother goes forwards and then back.
    passes = {"hmm.filtered": 0, "graph.filtered": 0, "kalman.smooth": 2}
    assert len(launches) == sum(passes.get(run.kernel, 1) for run in runs) > 3


def largest(family):
    dtype = "float64" if family == "kalman" else "float32"
    return f"{family}:{width_for(family, MOST_STATES[family])}:{dtype}"


def require_cubins(capability, items):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, ROOT / "tests/kernels/cubins.py", str(capability), *items]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    cubins = [json.loads(line) for line in done.stdout.splitlines()]
    assert {cubin["item"] for cubin in cubins} == set(items)
    for cubin in cubins:
        assert cubin["spilled"] == 0, cubin
        assert cubin["shared"] <= 48 * 1024, cubin  # What any device gives without being asked.
        assert cubin["registers"] * 32 * cubin["warps"] <= 65536, cubin
        assert not cubin["has_dot"], cubin
    return {(cubin["item"].split(":")[0], cubin["kernel"]) for cubin in cubins}


@pytest.mark.parametrize("capability", [80, pytest.param(90, marks=pytest.mark.long)])
def test_every_kernel_compiles_at_its_largest_size(capability):
    declared = {
        (path.parts[-3], part.split("(")[0])
        for path in ROOT.glob("torchseq/kernels/*/gpu/*.py")
        for part in path.read_text().split("@kernel\ndef ")[1:]
    }
    assert require_cubins(capability, [*map(largest, FAMILIES)]) == declared


@pytest.mark.long
@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_configuration_compiles(family, capability):
    widths = {width_for(family, states + 1) for states in range(min(MOST_STATES[family], 2048))}
    dtypes = ["float64"] if family == "kalman" else ["float32", "float64"]
    require_cubins(capability, [f"{family}:{w}:{dtype}" for w in widths for dtype in dtypes])
