"""The torch backend as an accelerator would see it: its waits, its devices, and its scan."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchseq
from tests import backends
from tests.kernels.problems import FAMILIES, Operators, answers, ragged, scores
from tests.layers import zoo

SCANNED = ["hmm", "kalman"]


def logged(family, frames, device="cpu"):
    given = {name: part.to(device) for name, part in scores(family, 2, frames, 3).items()}
    lengths = ragged(2, frames).to(device)
    with Operators() as log:
        answers(family, given, lengths, "torch", device)
    return log


@pytest.mark.parametrize(
    ("family", "scan"), [*((f, False) for f in FAMILIES), *((f, True) for f in SCANNED)]
)
def test_the_host_waits_no_more_often_for_more_frames(family, scan, monkeypatch):
    if scan:
        backends.use_scan(monkeypatch)
    short, long = logged(family, 8), logged(family, 24)
    assert long.calls.total() > short.calls.total()
    assert long.waits() == short.waits() != {}


@pytest.mark.parametrize(
    ("family", "frames"), [*((f, 4) for f in FAMILIES), *((f, 64) for f in SCANNED)]
)
def test_every_tensor_is_made_on_the_inputs_device(family, frames):
    with torchseq.record_backends() as runs:
        log = logged(family, frames, "meta")
    assert any(run.parallel for run in runs) == (frames == 64)
    assert log.devices.pop("meta")
    assert not log.devices


@pytest.mark.parametrize("name", zoo.MODELS)
def test_layers_keep_to_their_device(name, monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    model, x, options = zoo.build(name)
    model, given = model.to("meta"), (x[:, :3].to("meta"), torch.ones(4, dtype=int, device="meta"))
    options = {key: value[:, :3].to("meta") for key, value in options.items()}
    with Operators() as log:
        model(*given, **options).sum().backward()
        for verb in (model.filter, model.smooth, model.viterbi, model.ffbs):
            verb(*given, **options)
    assert log.devices.pop("meta")
    assert not log.devices


@pytest.mark.parametrize("family", SCANNED)
def test_the_scans_operators_grow_with_the_logarithm_of_the_length(family, monkeypatch):
    loop = logged(family, 32).calls.total()
    backends.use_scan(monkeypatch)
    first, second, third = (logged(family, frames).calls.total() for frames in (16, 64, 256))
    assert 0 < third - second <= second - first
    assert third < loop


@pytest.mark.parametrize(
    ("family", "dtype"), [("hmm", torch.float32), ("hmm", torch.float64), ("kalman", torch.float64)]
)
def test_a_long_scan_agrees_with_numba(family, dtype, monkeypatch):
    backends.use_scan(monkeypatch)
    given, lengths = scores(family, 2, 3001, 3, dtype), torch.tensor([3001, 1777])
    with torchseq.record_backends() as runs, Operators() as log:
        found = answers(family, given, lengths, "torch")
    assert all(run.parallel for run in runs)
    assert log.calls.total() < 10 * 3001, "it fell back to the loop"
    exact = answers(family, {k: v.double() for k, v in given.items()}, lengths, "numba")
    tolerance = 1e-5 if dtype == torch.float32 else 1e-8
    assert_close(found, exact, check_dtype=False, rtol=tolerance, atol=tolerance)


def test_an_ill_conditioned_scan_gives_way_to_the_loop(monkeypatch):
    """The dynamics are unstable and have no noise, so products over many frames overflow."""
    backends.use_scan(monkeypatch)
    given = scores("kalman", 1, 200, 2)
    given["transition_matrix"] = torch.tensor([[60.0, 1.0], [0.0, 0.5]]).double()
    given["transition_cov"] = torch.zeros(2, 2).double()
    given["observations"] = given["observations"].nan_to_num(0.0)
    found, expected = (FAMILIES["kalman"](**given, backend=b).smooth() for b in ("torch", "numba"))
    assert math.isfinite(found.log_likelihood)
    assert_close(found, expected, rtol=1e-7, atol=1e-7)


@backends.needs_cuda
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", zoo.MODELS)
def test_layers_on_cuda_agree_with_the_cpu(name, backend, float64):
    found = []
    for device, own in (("cpu", "auto"), ("cuda", backend)):
        torch.manual_seed(0)
        model, x, options = zoo.build(name, own)
        model, given = model.to(device), (x.to(device), zoo.LENGTHS)
        options = {key: value.to(device) for key, value in options.items()}
        model(*given, **options).sum().backward()
        verbs = model, model.filter, model.smooth, model.viterbi
        found.append([[p.grad for p in model.parameters()], *(v(*given, **options) for v in verbs)])
    assert_close(*found, check_device=False)
