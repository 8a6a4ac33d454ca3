"""Sequences of different lengths, and the padded batches that layers read."""

from torchseq.data.batches import Batch, collate
from torchseq.data.buckets import BucketBatchSampler
from torchseq.data.sequences import Sequences

__all__ = ["Batch", "BucketBatchSampler", "Sequences", "collate"]
