"""Speed up Triton's interpreter, without changing what it computes.

This reaches into Triton, so ``constraints.txt`` pins its version.
"""

import dataclasses
import functools


@functools.cache
def hasten():
    from triton.language import core
    from triton.runtime import interpreter

    # It patches the language again for each call of a helper.
    call, seen = interpreter.InterpretedFunction.__call__, set()
    start = interpreter.GridExecutor.__call__

    def call_helper(self, *args, **kwargs):
        if self.fn.__module__ in seen:
            return self.rewrite()(*args, **kwargs)
        seen.add(self.fn.__module__)
        return call(self, *args, **kwargs)

    def start_kernel(self, *args, **kwargs):
        seen.clear()
        return start(self, *args, **kwargs)

    interpreter.InterpretedFunction.__call__ = call_helper
    interpreter.GridExecutor.__call__ = start_kernel

    # It checks for overflow, and never reads the result.
    builder = interpreter.interpreter_builder
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)

    # It derives the same types again for each operation.
    block, semantic = core.block_type, type(interpreter.interpreter_semantic)
    block.with_element_ty = _memoised(block.with_element_ty, lambda a, b: (a.name, b.name))
    block.to_ir = _memoised(block.to_ir, lambda kind, builder: kind.name)
    interpreter._get_np_dtype = _memoised(interpreter._get_np_dtype, lambda kind: kind.name)
    broadcast = semantic.broadcast_impl_value
    semantic.broadcast_impl_value = lambda self, a, b: (
        (a, b) if a.shape.values == b.shape.values else broadcast(self, a, b)
    )


def _memoised(function, key_of):
    found = {}

    def call(*arguments):
        key = key_of(*arguments)
        if key not in found:
            found[key] = function(*arguments)
        return found[key]

    return call
