"""Run one native function on several threads at once.

Torch's OpenMP workers spin for a while after each of its operations, so a second pool would
compete with them for the cores. Where torch uses GNU OpenMP we borrow its own team instead.
"""

import ctypes
import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

_imported_in = os.getpid()


def available() -> int:
    """How many threads a kernel may use."""
    # GNU OpenMP's team does not survive a fork: using it in the child hangs.
    return torch.get_num_threads() if os.getpid() == _imported_in else 1


@functools.cache
def _openmp() -> Any:
    """``GOMP_parallel`` of the OpenMP runtime that torch is linked to, or None."""
    try:
        start = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    start.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    start.restype = None
    return start


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchseq")


def run(function: Any, argument: int, count: int) -> None:
    """Call the ctypes ``function(argument)`` on at least ``count`` threads, without the GIL.

    The callers share out the work among themselves, so any number of them will finish it.
    """
    if count <= 1:
        function(argument)
    elif start := _openmp():
        # Always the whole team: GNU OpenMP ends the threads that a smaller one leaves out.
        start(function, argument, torch.get_num_threads(), 0)
    else:
        helpers = [_pool().submit(function, argument) for _ in range(count - 1)]
        try:
            function(argument)
        finally:
            for helper in helpers:
                helper.result()
