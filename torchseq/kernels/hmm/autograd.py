"""The HMM's differentiable results. Each is one node of a traced graph."""

import torch
from torch import Tensor

from torchseq._core.tracing import opaque
from torchseq.kernels import markov
from torchseq.kernels.hmm import ops, reference
from torchseq.kernels.hmm.chain import Chain, Messages
from torchseq.kernels.hmm.ops import BACKENDS

_KIND = markov.Kind(Chain, BACKENDS, reference)


@opaque(lambda chain, messages, backend, dtype: torch.empty_like(chain.lengths, dtype=dtype))
def log_likelihood(chain: Chain, messages: Messages, backend: str, dtype: torch.dtype) -> Tensor:
    """``[B]``, in ``dtype``."""
    return markov.LogLikelihood.run(*chain, *messages, dtype, _KIND, backend)


@opaque(lambda chain, m, backend, counts: ops.backward(backend, chain, m, None, None, counts))
def marginals(chain: Chain, messages: Messages, backend: str, counts: int) -> tuple[Tensor, Tensor]:
    """Each row's posterior ``[B, T, K]`` and transition counts."""
    return markov.Marginals.run(*chain, *messages, None, counts, _KIND, backend)


@opaque(lambda chain, messages, backend: ops.filtered(backend, chain, messages))
def filtered(chain: Chain, messages: Messages, backend: str) -> Tensor:
    """``[B, T, K]``."""
    return markov.Filtered.run(*chain, *messages, _KIND, backend)


@opaque(lambda chain, states, score: chain.emission.new_empty(score.shape))
def path_score(chain: Chain, states: Tensor, score: Tensor) -> Tensor:
    """``score``, ``[B]``, which a kernel found for ``states``, with the gradient of that path."""
    return markov.PathScore.run(*chain, states, score, _KIND)
