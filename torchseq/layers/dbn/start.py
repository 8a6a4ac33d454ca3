"""A start from data: guess the hidden nodes from their children, and fit each node to that."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchseq._core.checks import as_tensor
from torchseq._core.clustering import cluster
from torchseq._core.parts import Part, widen
from torchseq._core.sampling import seeded, starts_vary
from torchseq.emissions.framewise import with_neighbours
from torchseq.inference.dynamic.network import Evidence, Network, node_of, read_evidence
from torchseq.inference.dynamic.posterior import labelled_nodes, read_labels
from torchseq.inference.dynamic.process import Cases
from torchseq.layers.dbn.nodes import Emission
from torchseq.layers.start import join_sequences

_MOST_SYMBOLS = 64
_DOUBT = 0.3
"""Noise on a guessed vector, which keeps its children's first variances above 0."""


def start_from_data(
    layer: Any, sequences: Sequence[Any], labels: Any, generator: torch.Generator | None
) -> None:
    """See ``DBN.initialize``. The sequences are joined end to end, as one row."""
    network = layer._network()
    frames, firsts, _ = join_sequences(sequences, None, 1, layer._device(), False)
    given, lengths, count = layer._by_node(frames[None], None)
    if labels is not None:
        joined = torch.cat([as_tensor("labels", own) for own in labels if len(own)]).to(
            frames.device
        )
        names = labelled_nodes(network, layer._query(network, given, None))
        given |= read_labels("labels", joined[None], names, (1, count))
    evidence = read_evidence(network, "x", given, lengths, count)
    with seeded(generator, frames.device):
        _guess(layer, network, evidence, firsts)
        for family in network.families:
            node, members = layer._node(family), [node_of(own) for own in family.members]
            if node.needs_data() and all(own in evidence.seen for own in members):
                *parents, (value, seen) = map(evidence.of, family.members)
                # A first slice's node has too few frames of its own, so all stand in for them.
                used = (~firsts | family.first)[None]
                for _, own in parents:
                    used = used & own[..., None].flatten(2).all(2)
                node._start(
                    family.law, Cases([own[0] for own in parents], value, seen), widen(used)
                )
    for part in layer.modules():  # What had nothing to start from keeps its value.
        for name in part._unset_names() if isinstance(part, Part) else ():
            part._set(name, getattr(part, name))


def _guess(layer: Any, network: Network, evidence: Evidence, firsts: Tensor) -> None:
    """Add hidden nodes to ``evidence``, from the observed ones upwards.

    Each takes what it explains out of its children's features, so that a second parent finds
    something else. One whose children have their values already means what those say.
    """
    features = {name: _features(layer, network, evidence, name) for name in evidence.seen}
    waiting = sorted(network.sizes.keys() - features, key=list(network.sizes).index)
    waiting.sort(key=lambda name: name not in network.static)
    while waiting:
        known = set(features)
        for name in list(waiting):
            continuous = name in network.continuous
            children = [
                own
                for own in network.families
                if own.name in known and name in map(node_of, own.parents)
            ]
            waiting = [own for own in waiting if own != name or not children]
            if not children or not all(layer._node(c)._is_open_to(continuous) for c in children):
                continue
            names = list(dict.fromkeys(own.name for own in children))
            points, size = torch.cat([features[own] for own in names], 1), network.sizes[name]
            if continuous:
                value = design = _components(points, size)
                value = value + _DOUBT * torch.randn_like(value)
            else:
                value = _clusters(points, size, firsts if name in network.static else None)
                design = one_hot(value, size).to(points)
            evidence.values[name], evidence.seen[name] = (
                value[None],
                torch.ones_like(value[None]).bool(),
            )
            features[name] = _features(layer, network, evidence, name)
            for own in names:
                features[own] = features[own] - design @ (design.pinverse() @ features[own])
        if len(features) == len(known):
            return


def _features(layer: Any, network: Network, evidence: Evidence, name: str) -> Tensor:
    """``[N, F]``: standardised, and 0 in gaps."""
    (value, seen), node = (own[0] for own in evidence.of(name)), layer.first[name]
    if name in network.continuous:
        points = value.where(seen, math.nan)
        if isinstance(node, Emission) and hasattr(node.emission, "features"):
            own = node.emission.features(points)
            points = points if own is None else widen(own)
    else:
        common = value[seen].bincount(minlength=1).argsort(descending=True)[:_MOST_SYMBOLS]
        points = with_neighbours(widen((value[:, None] == common) & seen[:, None]))
    points = (points - points.nanmean(0)).nan_to_num(0.0)
    spread = points.square().mean(0).sqrt()
    return points / spread.where(spread > 0, 1.0)


def _clusters(points: Tensor, size: int, firsts: Tensor | None) -> Tensor:
    """``[N]``. With ``firsts``, whole sequences are grouped, by their means and mean changes."""
    if firsts is None:
        return cluster(points, size, None)
    owners = firsts.cumsum(0) - 1
    both = torch.cat([points, (points - points.roll(1, 0)).abs()], 1)
    sums = both.new_zeros(int(firsts.sum()), both.shape[1]).index_add_(0, owners, both)
    return cluster(sums / owners.bincount()[:, None], size, None)[owners]


def _components(points: Tensor, size: int) -> Tensor:
    """``[N, size]``, of unit variance. Later frames show what one frame has too few columns for."""
    stacked = torch.cat([points.roll(-lead, 0) for lead in range(size // points.shape[1] + 1)], 1)
    stacked = points if points.shape[1] >= size else stacked
    if starts_vary():
        stacked = stacked * (2 * torch.rand_like(stacked[0]))
    found = stacked @ torch.linalg.eigh(stacked.T @ stacked)[1].flip(1)[:, :size]
    spread = found.square().mean(0).sqrt()
    return found / spread.where(spread > 1e-6, math.inf)
