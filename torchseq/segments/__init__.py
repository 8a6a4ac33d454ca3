"""Emissions for an HSMM that score whole segments, ``[B, T, D, K]``, not single frames."""

from torchseq.segments.hmm import SegmentHMM
from torchseq.segments.spans import SpanScorer

__all__ = ["SegmentHMM", "SpanScorer"]
