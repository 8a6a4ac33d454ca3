"""The Numba backend as torch operators, with the signatures of ``reference``."""

from typing import Any

import torch
from torch import Tensor

from torchseq.kernels.hmm.ops import CHAIN
from torchseq.kernels.hsmm.chain import Flows, Messages, SemiChain, Wanted, flow_shapes
from torchseq.kernels.operators import define

_CHAIN = f"{CHAIN}, Tensor duration, Tensor? closing, Tensor? ages"
_BOTH = f"{_CHAIN}, Tensor log_likelihood, Tensor entered, Tensor left, Tensor shifts"
_DIRECTION = ", ".join(f"Tensor on_{name}" for name in Flows._fields)
_WANTED = ", ".join(f"bool want_{name}" for name in Wanted._fields)


def _define(name: str, arguments: str, results: int, groups: Any, empty_results: Any) -> Any:
    schema = f"({arguments}) -> ({', '.join(['Tensor'] * results)})"
    return define("hsmm", name, schema, (SemiChain, *groups), empty_results)


def _empty_frames(chain: SemiChain, *_: Any) -> Tensor:
    return chain.emission.new_empty(chain.emission.shape, dtype=torch.float64)


def _empty_messages(chain: SemiChain) -> Messages:
    entered, (batch, frames, _) = _empty_frames(chain), chain.emission.shape
    new = entered.new_empty
    return Messages(new(batch), entered, _empty_frames(chain), new(batch, frames))


def _empty_flows(chain: SemiChain, messages: Messages, wanted: Wanted, *_: Any) -> Flows:
    return Flows._make(map(chain.emission.new_empty, flow_shapes(chain, wanted)))


def _empty_curvature(chain: SemiChain, *rest: Any) -> tuple[Tensor, ...]:
    return *_empty_flows(chain, *rest), chain.emission.new_empty(len(chain.lengths))


def _empty_samples(chain: SemiChain, messages: Any, seeds: Tensor) -> tuple[Tensor, Tensor]:
    path = seeds.new_empty(*seeds.shape, chain.emission.shape[1])
    return path, torch.empty_like(path, dtype=torch.bool)


def _empty_path(chain: SemiChain) -> tuple[Tensor, ...]:
    score = torch.empty_like(chain.lengths, dtype=torch.float64)
    return *_empty_samples(chain, None, chain.lengths), score


_forward = _define("forward", _CHAIN, 4, (), _empty_messages)
_ongoing = _define("ongoing", _BOTH, 1, (Messages,), _empty_frames)
_backward = _define(
    "backward",
    f"{_BOTH}, {_WANTED}, Tensor? weight, Tensor? seeds",
    5,
    (Messages, Wanted),
    _empty_flows,
)
_curvature = _define(
    "curvature",
    f"{_BOTH}, {_WANTED}, {_DIRECTION}, Tensor weight",
    6,
    (Messages, Wanted, Flows),
    _empty_curvature,
)
_viterbi = _define("viterbi", _CHAIN, 3, (), _empty_path)
_sample = _define("sample", f"{_BOTH}, Tensor seeds", 2, (Messages,), _empty_samples)


def forward(chain: SemiChain) -> Messages:
    """See ``reference.forward``."""
    return Messages(*_forward(*chain))


def ongoing(chain: SemiChain, messages: Messages) -> Tensor:
    """See ``reference.ongoing``."""
    return _ongoing(*chain, *messages)


def backward(
    chain: SemiChain,
    messages: Messages,
    weight: Tensor | None,
    seeds: Tensor | None,
    wanted: Wanted,
) -> Flows:
    """See ``reference.backward``."""
    return Flows(*_backward(*chain, *messages, *wanted, weight, seeds))


def curvature(
    chain: SemiChain, messages: Messages, weight: Tensor, direction: Flows, wanted: Wanted
) -> tuple[Flows, Tensor]:
    """See ``reference.curvature``."""
    *flows, mean = _curvature(*chain, *messages, *wanted, *direction, weight)
    return Flows(*flows), mean


def viterbi(chain: SemiChain) -> tuple[Tensor, Tensor, Tensor]:
    """See ``reference.viterbi``."""
    return _viterbi(*chain)


def sample(chain: SemiChain, messages: Messages, seeds: Tensor) -> tuple[Tensor, Tensor]:
    """See ``reference.sample``."""
    return _sample(*chain, *messages, seeds)
