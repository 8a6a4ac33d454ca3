"""The rule that picks a backend."""

from typing import Literal

import torch

from torchseq._core.checks import check_choice

# Imported for its record of the process id, which must be taken before any fork.
from torchseq.kernels.native import threads  # noqa: F401

Backend = Literal["auto", "torch", "numba"]
BACKEND_NAMES = ("auto", "torch", "numba")


def choose_backend(backend: str, device: torch.device) -> str:
    """Resolve ``"auto"``: Numba on the CPU, and torch on every other device."""
    check_choice("backend", backend, BACKEND_NAMES)
    on_cpu = device.type == "cpu"
    if backend == "numba" and not on_cpu:
        raise ValueError(
            f"backend='numba' needs tensors on the CPU, but they are on {device}. "
            "Use backend='auto' or 'torch'."
        )
    return "numba" if on_cpu and backend != "torch" else "torch"
