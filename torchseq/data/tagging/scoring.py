"""Count right tags and spans."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torchseq._core.schemes import OUTSIDE, spans_of


class TagCounts(NamedTuple):
    """How tags agree with the true ones."""

    tokens: int
    right_tokens: int
    true_spans: int
    found_spans: int
    right_spans: int
    """Those whose kind and both ends are right."""

    @property
    def accuracy(self) -> float:
        """The share of tokens with the right tag."""
        return self.right_tokens / max(self.tokens, 1)

    @property
    def precision(self) -> float:
        """The share of the spans found that are right."""
        return self.right_spans / max(self.found_spans, 1)

    @property
    def recall(self) -> float:
        """The share of the true spans that are found."""
        return self.right_spans / max(self.true_spans, 1)

    @property
    def f1(self) -> float:
        """The harmonic mean of precision and recall."""
        return 2 * self.right_spans / max(self.true_spans + self.found_spans, 1)


def count_tags(truths: Iterable[Sequence[str | None]], found: Iterable[Sequence[str]]) -> TagCounts:
    """Compare each sentence's tags with its true ones. A token whose truth is None is not counted.

    Spans are counted as by conlleval and seqeval: a tag that cannot go on with a span begins one.
    """
    totals = [0] * len(TagCounts._fields)
    for index, (truth, tags) in enumerate(zip(truths, found, strict=True)):
        if len(truth) != len(tags):
            raise ValueError(f"Sentence {index} has {len(truth)} true tags, but {len(tags)} found.")
        pairs = list(zip(truth, tags, strict=True))
        true = set(spans_of([own or OUTSIDE for own in truth]))
        guessed = set(spans_of([tag if own else OUTSIDE for own, tag in pairs]))
        tokens = sum(own is not None for own in truth), sum(own == tag for own, tag in pairs)
        counts = *tokens, len(true), len(guessed), len(true & guessed)
        totals = [total + count for total, count in zip(totals, counts, strict=True)]
    return TagCounts(*totals)
