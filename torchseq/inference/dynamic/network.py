"""A dynamic Bayesian network as the methods see it, and what is known of its nodes."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchseq._core.checks import as_tensor, refuse
from torchseq._core.padding import live_frames, take_windows, zero_padding
from torchseq._core.parts import widen
from torchseq._core.tracing import holds
from torchseq.inference.junction.cliques import Names
from torchseq.inference.junction.potential import Values
from torchseq.kernels.backends import Backend

EARLIER = "[t-1]"
"""A *variable* is a node's name, or that and this for its value one frame earlier."""


def before(name: str) -> str:
    """The variable for a node in the slice before."""
    return name + EARLIER


def node_of(variable: str) -> str:
    """Its name, in whichever slice."""
    return variable.removesuffix(EARLIER)


def looks_back(variables: Iterable[str]) -> bool:
    """Whether any lies in the slice before."""
    return any(own.endswith(EARLIER) for own in variables)


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """A node's ``law`` given its parents, in the ``first`` slice, in ``later`` ones, or both."""

    name: str
    parents: Names
    law: Any
    first: bool
    later: bool

    @property
    def members(self) -> Names:
        """The parents, and then the node."""
        return (*self.parents, self.name)


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """In ``first`` and ``later``, parents come before their children."""

    sizes: dict[str, int]
    """Each node's number of states, or of components"""
    continuous: frozenset[str]
    first: tuple[Family, ...]
    later: tuple[Family, ...]
    static: Names
    observed: Names
    stacked: bool
    """Whether the hidden nodes are alike, and results have an axis for them and not names"""
    dtype: torch.dtype
    backend: Backend
    memory_limit: float
    validate: bool

    @functools.cached_property
    def families(self) -> tuple[Family, ...]:
        """Each once."""
        return tuple(dict.fromkeys((*self.first, *self.later)))

    @functools.cached_property
    def leaves(self) -> frozenset[str]:
        """The nodes that have no child, in either slice."""
        parents = {node_of(own) for family in self.families for own in family.parents}
        return frozenset(self.sizes.keys() - parents)

    def is_continuous(self, variable: str) -> bool:
        """Whether its values are vectors."""
        return node_of(variable) in self.continuous

    def sizes_of(self, variables: Iterable[str]) -> dict[str, int]:
        """By variable."""
        return {own: self.sizes[node_of(own)] for own in variables}

    def require(self, what: str, variables: Iterable[Any]) -> None:
        """Raise about any that is no node."""
        for own in variables:
            if own not in self.sizes:
                raise ValueError(
                    f"{what} names {own!r}, but the nodes are {', '.join(self.sizes)}."
                )


class Evidence(NamedTuple):
    """A batch with at least one frame. Values are 0 where they are not ``seen``, as in padding."""

    values: Values
    """``[B, T]``, or float64 ``[B, T, n]``. For a node with an emission they are its scores"""
    seen: Values
    lengths: Tensor
    frames: int

    def live(self) -> Tensor:
        """``[B, T]``."""
        return live_frames(self.lengths, self.frames)

    def is_complete(self, name: str) -> bool:
        """Whether a node is known at every frame."""
        return name in self.seen and holds(~zero_padding(~self.seen[name], self.lengths))

    def of(self, variable: str) -> tuple[Tensor, Tensor]:
        """Its values, and where they are seen. The first frame stands for the one before it."""
        pair = self.values[node_of(variable)], self.seen[node_of(variable)]
        if not looks_back([variable]):
            return pair
        return shifted(pair[0]), shifted(pair[1])

    def filled(self, variable: str) -> Tensor:
        """Its values. A vector has a real frame's in padding, since a network may not take 0."""
        value = self.of(variable)[0]
        if not value.is_floating_point() or holds(live := self.live()):
            return value
        spare = value[self.lengths.argmax(), 0].detach().where(live.any(), 1.0)
        return value.where(live[..., None], spare)

    def knowing(self, values: Values) -> Self:
        """With ``values`` seen at every frame, in place of whatever was."""
        seen = {k: zero_padding(torch.ones_like(v).bool(), self.lengths) for k, v in values.items()}
        values = {name: own.where(seen[name], 0) for name, own in values.items()}
        return self._replace(values=self.values | values, seen=self.seen | seen)

    def repeated(self, count: int) -> "Evidence":
        """With each row ``count`` times in a row."""
        lengths = self.lengths.repeat_interleave(count)
        return self._mapped(lambda own: own.repeat_interleave(count, 0), lengths, self.frames)

    def windows(self, rows: Tensor, starts: Tensor, lengths: Tensor, frames: int) -> "Evidence":
        """Stretches of any ``rows``."""

        def cut(own: Tensor) -> Tensor:
            return zero_padding(take_windows(own, rows, starts, frames), lengths)

        return self._mapped(cut, lengths, frames)

    def _mapped(self, change: Callable[[Tensor], Tensor], *rest: Any) -> "Evidence":
        values, seen = ({k: change(v) for k, v in own.items()} for own in self[:2])
        return Evidence(values, seen, *rest)


