"""A group of latent nodes, and the factors that a batch's evidence puts on them."""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchseq._core.errors import SequenceError
from torchseq._core.padding import fill_rows
from torchseq._core.parts import widen
from torchseq._core.tracing import holds
from torchseq.inference.approximate.gaussian import Normal, Spread, times
from torchseq.inference.dynamic.laws import Density, Gaussian, Networked, Tabled
from torchseq.inference.dynamic.network import Evidence, Family, Group, Network, looks_back, node_of
from torchseq.inference.dynamic.pieces import score_in_pieces
from torchseq.inference.junction.canonical import GaussianFactor, join, with_known
from torchseq.inference.junction.cliques import Budget, Names
from torchseq.inference.junction.potential import Values
from torchseq.inference.junction.tables import Factor, indicator
from torchseq.kernels.kalman.model import identity

ADVICE = (
    "Use an approximation from torchseq.inference: method=BoyenKoller(clusters) with small "
    "clusters, or if one node has many parents, Particle(1000) or a FactorialHMM's MeanField(). "
    "Or take fewer sequences at once, or raise memory_limit."
)


class Start(NamedTuple):
    """In the rows that have ``begun``, the first frame is an earlier one, which left ``carry``."""

    begun: Tensor
    carry: list[Tensor]


class Term(NamedTuple):
    """A factor with the batch axes ``[B or 1, T or 1]``, and the slices that it belongs to."""

    factor: Any
    first: bool
    later: bool


class Cases(NamedTuple):
    """A law's arguments, ``[B or 1, T or 1, *latent states]``."""

    parents: list[Tensor]
    value: Tensor
    seen: Tensor | None


class Equation(NamedTuple):
    """``node = Σ block @ latent variable + offset + noise``, each ``[B or 1, T or 1, ...]``."""

    blocks: Values
    offset: Tensor
    noise: Spread


