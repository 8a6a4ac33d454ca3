"""Keep functions whole while ``torch.compile``, ``torch.export`` or ``vmap`` is at work.

Those cannot follow code that branches on values or loops over time. Such a function becomes an
operator, whose schema comes from its annotations. A named tuple goes through field by field.
``torch.library.custom_op`` would serve too, but its first call imports Dynamo, which takes seconds.
"""

import contextlib
import functools
import itertools
import typing
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch._C import _functorch
from torch._subclasses.fake_tensor import is_fake

F = TypeVar("F", bound=Callable[..., Any])

_library = torch.library.Library("torchseq", "FRAGMENT")
_TYPES = {
    Tensor: "Tensor",
    Tensor | None: "Tensor?",
    int: "SymInt",
    float | None: "float?",
    bool: "bool",
    str: "str",
    torch.dtype: "ScalarType",
    list[Tensor]: "Tensor[]",
}


def is_plain(tensor: Tensor) -> bool:
    """Whether nothing traces, batches or transforms the tensor."""
    return not (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or _functorch.is_legacy_batchedtensor(tensor)
        or type(tensor) not in (Tensor, torch.nn.Parameter)
    )


def _underlying(tensor: Tensor) -> Tensor | None:
    """The values behind ``torch.func``'s wrappers, for all of ``vmap``'s slices, if it has any."""
    if torch.compiler.is_compiling() or _functorch.is_legacy_batchedtensor(tensor):
        return None
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return None if tensor.is_meta or (type(tensor) is not Tensor and is_fake(tensor)) else tensor


def is_readable(tensor: Tensor) -> bool:
    """Whether code may branch on the tensor's values, and make shapes of them."""
    values = _underlying(tensor)
    return values is not None and values.dim() == tensor.dim()


def holds(condition: Tensor) -> bool:
    """Whether a shortcut's condition is known to be true everywhere."""
    values = _underlying(condition)
    return values is not None and bool(values.all())


def flatten(values: Sequence[Any]) -> list[Any]:
    """``values``, with each tuple replaced by its fields."""
    return [part for value in values for part in (value if isinstance(value, tuple) else (value,))]


def _builder(kind: Any) -> Callable[[Iterator[Any]], Any]:
    """A function that takes a value of the annotated ``kind`` from the front of flat ones."""
    if hasattr(kind, "_fields"):
        count = len(kind._fields)
        return lambda flat: kind(*itertools.islice(flat, count))
    if typing.get_origin(kind) is not tuple:
        return next
    if typing.get_args(kind)[-1] is ...:
        return tuple
    parts = [_builder(part) for part in typing.get_args(kind)]
    return lambda flat: tuple([build(flat) for build in parts])


class Signature:
    """How a function's arguments and results become an operator's."""

    def __init__(self, function: Callable[..., Any]) -> None:
        hints = typing.get_type_hints(function)
        self._result = _builder(hints.pop("return"))
        self._arguments = [_builder(kind) for kind in hints.values()]
        fields: dict[str, Any] = {}
        for name, kind in hints.items():
            inner = typing.get_type_hints(kind) if hasattr(kind, "_fields") else {"": kind}
            fields |= {f"{name}_{field}".rstrip("_"): own for field, own in inner.items()}
        self.schema = ", ".join(f"{_TYPES[kind]} {name}" for name, kind in fields.items())

    def arguments(self, flat: Sequence[Any]) -> list[Any]:
        """The function's, from the operator's."""
        rest = iter(flat)
        return [build(rest) for build in self._arguments]

    def result(self, flat: Sequence[Tensor]) -> Any:
        """The function's, from the operator's."""
        return self._result(iter(flat))

    def flat(self, function: Callable[..., Any]) -> Callable[..., list[Tensor]]:
        """``function``, taking the operator's arguments and returning a list."""

        def run(*flat: Any) -> list[Tensor]:
            found = function(*self.arguments(flat))
            return flatten(found) if isinstance(found, tuple) else [found]

        return run


def define(name: str, schema: str, run: Callable[..., Any], empty: Callable[..., Any]) -> Any:
    """An operator that calls ``run`` on any device, and ``empty`` when it is traced."""
    _library.define(name + schema)
    _library.impl(name, run, "CompositeExplicitAutograd")
    _library.impl(name, empty, "Meta")
    return getattr(torch.ops.torchseq, name).default


def batch_with(operator: Any, rule: Callable[..., Any]) -> None:
    """Say how ``vmap`` runs an operator."""
    torch.library.register_vmap(operator, rule, lib=_library)


def each_slice(count: int, dims: Sequence[Any], flat: Sequence[Any]) -> Iterator[list[Any]]:
    """The arguments of each of the ``count`` calls that ``vmap`` stands for."""

    def pick(value: Any, dim: Any, index: int) -> Any:
        if isinstance(dim, list):
            return [pick(*pair, index) for pair in zip(value, dim, strict=True)]
        return value if dim is None else value.select(dim, index)

    return (pick(flat, list(dims), index) for index in range(count))


def in_turn(operator: Any, info: Any, dims: Sequence[Any], *flat: Any) -> tuple[list[Tensor], Any]:
    """A rule for ``vmap`` that makes one call for each slice."""
    each = (operator(*own) for own in each_slice(info.batch_size, dims, flat))
    found = [torch.stack(parts) for parts in zip(*each, strict=True)]
    return found, [0] * len(found)


