"""Padded batches."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchseq._core.checks import as_batch, as_tensor
from torchseq._core.errors import TrainingWarning

_EXTRAS = ("labels", "inputs")


@dataclasses.dataclass
class Batch:
    """Sequences padded to one length.

    Attributes:
        observations: ``[B, T, ...]``.
        lengths: ``[B]``.
        labels: Integer states ``[B, T]``, boolean sets of allowed states ``[B, T, K]``, a
            transcript for each sequence, or None.
        names: What errors and predictions call each sequence, or None.
        inputs: ``[B, T, ...]`` for a model that takes inputs, or None.
        mask: ``[B, T]``: false at the positions that a ``CRF`` skips, or None.
    """

    observations: Tensor
    lengths: Tensor
    labels: Any = None
    names: Sequence[str] | None = None
    inputs: Tensor | None = None
    mask: Tensor | None = None

    def to(self, *args: Any, **kwargs: Any) -> "Batch":
        """Return the batch on another device."""
        return self._map(lambda tensor: tensor.to(*args, **kwargs))

    def pin_memory(self) -> "Batch":
        """Return the batch in pinned memory, as a ``DataLoader`` may ask."""
        return self._map(Tensor.pin_memory)

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Batch":
        tensors = {name: function(v) for name, v in vars(self).items() if isinstance(v, Tensor)}
        return dataclasses.replace(self, **tensors)  # type: ignore[arg-type]


def options_of(batch: Batch, model: Any = None) -> dict[str, Any]:
    """The keywords, other than labels, that every query of ``model`` about ``batch`` takes."""
    mask = batch.mask if getattr(model, "_is_conditional", False) else None
    return {key: own for key, own in (("inputs", batch.inputs), ("mask", mask)) if own is not None}


def labels_of(batch: Batch, row: int, frames: slice) -> Any:
    """One row's labels of some frames, its whole transcript, or None."""
    if batch.labels is None:
        return None
    return batch.labels[row] if is_text(batch.labels) else batch.labels[row, frames]


def read_batch(batch: Any) -> Batch:
    """Make a ``Batch`` of whatever a loader yields.

    That may be a ``Batch``, a mapping with its keys, a tensor, or a tuple of the observations and
    then lengths, labels or both. Lengths have one dimension and labels more.
    """
    if isinstance(batch, Batch):
        fields = dict(vars(batch))
    elif isinstance(batch, Mapping):
        _require_observations("A batch", batch)
        fields = dict(batch)
    elif isinstance(batch, list | tuple):
        rest = [_as_field("A batch's item", part) for part in batch[1:] if part is not None]
        fields = {"lengths" if getattr(p, "ndim", 0) == 1 else "labels": p for p in rest}
        if not batch or len(fields) < len(rest):
            raise ValueError(
                "A batch must be (observations, lengths, labels), where the last two are optional, "
                f"got {len(batch)} items. To pad a list of sequences, give the loader "
                "collate_fn=torchseq.data.collate."
            )
        fields["observations"] = batch[0]
        _doubt_classes(fields)
    else:
        fields = {"observations": batch}
    x, lengths = as_batch(fields["observations"], fields.get("lengths"), False)
    labels, inputs = (
        None if fields.get(key) is None else _as_field(key, fields[key]) for key in _EXTRAS
    )
    return Batch(x, lengths, labels, fields.get("names"), inputs, fields.get("mask"))


def is_text(value: Any) -> bool:
    """Whether ``value`` is a list of strings: a batch's transcripts, or the words of one."""
    return isinstance(value, list | tuple) and bool(value) and isinstance(value[0], str)


def _as_field(name: str, value: Any) -> Any:
    return list(value) if is_text(value) and name != "inputs" else as_tensor(name, value)


def _doubt_classes(fields: dict[str, Any]) -> None:
    """Warn if what stands in the place of the lengths looks like a class for each sequence."""
    lengths, shape = fields.get("lengths"), list(getattr(fields["observations"], "shape", []))
    if lengths is None or len(lengths) < 2 or len(shape) < 2:
        return
    if lengths.min() == 0 and 2 * lengths.max() < shape[1]:
        warnings.warn(
            "A batch's item of shape [batch] is read as lengths, but looks like classes. Labels "
            "have one entry for each frame. If these are lengths, a dict with the keys "
            "'observations' and 'lengths' says so.",
            TrainingWarning,
            stacklevel=1,
        )


def _require_observations(what: str, fields: Mapping[str, Any]) -> None:
    if "observations" not in fields:
        raise ValueError(f"{what} that is a mapping needs 'observations', got {list(fields)}.")


