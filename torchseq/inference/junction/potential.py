"""What a tree asks of the factors that it passes around."""

import collections
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

from torch import Tensor

from torchseq.inference.junction.cliques import Names

Values = dict[str, Tensor]


class Potential(ABC):
    """A function of named variables that is never negative, for each entry of a batch.

    Attributes:
        variables: Their names.
    """

    variables: Names
    _fields: Names
    """The attributes that hold tensors, all with the same number of batch axes."""

    @property
    @abstractmethod
    def sizes(self) -> dict[str, int]:
        """Each variable's number of states, or of components."""

    @property
    @abstractmethod
    def batch_shape(self) -> tuple[int, ...]:
        """The sizes of the leading axes."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.sizes}, batch_shape={list(self.batch_shape)})"

    @classmethod
    @abstractmethod
    def _unit(cls, sizes: Mapping[str, int], like: Tensor, rank: int = 0) -> Self:
        """1 everywhere, with ``rank`` batch axes of size 1."""

    @classmethod
    @abstractmethod
    def _eliminate(cls, factors: Sequence[Any], keep: Names, best: bool = False) -> Self:
        """Their product, summed or maximised onto those of ``keep`` that occur, in that order."""

    @abstractmethod
    def _at(self, values: Mapping[str, Tensor]) -> Self:
        """The function of the other variables. The batch axes of ``values`` broadcast."""

    @abstractmethod
    def _log_mass(self, best: bool = False) -> Tensor:
        """The log of its sum, or of its largest value, for each entry of the batch."""

    @abstractmethod
    def _less(self, logs: Tensor) -> Self:
        """Divided by ``exp(logs)``, wherever that is not 0."""

    @abstractmethod
    def _tamed(self) -> Self:
        """Divided by some constant that keeps its numbers small."""

    @abstractmethod
    def _belief(self) -> Any:
        """The distribution that is proportional to it."""

    @abstractmethod
    def _choose(self, shape: tuple[int, ...] | None) -> Values:
        """Its mode, or with a ``shape`` to which its batch broadcasts, so many draws."""

    def _parts(self) -> list[Tensor]:
        return [getattr(self, name) for name in self._fields]

    def _holding(self, parts: Iterable[Tensor]) -> Self:
        return self._with(dict(zip(self._fields, parts, strict=True)))

    def _map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """With ``function`` applied to each tensor, and to its fellows in ``others``."""
        return self._holding(map(function, *(own._parts() for own in (self, *others))))

    def _renamed(self, variables: Iterable[str]) -> Self:
        return self._with({"variables": tuple(variables)})

    def _with(self, changes: dict[str, Any]) -> Self:
        changed = object.__new__(type(self))  # Several times quicker than copy.copy.
        vars(changed).update(vars(self) | changes)
        return changed


def as_names(what: str, given: Any) -> Names:
    """Distinct strings. One string is one name."""
    if not isinstance(given, Iterable) or isinstance(given, set | frozenset):
        raise TypeError(f"{what} must be a list of names, got {type(given).__name__}.")
    names = (given,) if isinstance(given, str) else tuple(given)
    if wrong := [name for name in names if not isinstance(name, str)]:
        raise TypeError(f"{what} must be names, which are strings, got {wrong[0]!r}.")
    if len(set(names)) < len(names):
        [(twice, _)] = collections.Counter(names).most_common(1)
        raise ValueError(f"{what} must differ from each other, but {twice!r} comes twice.")
    return names


def sizes_of(factors: Iterable[Any]) -> dict[str, int]:
    """Of all their variables, in order of appearance."""
    return {name: size for factor in factors for name, size in factor.sizes.items()}
