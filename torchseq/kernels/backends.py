"""The rule that picks a backend, and the record of what it picked. See docs/devices.md."""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchseq._core.checks import check_choice
from torchseq.kernels.gpu import trust
from torchseq.kernels.gpu.shapes import MOST_STATES

# Imported for its record of the process id, which must be taken before any fork.
from torchseq.kernels.native import threads  # noqa: F401

Backend = Literal["auto", "torch", "numba", "triton"]
BACKEND_NAMES = ("auto", "torch", "numba", "triton")

# A scan makes about 100 launches for each doubling of T, and a Python loop 20 for each frame. A
# Triton kernel makes one, but takes its frames in turn. These are estimates, not timings.
SCAN_FROM, SCAN_BEFORE_TRITON = 64, 8192
SCAN_ROWS, SCAN_STATES, SCAN_TERMS = 16, 16, 2**27


class Problem(NamedTuple):
    """All that the choice of a backend depends on."""

    family: str
    batch: int
    frames: int
    states: int
    dtype: torch.dtype
    device: torch.device


class KernelRun(NamedTuple):
    """One pass over a batch."""

    kernel: str
    """Such as ``"hmm.forward"``."""
    backend: str
    parallel: bool
    """Whether the torch backend chose its scan, which is parallel in time."""


_records: dict[int, list[KernelRun]] = {}


@contextlib.contextmanager
def record_backends() -> Iterator[list[KernelRun]]:
    """Give a list that gains a ``kernel``, ``backend`` and ``parallel`` for each pass that runs.

    It covers gradients, compiled layers and all threads.
    """
    runs: list[KernelRun] = []
    _records[id(runs)] = runs
    try:
        yield runs
    finally:
        del _records[id(runs)]


def scans(problem: Problem) -> bool:
    """Whether the torch backend works in parallel over time."""
    family, batch, frames, states, _, device = problem
    small = 0 < batch <= SCAN_ROWS and states <= SCAN_STATES
    fits = small and frames >= SCAN_FROM and batch * frames * states**3 <= SCAN_TERMS
    return fits and family in ("hmm", "kalman") and device.type != "cpu"


def choose_backend(backend: str, problem: Problem) -> str:
    """The backend that will run. While tracing, what depends on sizes is left for each call."""
    check_choice("backend", backend, BACKEND_NAMES)
    device = problem.device
    if backend == "numba" and device.type != "cpu":
        raise ValueError(
            f"backend='numba' needs tensors on the CPU, but they are on {device}. "
            "Use backend='auto' or 'torch'."
        )
    if backend == "auto" and device.type != "cuda":
        return "numba" if device.type == "cpu" else "torch"
    if backend in ("numba", "torch") or torch.compiler.is_compiling():
        return backend
    if reason := trust.obstacle(device):
        if backend == "triton":
            raise ValueError(f"backend='triton' cannot run: {reason}. Use backend='auto'.")
        return "torch"
    if backend == "auto" and problem.frames >= SCAN_BEFORE_TRITON and scans(problem):
        return "torch"
    fits = problem.states <= MOST_STATES.get(problem.family, 0)
    trusted = fits and trust.passes(problem.family, problem.states, problem.dtype, device)
    return "triton" if trusted else "torch"


@functools.cache
def _module(family: str, place: str) -> Any:
    return importlib.import_module(f"torchseq.kernels.{family}.{place}")


def find_kernel(family: str, name: str, backend: str, first: Any) -> Callable[..., Any]:
    """The function to run, given its ``first`` argument."""
    place = "cpu.driver"
    if backend != "numba":
        problem = _problem(family, first)
        backend = choose_backend(backend, problem)
        if backend == "triton" and hasattr(_module(family, "gpu.driver"), name):
            place = "gpu.driver"
        elif scans(problem) and hasattr(_module(family, "parallel"), name):
            backend, place = "torch", "parallel"
        else:
            backend, place = "torch", "reference"
    for runs in list(_records.values()):
        runs.append(KernelRun(f"{family}.{name}", backend, place == "parallel"))
    return getattr(_module(family, place), name)


def _problem(family: str, first: Any) -> Problem:
    if isinstance(first, Tensor):  # The matrices of a linear recursion.
        return Problem(
            family, len(first), first.shape[1] + 1, first.shape[2], first.dtype, first.device
        )
    if family == "kalman":
        (batch, frames, _, states), like = first.sizes(), first.observations
    else:
        (batch, frames, states), like = first.emission.shape, first.emission
        states = first.initial.shape[1]  # A graph's states share columns.
    return Problem(family, batch, frames, states, like.dtype, like.device)
