"""The likelihoods that training can raise."""

from typing import Literal

import torch
from torch import Tensor

from torchseq.data import Batch
from torchseq.inference import Posterior
from torchseq.inference.labels import has_flags
from torchseq.layers import Layer

Objective = Literal["auto", "marginal", "joint", "conditional"]
OBJECTIVES = ("auto", "marginal", "joint", "conditional")


def evaluate(
    objective: str, model: Layer, batch: Batch, posterior: Posterior
) -> tuple[Tensor, Posterior]:
    """Each sequence's log-likelihood, ``[B]``, and the posterior given any labels it uses."""
    labels = batch.labels
    if objective == "marginal" or (objective == "auto" and labels is None):
        return model._marginal(batch.observations, posterior), posterior
    if labels is None:
        raise ValueError(
            f"objective={objective!r} needs labels, in held-out data too, but a batch has none. "
            "Give each sequence as a tuple (observations, labels)."
        )
    agreeing = posterior.given(labels)
    if objective == "conditional":
        return posterior._label_log_prob(labels), agreeing
    return agreeing.log_likelihood(), agreeing


def frames_right(batch: Batch, states: Tensor) -> int:
    """How many of ``states``, ``[B, T]``, are the batch's label, or in the label's set."""
    labels = batch.labels
    assert labels is not None
    if labels.dtype == torch.bool:
        right = labels.gather(2, states.clamp(min=0)[..., None])[..., 0]
    else:
        right = states == (labels[..., 0] if has_flags(labels) else labels)
    return int((right & (states >= 0)).sum())
