"""Elementary functions, threads and the compilation cache."""

import math
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

from torchseq.inference import HMMPosterior
from torchseq.kernels.native import threads
from torchseq.kernels.native.functions import exp, log
from torchseq.kernels.native.helpers import inline
from torchseq.kernels.native.task import launch
from torchseq.kernels.native.vector import load, store
from torchseq.kernels.random import uniform


@inline
def elementary(task):
    for start in range(0, task.count, 8):
        x = load(task.x + start)
        store(task.y + start, log(x) if task.logarithm else exp(x))


def apply(x, logarithm):
    y = torch.empty_like(x)
    launch(elementary, 8, 1, x=x, y=y, count=len(x), logarithm=logarithm)
    return y


@pytest.mark.parametrize(("dtype", "lowest"), [(torch.float32, -87), (torch.float64, -708)])
def test_exp(dtype, lowest):
    x = torch.linspace(lowest, 0, 80_000, dtype=dtype)
    x[:3] = torch.tensor([-math.inf, math.nan, -1e30])
    expected = x.double().exp().to(dtype)
    assert_close(apply(x, False), expected, rtol=2 * torch.finfo(dtype).eps, atol=0, equal_nan=True)


def test_log():
    wide = torch.logspace(-299, 299, 7999, dtype=torch.float64)
    x = torch.cat([torch.linspace(0.25, 4, 8000), wide, torch.zeros(1)])
    assert_close(apply(x, True), x.log(), rtol=1e-15, atol=0)


def test_uniform_is_splitmix64():
    first_outputs = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert uniform(torch.tensor(0), 3).tolist() == [(bits >> 11) / 2**53 for bits in first_outputs]


def counts(seed=0):
    generator = torch.Generator().manual_seed(seed)
    scores = [torch.randn(shape, generator=generator) for shape in (4, (4, 4), (16, 300, 4))]
    return HMMPosterior(*scores).expected_counts().transitions.tolist()


def test_thread_count_is_obeyed_and_changes_nothing(monkeypatch):
    used, run, before = [], threads.run, torch.get_num_threads()
    monkeypatch.setattr(threads, "run", lambda *a: (used.append(a[2]), run(*a)))
    results = []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            results.append(counts())
            assert used[-1] == count == torch.get_num_threads()
    finally:
        torch.set_num_threads(before)
    assert_close(*map(torch.tensor, results))


def test_pool_stands_in_for_openmp(monkeypatch):
    monkeypatch.setattr(threads, "available", lambda: 2)
    expected = counts()
    monkeypatch.setattr(threads, "_openmp", lambda: None)
    assert counts() == expected


def test_calls_from_several_threads():
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(counts, range(12))) == [counts(seed) for seed in range(12)]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_child_does_not_hang():
    expected = counts()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_close(torch.tensor(pool.apply_async(counts).get(60)), torch.tensor(expected))


def test_subnormals_are_restored():
    counts()
    assert (torch.tensor(1e-38) / 100).item() > 0


PROGRAM = """
import sys, torch
from torchseq.inference import HMMPosterior
from torchseq.kernels.native import task
{setup}
scores = torch.randn(37), torch.randn(37, 37), torch.randn(5, 9, 37)
a, b = (HMMPosterior(*scores, backend=b).log_likelihood() for b in ("numba", "torch"))
torch.testing.assert_close(a, b)
print(sum(function.owner.cache_hits for function in task._compiled.values()))
"""


def cache_hits(setup="", **environment):
    command = [sys.executable, "-c", PROGRAM.format(setup=setup)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return int(done.stdout)


def test_cache_is_used_and_survives_damage(tmp_path):
    assert [cache_hits(NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)] == [0, 1]
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert cache_hits(NUMBA_CACHE_DIR=str(tmp_path)) == 0


def test_no_writable_cache_and_no_avx512():
    """Permissions do not bind root, so the failure is put where Numba tries a folder out."""
    setup = (
        "import tempfile\n"
        "def refuse(*args, **kwargs): raise PermissionError('read-only')\n"
        "tempfile.TemporaryFile = refuse"
    )
    assert cache_hits(setup, NUMBA_CPU_NAME="generic") == 0