def shifted(frames: Tensor) -> Tensor:
    """``[B, T, ...]``, one frame later, and with the first frame twice."""
    return torch.cat([frames[:, :1], frames[:, :-1]], 1)


def read_evidence(
    network: Network, what: str, given: Mapping[str, Any], lengths: Tensor, frames: int
) -> Evidence:
    """From tensors ``[B, T]`` or ``[B, T, n]`` by name, with NaN for gaps."""
    network.require(what, given)
    found, rows = Evidence({}, {}, lengths, max(frames, 1)), [len(lengths), frames]
    for name, own in given.items():
        size, continuous = network.sizes[name], name in network.continuous
        value = widen(as_tensor(name, own, torch.float64 if isinstance(own, list) else None))
        if value.device != lengths.device:
            raise ValueError(f"{name} is on {value.device}, but the model is on {lengths.device}.")
        width = size if continuous else 1
        if list(value.shape) != [*rows, width] and (list(value.shape), width) != (rows, 1):
            raise ValueError(
                f"{name} must have shape {rows + [size] * continuous}, got {list(value.shape)}."
            )
        value = value.reshape(rows + [size] * continuous)
        value = value if frames else value.new_zeros(rows[0], 1, *value.shape[2:])
        seen = zero_padding(~value.isnan(), lengths)
        value = value.where(seen, 0.0)
        if network.validate and continuous:
            refuse(name, value, value.isinf(), "finite, or NaN if it is missing")
        elif network.validate:
            bad = (value != value.round().clamp(0, size - 1)) & seen
            refuse(name, value, bad, f"a state from 0 to {size - 1}, or NaN if it is missing")
        found.values[name], found.seen[name] = value if continuous else value.long(), seen
    return found


def latent_nodes(network: Network, evidence: Evidence, query: Names) -> Names:
    """Those that inference has to deal with. The gaps of other leaves simply drop out."""
    return tuple(
        name
        for name in network.sizes
        if name not in network.static
        and (name in query or name not in network.leaves)
        and not evidence.is_complete(name)
    )


class Group(NamedTuple):
    """Latent nodes that no family links to others, and all the families in which they occur."""

    latent: Names
    families: tuple[Family, ...]

    def kind(self, network: Network) -> str:
        """``"discrete"``, ``"gaussian"``, or ``"hybrid"`` if it has no exact inference."""
        if network.continuous.isdisjoint(self.latent):
            return "discrete"
        linear = all(hasattr(family.law, "given") for family in self.families)
        return "gaussian" if linear and network.continuous.issuperset(self.latent) else "hybrid"


def separate(network: Network, latent: Names, known: Iterable[str]) -> list[Group]:
    """The groups, of which the first has the families with no latent member."""
    present = {*latent, *known, *network.static}
    families = [family for family in network.families if family.name in present]
    linked = {name: {name} for name in latent}
    touched = {own: linked.keys() & set(map(node_of, own.members)) for own in families}
    for names in touched.values():
        merged = set().union(*(linked[name] for name in names))
        linked |= dict.fromkeys(merged, merged)
    groups = dict.fromkeys(frozenset(own) for own in linked.values())
    return [Group((), tuple(own for own in families if not touched[own]))] + [
        Group(
            tuple(name for name in latent if name in group),
            tuple(own for own in families if touched[own] & group),
        )
        for group in groups
    ]
