"""The kernels as operators. Each function gives the shapes of its namesake in ``reference``."""

import torch
from torch import Tensor

from torchseq.kernels.hsmm.chain import Flows, Messages, SemiChain, Wanted, flow_shapes
from torchseq.kernels.logspace import wide_dtype
from torchseq.kernels.operators import Family

_family = Family("hsmm")
BACKENDS = _family.backends


@_family.kernel()
def forward(backend: str, chain: SemiChain) -> Messages:
    like, wide = chain.emission, wide_dtype(chain.emission.device)
    return Messages(*[like.new_empty(like.shape[:rank], dtype=wide) for rank in (1, 3, 3, 2)])


@_family.kernel()
def ongoing(backend: str, chain: SemiChain, messages: Messages) -> Tensor:
    return messages.left.new_empty(messages.left.shape)


@_family.kernel()
def backward(
    backend: str,
    chain: SemiChain,
    messages: Messages,
    weight: Tensor | None,
    seeds: Tensor | None,
    wanted: Wanted,
) -> Flows:
    return Flows._make(map(chain.emission.new_empty, flow_shapes(chain, wanted)))


@_family.kernel()
def curvature(
    backend: str,
    chain: SemiChain,
    messages: Messages,
    weight: Tensor,
    direction: Flows,
    wanted: Wanted,
) -> tuple[Flows, Tensor]:
    mean = chain.emission.new_empty(chain.lengths.shape)
    return backward(backend, chain, messages, None, None, wanted), mean


@_family.kernel()
def viterbi(backend: str, chain: SemiChain) -> tuple[Tensor, Tensor, Tensor]:
    messages = forward(backend, chain)
    return *sample(backend, chain, messages, chain.lengths), messages.log_likelihood


@_family.kernel(by_row=lambda *_: False)
def sample(
    backend: str, chain: SemiChain, messages: Messages, seeds: Tensor
) -> tuple[Tensor, Tensor]:
    path = seeds.new_empty(*seeds.shape, chain.emission.shape[1])
    return path, torch.empty_like(path, dtype=torch.bool)
