"""Decide whether a Triton kernel may run, by checking it on its device before its first use.

A *configuration* is a family, a width, a floating type and a device. It fixes the compiled code of
all the family's kernels. This module loads Triton only when asked about one.
"""

import concurrent.futures
import functools
import importlib
import threading
import warnings

import torch
from torch import Tensor

from torchseq._core.errors import BackendWarning
from torchseq.kernels.gpu.shapes import width_for

_faults: dict[tuple[str, int, torch.dtype, torch.device], str | None] = {}
_checking = threading.Lock()


@functools.cache
def _interprets() -> bool | None:
    """Whether Triton runs kernels in its interpreter, or None if it cannot be loaded."""
    try:
        import triton
        import triton.language as tl
    except ImportError:
        return None
    return not isinstance(tl.sum, triton.JITFunction)


def obstacle(device: torch.device) -> str | None:
    """Why no Triton kernel can run on ``device``, if none can."""
    if _interprets() is None:
        return "Triton is not installed"
    if device.type == "cuda" or (device.type == "cpu" and _interprets()):
        return None
    return (
        f"it needs tensors on a CUDA device, not on {device}, or for its interpreter "
        "TRITON_INTERPRET=1 before Triton is imported"
    )


def passes(family: str, states: int, dtype: torch.dtype, device: torch.device) -> bool:
    """Whether the kernels for so many states work. If not, the first call warns."""
    key = family, width_for(family, states), dtype, device
    if key not in _faults:
        with _checking:
            if key not in _faults:
                _faults[key] = fault = find_fault(*key)
                if fault:
                    warnings.warn(
                        f"The Triton kernels for {family} with up to {key[1]} states in {dtype} "
                        f"failed their check on {device}, so the slower torch backend runs "
                        f"instead. They {fault} Please report this, with the output of "
                        "`torchseq doctor`.",
                        BackendWarning,
                        stacklevel=2,
                    )
    return _faults[key] is None


def find_fault(
    family: str, width: int, dtype: torch.dtype, device: torch.device, driver: str = "gpu.driver"
) -> str | None:
    """How a backend's kernels fail beside the torch backend's on a small input, if they do."""
    # A new thread is free of the caller's autocast, default device, modes and transforms.
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        return pool.submit(_compare, family, width, dtype, device, driver).result()


def _compare(
    family: str, width: int, dtype: torch.dtype, device: torch.device, driver: str
) -> str | None:
    package = f"torchseq.kernels.{family}"
    trial = importlib.import_module(f"{package}.trial").trial
    expected = trial(importlib.import_module(f"{package}.reference"), width, dtype, device)
    try:
        found = trial(importlib.import_module(f"{package}.{driver}"), width, dtype, device)
    except torch.OutOfMemoryError:  # That says nothing about the kernels.
        raise
    except Exception as error:  # A compiler or a driver may raise anything.
        cause = (str(error).strip().splitlines() or [""])[-1]
        return f"did not build or run ({type(error).__name__}: {cause})."
    for name, parts in expected.items():
        if not all(_agree(*pair, dtype) for pair in zip(found[name], parts, strict=True)):
            return f"disagree with the torch backend about the {name}."
    return None


def _agree(found: Tensor, expected: Tensor, dtype: torch.dtype) -> bool:
    if found.shape != expected.shape or not expected.is_floating_point():
        return torch.equal(found, expected)
    tolerance = 2e-5 if dtype == torch.float32 else 1e-10
    return torch.allclose(found, expected, tolerance, tolerance)
