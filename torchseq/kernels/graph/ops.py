"""The kernels as operators. Each function gives the shapes of its namesake in ``reference``."""

import torch
from torch import Tensor

from torchseq.kernels.graph.net import Net, cells_shape, counts_shape
from torchseq.kernels.hmm.chain import Messages
from torchseq.kernels.logspace import wide_dtype
from torchseq.kernels.operators import Family

_family = Family("graph")
BACKENDS = _family.backends


@_family.kernel()
def arrivals(backend: str, net: Net, best: bool) -> Tensor:
    return net.emission.new_empty(cells_shape(net), dtype=wide_dtype(net.emission.device))


@_family.kernel()
def forward(backend: str, net: Net) -> Messages:
    values, batch = arrivals(backend, net, False), net.lengths.shape
    flags = values.new_empty(batch, dtype=torch.uint8)
    return Messages(values.new_empty(batch), values, values.new_empty(0), flags)


@_family.kernel()
def filtered(backend: str, net: Net, messages: Messages) -> Tensor:
    return net.emission.new_empty(cells_shape(net))


@_family.kernel()
def backward(
    backend: str,
    net: Net,
    messages: Messages,
    weight: Tensor | None,
    seeds: Tensor | None,
    counts: int,
) -> tuple[Tensor, Tensor]:
    return filtered(backend, net, messages), net.emission.new_empty(counts_shape(net, counts))


@_family.kernel()
def gradient(
    backend: str, net: Net, messages: Messages, weight: Tensor, counts: int
) -> tuple[Tensor, ...]:
    ends = cells_shape(net)[::2]
    shapes = ends, counts_shape(net, counts), net.emission.shape, ends
    return tuple(map(net.emission.new_empty, shapes))


@_family.kernel()
def viterbi(backend: str, net: Net) -> tuple[Tensor, Tensor]:
    score = net.emission.new_empty(net.lengths.shape, dtype=wide_dtype(net.emission.device))
    return net.lengths.new_empty(net.emission.shape[:2]), score


@_family.kernel(by_row=lambda *_: False)
def sample(backend: str, net: Net, messages: Messages, seeds: Tensor) -> Tensor:
    return seeds.new_empty(*seeds.shape, net.emission.shape[1])