def _name(function: Callable[..., Any]) -> str:
    place = function.__module__.split(".")[2:]
    return "_".join(
        [*(part for part in place if part != "autograd"), function.__name__.lstrip("_")]
    )


def value_check(function: F) -> F:
    """Have a function that reads values, and raises or returns None, run wherever there are any.

    Its first argument is a tensor, which must depend on all that decides whether it raises.
    """
    signature = Signature(function)

    def run(*flat: Any) -> None:
        with torch.no_grad():
            function(*signature.arguments(flat))

    def run_each(info: Any, dims: Sequence[Any], *flat: Any) -> tuple[None, None]:
        for arguments in each_slice(info.batch_size, dims, flat):
            operator(*arguments)
        return None, None

    operator = define(_name(function), f"({signature.schema}) -> ()", run, lambda *_: None)
    batch_with(operator, run_each)
    # An operator with no result would otherwise be dropped from a graph.
    torch.fx.node.has_side_effect(operator)

    @functools.wraps(function)
    def call(*arguments: Any) -> None:
        if is_readable(arguments[0]):
            function(*arguments)
        else:
            operator(*map(_detached, flatten(arguments)))

    return cast(F, call)


def _detached(value: Any) -> Any:
    if isinstance(value, list):
        return [part.detach() for part in value]
    return value.detach() if isinstance(value, Tensor) else value


def opaque(empty: Callable[..., Any]) -> Callable[[F], F]:
    """Make a differentiable function one node of a traced graph. Otherwise it runs as it is.

    ``empty`` takes the same arguments, and returns contiguous tensors like the function's. The
    node's gradient is a second one, which runs the function again under autograd.
    """

    def decorate(function: F) -> F:
        signature, name = Signature(function), _name(function)
        flat_function = signature.flat(function)

        def run(*flat: Any) -> list[Tensor]:
            with torch.no_grad():
                return [_fresh(part) for part in flat_function(*flat)]

        operator = define(name, f"({signature.schema}) -> Tensor[]", run, signature.flat(empty))
        batch_with(operator, functools.partial(in_turn, operator))
        _differentiate(operator, f"{name}_pullback", signature.schema, flat_function)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if torch.compiler.is_compiling():
                return signature.result(operator(*flatten(arguments)))
            return function(*arguments)

        return cast(F, call)

    return decorate


def _fresh(tensor: Tensor) -> Tensor:
    """An operator's results may share memory neither with its arguments nor with each other."""
    return tensor.clone(memory_format=torch.contiguous_format)


@contextlib.contextmanager
def _differentiating() -> Iterator[None]:
    """Inside an operator autograd is off, and under a dispatch mode so is ``torch.func``."""
    excluded = torch._C._dispatch_tls_local_exclude_set()
    for name in ("DynamicLayerFrontMode", "DynamicLayerBackMode", "GradWrapper", "Batched"):
        excluded = excluded.remove(torch._C._dispatch_key_parse(f"FuncTorch{name}"))
    keys = torch._C._ForceDispatchKeyGuard(torch._C._dispatch_tls_local_include_set(), excluded)
    with keys, torch.inference_mode(False), torch.enable_grad():
        yield


def _differentiate(operator: Any, name: str, schema: str, function: Callable[..., Any]) -> None:
    def pull(cotangents: list[Tensor | None], wanted: list[int], *flat: Any) -> list[Tensor]:
        with _differentiating():
            leaves = list(map(_detached, flat))
            sources = [leaves[index].requires_grad_() for index in wanted]
            pairs = zip(function(*leaves), cotangents, strict=True)
            used = [pair for pair in pairs if pair[0].requires_grad and pair[1] is not None]
            if not used:
                return [source.new_zeros(source.shape) for source in sources]
            outputs, weights = zip(*used, strict=True)
            found = torch.autograd.grad(outputs, sources, weights, materialize_grads=True)
        return [_fresh(part.detach()) for part in found]

    def empty(cotangents: Any, wanted: list[int], *flat: Any) -> list[Tensor]:
        return [flat[index].new_empty(flat[index].shape) for index in wanted]

    def keep(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        ctx.save_for_backward(*(value if isinstance(value, Tensor) else None for value in inputs))
        ctx.settings = [None if isinstance(value, Tensor) else value for value in inputs]
        ctx.set_materialize_grads(False)

    def backward(ctx: Any, cotangents: list[Tensor | None]) -> tuple[Tensor | None, ...]:
        flat = [s if t is None else t for t, s in zip(ctx.saved_tensors, ctx.settings, strict=True)]
        wanted = [index for index, needed in enumerate(ctx.needs_input_grad) if needed]
        found = dict(zip(wanted, pullback(cotangents, wanted, *flat), strict=True))
        return tuple(found.get(index) for index in range(len(flat)))

    schema = f"(Tensor?[] cotangents, int[] wanted, {schema}) -> Tensor[]"
    pullback = define(name, schema, pull, empty)
    torch.library.register_autograd(operator, backward, setup_context=keep, lib=_library)
    torch.library.register_autograd(pullback, _refuse_second, lib=_library)


def _refuse_second(ctx: Any, cotangents: Any) -> None:
    raise RuntimeError("A compiled or exported torchseq layer has only first derivatives.")
