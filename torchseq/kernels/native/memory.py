"""Allocate results so that writing them for the first time is cheap."""

import ctypes
import functools
import mmap
from typing import Any

import torch
from torch import Tensor

_HUGE_PAGE = 1 << 21


@functools.cache
def _madvise() -> Any:
    if not hasattr(mmap, "MADV_HUGEPAGE"):
        return None
    function = ctypes.CDLL(None).madvise
    function.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
    return function


def empty(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """An uninitialised CPU tensor, on huge pages if it is large and Linux offers them.

    A large block is always fresh from the system, and faulting it in 4 kB at a time can take as
    long as the kernel that fills it.
    """
    tensor = torch.empty(shape, dtype=dtype, device="cpu")
    if tensor.nbytes >= 2 * _HUGE_PAGE and (advise := _madvise()):
        start = -(-tensor.data_ptr() // _HUGE_PAGE) * _HUGE_PAGE
        size = (tensor.data_ptr() + tensor.nbytes - start) // _HUGE_PAGE * _HUGE_PAGE
        advise(start, size, mmap.MADV_HUGEPAGE)
    return tensor
