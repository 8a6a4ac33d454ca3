"""A dataset of sequences."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch.utils.data import Dataset

from torchseq.data.batches import read_item


class Sequences(Dataset[dict[str, Any]]):
    """Sequences with their labels and names, for a ``DataLoader`` with ``collate_fn=collate``.

    Args:
        sequences: A list or dataset of what ``collate`` takes, such as arrays ``[T, ...]``.
        labels: For each, integer states ``[T]``, boolean sets of allowed states ``[T, K]``, or a
            transcript.
        names: What errors and predictions call each. By default that is its index.
        inputs: For each, ``[T, ...]``, if the model takes inputs.
    """

    def __init__(
        self,
        sequences: Any,
        labels: Sequence[Any] | None = None,
        names: Sequence[str] | None = None,
        *,
        inputs: Sequence[Any] | None = None,
    ) -> None:
        if hasattr(labels, "_fields"):
            raise TypeError(
                f"labels must have an entry for each frame, got {type(labels).__name__}. For "
                "segments, give each frame its state and then 1 if one begins there, or else 0."
            )
        for argument, values in (("labels", labels), ("names", names), ("inputs", inputs)):
            if isinstance(values, Mapping) and any(isinstance(key, str) for key in values):
                raise TypeError(f"{argument} needs an item for each sequence, got a dict by name.")
            if values is not None and len(values) != len(sequences):
                raise ValueError(
                    f"There are {len(sequences)} sequences, but {argument} has {len(values)} items."
                )
        self._sequences, self._extras = (
            sequences,
            {"labels": labels, "name": names, "inputs": inputs},
        )

    def __len__(self) -> int:
        return len(self._sequences)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> dict[str, Any]:
        item = {"name": str(index), **read_item(self._sequences[index])}
        return item | {
            key: values[index] for key, values in self._extras.items() if values is not None
        }
