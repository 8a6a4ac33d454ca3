"""Compile what the Triton drivers would launch, and print a line of JSON about each cubin.

This is a program of its own, since a process either compiles kernels or interprets them.
Its arguments are a compute capability, and then items such as ``hmm:1024:float32``.
"""

import importlib
import json
import re
import subprocess
import sys
import tempfile

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

from torchseq.kernels.gpu import launch


def launches(family, width, dtype):
    """The distinct specialisations in a family's trial, whose kernels do nothing here."""
    found = {}

    def note(kernel, programs, warps, arguments):
        types = {
            p.name: "constexpr" if p.is_constexpr else p.annotation_type or mangle_type(value)
            for p, value in zip(kernel.params, arguments.values(), strict=True)
        }
        constants = {name: arguments[name] for name in types if types[name] == "constexpr"}
        assert all(p.is_constexpr or p.do_not_specialize for p in kernel.params)
        found[kernel.__name__, str(types), str(constants), warps] = kernel, types, constants, warps

    launch._start = note
    modules = (f"torchseq.kernels.{family}.{name}" for name in ("trial", "gpu.driver"))
    trial, driver = map(importlib.import_module, modules)
    trial.trial(driver, width, dtype, torch.device("cpu"))
    return found.values()


def describe(capability, kernel, types, constants, warps):
    compiled = triton.compile(
        ASTSource(kernel, types, constants),
        GPUTarget("cuda", capability, 32),
        {"num_warps": warps, **launch.OPTIONS},
    )
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    registers, stack, local = (
        int(re.search(rf"{n}:(\d+)", usage)[1]) for n in ("REG", "STACK", "LOCAL")
    )
    return {
        "kernel": kernel.__name__,
        "constants": constants,
        "warps": warps,
        "registers": registers,
        "spilled": stack + local,
        "shared": compiled.metadata.shared,
        "has_dot": "tt.dot" in compiled.asm["ttgir"],
    }


if __name__ == "__main__":
    for item in sys.argv[2:]:
        family, width, dtype = item.split(":")
        for specialisation in launches(family, int(width), getattr(torch, dtype)):
            print(
                json.dumps({"item": item} | describe(int(sys.argv[1]), *specialisation)), flush=True
            )
