"""Draw from a network itself: each node given its parents, slice after slice."""

import math
from typing import Any

import torch
from torch import Tensor

from torchseq._core.emitting import draw_frames
from torchseq._core.errors import SequenceError
from torchseq._core.padding import take_frames
from torchseq._core.sampling import seeded
from torchseq.inference import DBNPosterior
from torchseq.inference.approximate.filtering import choose, stack
from torchseq.inference.dynamic.laws import Scored
from torchseq.inference.dynamic.network import Network, before
from torchseq.inference.dynamic.posterior import presented
from torchseq.inference.junction.potential import Values
from torchseq.layers.base import Sample
from torchseq.layers.predictive import Sequel


def sample(layer: Any, rows: int, length: int, generator: torch.Generator | None) -> Sample:
    """See ``DBN.sample``."""
    network, device = layer._network(), layer._device()

    def emit(name: str, emission: Any, size: int, states: Tensor) -> Tensor:
        return draw_frames(emission, states, generator=None)

    with seeded(generator, device):
        first = _slice(network, None, rows, device)
        values = _onwards(network, first, length, device)
        return _finished(layer, network, values, torch.arange(length, device=device) == 0, emit)


def simulate(
    layer: Any,
    posterior: DBNPosterior,
    given: Values,
    count: int,
    horizon: int,
    generator: torch.Generator | None,
) -> Sample:
    """See ``DBN.simulate``."""
    network, lengths = posterior._network, posterior.lengths
    if (void := posterior._total().isneginf()).any():
        raise SequenceError("An impossible sequence cannot go on.", int(void.nonzero()[0, 0]))

    def emit(name: str, emission: Any, size: int, states: Tensor) -> Tensor:
        past = given.get(name, torch.zeros(len(lengths), 0, network.sizes[name]).to(lengths.device))
        sequel = Sequel(emission, size, past, lengths.clamp(max=past.shape[1]), None)
        return sequel.draw(states, None)

    ends, device = lengths.repeat(count), lengths.device
    with seeded(generator, device):
        paths = posterior._draw(count, None).items()
        last = {name: take_frames(own.flatten(0, 1), ends - 1, 1)[:, 0] for name, own in paths}
        first = choose(ends > 0, *(_slice(network, own, len(ends), device) for own in (last, None)))
        values = _onwards(network, first, horizon, device)
        values = {name: own.unflatten(0, (count, len(lengths))) for name, own in values.items()}
        firsts = lengths[:, None] + torch.arange(horizon, device=device) == 0
        return _finished(layer, network, values, firsts, emit)


def _slice(network: Network, earlier: Values | None, rows: int, device: torch.device) -> Values:
    """For an emission it holds the joint state of the parents."""
    values = {before(name): own for name, own in (earlier or {}).items()}
    values |= {} if earlier is None else {name: earlier[name] for name in network.static}
    for family in network.first if earlier is None else network.later:
        parents = [values[own] for own in family.parents]
        if isinstance(family.law, Scored):
            values[family.name] = torch.zeros(rows, device=device).long() + family.law.mode(parents)
        else:
            values[family.name] = family.law.fill(parents, None, None, (rows,))[0]
    return {name: values[name] for name in network.sizes}


def _onwards(network: Network, first: Values, length: int, device: torch.device) -> Values:
    slices, rows = [first], len(next(iter(first.values())))
    for _ in range(length - 1):
        slices.append(_slice(network, slices[-1], rows, device))
    return {name: own[:, :length] for name, own in stack(slices).items()}


def _finished(layer: Any, network: Network, values: Values, firsts: Tensor, emit: Any) -> Sample:
    """``firsts`` marks the frames at which a sequence begins."""
    emitted: Values = {}
    for family in (own for own in network.families if isinstance(own.law, Scored)):
        name, applies = family.name, (firsts & family.first) | (~firsts & family.later)
        states, size = values[name].where(applies, 0), math.prod(family.law.sizes)
        drawn = emit(name, layer._node(family).emission, size, states)
        drawn = drawn.reshape(*states.shape, network.sizes[name])
        emitted[name] = drawn.where(applies[..., None], emitted.get(name, drawn))
    axis = next(own.dim() - (n in network.continuous - {*emitted}) for n, own in values.items())
    values = values | emitted
    values |= {name: values[name].to(network.dtype) for name in network.continuous}
    hidden = {name: own for name, own in values.items() if name not in network.observed}
    shown = {name: values[name] for name in network.observed}
    like = next(iter(values.values()))
    x = layer.pack(shown) if shown else like.new_zeros(*like.shape[:axis], 0, dtype=network.dtype)
    return Sample(presented(network, hidden, axis), x)
