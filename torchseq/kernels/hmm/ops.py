"""The kernels as operators. Each function gives the shapes of its namesake in ``reference``."""

import torch
from torch import Tensor

from torchseq.kernels.hmm.chain import Chain, Messages, counts_shape
from torchseq.kernels.logspace import wide_dtype
from torchseq.kernels.operators import Family

_family = Family("hmm")
BACKENDS = _family.backends


@_family.kernel()
def forward(backend: str, chain: Chain) -> Messages:
    new, (batch, frames, states) = chain.emission.new_empty, chain.emission.shape
    wide = wide_dtype(chain.emission.device)
    scales = new(batch, 2, frames) if backend == "numba" else new(0, dtype=wide)
    values = new(batch, frames, states, dtype=wide)
    return Messages(new(batch, dtype=wide), values, scales, new(batch, dtype=torch.uint8))


@_family.kernel()
def filtered(backend: str, chain: Chain, messages: Messages) -> Tensor:
    return chain.emission.new_empty(chain.emission.shape)


@_family.kernel()
def backward(
    backend: str,
    chain: Chain,
    messages: Messages,
    weight: Tensor | None,
    seeds: Tensor | None,
    counts: int,
) -> tuple[Tensor, Tensor]:
    return filtered(backend, chain, messages), chain.emission.new_empty(counts_shape(chain, counts))


@_family.kernel()
def viterbi(backend: str, chain: Chain) -> tuple[Tensor, Tensor]:
    return chain.lengths.new_empty(chain.emission.shape[:2]), forward(backend, chain).log_likelihood


@_family.kernel(by_row=lambda *_: False)
def sample(backend: str, chain: Chain, messages: Messages, seeds: Tensor) -> Tensor:
    return seeds.new_empty(*seeds.shape, chain.emission.shape[1])
