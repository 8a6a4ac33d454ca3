"""Read tagged text from CoNLL-U and column files, and score tags. See docs/tagging.md."""

from torchseq.data.tagging.reading import Sentence, read_tagged
from torchseq.data.tagging.scoring import TagCounts, count_tags

__all__ = ["Sentence", "TagCounts", "count_tags", "read_tagged"]
