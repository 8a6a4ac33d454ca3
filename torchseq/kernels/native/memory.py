"""Allocate results so that writing them for the first time is cheap."""

import contextvars
import ctypes
import functools
import mmap
from typing import Any

import torch
from torch import Tensor

_HUGE_PAGE = 1 << 21
called_eagerly = contextvars.ContextVar("called_eagerly", default=False)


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


def workspace(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """For a result of which kernels write, and later read, only a part.

    An operator in a graph has to give the same result each time, so there the rest is 0.
    """
    tensor = empty(shape, dtype)
    return tensor if called_eagerly.get() else tensor.zero_()
