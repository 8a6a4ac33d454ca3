"""Choose among models."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import as_batch
from torchseq._core.parts import widen
from torchseq._core.tables import as_probabilities
from torchseq.kernels.logspace import finite_or_zero, logsumexp
from torchseq.layers.base import Layer


def classify(
    models: Sequence[Layer], x: Tensor, lengths: Any = None, *, priors: Any = None, **options: Any
) -> Tensor:
    """Return log p(model | sequence), ``[B, M]``. Its ``argmax(1)`` is each sequence's class.

    The result is differentiable, so ``nll_loss`` of it trains the models to tell classes apart.
    A sequence that no model can produce gets -inf throughout.

    Args:
        models: M layers, of any families, whose likelihoods are over the same observations.
        x: ``[B, T, ...]``.
        lengths: ``[B]``, or None if there is no padding.
        priors: ``[M]``: the probability of each model. By default they are equal.
        **options: Keywords for every model, such as ``inputs``.
    """
    listed = isinstance(models, Sequence | torch.nn.ModuleList) and len(models) > 0
    if not listed or not all(isinstance(model, Layer) for model in models):
        raise TypeError(f"models must be a list of torchseq layers, got {type(models).__name__}.")
    if any(model._is_conditional for model in models):
        raise TypeError("classify needs models of the observations, which a CRF is not.")
    if not isinstance(x, Mapping):  # A network's may be by node.
        x, lengths = as_batch(x, lengths, False)
    found = torch.stack([model(x, lengths, **options) for model in models], 1)
    scores = widen(found)
    if priors is not None:
        scores = scores + as_probabilities("priors", priors, (len(models),)).log().to(scores)
    return (scores - finite_or_zero(logsumexp(scores, 1))[:, None]).to(found.dtype)
