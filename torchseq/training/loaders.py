"""Turn the data that ``fit`` is given into a loader."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, RandomSampler, SequentialSampler

from torchseq._core.checks import as_batch
from torchseq.data import Batch, BucketBatchSampler, Sequences, collate
from torchseq.data.batches import labels_of, read_batch
from torchseq.data.buckets import length_of

_BATCH_SIZE = 32
_PADDED_FRAMES = 1 << 15


def as_loader(
    name: str,
    data: Any,
    batch_size: int | None,
    stochastic: bool,
    labels: Sequence[Any] | None = None,
    inputs: Sequence[Any] | None = None,
    bucket: bool = True,
) -> Any:
    """A loader over ``data``. It shuffles if training is ``stochastic``.

    Data in memory is batched by length, unless ``bucket`` is false.
    """
    for key, extra in (("labels", labels), ("inputs", inputs)):
        if isinstance(data, DataLoader | IterableDataset | Batch) and extra is not None:
            raise ValueError(f"{name} is a {type(data).__name__}, so {key} must come in its items.")
    if isinstance(data, DataLoader):
        return data
    if isinstance(data, IterableDataset):
        return DataLoader(data, batch_size or _BATCH_SIZE, collate_fn=collate)
    if isinstance(data, Batch):
        data = _unpad(read_batch(data))
    elif isinstance(data, Iterator):
        data = list(data)
    _check_collection(name, data)
    sequences = Sequences(data, labels, inputs=inputs)
    if not (bucket and isinstance(data, Sequence | Tensor | np.ndarray)):
        return DataLoader(
            sequences, batch_size or _BATCH_SIZE, shuffle=stochastic, collate_fn=collate
        )
    if stochastic or batch_size is not None:
        order = RandomSampler(sequences) if stochastic else SequentialSampler(sequences)
        buckets = BucketBatchSampler(order, batch_size or _BATCH_SIZE)
        return DataLoader(sequences, batch_sampler=buckets, collate_fn=collate)
    batches: Any = _by_length([sequences[index] for index in range(len(sequences))])
    return DataLoader(batches, None, collate_fn=_as_it_is)


def _check_collection(name: str, data: Any) -> None:
    wanted = f"{name} must be a list of sequences [time, ...], a dataset or a DataLoader"
    indexed = hasattr(data, "__len__") and hasattr(data, "__getitem__")
    if not indexed or isinstance(data, str | Mapping) or hasattr(data, "iloc"):
        raise TypeError(f"{wanted}, got {type(data).__name__}.")
    if hasattr(data, "_fields"):
        raise TypeError(f"{wanted}, got {type(data).__name__}. Pass its observations.")
    # An array is read batch first, but a column of numbers is surely meant as one sequence.
    if (
        isinstance(data, Tensor | np.ndarray)
        and data.dtype != object
        and data.shape[1:] in ((), (1,))
    ):
        raise ValueError(
            f"{wanted}, got one array of shape {list(data.shape)}. For one sequence, pass [{name}]."
        )
    if len(data) == 0:
        raise ValueError(f"{name} holds no sequences.")


def _unpad(batch: Batch) -> list[dict[str, Any]]:
    as_batch(batch.observations, batch.lengths, validate=True)
    return [
        {
            "observations": batch.observations[row, :length],
            "labels": labels_of(batch, row, slice(length)),
            "inputs": None if batch.inputs is None else batch.inputs[row, :length],
            "mask": None if batch.mask is None else batch.mask[row, :length],
            "name": row if batch.names is None else batch.names[row],
        }
        for row, length in enumerate(batch.lengths.tolist())
    ]


def _by_length(items: list[dict[str, Any]]) -> list[Batch]:
    """Large batches of similar lengths, padded once for all epochs."""
    items, batches, start = sorted(items, key=length_of, reverse=True), [], 0
    while start < len(items):
        stop = start + max(2, _PADDED_FRAMES // max(length_of(items[start]), 1))
        batches.append(collate(items[start:stop]))
        start = stop
    return batches


def _as_it_is(batch: Any) -> Any:
    return batch
