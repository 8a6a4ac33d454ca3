"""Compile a kernel on first use, cache it on disk and launch it.

A kernel is a function of one ``task``, whose attributes are the keywords given to ``launch``:

=============  ===========================================================================
tensor         a ``Pointer`` to its data, which must be contiguous
``Scratch``    a ``Pointer`` to uninitialised memory that belongs to this part of the work
``int``        a 64-bit integer
``bool``       a compile-time constant: each value gets its own machine code
=============  ===========================================================================

The work is cut into ``task.parts`` parts, and the kernel is called once for each, with its
number in ``task.part``. Threads claim parts from a shared counter and never hold the GIL.
"""

import array
import contextlib
import ctypes
import functools
import gc
import hashlib
import platform
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import numba
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, models, register_model

from torchseq.kernels.native import threads
from torchseq.kernels.native.vector import Pointer

_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO = 0x8000
_CACHE_LINE = 64
# A launch is described by 64-bit slots: these three, then one for each keyword.
_NEXT_PART, _PARTS, _SCRATCH_STRIDE, _HEADER = range(4)


class Scratch(NamedTuple):
    """A request for ``size`` elements of working memory for each part."""

    size: int
    dtype: torch.dtype


class _Task(types.Type):
    """The type of a kernel's argument. It holds all that is fixed at compile time."""

    def __init__(self, fields: tuple[tuple[str, str], ...], width: int, version: str) -> None:
        self.fields, self.width = fields, width
        digest = hashlib.sha256(repr((fields, width, version)).encode()).hexdigest()
        super().__init__(f"Task{digest[:16]}")


@register_model(_Task)
class _TaskModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Task) -> None:
        members = [("slots", types.CPointer(types.int64)), ("part", types.int64)]
        super().__init__(manager, kind, members)


@infer_getattr
class _TaskAttributes(AttributeTemplate):
    key = _Task

    def generic_resolve(self, task: _Task, name: str) -> Any:
        kind = "int" if name in ("part", "parts") else dict(task.fields)[name]
        if kind in ("int", "True", "False"):
            return types.int64 if kind == "int" else types.boolean
        return Pointer(getattr(types, kind.rpartition(".")[2]), task.width)


@lower_getattr_generic(_Task)
def _read_attribute(context: Any, builder: Any, task: _Task, value: Any, name: str) -> Any:
    slots, part = builder.extract_value(value, 0), builder.extract_value(value, 1)

    def slot(index: int) -> Any:
        loaded = builder.load(builder.gep(slots, [_I64(index)]))
        # No store changes a slot. Saying so lets LLVM keep it in a register across a loop.
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        return loaded

    if name in ("part", "parts"):
        return part if name == "part" else slot(_PARTS)
    kind = dict(task.fields)[name]
    if kind in ("True", "False"):
        return ir.IntType(1)(kind == "True")
    content = slot(_HEADER + task.fields.index((name, kind)))
    if kind == "int":
        return content
    if kind.startswith("scratch"):
        content = builder.add(content, builder.mul(part, slot(_SCRATCH_STRIDE)))
    pointer = context.typing_context.resolve_getattr(task, name)
    return builder.inttoptr(content, context.get_value_type(pointer))


