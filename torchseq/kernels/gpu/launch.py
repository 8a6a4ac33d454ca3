"""Declare Triton kernels, and start them."""

import inspect
import math
import threading
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

Pointer: TypeAlias = tl.tensor
Block: TypeAlias = tl.tensor
Int: TypeAlias = tl.int32
Long: TypeAlias = tl.int64

OPTIONS: dict[str, Any] = {"num_stages": 1, "enable_fp_fusion": True}
if torch.version.hip is None:  # Left to itself, NVIDIA's assembler spills to fit in more programs.
    OPTIONS["maxnreg"] = 255

_interpreter = threading.Lock()  # It keeps the running program's place in a global.
_PRIVATE_COUNTS = 2**24


def kernel(function: Callable[..., None]) -> Any:
    """Like ``triton.jit``, but only the constants and the types of pointers select the code."""
    parameters = inspect.signature(function).parameters.values()
    varying = [
        parameter.name for parameter in parameters if parameter.annotation is not tl.constexpr
    ]
    return triton.jit(function, do_not_specialize=varying, do_not_specialize_on_alignment=varying)


def launch(compiled: Any, programs: int, warps: int, arguments: dict[str, Any]) -> None:
    """Run ``programs`` copies of a kernel, on those of ``arguments`` that it names."""
    if programs:
        _start(compiled, programs, warps, {name: arguments[name] for name in compiled.arg_names})


def _start(compiled: Any, programs: int, warps: int, arguments: dict[str, Any]) -> None:
    device = next(value.device for value in arguments.values() if isinstance(value, Tensor))
    if isinstance(compiled, triton.JITFunction):
        with torch.cuda.device(device):
            compiled[(programs,)](**arguments, num_warps=warps, **OPTIONS)
    else:
        with _interpreter, np.errstate(all="ignore"):
            compiled[(programs,)](**arguments)


def warps_for(entries: int) -> int:
    """How many warps share a tile of so many entries: four to a thread, and then more."""
    return min(max(entries // 128, 1), 8)


def strided(name: str, tensor: Tensor, *axes: str) -> dict[str, Any]:
    """``tensor``, and a stride for each of its leading ``axes``, which is 0 where it is shared."""
    shared = tuple(slice(None if stride else 1) for stride in tensor.stride()[: len(axes)])
    tensor = tensor[shared].contiguous()
    places = zip(axes, tensor.shape, tensor.stride(), strict=False)
    return {name: tensor} | {f"{name}_{axis}": step * (size > 1) for axis, size, step in places}


class Counts:
    """Float64 sums, ``[B or 1, steps or 1, ...]`` or ``[0]``, that programs add to atomically.

    Each row has its own where that takes little memory, or where results must be reproducible.
    """

    def __init__(self, shape: tuple[int, ...], like: Tensor) -> None:
        self._shape, self._dtype, own = shape, like.dtype, (len(like), *shape[1:])
        apart = math.prod(own) <= _PRIVATE_COUNTS or torch.are_deterministic_algorithms_enabled()
        self._sums = like.new_zeros(own if apart and shape[1:] else shape, dtype=torch.float64)

    def arguments(self, name: str) -> dict[str, Any]:
        """The sums, their strides, and whether there are any."""
        sums = self._sums if self._sums.numel() else self._sums.new_zeros(1, 1)
        return strided(name, sums, "row", "step") | {f"{name}_wanted": int(self._sums.numel() > 0)}

    def total(self) -> Tensor:
        """The sums in the shape and type that were asked for."""
        shared = len(self._sums) != self._shape[0]
        return (self._sums.sum(0, keepdim=True) if shared else self._sums).to(self._dtype)
