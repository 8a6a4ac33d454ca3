"""The rule that picks a backend, the check before a kernel's first use, and ``torchseq doctor``."""

import importlib
import warnings

import pytest
import torch
from torch.testing import assert_close

import torchseq
from tests import backends
from tests.kernels.problems import FAMILIES, answers, ragged, scores
from torchseq import BackendWarning
from torchseq.cli import main
from torchseq.kernels.backends import Problem, choose_backend, scans
from torchseq.kernels.gpu import trust

interpreted = pytest.mark.skipif(not backends.INTERPRETED, reason="needs Triton's interpreter")


@pytest.mark.parametrize(
    ("asked", "device", "family", "sizes", "chosen", "parallel"),
    [
        ("auto", "cpu", "hmm", (1, 10**5, 4), "numba", False),
        ("torch", "cpu", "hmm", (1, 10**5, 4), "torch", False),
        ("auto", "mps", "hmm", (16, 64, 16), "torch", True),
        ("auto", "mps", "hmm", (16, 63, 16), "torch", False),
        ("auto", "mps", "hmm", (17, 64, 16), "torch", False),
        ("auto", "mps", "hmm", (16, 64, 17), "torch", False),
        ("auto", "cuda", "hmm", (32, 500, 1024), "triton", False),
        ("auto", "cuda", "hmm", (32, 500, 1025), "torch", False),
        ("triton", "cuda", "hsmm", (32, 500, 1024), "triton", False),
        ("triton", "cuda", "hsmm", (32, 500, 1025), "torch", False),
        ("auto", "cuda", "kalman", (32, 500, 16), "triton", False),
        ("auto", "cuda", "kalman", (32, 500, 17), "torch", False),
        ("auto", "cuda", "kalman", (1, 8191, 4), "triton", False),
        ("auto", "cuda", "kalman", (1, 8192, 4), "torch", True),
        ("triton", "cuda", "kalman", (1, 8192, 4), "triton", False),
        ("auto", "cuda", "hmm", (16, 8192, 16), "triton", False),
        ("auto", "cuda", "hsmm", (1, 8192, 4), "triton", False),
    ],
)
def test_the_rule(asked, device, family, sizes, chosen, parallel, monkeypatch):
    monkeypatch.setattr(trust, "_interprets", lambda: False)
    monkeypatch.setattr(trust, "passes", lambda *_: True)
    problem = Problem(family, *sizes, torch.float32, torch.device(device))
    assert choose_backend(asked, problem) == chosen
    assert (chosen == "torch" and scans(problem)) == parallel


@pytest.mark.parametrize(
    ("state", "device", "reason"), [(None, "cuda", "not installed"), (False, "cpu", "CUDA device")]
)
def test_asking_for_triton_where_it_cannot_run(state, device, reason, monkeypatch):
    monkeypatch.setattr(trust, "_interprets", lambda: state)
    problem = Problem("hmm", 2, 3, 4, torch.float32, torch.device(device))
    assert choose_backend("auto", problem) != "triton"
    with pytest.raises(ValueError, match=reason):
        choose_backend("triton", problem)


def test_the_record_holds_what_ran_inside_it(backend):
    model, x = torchseq.HMM(3, torch.nn.Linear(2, 3), backend=backend), torch.randn(2, 4, 2)
    with torchseq.record_backends() as outer:
        total = model(x).sum()
        with torchseq.record_backends() as inner:
            total.backward()
    model.viterbi(x)
    assert inner == [("hmm.backward", backend, False)]
    assert outer == [("hmm.forward", backend, False), *inner]


def unbuildable(*arguments):
    raise RuntimeError("ptxas fatal\nout of registers")


def spoil(monkeypatch, family, name, fault):
    """Forget all checks, and have one kernel fail to build or be a little off."""
    driver, reference, ops = (
        importlib.import_module(f"torchseq.kernels.{family}.{place}")
        for place in ("gpu.driver", "reference", "ops")
    )
    for kernel in vars(ops.BACKENDS["torch"]).keys() & vars(driver):  # The interpreter is slow.
        monkeypatch.setattr(driver, kernel, getattr(reference, kernel))

    def wrong(*arguments):
        first, *rest = getattr(reference, name)(*arguments)
        return first * 1.001, *rest

    monkeypatch.setattr(driver, name, unbuildable if fault == "build" else wrong)
    monkeypatch.setattr(trust, "_faults", {})


@interpreted
@pytest.mark.parametrize(
    ("family", "name"),
    [("hmm", "backward"), ("hsmm", "backward"), ("kalman", "smooth"), ("graph", "gradient")],
)
@pytest.mark.parametrize(
    ("fault", "message"),
    [("build", "did not build or run .RuntimeError: out of registers"), ("value", "disagree")],
)
def test_a_failed_check_warns_once_and_falls_back(family, name, fault, message, monkeypatch):
    spoil(monkeypatch, family, name, fault)
    given, lengths = scores(family, 2, 4, 3), ragged(2, 4)
    with pytest.warns(BackendWarning, match=f"kernels for {family}.*{message}"):
        assert FAMILIES[family](**given, backend="triton").backend == "torch"
    with warnings.catch_warnings(action="error"), torchseq.record_backends() as runs:
        found = answers(family, given, lengths, "triton")
    assert {run.backend for run in runs} == {"torch"}
    assert_close(found, answers(family, given, lengths, "numba"))


@interpreted
def test_each_configuration_is_checked_once_and_uses_no_randomness(monkeypatch):
    backends.use_triton(monkeypatch)
    monkeypatch.setattr(trust, "_faults", {})
    checked, find_fault = [], trust.find_fault
    monkeypatch.setattr(trust, "find_fault", lambda *key: checked.append(key) or find_fault(*key))
    for states, dtype in ((3, torch.float32), (8, torch.float32), (9, torch.float32), (3, float)):
        given, before = scores("hmm", 2, 4, states, dtype), torch.get_rng_state()
        with torch.inference_mode(), torch.autocast("cpu"):
            assert FAMILIES["hmm"](**given, backend="triton").backend == "triton"
        assert torch.equal(torch.get_rng_state(), before)
    expected = [(8, torch.float32), (16, torch.float32), (8, torch.float64)]
    assert [key[1:3] for key in checked] == expected


@backends.needs_triton
def test_the_doctor_reports_and_checks(capsys, monkeypatch):
    backends.use_triton(monkeypatch)
    main(["doctor", "--states", "4"])
    text = capsys.readouterr().out
    assert f"torch {torch.__version__}" in text
    assert "backends: numba (default), torch" in text
    passed = {tuple(line.split()[:2]) for line in text.splitlines() if line.endswith(": ok")}
    assert passed >= {(backend, family) for backend in ("numba", "triton") for family in FAMILIES}
    assert text.endswith("All checks passed.\n")


@interpreted
def test_the_doctor_fails_with_a_kernel(capsys, monkeypatch):
    kernels = {"hmm": "viterbi", "hsmm": "sample", "kalman": "scan", "graph": "forward"}
    for family, name in kernels.items():
        spoil(monkeypatch, family, name, "build")
    with pytest.raises(SystemExit) as stop:
        main(["doctor", "--states", "4"])
    assert stop.value.code == 1
    assert capsys.readouterr().out.count("FAILED. The kernels did not build") == 7
    with pytest.raises(SystemExit, match="states must be"):
        main(["doctor", "--states", "0"])