@intrinsic
def _claim(_: Any, slots: Any, kind: Any) -> Any:
    """Take the next part that no thread has started."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        part = builder.atomic_rmw("add", values[0], _I64(1), "monotonic")
        return cgutils.make_anonymous_struct(builder, [values[0], part])

    return kind.instance_type(slots, kind), generate


@intrinsic
def _swap_float_mode(_: Any, keep: Any, add: Any) -> Any:
    """Set x86's floating-point control word to ``old & keep | add``, and return ``old``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not _X86:
            return _I32(0)
        word = cgutils.alloca_once(builder, _I32)
        address = builder.bitcast(word, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        declare = functools.partial(cgutils.get_or_insert_function, builder.module, kind)
        builder.call(declare("llvm.x86.sse.stmxcsr"), [address])
        old = builder.load(word)
        builder.store(builder.or_(builder.and_(old, values[0]), values[1]), word)
        builder.call(declare("llvm.x86.sse.ldmxcsr"), [address])
        return old

    return types.int32(types.int32, types.int32), generate


# ``_compile`` copies ``_entry`` with these two globals replaced. Numba cannot cache a closure
# over a compiled function.
_KERNEL: Any = None
_TASK: Any = None


def _entry(slots: Any) -> None:
    # Subnormal results cost up to a hundred cycles each on x86, and no kernel relies on them.
    mode = _swap_float_mode(-1, _FLUSH_TO_ZERO)
    while True:
        task = _claim(slots, _TASK)
        if task.part >= task.parts:
            break
        _KERNEL(task)
    _swap_float_mode(0, mode)


@functools.cache
def _source_version() -> str:
    """A digest of all kernel sources: Numba's cache notices changes to one file only."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _compile(kernel: Any, width: int, fields: tuple[tuple[str, str], ...]) -> Any:
    # Each specialisation gets a name, and so a cache index, of its own. Processes that add
    # different entries to one index at the same moment can overwrite each other's code.
    name = f"{kernel.__module__}.{kernel.__name__}.{_Task(fields, width, _source_version()).name}"
    scope = {**globals(), "_KERNEL": kernel, "_TASK": _Task(fields, width, _source_version())}
    entry = FunctionType(_entry.__code__, scope)
    entry.__qualname__ = name.removeprefix("torchseq.kernels.").replace(".", "_")
    build = functools.partial(numba.cfunc, types.void(types.CPointer(types.int64)), _nrt=False)
    try:
        compiled = build(cache=True)(entry)
    except Exception:
        # No folder is writable, the disk is full or a cached file is damaged. An error in the
        # kernel itself comes back from this second attempt.
        compiled = build(cache=False)(entry)
    function: Any = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(compiled.address)
    function.owner = compiled
    return function


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Numba makes so many objects that searching them for garbage takes a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


_compiled: dict[Any, Any] = {}
_compiling = threading.Lock()


def launch(kernel: Callable[[Any], None], width: int, parts: int, **arguments: Any) -> None:
    """Run ``kernel`` once for each of ``parts`` parts, with vectors of ``width`` lanes."""
    function, record, _scratch = _prepare(kernel, width, parts, arguments)
    threads.run(function, record.buffer_info()[0], parts)


class Relaunch:
    """A launch of one part, kept to be run again with other values of its first arguments."""

    def __init__(self, kernel: Callable[[Any], None], width: int, **arguments: Any) -> None:
        self._function, self._record, self._scratch = _prepare(kernel, width, 1, arguments)

    def __call__(self, *slots: int) -> None:
        """``slots`` are integers, and the addresses of tensors of the same types as before."""
        self._record[0] = 0
        self._record[_HEADER : _HEADER + len(slots)] = array.array("q", slots)
        self._function(self._record.buffer_info()[0])


def _prepare(
    kernel: Callable[[Any], None], width: int, parts: int, arguments: dict[str, Any]
) -> tuple[Any, array.array, torch.Tensor]:
    """The compiled kernel, the slots that it reads, and the scratch memory that they point to."""
    slots = [0, parts, 0]
    kinds: list[Any] = []
    scratch_slots = []
    stride = 0
    for value in arguments.values():
        kind = type(value)
        if kind is int:
            kinds.append("int")
            slots.append(value)
        elif kind is bool:
            kinds.append(value)
            slots.append(0)
        elif kind is Scratch:
            kinds.append(("scratch", value.dtype))
            scratch_slots.append(len(slots))
            slots.append(stride)
            stride += (value.size * value.dtype.itemsize + _CACHE_LINE - 1) & -_CACHE_LINE
        else:
            kinds.append(value.dtype)
            slots.append(value.data_ptr())

    key = (kernel, width, *arguments, *kinds)
    if key not in _compiled:
        with _compiling, _collector_paused():
            names = [f"scratch {kind[1]}" if type(kind) is tuple else str(kind) for kind in kinds]
            if key not in _compiled:
                _compiled[key] = _compile(kernel, width, tuple(zip(arguments, names, strict=True)))

    # The gap keeps one thread's prefetcher from taking cache lines that its neighbour writes.
    slots[_SCRATCH_STRIDE] = stride = stride + 4096
    memory = torch.empty(parts * stride, dtype=torch.uint8, device="cpu")
    base = memory.data_ptr()
    for index in scratch_slots:
        slots[index] += base
    return _compiled[key], array.array("q", slots), memory
