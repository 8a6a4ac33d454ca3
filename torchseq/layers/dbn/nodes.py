"""Nodes with tables, networks and emissions."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchseq._core.calling import call, frame_scores, prepare_input
from torchseq._core.checks import check_count
from torchseq._core.composite import Composite, set_prior
from torchseq._core.padding import fill_rows, zero_padding
from torchseq._core.parts import Statistics, widen
from torchseq._core.tables import ProbabilityTable, given_or_random
from torchseq.inference.dynamic import laws
from torchseq.inference.dynamic.process import Cases
from torchseq.inference.junction.potential import as_names


class Node(Composite):
    """Its parameters are made by the first network that it joins, which knows the parents' sizes.

    Attributes:
        size: Its number of states, or of components.
        parents: Their names.
    """

    _continuous = False
    _takes_vectors = False
    """Whether its parents may be continuous."""

    def __init__(self, size: int, parents: Sequence[str], *given: Any) -> None:
        super().__init__()
        self.size, self.parents, self._given = size, as_names("parents", parents), given
        self._sizes: tuple[int, ...] = ()
        self._vectors: tuple[bool, ...] | None = None

    def extra_repr(self) -> str:
        return f"{self.size}, parents={list(self.parents)}"

    def _bind(self, name: str, sizes: Any, vectors: Any, dtype: torch.dtype) -> None:
        """Take the parents' ``sizes``, and which of them are ``vectors``."""
        if any(vectors) and not self._takes_vectors:
            raise TypeError(
                f"{name} has the continuous parent {self.parents[vectors.index(True)]}, but a "
                f"{type(self).__name__} takes only discrete ones. Use nodes.Neural."
            )
        if self._vectors is None:
            self._sizes = tuple(sizes)
            self._build(name, tuple(vectors), dtype)
            self._vectors, self._given = tuple(vectors), ()
        elif (self._sizes, self._vectors) != (tuple(sizes), tuple(vectors)):
            raise ValueError(f"The node for {name} is in use already, under other kinds of parent.")

    def _build(self, name: str, vectors: tuple[bool, ...], dtype: torch.dtype) -> None:
        """Make the parameters."""

    def _numbers(self, sizes: Sequence[int], vectors: Sequence[bool]) -> int:
        """About how many it would have to make."""
        return 0

    def _law(self, name: str) -> Any:
        raise NotImplementedError

    def _sums(self, law: Any, cases: Cases, weights: Tensor, moments: Any = None) -> Statistics:
        """Its statistics, where ``weights`` are the expected counts of the ``cases``."""
        return {}

    def _is_open_to(self, continuous: bool) -> bool:
        """Whether a start from data is free to say what such a parent's values mean."""
        return self.needs_data()

    def _start(self, law: Any, cases: Cases, weights: Tensor) -> None:
        """Set what has no value from one row of frames, in which all the parents are known."""

    def _part(self, name: str) -> Any:
        if self._vectors is None:
            raise TypeError("A node has no parameters until it is part of a DBN.")
        return getattr(self, name)


class Table(Node):
    """A discrete node with discrete parents.

    Args:
        num_states: K.
        parents: Names of nodes, with ``"[t-1]"`` appended for those of the slice before.
        probs: ``[*parents' states, K]``. Zeros stay zero. By default they start from data.

    Attributes:
        table: The part that holds them.
    """

    table: ProbabilityTable

    def __init__(self, num_states: int, parents: Sequence[str] = (), probs: Any = None) -> None:
        super().__init__(check_count("num_states", num_states), parents, probs)

    @property
    def probs(self) -> Tensor:
        """``[*parents' states, K]``."""
        return self._part("table").probs

    def set_prior(self, *priors: Any) -> None:
        """Replace the table's ``Dirichlet`` prior."""
        set_prior("table", self._part("table"), priors)

    def _build(self, name: str, vectors: tuple[bool, ...], dtype: torch.dtype) -> None:
        shape = (*self._sizes, self.size)
        self.table = given_or_random(f"{name}'s probs", self._given[0], shape, dtype)

    def _numbers(self, sizes: Sequence[int], vectors: Sequence[bool]) -> int:
        return math.prod(sizes) * self.size

    def _law(self, name: str) -> laws.Law:
        return laws.Tabled(name, self.table.wide())

    def _sums(self, law: Any, cases: Cases, weights: Tensor, moments: Any = None) -> Statistics:
        weights = weights if cases.seen is None else weights.where(cases.seen, 0.0)
        codes = (law.mode(cases.parents) * self.size + cases.value).expand_as(weights)
        counts = weights.new_zeros(law.table.numel())
        counts.index_add_(0, codes.flatten(), weights.flatten())
        return {"table.counts": counts.view_as(law.table)}

    def _start(self, law: Any, cases: Cases, weights: Tensor) -> None:
        counts = self._sums(law, cases, weights)["table.counts"]
        # A hidden node's first values are a guess, which EM leaves only slowly if it is too sure.
        overall = counts.view(-1, self.size).sum(0) / counts.sum().clamp(min=1)
        self.table.initialize(counts + 0.1 * counts.sum(-1, keepdim=True) * overall)


class Static(Table):
    """A discrete root that keeps its first state for the whole sequence.

    Inference conditions on it, so processes that share only static parents run apart.

    Args:
        num_states: K.
        probs: ``[K]``. By default they start from data.
    """

    def __init__(self, num_states: int, probs: Any = None) -> None:
        super().__init__(num_states, (), probs)


