"""Batches of sequences with similar lengths."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from torch.utils.data import BatchSampler

from torchseq._core.checks import check_count
from torchseq.data.batches import read_item

# With evenly spread lengths this leaves about 6 % of padding. More would hardly lessen that, and
# would give each sequence much the same neighbours in every epoch.
_POOLED_BATCHES = 16


class BucketBatchSampler(BatchSampler):
    """A ``DataLoader``'s ``batch_sampler`` that puts sequences of similar lengths together.

    It takes 16 batches' worth of indices at a time from ``sampler``, and regroups them by length.
    It draws no random numbers itself: the batches and their order are as random, as repeatable and
    as sharded as ``sampler`` is. Sequences of one length get the batches of a ``BatchSampler``.

    Args:
        sampler: Gives the indices, as ``RandomSampler(data)`` or ``SequentialSampler(data)`` do.
        batch_size: Sequences in a batch.
        drop_last: Whether to leave out the indices that do not fill a last batch.
        lengths: ``[N]``: the frames in each sequence of the dataset. By default every sequence of
            the sampler's dataset is read once to find them.
    """

    def __init__(
        self,
        sampler: Iterable[int],
        batch_size: int,
        drop_last: bool = False,
        *,
        lengths: Sequence[int] | None = None,
    ) -> None:
        super().__init__(sampler, check_count("batch_size", batch_size), drop_last)
        data = _dataset_of(sampler)
        if lengths is None:
            if data is None:
                raise TypeError(
                    "sampler must be over a dataset, as RandomSampler(data) is, or else lengths "
                    f"must be given. Got a {type(sampler).__name__} and no lengths."
                )
            lengths = [length_of(data[index]) for index in range(len(data))]
        elif data is not None and len(data) != len(lengths):
            raise ValueError(f"There are {len(data)} sequences, but {len(lengths)} lengths.")
        self._lengths = [int(length) for length in lengths]
        self._mean_length = sum(self._lengths) / max(len(self._lengths), 1)

    def __iter__(self) -> Iterator[list[int]]:
        indices, size = iter(self.sampler), self.batch_size
        while pool := list(itertools.islice(indices, size * _POOLED_BATCHES)):
            # What is left over comes last in the sampler's order, so no length is favoured there.
            full = len(pool) - len(pool) % size
            places = sorted(range(full), key=[self._lengths[i] for i in pool].__getitem__)
            for batch in sorted(sorted(places[at : at + size]) for at in range(0, full, size)):
                yield [pool[place] for place in batch]
            if pool[full:] and not self.drop_last:
                yield pool[full:]


def length_of(item: Any) -> int:
    """The frames in one of a dataset's items, or 0 if it is a fault that ``collate`` explains."""
    try:
        return len(read_item(item)["observations"])
    except TypeError:
        return 0


def _dataset_of(sampler: Any) -> Any:
    data = getattr(sampler, "data_source", getattr(sampler, "dataset", None))
    # Lightning shards a sampler by posing it as a dataset.
    return _dataset_of(data._sampler) if hasattr(data, "_sampler") else data  # type: ignore[union-attr]


def longest_first(lengths: Sequence[int], frames: int) -> Iterator[list[int]]:
    """The indices of the sequences that are not empty, in batches of about so many ``frames``."""
    order = sorted((i for i, length in enumerate(lengths) if length), key=lambda i: -lengths[i])
    start = 0
    while start < len(order):
        stop = start + max(1, frames // lengths[order[start]])
        yield order[start:stop]
        start = stop
