"""A family's kernels as torch operators, each of which takes the name of a backend.

Going through the dispatcher hands the kernels plain tensors under ``torch.func``, and keeps their
loops out of traced graphs. Numba and Triton are loaded by the first call that needs them.
"""

import functools
import types
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchseq._core.tracing import (
    F,
    Signature,
    batch_with,
    define,
    each_slice,
    flatten,
    in_turn,
    is_plain,
)
from torchseq.kernels.backends import BACKEND_NAMES, find_kernel
from torchseq.kernels.native.memory import called_eagerly


def regroup(flat: tuple[Any, ...], *groups: Any) -> tuple[Any, ...]:
    """One named tuple of each type in ``groups``, from the front of ``flat``, and then the rest."""
    found, start = [], 0
    for kind in groups:
        found.append(kind._make(flat[start : start + len(kind._fields)]))
        start += len(kind._fields)
    return *found, *flat[start:]


class Family:
    """Collects the kernels of the package ``torchseq.kernels.<name>``.

    Attributes:
        backends: For each backend, an object with the functions of the family's ``reference``.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self.backends: dict[str, Any] = {key: types.SimpleNamespace() for key in BACKEND_NAMES}

    def kernel(self, by_row: Callable[..., bool] = lambda *_: True) -> Callable[[F], F]:
        """Define a kernel by a function that takes a backend too, and returns empty results.

        ``by_row`` takes the same arguments. It says whether every tensor, given or returned, begins
        with the batch or a shared 1. ``vmap`` then makes one call of a larger batch.
        """

        def decorate(empty: F) -> F:
            signature, name = Signature(empty), empty.__name__

            def compute(backend: str, *arguments: Any) -> Any:
                return find_kernel(self._name, name, backend, arguments[0])(*arguments)

            def run(*flat: Any) -> list[Tensor]:
                return [part.contiguous() for part in flat_compute(*flat)]

            def call(backend: str, *arguments: Any) -> Any:
                flat = flatten(arguments)
                if not all(is_plain(part) for part in flat if isinstance(part, Tensor)):
                    return signature.result(operator(backend, *flat))
                if backend == "torch":
                    return compute(backend, *arguments)  # In full view of profilers and modes.
                before = called_eagerly.set(True)
                try:
                    return signature.result(operator(backend, *flat))
                finally:
                    called_eagerly.reset(before)

            def batched(info: Any, dims: Sequence[Any], *flat: Any) -> tuple[list[Tensor], Any]:
                first = next(each_slice(info.batch_size, dims, flat))
                results = flat_empty(*first)
                if not (len(results[0]) and by_row(*signature.arguments(first))):
                    return in_turn(operator, info, dims, *flat)
                found = _fold(operator, info.batch_size, dims, flat, results)
                return found, [0] * len(found)

            flat_compute, flat_empty = signature.flat(compute), signature.flat(empty)
            schema = f"({signature.schema}) -> Tensor[]"
            operator = define(f"{self._name}_{name}_kernel", schema, run, flat_empty)
            batch_with(operator, batched)
            for backend, functions in self.backends.items():
                setattr(functions, name, functools.partial(call, backend))
            return empty

        return decorate


def _fold(
    operator: Any, count: int, dims: Sequence[Any], flat: Sequence[Any], results: list[Tensor]
) -> list[Tensor]:
    """Run ``count`` batches as one. ``results`` have the shapes that a single batch's would."""
    rows = len(results[0])

    def fold(value: Any, dim: int | None) -> Any:
        if not isinstance(value, Tensor):
            return value
        value = value[None] if dim is None else value.movedim(dim, 0)
        if value.shape[1] == 0:
            return value[0]
        return value.expand(count, rows, *value.shape[2:]).flatten(0, 1)

    def unfold(found: Tensor, like: Tensor) -> Tensor:
        if not like.numel():
            return like.new_zeros(count, *like.shape)
        found = found.unflatten(0, (count, rows))
        return found if len(like) == rows else found.sum(1, keepdim=True)

    found = operator(*map(fold, flat, dims))
    return [unfold(*pair) for pair in zip(found, results, strict=True)]