class Neural(Node):
    """A node whose distribution comes from a module.

    Args:
        network: It maps the parents end to end, ``[..., F]``, with a one-hot vector for a discrete
            one, to logits ``[..., K]`` or to a ``torch.distributions`` object over ``[..., dim]``.
        parents: As for ``Table``. There is at least one.
        num_states: K, for a discrete node.
        dim: The number of components, for a continuous one.

    Attributes:
        network: The part.
    """

    lookback = 0
    _takes_vectors = True

    def __init__(
        self,
        network: nn.Module,
        parents: Sequence[str],
        *,
        num_states: int | None = None,
        dim: int | None = None,
    ) -> None:
        if (num_states is None) == (dim is None):
            raise TypeError("Give either num_states or dim, and not both.")
        size = check_count("num_states", num_states) if dim is None else check_count("dim", dim)
        super().__init__(size, parents, _as_module("network", network))
        if not self.parents:
            raise ValueError("A Neural node needs a parent. A root is a Table or LinearGaussian.")
        self.network, self._continuous = network, dim is not None

    def _law(self, name: str) -> laws.Law:
        kind = laws.Density if self._continuous else laws.Classifier
        return kind(name, self._sizes, self.network, self.size)


class Emission(Node):
    """An observed node with no children, which any emission of an ``HMM`` scores.

    Args:
        emission: It has a state for each joint state of the parents, the first as the highest
            digit. It sees whole sequences, so it may read neighbouring frames.
        parents: As for ``Table``. They are discrete.
        dim: The number of columns that it reads. By default that is the emission's ``dim``.

    Attributes:
        emission: The part.
    """

    _continuous = True

    def __init__(self, emission: nn.Module, parents: Sequence[str], dim: int | None = None) -> None:
        dim = getattr(_as_module("emission", emission), "dim", None) if dim is None else dim
        if dim is None:
            raise TypeError(f"{type(emission).__name__} does not say its dim, so give that.")
        super().__init__(check_count("dim", dim), parents, emission)
        self.emission: Any = emission

    def _build(self, name: str, vectors: tuple[bool, ...], dtype: torch.dtype) -> None:
        count = math.prod(self._sizes)
        if (own := getattr(self.emission, "num_states", count)) != count:
            raise ValueError(
                f"The emission of {name} has {own} states, but its parents have {count} together."
            )

    def _law(self, name: str, start: int = 0) -> laws.Law:
        return laws.Scored(name, self._sizes, start)

    def _is_open_to(self, continuous: bool) -> bool:
        return hasattr(self.emission, "features") and self.needs_data()

    def _readable(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """For a module that knows nothing of gaps: with 0 in missing frames, and those frames."""
        if hasattr(self.emission, "_reads_raw_input") or not x.is_floating_point():
            return x, None
        missing = x.isnan().unsqueeze(2).flatten(2).all(2)
        return fill_rows(x, missing, 0.0), missing

    def _scores(self, name: str, x: Tensor, lengths: Tensor, validate: bool) -> Tensor:
        """``[B, T, K]``, and 0 in padding and missing frames."""
        x, missing = self._readable(x)
        x, size = prepare_input(self.emission, x, lengths), math.prod(self._sizes)
        role = f"emission of {name}"
        found = widen(frame_scores(role, self.emission, x, lengths, size, validate=validate))
        return zero_padding(found if missing is None else fill_rows(found, missing, 0.0), lengths)

    def _emitted(self, x: Tensor, weights: Tensor, lengths: Tensor, **offered: Any) -> Statistics:
        """Its statistics, from ``weights``, ``[B, T, K]``."""
        x, missing = self._readable(x)
        weights = weights if missing is None else fill_rows(weights, missing, 0.0)
        return self._statistics("emission", x, weights, lengths, **offered)

    def _start(self, law: Any, cases: Cases, weights: Tensor) -> None:
        if hasattr(self.emission, "initialize"):
            shares = by_mode(law.mode(cases.parents), weights, math.prod(self._sizes))[0]
            shares += (shares.sum(0) == 0) / len(shares)
            starts = torch.arange(len(shares), device=shares.device) == 0
            frames = cases.value.where(cases.seen, math.nan)[0]  # type: ignore[arg-type]
            call(self.emission.initialize, frames, shares, starts=starts, generator=None)


def by_mode(modes: Any, weights: Tensor, count: int) -> Tensor:
    """``[B, T, count]``: ``weights``, ``[B, T, ...]``, summed by their ``modes``."""
    index = torch.as_tensor(modes, device=weights.device).expand_as(weights)
    found = weights.new_zeros(*weights.shape[:2], count)
    return found.scatter_add_(2, index[..., None].flatten(2), weights[..., None].flatten(2))


def at_least_a_frame(x: Tensor) -> Tensor:
    """``x``, ``[B, T, ...]``, with one frame of padding if it has none."""
    return x if x.shape[1] else x.new_zeros(len(x), 1, *x.shape[2:])


def _as_module(name: str, value: Any) -> nn.Module:
    if not isinstance(value, nn.Module):
        raise TypeError(f"{name} must be an nn.Module, got {type(value).__name__}.")
    return value
