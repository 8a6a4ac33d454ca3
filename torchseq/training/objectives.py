"""The likelihoods that training can raise."""

from typing import Literal

from torch import Tensor

from torchseq.inference import Posterior

Objective = Literal["auto", "marginal", "joint", "conditional"]
OBJECTIVES = ("auto", "marginal", "joint", "conditional")


def evaluate(
    objective: str, posterior: Posterior, labels: Tensor | None
) -> tuple[Tensor, Posterior]:
    """Each sequence's log-likelihood, ``[B]``, and the posterior given any labels it uses."""
    if objective == "marginal" or (objective == "auto" and labels is None):
        return posterior.log_likelihood(), posterior
    if labels is None:
        raise ValueError(
            f"objective={objective!r} needs labels, in held-out data too, but a batch has none. "
            "Give each sequence as a tuple (observations, labels)."
        )
    agreeing = posterior.given(labels)
    if objective == "conditional":
        return posterior._label_log_prob(labels), agreeing
    return agreeing.log_likelihood(), agreeing
