"""Describe an installation, and check each backend's kernels against the torch backend's."""

import importlib.metadata
import platform
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch

from torchseq import __version__
from torchseq._core.checks import check_count
from torchseq.kernels.gpu import trust
from torchseq.kernels.gpu.shapes import MOST_STATES, width_for
from torchseq.kernels.logspace import wide_dtype

__all__ = ["run"]

_PACKAGES = ("torch", "numba", "triton", "numpy", "pytorch-lightning")
_DRIVERS = {"numba": "cpu.driver", "scan": "parallel", "triton": "gpu.driver"}


class _Check(NamedTuple):
    backend: str
    family: str
    width: int
    dtype: torch.dtype


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _devices() -> dict[torch.device, str]:
    vectors = torch.backends.cpu.get_cpu_capability()
    found = {torch.device("cpu"): f"{vectors}, {torch.get_num_threads()} threads"}
    for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
        own = torch.cuda.get_device_properties(index)
        about = f"{own.name}, sm_{own.major}{own.minor}, {own.total_memory / 2**30:.0f} GiB"
        found[torch.device("cuda", index)] = about
    if torch.backends.mps.is_available():
        found[torch.device("mps")] = "no float64, so no Kalman filter"
    return found


def _backends(device: torch.device) -> list[str]:
    """The default comes first."""
    triton = [] if trust.obstacle(device) else ["triton"]
    return ["numba", "torch", *triton] if device.type == "cpu" else [*triton, "torch"]


def _checks(device: torch.device, states: Sequence[int]) -> Iterator[_Check]:
    wide, backends = wide_dtype(device), _backends(device)
    for family, most in MOST_STATES.items():
        dtypes = [torch.float32] * (family != "kalman") + [wide] * (wide == torch.float64)
        widths = sorted({width_for(family, min(count, most)) for count in states})
        for dtype in dtypes[:1]:
            if "numba" in backends:
                yield _Check("numba", family, width_for(family, 1), dtype)
            elif family in ("hmm", "kalman"):
                yield _Check("scan", family, width_for(family, 1), dtype)
        if "triton" in backends:
            yield from (_Check("triton", family, w, dtype) for w in widths for dtype in dtypes)


def run(states: Sequence[int] = (4, 1024)) -> bool:
    """Print versions, devices, backends and checks, and return whether all the checks passed.

    Args:
        states: The numbers of states to check Triton's kernels for, each cut to a family's limit.
    """
    for count in states:
        check_count("states", count)
    print(f"torchseq {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{package} {_version(package)}" for package in _PACKAGES))
    if not torch.cuda.is_available():
        built = torch.version.cuda or torch.version.hip
        print(f"No CUDA: {'torch finds no device' if built else 'torch was built without it'}.")
    failures = 0
    for device, about in _devices().items():
        default, *others = _backends(device)
        print(f"\n{device}: {about}\n  backends: {', '.join([f'{default} (default)', *others])}")
        if device.type == "cuda" and (reason := trust.obstacle(device)):
            print(f"  no triton: {reason}")
        for backend, family, width, dtype in _checks(device, states):
            kind = str(dtype).removeprefix("torch.")
            print(f"  {backend:6} {family:6} {width:4} states {kind}: ", end="", flush=True)
            fault = trust.find_fault(family, width, dtype, device, _DRIVERS[backend])
            print(f"FAILED. The kernels {fault}" if fault else "ok", flush=True)
            failures += fault is not None
    print(f"\nFailed checks: {failures}." if failures else "\nAll checks passed.")
    return not failures
