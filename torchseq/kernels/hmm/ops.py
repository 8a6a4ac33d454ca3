"""The Numba backend as torch operators, with the signatures of ``reference``.

Going through the dispatcher hands the kernels plain tensors under ``torch.func``, and lets
tracing see shapes. ``torch.library.custom_op`` would do the same, but its first call imports
Dynamo, which takes seconds. Numba itself is loaded by the first call.
"""

import functools
import importlib
from typing import Any

import torch
from torch import Tensor

from torchseq.kernels.hmm.chain import Chain, Messages, counts_shape

_library = torch.library.Library("torchseq", "FRAGMENT")
_CHAIN = "Tensor initial, Tensor transition, Tensor emission, Tensor final, Tensor lengths"
_MESSAGES = "Tensor log_likelihood, Tensor values, Tensor scales, Tensor in_log"


@functools.cache
def _driver() -> Any:
    return importlib.import_module("torchseq.kernels.hmm.cpu.driver")


def _define(name: str, schema: str, empty_results: Any) -> Any:
    def group(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        if _MESSAGES not in schema:
            return (Chain(*arguments),)
        return Chain(*arguments[:5]), Messages(*arguments[5:9]), *arguments[9:]

    _library.define(f"hmm_{name}{schema}")
    _library.impl(f"hmm_{name}", lambda *flat: getattr(_driver(), name)(*group(flat)), "CPU")
    _library.impl(f"hmm_{name}", lambda *flat: empty_results(*group(flat)), "Meta")
    return getattr(torch.ops.torchseq, f"hmm_{name}").default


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


_forward = _define("forward", f"({_CHAIN}) -> (Tensor, Tensor, Tensor, Tensor)", _empty_messages)
_filtered = _define("filtered", f"({_CHAIN}, {_MESSAGES}) -> Tensor", _empty_frames)
_backward = _define(
    "backward",
    f"({_CHAIN}, {_MESSAGES}, Tensor? weight, Tensor? seeds, int counts) -> (Tensor, Tensor)",
    _empty_counts,
)
_viterbi = _define("viterbi", f"({_CHAIN}) -> (Tensor, Tensor)", _empty_path)
_sample = _define("sample", f"({_CHAIN}, {_MESSAGES}, Tensor seeds) -> Tensor", _empty_samples)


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