class Process:
    """Nothing is built until it is asked for, so that a method can first check its sizes."""

    def __init__(
        self, network: Network, group: Group, evidence: Evidence, start: Start | None = None
    ) -> None:
        self.network, self.evidence, self.start = network, evidence, start
        self.families, self.sizes = group.families, network.sizes_of(group.latent)
        self.kind, self.rows = group.kind(network), len(evidence.lengths)
        self.like = widen(evidence.lengths.new_zeros(()))
        self.budget = Budget(network.memory_limit, self.rows, ADVICE, self.kind == "gaussian")
        self.factors: dict[Family, Any] = {}
        """Those that have been built"""

    def is_latent(self, variable: str) -> bool:
        """In whichever slice."""
        return node_of(variable) in self.sizes

    def scope(self, family: Family) -> Names:
        """Its latent variables."""
        return tuple(filter(self.is_latent, family.members))

    def scopes(self, first: bool) -> list[Names]:
        """Those of ``terms``, in the first slice or in later ones."""
        families = (own for own in self.families if (own.first if first else own.later))
        return [*map(self.scope, families), *((name,) for name in self.glimpsed())]

    def varies(self, family: Family) -> bool:
        """Whether its factor differs from frame to frame."""
        return not all(
            self.is_latent(own) or node_of(own) in self.network.static for own in family.members
        )

    def glimpsed(self) -> list[str]:
        """The latent nodes of which something may be seen."""
        return [name for name in self.sizes if name in self.evidence.seen]

    def interface(self) -> Names:
        """The latent nodes that have children in the next slice."""
        earlier = {node_of(p) for own in self.families for p in own.parents if looks_back([p])}
        return tuple(name for name in self.sizes if name in earlier)

    def check_factors(self, families: Any = None) -> None:
        """Raise if one would be too large."""
        for family in self.families if families is None else families:
            budget = self.budget.times(self.evidence.frames if self.varies(family) else 1)
            budget.check(self.network.sizes_of(self.scope(family)))

    @functools.cached_property
    def counted(self) -> Tensor:
        """``[B, T]``: the frames that count."""
        live = self.evidence.live()
        if self.start is not None:
            live[:, 0] &= ~self.start.begun
        return live

    def applies(self, family: Family) -> Tensor:
        """``[B, T]``: those of them at which a family holds."""
        later = torch.arange(self.evidence.frames, device=self.like.device) > 0
        return self.counted & ((later & family.later) | (~later & family.first))

    def cases(self, family: Family) -> Cases:
        """With an axis for each latent variable, which lists its states."""
        scope, found = self.scope(family), []
        for variable in family.members:
            if variable in scope:
                states = torch.arange(self.sizes[node_of(variable)], device=self.like.device)
                found.append(states.view(1, 1, *(-1 if own == variable else 1 for own in scope)))
            elif isinstance(family.law, Networked) and variable != family.name:
                found.append(_widened(self.evidence.filled(variable), len(scope)))
            else:
                found.append(_widened(self.evidence.of(variable)[0], len(scope)))
        seen = None if family.name in scope else self.gaps(family)
        return Cases(found[:-1], found[-1], seen if seen is None else _widened(seen, len(scope)))

    def gaps(self, family: Family) -> Tensor | None:
        """Where a node that is not latent is seen, or None if its law may score every frame."""
        seen = self.evidence.seen[family.name]
        if isinstance(family.law, Density):  # It may be unable to score the 0 in padding.
            return fill_rows(seen, ~self.applies(family), False)
        return None if self.evidence.is_complete(family.name) else seen

    def factor(self, family: Family) -> Any:
        """A table that varies, and lies in one slice, is 0 at frames where it does not apply."""
        if family not in self.factors:
            self.factors[family] = (self._canonical if self.kind == "gaussian" else self.table)(
                family
            )
        return self.factors[family]

    def terms(self, families: Any = None) -> list[Term]:
        """Those of the families, and then those for what is seen of latent nodes."""
        chosen = self.families if families is None else families
        found = [Term(self.factor(own), own.first, own.later) for own in chosen]
        for name in self.glimpsed():
            value, seen = self.evidence.of(name)
            own: Any = (
                GaussianFactor._stand_in(name, seen, self.like)
                if self.kind == "gaussian"
                else indicator(name, self.sizes[name], value, seen, self.like)
            )
            found.append(Term(own, True, True))
        return found

    def equation(self, family: Family) -> Equation:
        """Of a linear-Gaussian node, whose known parents are in its coefficients."""
        known = {p: self.evidence.of(p)[0] for p in family.parents if not self.is_latent(p)}
        linear = family.law.given([known.get(own, self.like) for own in family.parents])
        matrix, offset = _framed(linear.matrix, 2), _framed(linear.offset, 1)
        sizes = self.network.sizes_of(filter(self.network.is_continuous, family.parents))
        blocks = dict(zip(sizes, matrix.split([*sizes.values()], -1), strict=True)) if sizes else {}
        for name in [own for own in blocks if own in known]:
            offset = offset + times(blocks.pop(name), known[name])
        noise = _framed(linear.noise, 1 if linear.diagonal else 2)
        return Equation(blocks, offset, Spread(noise, linear.diagonal))

    def constant(self) -> Tensor:
        """``[B, T]``: the log-probability of each frame, if no node is latent."""
        each = (self.factor(own).log_table.where(self.applies(own), 0.0) for own in self.families)
        return sum(each, self.like.expand(self.rows, self.evidence.frames))

    def score(self, values: Values) -> Tensor:
        """``[B]``: the log-probability of a path of the latent nodes, and of the evidence."""
        whole = self.evidence.knowing(values)
        return Process(self.network, Group((), self.families), whole).constant().sum(1)

    def restored(self, values: Values) -> Values:
        """``values``, ``[..., B, T]`` or ``[..., B, T, n]``, with what is seen put back."""
        pairs = {name: self.evidence.of(name) for name in self.glimpsed()}
        return values | {n: own.where(seen, values[n]) for n, (own, seen) in pairs.items()}

    def sharpened(self, belief: Normal, variables: Names) -> Normal:
        """The moments of ``variables``, ``[B, T, ...]``, with what is seen put back."""
        if not any(node_of(own) in self.evidence.seen for own in variables):
            return belief
        blanks = (self.like.expand(size) for size in self.network.sizes_of(variables).values())
        pairs = [
            self.evidence.of(own) if node_of(own) in self.evidence.seen else (blank, blank != 0)
            for own, blank in zip(variables, blanks, strict=True)
        ]
        return with_known(belief, *map(join, zip(*pairs, strict=True)))

    def table(self, family: Family) -> Factor:
        """A discrete ``factor``, made anew."""
        law, cases, scope = family.law, self.cases(family), self.scope(family)
        table = score_in_pieces(law, *cases) if isinstance(law, Gaussian) else law.score(*cases)
        # A Gaussian's score lacks the axis of any parent that makes no difference to it.
        table = table.expand(*table.shape[:2], *self.network.sizes_of(scope).values())
        harmless = looks_back(scope) and isinstance(family.law, Tabled)
        if self.varies(family) and not harmless and not holds(applies := self.applies(family)):
            table = table.where(_widened(applies, len(scope)), 0.0)
        if self.network.validate and not holds(table.detach().sum() < math.inf):
            row, frame = (~(table < math.inf)).nonzero()[0, :2].tolist()
            where = f" at frame {frame}" * self.varies(family)
            raise SequenceError(f"{family.name} has no density{where}. {family.law.fault}", row)
        return Factor._of(scope, table)

    def _canonical(self, family: Family) -> GaussianFactor:
        blocks, offset, noise = self.equation(family)
        if not holds(noise.is_definite()):
            raise ValueError(
                f"The noise of {family.name} is singular, so it has no canonical form. Such a "
                "network runs with method=Exact(), on the Kalman filter."
            )
        if self.is_latent(family.name):
            blocks = {name: -own for name, own in blocks.items()} | {family.name: identity(offset)}
            found = GaussianFactor._measuring(blocks, offset, noise, None)
        else:
            error = self.evidence.values[family.name] - offset
            found = GaussianFactor._measuring(blocks, error, noise, self.gaps(family))
        for variable in found.variables:
            if node_of(variable) in self.evidence.seen:
                found = found._pinned(variable, *self.evidence.of(variable))
        return found


def _widened(frames: Tensor, count: int) -> Tensor:
    """With ``count`` more axes after the batch and the time."""
    return frames.view(*frames.shape[:2], *[1] * count, *frames.shape[2:])


def _framed(coefficient: Tensor, rank: int) -> Tensor:
    """With axes for the batch and the time, if it is the same throughout."""
    return coefficient[None, None] if coefficient.dim() == rank else coefficient
