"""Decorators for the functions that a kernel calls.

``numba.njit`` would optimise each helper and give it machine code of its own, and then do both
again in each caller, which is most of a cold start. These helpers are only typed and lowered. LLVM
sees them once, linked into the kernel. They cannot be called from Python.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _keep_loops_plain(module: ir.Module) -> None:
    """Tell LLVM not to vectorise any loop, or to unroll one whose count it does not know.

    The kernels' loops are short and have their vectors already. Preparing for a long run would
    cost more than it saves, in running and in compiling.
    """
    hints = [
        module.add_metadata(["llvm.loop.unroll.runtime.disable"]),
        module.add_metadata(["llvm.loop.isvectorized", ir.IntType(32)(1)]),
    ]
    for function in module.functions:
        for place, block in enumerate(function.blocks):
            if any(target in function.blocks[: place + 1] for target in block.terminator.operands):
                # A loop's node must begin with itself.
                node = ir.MDValue(module, (), name=str(len(module.metadata)))
                node.operands = (node, *hints)
                block.terminator.set_metadata("llvm.loop", node)


class _Unoptimised(JITCodeLibrary):
    """LLVM code that exists only to be linked into other code."""

    def add_ir_module(self, module: ir.Module) -> None:
        _keep_loops_plain(module)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _register(function: _Function, always_inline: bool) -> _Function:
    @functools.cache
    def lowered(arguments: tuple[Any, ...]) -> Any:
        flags = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.no_rewrites, flags.nrt, flags.error_model = True, False, "numpy"
        flags.forceinline = always_inline
        typing, target = cpu_target.typing_context, cpu_target.target_context
        library = _Unoptimised(target.codegen(), function.__name__)
        return compiler.compile_extra(typing, target, function, arguments, None, flags, {}, library)

    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return lowered(tuple(map(types.unliteral, arguments))).signature

    infer_global(function, types.Function(Template))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = lowered(signature.args)
        context.add_linking_libs([result.library])
        # A helper never raises, so its status needs no check.
        return context.call_internal_no_propagate(builder, result.fndesc, signature, values)[1]

    return function


def inline(function: _Function) -> _Function:
    """Mark a helper that is compiled into its caller."""
    return _register(function, always_inline=True)


def outline(function: _Function) -> _Function:
    """Mark a helper that is too large, or too rarely run, to copy into each caller."""
    return _register(function, always_inline=False)
