"""The likelihoods that training can raise."""

from typing import Literal

from torch import Tensor

from torchseq.data import Batch
from torchseq.inference import Posterior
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
