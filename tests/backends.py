"""How tests, whose tensors are on the CPU, reach the kernels that are meant for accelerators."""

import importlib.util
import os

import pytest
import torch
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from torch.utils._pytree import tree_map_only

from tests import interpreter
from torchseq.kernels import backends, operators
from torchseq.kernels.gpu import trust

HAS_CUDA = torch.cuda.is_available()
HAS_TRITON = importlib.util.find_spec("triton") is not None
INTERPRETED = HAS_TRITON and not HAS_CUDA
if INTERPRETED:
    os.environ["TRITON_INTERPRET"] = "1"

needs_triton = pytest.mark.skipif(not HAS_TRITON, reason="Triton is not installed")
needs_cuda = pytest.mark.skipif(not HAS_CUDA, reason="there is no CUDA device")

_share = 1.0


def reseed(number):
    """``torch.manual_seed`` takes milliseconds, to note a traceback for each absent device."""
    (torch if HAS_CUDA else torch.default_generator).manual_seed(number)


def use_scan(monkeypatch):
    """Have the torch backend work in parallel over time, on the CPU and at any small size."""

    def scans(problem):
        return problem.family in ("hmm", "kalman") and problem.batch > 0 and problem.states <= 32

    monkeypatch.setattr(backends, "scans", scans)


def use_triton(monkeypatch):
    """Have ``backend="triton"`` run on CUDA if there is any, and otherwise in the interpreter."""
    if not HAS_TRITON:
        pytest.skip("Triton is not installed")
    if HAS_CUDA:
        passes, cuda = trust.passes, torch.device("cuda", 0)
        monkeypatch.setattr(trust, "obstacle", lambda device: None)
        monkeypatch.setattr(trust, "passes", lambda *key: passes(*key[:3], cuda))
        monkeypatch.setattr(operators, "find_kernel", _find_on_cuda)
    else:
        interpreter.hasten()


def _find_on_cuda(family, name, backend, first):
    kernel = backends.find_kernel(family, name, backend, first)
    if backend != "triton":
        return kernel

    def run(*arguments):
        found = kernel(*tree_map_only(torch.Tensor, torch.Tensor.cuda, arguments))
        return tree_map_only(torch.Tensor, torch.Tensor.cpu, found)

    return run


def share_examples(monkeypatch, share):
    monkeypatch.setitem(globals(), "_share", share)


def examples(count):
    """Run a test that takes ``data`` on ``count`` draws, or on a share if the backend is slow."""

    def decorate(test):
        def run(*self, backend):
            @seed(0)
            @settings(max_examples=max(2, round(count * _share)))
            @given(data=st.data())
            def draws(data):
                test(*self, backend, data)

            draws()

        is_method = "." in test.__qualname__
        return (
            (lambda self, backend: run(self, backend=backend))
            if is_method
            else lambda backend: run(backend=backend)
        )

    return decorate


def covering(items):
    """Few of one test's cases, among which each value of each parameter still occurs."""
    values = {item: {(n, repr(v)) for n, v in item.callspec.params.items()} for item in items}
    missing, kept = set().union(*values.values()), []
    while missing:
        kept.append(max(items, key=lambda item: len(values[item] & missing)))
        missing -= values[kept[-1]]
    return kept
