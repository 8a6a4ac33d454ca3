"""The settings of the ways to run a dynamic Bayesian network."""

import dataclasses
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any, Literal

from torchseq._core.checks import check_choice, check_count
from torchseq.inference.approximate.annealing import check_annealing
from torchseq.inference.approximate.filtering import Method
from torchseq.inference.approximate.resampling import Resampling, check_settings
from torchseq.inference.junction.cliques import Names
from torchseq.inference.junction.potential import as_names


@dataclasses.dataclass(frozen=True)
class Exact(Method):
    """The interface algorithm (Murphy, 2002): a junction tree from each slice to the next.

    It needs the unknown nodes of a process to be all discrete, or all linear-Gaussian.

    Args:
        flatten: Whether to run the joint state on the HMM's or the Kalman filter's kernels instead.
            By default Gaussian networks do, and discrete ones if that state is small.
    """

    flatten: bool | None = None

    def __post_init__(self) -> None:
        if self.flatten is not None and not isinstance(self.flatten, bool):
            raise TypeError(f"flatten must be True, False or None, got {self.flatten!r}.")


@dataclasses.dataclass(frozen=True)
class BoyenKoller(Method):
    """After each exact step, keep only the marginals of some clusters (Boyen and Koller, 1998).

    The smoother sends messages of the same form back. Its log-likelihood is the filter's.

    Args:
        clusters: Lists of nodes, or of a chain layer's numbers. Any other node is a cluster alone.
        passes: How often the smoother goes forth and back, each time in the light of the last
            (Murphy and Weiss, 2001).
    """

    clusters: Sequence[Sequence[str | int]] = ()
    passes: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "clusters", _as_clusters(self.clusters))
        check_count("passes", self.passes)


@dataclasses.dataclass(frozen=True)
class FactoredParticle(Method):
    """A particle filter that keeps each cluster's particles apart (Ng, Peshkin and Pfeffer, 2002).

    Each step joins them anew at random. With many particles it tends to ``BoyenKoller``'s filter.
    It has no smoother.

    Args:
        num_particles: P.
        clusters: As for ``BoyenKoller``.
        proposal: ``"bootstrap"`` for likelihood weighting, or ``"optimal"`` for a junction tree.
        resampling: ``"systematic"``, ``"stratified"`` or ``"multinomial"``.
    """

    num_particles: int
    clusters: Sequence[Sequence[str | int]] = ()
    proposal: Literal["bootstrap", "optimal"] = "bootstrap"
    resampling: Resampling = "systematic"

    def __post_init__(self) -> None:
        check_settings(self.num_particles, self.resampling, 1.0)
        check_choice("proposal", self.proposal, ("bootstrap", "optimal"))
        object.__setattr__(self, "clusters", _as_clusters(self.clusters))


@dataclasses.dataclass(frozen=True)
class MeanField(Method):
    """Structured mean field for a ``FactorialHMM`` (Ghahramani and Jordan, 1997).

    It is a smoother, which takes the chains to be independent, and runs each on the HMM's kernels
    against what the others leave unexplained. Its log-likelihood is the lower bound, whose gradient
    holds the chains' distributions fixed.

    Args:
        passes: How often each chain is run.
        temperature: The evidence is first divided by this, which helps to avoid a poor optimum. It
            falls to 1 over the first half of the passes.
    """

    passes: int = 10
    temperature: float = 1.0

    def __post_init__(self) -> None:
        check_annealing(self.passes, self.temperature)


def chain_name(number: Any) -> str:
    """The node that is one of a layer's chains."""
    return f"chain{number}"


def _as_clusters(given: Any) -> tuple[Names, ...]:
    rows = list(given) if isinstance(given, Iterable) else [given]
    if any(isinstance(own, str) or not isinstance(own, Iterable) for own in rows):
        raise TypeError(f"clusters must be a list of lists of nodes, got {given!r}.")
    found = tuple(
        tuple(chain_name(n) if isinstance(n, Integral) else n for n in own) for own in rows
    )
    as_names("The nodes in clusters", [name for own in found for name in own])
    return found


def partition(method: Any, names: Names) -> list[Names]:
    """``names`` by the method's clusters, or all in one if it has none."""
    if not hasattr(method, "clusters") or not names:
        return [names]
    found = [tuple(name for name in names if name in own) for own in method.clusters]
    alone = [(name,) for name in names if not any(name in own for own in found)]
    return [own for own in found if own] + alone
