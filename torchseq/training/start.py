"""Start a model's unset parameters from a sample of the training data."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from torch import Tensor

from torchseq.data.batches import Batch
from torchseq.inference.labels import has_flags
from torchseq.training.blame import naming_sequences, require_finite

_MOST_BATCHES = 2000
_MOST_FRAMES = 200_000
_MOST_VALUES = 20_000_000
_STRETCHES = 40


class StartFromData(Callback):
    """Calls the model's ``initialize`` before the first epoch, if it has anything to start."""

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        model = pl_module.model
        if not model.needs_data():
            return
        count = int(min(trainer.num_training_batches, _MOST_BATCHES))
        loader: Any = trainer.train_dataloader
        kept = _thin(itertools.islice(loader, count), functools.partial(_transfer, pl_module))
        labelled = [batch for batch in kept.values() if batch.labels is not None]
        use_labels = bool(labelled) and pl_module.objective != "marginal"
        sequences, labels, inputs = [], [], []
        for batch in labelled if use_labels else kept.values():
            for row, length in enumerate(batch.lengths.tolist()):
                for part in _excerpts(length, pl_module.chunk_size is not None):
                    sequences.append(batch.observations[row, part])
                    labels.append(None if batch.labels is None else _cut(batch.labels[row], part))
                    inputs += [] if batch.inputs is None else [batch.inputs[row, part]]
        options = {"inputs": inputs} if inputs else {}
        try:
            model.initialize(sequences, labels if use_labels else None, **options)
        except (ValueError, IndexError):
            # The same fault, met in its own batch, can be told in terms that the user knows.
            for index, batch in kept.items():
                _try_batch(pl_module, batch, index, use_labels)
            raise


def _excerpts(length: int, may_cut: bool) -> list[slice]:
    """A whole sequence, or evenly spaced stretches of one that is too long to hold the work on."""
    if length <= _MOST_FRAMES or not may_cut:
        return [slice(0, length)]
    size = _MOST_FRAMES // _STRETCHES
    return [slice(start := i * length // _STRETCHES, start + size) for i in range(_STRETCHES)]


def _cut(labels: Tensor, part: slice) -> Tensor:
    """A stretch of one sequence's labels, in which any boundary flags begin a stay."""
    labels = labels[part]
    if part.start and has_flags(labels[None]):
        labels = labels.clone()
        labels[0, 1] = 1
    return labels


def _transfer(module: Any, batch: Any) -> Batch:
    """Put a batch through the hooks that lie between the loader and ``training_step``."""
    batch = module._on_before_batch_transfer(module.trainer.precision_plugin.convert_input(batch))
    return module._read(module.trainer.strategy.batch_to_device(batch))


def _thin(loader: Iterable[Any], prepare: Callable[[Any], Batch]) -> dict[int, Batch]:
    """Evenly spaced batches, few enough to hold, since the data may be sorted."""
    kept: dict[int, Batch] = {}
    loads: dict[int, float] = {}
    stride = 1
    for index, batch in enumerate(loader):
        if index % stride:
            continue
        kept[index] = batch = prepare(batch)
        frames, values = int(batch.lengths.sum()), batch.observations.numel()
        loads[index] = max(frames / _MOST_FRAMES, values / _MOST_VALUES)
        if len(kept) > 2 and sum(map(loads.__getitem__, kept)) > 1:
            stride *= 2
            kept = {place: batch for place, batch in kept.items() if place % stride == 0}
    return kept


@torch.no_grad()
def _try_batch(module: Any, batch: Batch, index: int, use_labels: bool) -> None:
    labels = batch.labels if use_labels else None
    with naming_sequences(batch, index):
        try:
            require_finite(
                module(batch.observations, batch.lengths, labels=labels, **module._options(batch))
            )
        except ValueError as error:
            raise error from None
