"""Networks of M chains with K states each."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchseq._core.checks import as_tensor, as_values, check_choice, check_count, require
from torchseq.inference import MeanField
from torchseq.inference.approximate.filtering import Method
from torchseq.inference.dynamic.methods import chain_name
from torchseq.inference.dynamic.network import before
from torchseq.inference.junction.cliques import MEMORY_LIMIT
from torchseq.kernels.backends import Backend
from torchseq.layers.dbn.layer import DBN
from torchseq.layers.dbn.linear import Additive, NoiseForm
from torchseq.layers.dbn.nodes import Emission, Node, Table


class ChainLayer(DBN):
    """Its nodes are ``chain0``, ``chain1``, ..., and results have an axis for them after the time.

    ``freeze`` and ``set_priors`` take ``initial``, ``transition`` and ``emission``.
    """

    _stacked = True

    def __init__(
        self,
        links: Tensor,
        num_states: int,
        sensors: dict[str, Node],
        initial: Any,
        transition: Any,
        **options: Any,
    ) -> None:
        names = list(map(chain_name, range(len(links))))
        first, later = {}, {}
        rows = zip(
            names,
            links,
            _each("initial", initial, len(names)),
            _each("transition", transition, len(names)),
            strict=True,
        )
        for name, linked, start, steps in rows:
            parents = [before(names[own]) for own in linked.nonzero()[:, 0].tolist()]
            first[name], later[name] = (
                Table(num_states, (), start),
                Table(num_states, parents, steps),
            )
        super().__init__(first | sensors, later, observed=list(sensors), **options)
        self.num_chains, self.num_states = len(names), num_states

    @property
    def initial_probs(self) -> Tensor:
        """``[M, K]``: the distribution of each chain's first state."""
        return torch.stack([self.first[name].probs for name in self.later])

    def extra_repr(self) -> str:
        return f"num_chains={self.num_chains}, num_states={self.num_states}, method={self.method}"

    def _named_terms(self) -> dict[str, Any]:
        return {
            "initial": nn.ModuleList(self.first[name] for name in self.later),
            "transition": nn.ModuleList(self.later[name] for name in self.later),
            "emission": nn.ModuleList(self.first[name] for name in self.observed),
        }


class FactorialHMM(ChainLayer):
    """M independent chains, which together explain each frame (Ghahramani and Jordan, 1997).

    By default each chain's state adds a vector to the mean of one Gaussian. Exact inference
    advances one chain at a time, in O(B T M K ** (M + 1)), and ``MeanField`` takes O(B T M K²) a
    pass. Beliefs are ``[B, T, M, K]``, and paths and labels ``[B, T, M]``.

    Args:
        num_chains: M.
        num_states: K, of each.
        dim: The size of a frame. An ``emission`` may say it instead.
        means: ``[M, K, dim]``: what each state adds.
        cov: ``[dim, dim]``, variances ``[dim]``, or one number.
        noise: ``"full"`` or ``"diagonal"``.
        emission: In place of the sum, any emission over the K ** M joint states, numbered with
            chain 0 as the highest digit.
        initial: Probabilities ``[M, K]``.
        transition: Probabilities ``[M, K, K]``, indexed ``[chain, from, to]``.
        method: As for ``DBN``, or for the sum ``MeanField``.
        memory_limit, backend, validate: As for ``DBN``.

    Values that are left out start from data.
    """

    def __init__(
        self,
        num_chains: int,
        num_states: int,
        dim: int | None = None,
        *,
        means: Any = None,
        cov: Any = None,
        noise: NoiseForm = "full",
        emission: nn.Module | None = None,
        initial: Any = None,
        transition: Any = None,
        method: Method | None = None,
        memory_limit: float = MEMORY_LIMIT,
        backend: Backend = "auto",
        validate: bool = True,
    ) -> None:
        names = list(map(chain_name, range(check_count("num_chains", num_chains))))
        if isinstance(dim, nn.Module):
            raise TypeError("The third argument is a frame's dim. Pass a module as emission=.")
        if emission is not None and (means is not None or cov is not None or noise != "full"):
            raise TypeError("means, cov and noise belong to the sum, which an emission replaces.")
        for own in _each("transition", transition, num_chains):
            if own is not None and as_tensor("transition", own).dim() != 2:
                shape = [num_chains, num_states, num_states]
                raise ValueError(f"transition must have shape {shape}: a matrix for each chain.")
        sensor: Any = (
            Additive(dim, names, means, cov, noise)
            if emission is None
            else Emission(emission, names, dim)
        )
        self._methods = (*DBN._methods, *[MeanField] * (emission is None))
        options = {
            "method": method,
            "memory_limit": memory_limit,
            "backend": backend,
            "validate": validate,
        }
        links = torch.eye(num_chains, dtype=torch.bool, device="cpu")
        super().__init__(links, num_states, {"x": sensor}, initial, transition, **options)

    @property
    def transition_matrices(self) -> Tensor:
        """``[M, K, K]``, indexed ``[chain, from, to]``."""
        return torch.stack([self.later[name].probs for name in self.later])

    @property
    def emission(self) -> Any:
        """The module that was given, or else the sum, which has ``means`` and ``cov``."""
        return getattr(self.first["x"], "emission", self.first["x"])


