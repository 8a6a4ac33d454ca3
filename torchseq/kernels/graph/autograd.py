"""A graph's differentiable results, like those of ``hmm.autograd``."""

from typing import Any

import torch
from torch import Tensor

from torchseq._core.tracing import opaque
from torchseq.kernels import markov
from torchseq.kernels.derivatives import evaluate
from torchseq.kernels.graph import ops, reference
from torchseq.kernels.graph.net import Net
from torchseq.kernels.graph.ops import BACKENDS
from torchseq.kernels.hmm.chain import Messages

_KIND = markov.Kind(Net, BACKENDS, reference)


@opaque(lambda net, messages, backend, dtype: torch.empty_like(net.lengths, dtype=dtype))
def log_likelihood(net: Net, messages: Messages, backend: str, dtype: torch.dtype) -> Tensor:
    """``[B]``, in ``dtype``."""
    return markov.LogLikelihood.run(*net, *messages, dtype, _KIND, backend)


@opaque(lambda net, m, backend, counts: ops.backward(backend, net, m, None, None, counts))
def marginals(net: Net, messages: Messages, backend: str, counts: int) -> tuple[Tensor, Tensor]:
    """Each row's posterior ``[B, T, S]`` and arc counts."""
    return markov.Marginals.run(*net, *messages, None, counts, _KIND, backend)


@opaque(lambda net, messages, backend: ops.filtered(backend, net, messages))
def filtered(net: Net, messages: Messages, backend: str) -> Tensor:
    """``[B, T, S]``."""
    return markov.Filtered.run(*net, *messages, _KIND, backend)


@opaque(lambda net, states, score: net.emission.new_empty(score.shape))
def path_score(net: Net, states: Tensor, score: Tensor) -> Tensor:
    """``score``, ``[B]``, which a kernel found for ``states``, with the gradient of that path."""
    return markov.PathScore.run(*net, states, score, _KIND)


@opaque(lambda net, backend, best: ops.arrivals(backend, net, best))
def arrivals(net: Net, backend: str, best: bool) -> Tensor:
    """See ``reference.arrivals``, whose derivatives it has."""

    def on(kernels: Any) -> Any:
        return lambda *fields: (kernels.arrivals(Net(*fields), best),)

    return evaluate(on(BACKENDS[backend]), on(reference), *net)[0]
