"""Register a family's Numba kernels as torch operators.

Going through the dispatcher hands the kernels plain tensors under ``torch.func``, and lets
tracing see shapes. ``torch.library.custom_op`` would do the same, but its first call imports
Dynamo, which takes seconds. Numba itself is loaded by the first call.
"""

import functools
import importlib
import itertools
from collections.abc import Callable
from typing import Any

import torch

_library = torch.library.Library("torchseq", "FRAGMENT")


@functools.cache
def _driver(family: str) -> Any:
    return importlib.import_module(f"torchseq.kernels.{family}.cpu.driver")


def regroup(flat: tuple[Any, ...], *groups: Any) -> tuple[Any, ...]:
    """One named tuple of each type in ``groups``, from the front of ``flat``, and then the rest."""
    rest = iter(flat)
    return *(kind._make(itertools.islice(rest, len(kind._fields))) for kind in groups), *rest


def define(
    family: str, name: str, schema: str, groups: tuple[Any, ...], empty_results: Callable[..., Any]
) -> Any:
    """The operator that runs the function ``name`` of the family's CPU driver.

    It takes the fields of the named tuples ``groups`` one by one, and then any other arguments.
    """
    operator = f"{family}_{name}"
    _library.define(operator + schema)
    _library.impl(
        operator, lambda *flat: getattr(_driver(family), name)(*regroup(flat, *groups)), "CPU"
    )
    _library.impl(operator, lambda *flat: empty_results(*regroup(flat, *groups)), "Meta")
    return getattr(torch.ops.torchseq, operator).default