def read_item(item: Any) -> dict[str, Any]:
    """The ``observations``, and any ``labels``, ``inputs`` and ``name``, of one sequence."""
    if isinstance(item, Mapping):
        _require_observations("A sequence", item)
        return dict(item)
    if isinstance(item, tuple) and item and getattr(item[0], "ndim", isinstance(item[0], list)):
        if len(item) > 2:
            raise ValueError(
                f"A sequence as a tuple must be (observations, labels), got {len(item)} items."
            )
        return dict(zip(("observations", "labels"), item, strict=False))
    return {"observations": item}


def collate(sequences: Iterable[Any]) -> Batch:
    """Pad sequences into one batch. It can be a ``DataLoader``'s ``collate_fn``.

    Args:
        sequences: Each is an array ``[T, ...]``, a tuple of that and its labels, or a mapping with
            ``"observations"`` and optionally ``"labels"``, ``"inputs"``, ``"mask"`` and ``"name"``.
            Labels are integer states ``[T]``, boolean sets ``[T, K]``, or a transcript.

    Returns:
        A batch with ``observations`` of shape ``[B, T, ...]``, padded with 0.
    """
    items = [read_item(item) for item in sequences]
    if not items:
        raise ValueError("There are no sequences.")
    names = [str(item.get("name", index)) for index, item in enumerate(items)]
    observations, lengths = _pad("observations", items, names)
    extras: dict[str, Any] = {}
    for key in _EXTRAS:
        values = [item.get(key) for item in items]
        if key == "labels" and any(isinstance(own, str) or is_text(own) for own in values):
            extras[key] = list(map(_as_transcript, names, values))
        elif any(own is not None for own in values):
            extras[key], counts = _pad(key, items, names)
            for name, length, count in zip(names, lengths, counts, strict=True):
                if length != count:
                    raise ValueError(f"Sequence {name} has {length} frames but {count} {key}.")
    extras["mask"] = _pad_masks(items, names, lengths)
    named = any("name" in item for item in items)
    return Batch(observations, torch.tensor(lengths), names=names if named else None, **extras)


def _pad_masks(items: list[dict[str, Any]], names: list[str], lengths: list[int]) -> Any:
    """Only a CRF reads them, so what is no mask of the frames is left for it to refuse."""
    given = [item.get("mask") for item in items]
    if all(own is None for own in given):
        return None
    with contextlib.suppress(ValueError, TypeError):
        padded, counts = _pad("mask", items, names)
        if counts == lengths:
            return padded
    return given


def _as_transcript(name: str, value: Any) -> str:
    words = [value] if isinstance(value, str) else value
    if not isinstance(words, list | tuple) or not all(isinstance(word, str) for word in words):
        raise ValueError(f"Sequence {name} has no transcript, though other sequences have one.")
    return " ".join(words)


def _pad(key: str, items: list[dict[str, Any]], names: list[str]) -> tuple[Tensor, list[int]]:
    rows = [
        _as_row(f"The {key} of sequence {n}", i.get(key)) for i, n in zip(items, names, strict=True)
    ]
    # An empty list has no shape or type of its own.
    filled = [index for index, row in enumerate(rows) if len(row)] or [0]
    first = rows[filled[0]]
    for index in filled:
        if rows[index].shape[1:] != first.shape[1:]:
            raise ValueError(
                f"The {key} of sequence {names[index]} have shape {list(rows[index].shape)}, but "
                f"those of sequence {names[filled[0]]} have {list(first.shape)}. Only the first "
                "dimension, time, may differ."
            )
    dtype = functools.reduce(torch.promote_types, {rows[index].dtype for index in filled})
    rows = [(row if len(row) else first[:0]).to(dtype) for row in rows]
    return pad_sequence(rows, batch_first=True), [len(row) for row in rows]


def _as_row(name: str, value: Any) -> Tensor:
    if value is None:
        advice = (
            " To leave frames unlabelled, give boolean sets of states, with every state allowed at "
            "those frames."
        )
        raise ValueError(
            f"{name} are missing, though other sequences have them."
            + advice * name.startswith("The labels")
        )
    if not isinstance(value, Tensor | np.ndarray):
        try:
            value = np.asarray(value)  # Python's floats keep their precision, and tables convert.
        except ValueError:
            raise TypeError(f"{name} must be a rectangular array of numbers.") from None
    row = as_tensor(name, value)
    if row.dim() == 0:
        raise ValueError(
            f"{name} must have shape [time, ...], got a single number. "
            "For one sequence, pass [sequence]."
        )
    return row
