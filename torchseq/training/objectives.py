"""The likelihoods that training can raise."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, get_args

import torch
from rapidfuzz.distance import Levenshtein
from torch import Tensor

from torchseq._core.parts import Statistics
from torchseq.data.batches import Batch, is_text, options_of
from torchseq.inference import DBNPosterior, Posterior
from torchseq.inference.labels import has_flags
from torchseq.layers import Layer, PhoneHMM

Objective = Literal["auto", "marginal", "joint", "conditional", "mmi", "cross_entropy"]
OBJECTIVES = get_args(Objective)


class Evaluation(NamedTuple):
    """An objective's value on a batch."""

    scores: Tensor
    """``[B]``: log-likelihoods"""
    statistics: Callable[[], Statistics]
    """Gives what ``sgd_statistics`` does"""
    posterior: Posterior | None
    """That without the labels, if it was made"""
    informed: Posterior | None = None
    """That given the labels, if it was made"""


def require_labels(objective: str, batch: Batch) -> None:
    """Raise if a batch has none."""
    if batch.labels is None:
        raise ValueError(
            f"objective={objective!r} needs labels, in held-out data too, but a batch has none. "
            "Give each sequence as a tuple (observations, labels)."
        )


def evaluate(objective: str, model: Layer, batch: Batch, options: dict[str, Any]) -> Evaluation:
    """Run the model for any objective but the cross-entropy."""
    if model._is_conditional:
        objective = "conditional"
    x, labels = batch.observations, None if objective == "marginal" else batch.labels
    if objective not in ("auto", "marginal"):
        require_labels(objective, batch)
    free = None
    if is_text(labels):
        scores, informed = model._transcript_score(objective, x, batch.lengths, labels, **options)
    else:
        informed = free = model.posterior(x, batch.lengths, **options)
        if labels is None:
            scores = model._marginal(x, free)
        else:
            informed, is_joint = free.given(labels), objective in ("auto", "joint")
            scores = informed.log_likelihood() if is_joint else free._label_log_prob(labels)
    statistics = functools.partial(model.sgd_statistics, x, informed, **options_of(batch))
    return Evaluation(scores, statistics, free, informed)


def word_errors(model: PhoneHMM, batch: Batch) -> tuple[int, int]:
    """The substitutions, insertions and deletions in what is recognised, and the true words."""
    heard = model.transcribe(batch.observations, batch.lengths, **options_of(batch))
    truths = [model.lexicon.words_of(text) for text in batch.labels]
    pairs = zip(truths, (own.text.split() if own else [] for own in heard), strict=True)
    return sum(Levenshtein.distance(*pair) for pair in pairs), sum(map(len, truths))


def discrete_path(posterior: Posterior) -> Tensor:
    """``[B, T]``: the best states or modes; or ``[B, T, H]``, those of a network's nodes."""
    best = posterior.viterbi()
    if isinstance(posterior, DBNPosterior):
        return posterior._as_labels(best.states)
    return getattr(best, "modes", best.states)


def frames_right(batch: Batch, states: Tensor) -> int:
    """How many of ``states``, ``[B, T]``, are the batch's label, or in the label's set."""
    labels = batch.labels
    assert labels is not None
    if states.dim() == 3:
        return int(((states == labels.view_as(states)) & (states >= 0)).all(2).sum())
    if labels.dtype == torch.bool:
        right = labels.gather(2, states.clamp(min=0)[..., None])[..., 0]
    else:
        right = states == (labels[..., 0] if has_flags(labels) else labels)
    return int((right & (states >= 0)).sum())