class CoupledHMM(ChainLayer):
    """M chains with an emission each, whose next states depend on their neighbours (Brand, 1997).

    A frame is the chains' observations side by side. Beliefs are ``[B, T, M, K]``, and paths and
    labels ``[B, T, M]``.

    Args:
        num_chains: M.
        num_states: K, of each.
        emissions: For each chain, any emission of an ``HMM`` with K states. Chains may share one.
        dims: How many columns each reads. By default that is its ``dim``.
        coupling: ``"neighbours"``, for a chain and those on either side; ``"full"``; or a boolean
            mask ``[M, M]``, indexed ``[from, to]``.
        initial: Probabilities ``[M, K]``.
        transition: For each chain, probabilities ``[K, ..., K]``, indexed by the last states of the
            chains that it depends on, in order, and then by its next.
        method, memory_limit, backend, validate: As for ``DBN``.

    Values that are left out start from data.
    """

    def __init__(
        self,
        num_chains: int,
        num_states: int,
        emissions: Sequence[nn.Module],
        *,
        dims: Sequence[int] | None = None,
        coupling: Any = "neighbours",
        initial: Any = None,
        transition: Any = None,
        method: Method | None = None,
        memory_limit: float = MEMORY_LIMIT,
        backend: Backend = "auto",
        validate: bool = True,
    ) -> None:
        count = check_count("num_chains", num_chains)
        modules, widths = _each("emissions", emissions, count), _each("dims", dims, count)
        sensors: dict[str, Node] = {
            f"x{place}": Emission(modules[place], [chain_name(place)], widths[place])
            for place in range(count)
        }
        options = {
            "method": method,
            "memory_limit": memory_limit,
            "backend": backend,
            "validate": validate,
        }
        super().__init__(
            _as_links(coupling, count).T, num_states, sensors, initial, transition, **options
        )

    @property
    def transition_tables(self) -> tuple[Tensor, ...]:
        """For each chain ``[K, ..., K]``, indexed as ``transition`` is."""
        return tuple(self.later[name].probs for name in self.later)

    @property
    def emissions(self) -> tuple[nn.Module, ...]:
        """Each chain's."""
        return tuple(self.first[name].emission for name in self.observed)


def _each(name: str, given: Any, count: int) -> list[Any]:
    """One entry for each chain."""
    if given is None:
        return [None] * count
    if not hasattr(given, "__len__") or getattr(given, "ndim", 1) == 0 or len(given) != count:
        raise ValueError(f"{name} must have one entry for each of the {count} chains.")
    return list(given)


def _as_links(coupling: Any, count: int) -> Tensor:
    if isinstance(coupling, str):
        check_choice("coupling", coupling, ("neighbours", "full"))
        every = torch.ones(count, count, dtype=torch.bool, device="cpu")
        return every if coupling == "full" else every.triu(-1).tril(1)
    mask = as_values("coupling", coupling, (count, count))
    require("coupling", mask, (mask == 0) | (mask == 1), "True or False")
    return mask.bool()
