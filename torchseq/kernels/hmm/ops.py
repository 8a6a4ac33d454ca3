"""The Numba backend as torch operators, with the signatures of ``reference``."""

from typing import Any

import torch
from torch import Tensor

from torchseq.kernels.hmm.chain import Chain, Messages, counts_shape
from torchseq.kernels.operators import define

CHAIN = "Tensor initial, Tensor transition, Tensor emission, Tensor final, Tensor lengths"
_MESSAGES = "Tensor log_likelihood, Tensor values, Tensor scales, Tensor in_log"


def _define(name: str, schema: str, empty_results: Any) -> Any:
    groups = (Chain, Messages) if _MESSAGES in schema else (Chain,)
    return define("hmm", name, schema, groups, empty_results)


def _empty_messages(chain: Chain) -> Messages:
    new, (batch, frames, states) = chain.emission.new_empty, chain.emission.shape
    return Messages(
        new(batch, dtype=torch.float64),
        new(batch, frames, states, dtype=torch.float64),
        new(batch, 2, frames),
        new(batch, dtype=torch.uint8),
    )


def _empty_frames(chain: Chain, messages: Messages) -> Tensor:
    return chain.emission.new_empty(chain.emission.shape)


def _empty_counts(
    chain: Chain, messages: Messages, weight: Any, seeds: Any, counts: int
) -> tuple[Tensor, Tensor]:
    return _empty_frames(chain, messages), chain.emission.new_empty(counts_shape(chain, counts))


def _empty_path(chain: Chain) -> tuple[Tensor, Tensor]:
    new, (batch, frames, _) = chain.lengths.new_empty, chain.emission.shape
    return new(batch, frames), new(batch, dtype=torch.float64)


def _empty_samples(chain: Chain, messages: Messages, seeds: Tensor) -> Tensor:
    return seeds.new_empty(*seeds.shape, chain.emission.shape[1])


_forward = _define("forward", f"({CHAIN}) -> (Tensor, Tensor, Tensor, Tensor)", _empty_messages)
_filtered = _define("filtered", f"({CHAIN}, {_MESSAGES}) -> Tensor", _empty_frames)
_backward = _define(
    "backward",
    f"({CHAIN}, {_MESSAGES}, Tensor? weight, Tensor? seeds, int counts) -> (Tensor, Tensor)",
    _empty_counts,
)
_viterbi = _define("viterbi", f"({CHAIN}) -> (Tensor, Tensor)", _empty_path)
_sample = _define("sample", f"({CHAIN}, {_MESSAGES}, Tensor seeds) -> Tensor", _empty_samples)


def forward(chain: Chain) -> Messages:
    """See ``reference.forward``."""
    return Messages(*_forward(*chain))


def filtered(chain: Chain, messages: Messages) -> Tensor:
    """See ``reference.filtered``."""
    return _filtered(*chain, *messages)


def backward(
    chain: Chain, messages: Messages, weight: Tensor | None, seeds: Tensor | None, counts: int
) -> tuple[Tensor, Tensor]:
    """See ``reference.backward``."""
    return _backward(*chain, *messages, weight, seeds, counts)


def viterbi(chain: Chain) -> tuple[Tensor, Tensor]:
    """See ``reference.viterbi``."""
    return _viterbi(*chain)


def sample(chain: Chain, messages: Messages, seeds: Tensor) -> Tensor:
    """See ``reference.sample``."""
    return _sample(*chain, *messages, seeds)
