"""Check a network's declaration, and put its nodes in order."""

import graphlib
from collections.abc import ItemsView, Iterator, KeysView, Mapping, ValuesView
from typing import Any

from torchseq._core.composite import Composite
from torchseq._core.parts import parameter_dtype
from torchseq.inference.dynamic.network import EARLIER, looks_back, node_of
from torchseq.inference.junction.cliques import Budget, Names
from torchseq.inference.junction.potential import as_names
from torchseq.layers.dbn.nodes import Emission, Node, Static


class Nodes(Composite):
    """Nodes by name. Unlike a ``ModuleDict`` it takes such names as ``"type"`` and ``"values"``."""

    def __init__(self, nodes: Mapping[str, Node]) -> None:
        super().__init__()
        self._modules.update(nodes)

    def __getitem__(self, name: str) -> Any:
        return self._modules[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._modules)

    def __len__(self) -> int:
        return len(self._modules)

    def keys(self) -> KeysView[str]:
        """Return the names."""
        return self._modules.keys()

    def values(self) -> ValuesView[Any]:
        """Return the nodes."""
        return self._modules.values()

    def items(self) -> ItemsView[str, Any]:
        """Return each name with its node."""
        return self._modules.items()


def read_slices(first: Any, later: Any, limit: float) -> tuple[Nodes, Nodes]:
    """Checked nodes, with their parameters made. A node that both slices have is the first's."""
    for what, nodes in (("first", first), ("later", later)):
        if not isinstance(nodes, Mapping) or not all(isinstance(n, Node) for n in nodes.values()):
            raise TypeError(f"{what} must be a dict from names to nodes from torchseq.nodes.")
    if not first:
        raise ValueError("first must have at least one node.")
    for name in as_names("The keys of first", first):
        if not name or "." in name or "[" in name:
            raise ValueError(f"A node's name cannot be empty, or have '.' or '[', got {name!r}.")
        if name == "training":
            raise ValueError("A node cannot be named 'training', which nn.Module keeps for itself.")
    later = {name: node for name, node in later.items() if node is not first.get(name)}
    for name, node in later.items():
        _check_pair(name, first.get(name), node)
    every = [*first.items(), *later.items()]
    if len({id(node) for _, node in every}) < len(every):
        raise ValueError("Each name needs a node of its own. Nodes may share a module.")
    _check_sharing(every)
    for name, node in every:
        _check_parents(name, node, first, is_first=node is first[name])
    order_of(first), order_of({**first, **later})
    dtype = parameter_dtype(*(own for _, node in every for own in (node, *node._given)))
    for name, node in every:
        parents = [first[node_of(own)] for own in node.parents]
        sizes, vectors = [own.size for own in parents], [own._continuous for own in parents]
        if 8 * node._numbers(sizes, vectors) > limit:
            advice = "Give it fewer parents, or make it a Neural node."
            family = ", ".join((*node.parents, name))
            Budget(limit, 1, advice).check({family: node._numbers(sizes, vectors)}, "table")
        node._bind(name, sizes, vectors, dtype)
    return Nodes(first), Nodes(later)


def _check_sharing(nodes: list[tuple[str, Node]]) -> None:
    """Counts are pooled for a whole emission. Two M-steps on one part would undo each other."""
    holders: dict[Any, tuple[str, Any]] = {}
    for name, emission in ((n, own.emission) for n, own in nodes if isinstance(own, Emission)):
        for part in (own for own in emission.modules() if hasattr(own, "m_step")):
            other, whole = holders.setdefault(part, (name, emission))
            if whole is not emission:
                raise ValueError(
                    f"The emissions of {other} and {name} share a {type(part).__name__}. Give "
                    "them the same emission, or each a copy."
                )


def _check_pair(name: str, first: Node | None, later: Node) -> None:
    if first is None:
        raise ValueError(f"{name!r} is in later, but not in first, which must have every node.")
    if isinstance(first, Static) or isinstance(later, Static):
        raise ValueError(f"A Static node belongs in first alone, but {name} is in later.")
    kinds = [
        f"an Emission of dim {n.size}"
        if isinstance(n, Emission)
        else f"continuous with dim {n.size}"
        if n._continuous
        else f"discrete with {n.size} states"
        for n in (first, later)
    ]
    if kinds[0] != kinds[1]:
        raise ValueError(f"{name} is {kinds[0]} in first, but {kinds[1]} in later.")


def _check_parents(name: str, node: Node, nodes: Mapping[str, Node], is_first: bool) -> None:
    for parent in node.parents:
        if node_of(parent) not in nodes:
            raise ValueError(
                f"{name} has the parent {parent!r}, but the nodes are {', '.join(nodes)}. Append "
                f"{EARLIER!r} to a name for the slice before."
            )
        if is_first and looks_back([parent]):
            raise ValueError(
                f"{name} has the parent {parent}, but no slice comes before the first. Put this "
                "node in later, and one with no such parent in first."
            )
        if isinstance(nodes[node_of(parent)], Emission):
            raise TypeError(f"{name} has the parent {parent}, but an Emission has no children.")


def order_of(nodes: Mapping[str, Any]) -> Names:
    """One slice's names, each after its parents in that slice."""
    arcs = {name: [p for p in node.parents if not looks_back([p])] for name, node in nodes.items()}
    try:
        return tuple(graphlib.TopologicalSorter(arcs).static_order())
    except graphlib.CycleError as error:
        raise ValueError(
            f"The arcs {' → '.join(error.args[1])} form a cycle within a slice. For a node's "
            f"earlier value, append {EARLIER!r} to its name."
        ) from None
