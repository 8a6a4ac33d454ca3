"""Name the sequence that a failure belongs to."""

import contextlib
from collections.abc import Iterator

from torch import Tensor

from torchseq._core.errors import SequenceError
from torchseq.data import Batch


def describe(batch: Batch, batch_idx: int, row: int) -> str:
    """How a message refers to one row of a batch."""
    place = f"row {row} of batch {batch_idx}"
    return (
        f"The sequence in {place}"
        if batch.names is None
        else f"Sequence {batch.names[row]} ({place})"
    )


@contextlib.contextmanager
def naming_sequences(batch: Batch, batch_idx: int) -> Iterator[None]:
    """Put the sequence's name before the message of any ``SequenceError``."""
    try:
        yield
    except SequenceError as error:
        who = describe(batch, batch_idx, error.row)
        raise SequenceError(f"{who} cannot be used: {error}", error.row) from None


def require_finite(scores: Tensor) -> None:
    """Raise about the first of the log-likelihoods ``[B]`` that is not finite."""
    bad = ~scores.detach().isfinite()
    if bad.any():
        row = int(bad.nonzero()[0])
        message = f"its log-likelihood is {scores[row].item()}."
        if scores[row].isneginf():
            message += (
                " No path can produce it: it may be too short for the topology or not fit the "
                "limits on durations, or those or a zero probability may rule out one of its "
                "observations or labels. With EM, a pseudocount keeps learned probabilities above "
                "zero. In an HSMM, self_transitions=True lets a state last beyond max_duration."
            )
        raise SequenceError(message, row)
