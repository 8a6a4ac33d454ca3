"""The posterior of a dynamic Bayesian network."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchseq._core.checks import as_tensor, check_count, is_integer
from torchseq._core.padding import fill_rows, take_frames
from torchseq._core.sampling import seeded
from torchseq.inference.approximate.gaussian import Normal
from torchseq.inference.approximate.posterior import grad_mode, rounded
from torchseq.inference.dynamic.methods import Exact
from torchseq.inference.dynamic.network import (
    Evidence,
    Network,
    before,
    latent_nodes,
    looks_back,
    node_of,
    read_evidence,
)
from torchseq.inference.dynamic.solution import Solution
from torchseq.inference.dynamic.solver import Beliefs, modes
from torchseq.inference.junction.cliques import Names
from torchseq.inference.junction.potential import Values, as_names
from torchseq.inference.posterior import Posterior
from torchseq.inference.results import Gaussians, Marginals, NodeMarginals, NodePaths, Paths


@dataclasses.dataclass(eq=False, repr=False)
class DBNPosterior(Posterior):
    """What ``DBN.posterior`` returns. Queries share their passes, and a method's random numbers.

    Results are dicts by node. For a ``FactorialHMM`` or ``CoupledHMM`` they are tensors instead,
    with an axis of M chains after the time. Gaps in a childless node are summed out unless it is
    one of the ``nodes``.

    Attributes:
        nodes: Those that the results cover.
        lengths: ``[B]``, int64.
    """

    _network: Network
    _evidence: Evidence
    nodes: Names
    _method: Any
    _seed: int | None
    _frames: int
    """The batch's own number, which may be 0"""
    _contradicted: Tensor | bool = False
    """``[B]``: the rows whose labels and observations differ"""

    def __post_init__(self) -> None:
        self.lengths, self._solutions = self._evidence.lengths, dict[Any, Solution]()
        self._latent = latent_nodes(self._network, self._evidence, self.nodes)

    def __repr__(self) -> str:
        return f"DBNPosterior({', '.join(self.nodes)}, {self._method})"

    def log_likelihood(self) -> Tensor:
        """Return log p(observations), ``[B]``, or the method's estimate of it."""
        return self._total().to(self._network.dtype)

    def filter(self) -> Any:
        """Return each node at each frame, given the frames up to it.

        Returns:
            By name, ``probs`` of shape ``[B, T, K]``, or ``mean`` of shape ``[B, T, n]`` and
            ``cov`` of shape ``[B, T, n, n]``; and ``log_likelihood`` of shape ``[B]``.
        """
        return self._marginals(self._filtered(), self._total())

    def smooth(self) -> Any:
        """Return each node at each frame, given all frames, in the form that ``filter`` does."""
        return self._marginals(self._blanked(self._smoothed()), self._total())

    def marginal(self, *variables: str) -> Any:
        """Return the smoothed joint distribution of some nodes at each frame.

        They are all discrete or all continuous. If any is named as ``"node[t-1]"``, the result
        begins at the second frame, and has T - 1.

        Returns:
            Probabilities ``[B, T, K₁, ..., Kₙ]``, or the ``mean`` and ``cov`` of all end to end.
        """
        names, network = as_names("variables", variables), self._network
        network.require("marginal", map(node_of, names))
        if len({network.is_continuous(own) for own in names}) != 1:
            raise ValueError("marginal needs some nodes that are all discrete or all continuous.")
        if unasked := {node_of(own) for own in names} & network.leaves - set(self.nodes):
            raise ValueError(f"{min(unasked)} has no children. To ask about it, list it in nodes=.")
        found = self._blanked({"": self._solution().joint(names)})[""]
        frames = slice(int(looks_back(names)), self._frames)
        if isinstance(found, Normal):
            return Gaussians(
                *rounded([own[:, frames] for own in found], self._total(), network.dtype)
            )
        return found[:, frames].to(network.dtype)

    def pairwise(self) -> Any:
        """Return, by name, each node's joint distribution at neighbouring frames.

        That is probabilities ``[B, T-1, K, K]``, or lag-one covariances ``[B, T-1, n, n]``.
        """
        found = {name: self.marginal(before(name), name) for name in self.nodes}
        for name in self._network.continuous.intersection(found):
            size = self._network.sizes[name]
            found[name] = found[name].cov[..., :size, size:]
        return presented(self._network, found, 2)

    def viterbi(self) -> Any:
        """Return the most probable path of all hidden nodes together, and its joint log ``score``.

        ``states`` are by name ``[B, T]``, or ``[B, T, n]``. An approximate method gives the best
        path that it finds, and particles what ``posterior_decode`` does. The score is always that
        path's own.
        """
        values, score = self._solution().best()
        return self._paths(values, score)

    def posterior_decode(self, *, possible: bool = False) -> Any:
        """Return each node's likeliest value at each frame, in the form that ``viterbi`` does."""
        if possible:
            raise TypeError("A network takes no possible=True, but viterbi's path is possible.")
        with torch.no_grad():
            values = modes(self._smoothed())
        return self._paths(values, self._knowing(values)._total())

    def ffbs(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Any:
        """Draw paths of all nodes together: by name ``[S, B, T]``, or ``[S, B, T, n]``."""
        values = self._draw(check_count("num_samples", num_samples, 0), generator)
        return self._states(values, self._void(), 1)

    def log_prob(self, states: Any) -> Tensor:
        """Return log p(states | observations), ``[B]``, or ``[S, B]`` for what ``ffbs`` gives.

        ``states`` are in any form that ``given`` takes. Nodes that they leave out are summed out.
        """
        total, values = self._total(), self._by_name("states", states)
        if all(own.dim() > 2 + self._network.is_continuous(k) for k, own in values.items()):
            draws = (
                dict(zip(values, own, strict=True)) for own in zip(*values.values(), strict=True)
            )
            found = list(map(self.log_prob, draws))
            return torch.stack(found) if found else total.new_zeros(0, len(total))
        void = total.isneginf()  # Such a row's own paths are all -1.
        joint = self.given({k: fill_rows(own, void, 0) for k, own in values.items()})._total()
        ratio = (joint - total).masked_fill(void | joint.isneginf(), -math.inf)
        return ratio.to(self._network.dtype)

    def entropy(self) -> Tensor:
        """Return the entropy of the paths of all hidden nodes, which must be discrete, ``[B]``."""
        solution = self._solution()
        if not isinstance(self._method, Exact) or self._network.continuous & {*self._latent}:
            raise TypeError("A network's entropy needs discrete hidden nodes, and method=Exact().")
        scores = solution.constants.sum(1)
        for solver in solution.solvers:
            process = solver.process
            for family in process.families:
                factor = process.factor(family)
                probs = fill_rows(solver.joint(factor.variables), ~process.applies(family), 0.0)
                scores = scores + (probs * factor.log_table.where(probs > 0, 0.0)).flatten(1).sum(1)
        weights, total = solution.weights(), self._total()
        found = total - (weights * scores.view_as(weights).where(weights > 0, 0.0)).sum(1)
        found = found.masked_fill(total.isneginf() | (self.lengths == 0), 0.0)
        return (found - found.detach().clamp(max=0.0)).to(self._network.dtype)

    def forecast(self, horizon: int) -> Any:
        """Return the nodes at the ``horizon`` frames after each row's end, as ``filter`` does."""
        old, horizon = self._evidence, check_count("horizon", horizon, 0)
        rows, lengths = torch.arange(len(self.lengths), device=self.lengths.device), self.lengths
        longer = old.windows(rows, 0 * rows, lengths, old.frames + horizon)
        longer = longer._replace(lengths=lengths + horizon)
        beliefs = dataclasses.replace(self, _evidence=longer)._filtered()
        found = tree_map(lambda own: take_frames(own, lengths, horizon), beliefs)
        return as_marginals(self._network, found, self._total())

    def given(self, labels: Any) -> Self:
        """Return the posterior given more of the ``nodes``. Its likelihood is that of both.

        Args:
            labels: By name, values as for observations. Or integers ``[B, T, H]`` for the H
                discrete ``nodes`` that the layer does not observe, or ``[B, T]`` if H is 1.
        """
        given, old = self._by_name("labels", labels), self._evidence
        new = read_evidence(self._network, "labels", given, self.lengths, self._frames)
        if unasked := new.seen.keys() - set(self.nodes):
            raise ValueError(f"{min(unasked)} is not among the nodes that this posterior covers.")
        contradicted = self._contradicted
        for name in new.seen.keys() & old.seen.keys():
            (value, seen), (other, known) = new.of(name), old.of(name)
            differ = (value.to(self._network.dtype) != other.to(self._network.dtype)) & seen & known
            contradicted = differ.flatten(1).any(1) | contradicted
            new.values[name], new.seen[name] = other.where(known, value), seen | known
        both = old._replace(values=old.values | new.values, seen=old.seen | new.seen)
        return dataclasses.replace(self, _evidence=both, _contradicted=contradicted)

    def _solution(self) -> Solution:
        if (key := grad_mode()) not in self._solutions:
            self._solutions[key] = Solution(
                self._network, self._evidence, self._latent, self._method, self._seed
            )
        return self._solutions[key]

    def _total(self) -> Tensor:
        total = self._solution().total()
        return total.masked_fill(total.isneginf() | self._contradicted, -math.inf)

    def _void(self) -> Tensor:
        return ~self._evidence.live() | self._total().isneginf()[:, None]

    def _filtered(self) -> Beliefs:
        return self._blanked(self._solution().beliefs(self.nodes, smoothed=False))

    def _smoothed(self) -> Beliefs:
        return self._solution().beliefs(self.nodes, smoothed=True)

    def _blanked(self, beliefs: Beliefs) -> Beliefs:
        return blanked(beliefs, self._void())

    def _marginals(self, beliefs: Beliefs, total: Tensor) -> Any:
        return as_marginals(self._network, tree_map(lambda p: p[:, : self._frames], beliefs), total)

    def _draw(self, count: int, generator: torch.Generator | None) -> Values:
        """Of every node that is not summed out."""
        with seeded(generator, self.lengths.device):
            drawn = self._solution().draw(count)
        known = {k: v.expand(count, *v.shape) for k, v in self._evidence.values.items()}
        return known | drawn

    def _knowing(self, values: Values) -> Self:
        return dataclasses.replace(self, _evidence=self._evidence.knowing(values))

    def _paths(self, values: Values, score: Tensor) -> Any:
        score = score.masked_fill(self._total().isneginf(), -math.inf).to(self._network.dtype)
        states = self._states(self._evidence.values | values, self._void(), 0)
        return (Paths if self._network.stacked else NodePaths)(states, score)

    def _states(self, values: Values, void: Tensor, axis: int) -> Any:
        found = {}
        for name in self.nodes:
            own, continuous = values[name], name in self._network.continuous
            own = own.masked_fill(void[..., None] if continuous else void, 0 if continuous else -1)
            own = own.narrow(axis + 1, 0, self._frames)
            found[name] = own.to(self._network.dtype) if continuous else own
        return presented(self._network, found, axis + 2)

    def _as_labels(self, states: Any) -> Tensor:
        """Paths in the form of a batch's labels, ``[B, T, H]``."""
        if isinstance(states, Tensor):
            return states
        return torch.stack([states[name] for name in labelled_nodes(self._network, self.nodes)], 2)

    def _by_name(self, what: str, given: Any) -> Values:
        if isinstance(given, Mapping):
            return {name: as_tensor(name, own) for name, own in given.items()}
        names, rows = labelled_nodes(self._network, self.nodes), (len(self.lengths), self._frames)
        return read_labels(what, as_tensor(what, given).to(self.lengths.device), names, rows)


def labelled_nodes(network: Network, nodes: Names) -> Names:
    """Those of ``nodes`` that a tensor of labels covers."""
    return tuple(name for name in nodes if name not in network.continuous | {*network.observed})


def read_labels(what: str, labels: Tensor, names: Names, rows: tuple[int, int]) -> Values:
    """By name, from integers ``[..., B, T, H]``."""
    shape = [*rows, len(names)]
    labels = labels[..., None] if [*labels.shape, 1] == shape else labels
    if not is_integer(labels) or labels.dim() > 4 or list(labels.shape[-3:]) != shape:
        raise ValueError(
            f"{what} must be a dict by node, or integers of shape {shape} for "
            f"{', '.join(names) or 'no node'}, got {labels.dtype} of shape {list(labels.shape)}."
        )
    return dict(zip(names, labels.unbind(-1), strict=True))


def blanked(beliefs: Beliefs, void: Tensor) -> Beliefs:
    """With 0 where ``void``, ``[B, T or 1]``, holds."""
    return tree_map(lambda own: fill_rows(own, void, 0.0), beliefs)


def presented(network: Network, values: Values, axis: int) -> Any:
    """By name, or stacked along ``axis``."""
    return torch.stack(list(values.values()), axis) if network.stacked else values


def as_marginals(network: Network, beliefs: Beliefs, total: Tensor) -> Any:
    """In the layer's type."""
    dtype = network.dtype
    probs = {name: own.to(dtype) for name, own in beliefs.items() if not isinstance(own, Normal)}
    if network.stacked:
        return Marginals(presented(network, probs, 2), total.to(dtype, copy=True))
    moments = {k: rounded(list(v), total, dtype) for k, v in beliefs.items() if k not in probs}
    mean, cov = ({name: own[place] for name, own in moments.items()} for place in (0, 1))
    return NodeMarginals(probs, mean, cov, total.to(dtype, copy=True))
