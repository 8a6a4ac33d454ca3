"""Start a model's unset parameters from a sample of the training data."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor

from torchseq.data.batches import Batch, labels_of
from torchseq.inference.labels import has_flags
from torchseq.training.blame import naming_sequences, require_finite

_MOST_BATCHES = 2000
_MOST_FRAMES = 200_000
_MOST_VALUES = 20_000_000
_STRETCHES = 40


class StartFromData(Callback):
    """Calls the model's ``initialize`` before the first epoch, if it has anything to start.

    Of several processes, that of rank 0 does so, and the others take its values.
    """

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        team, model = pl_module._team, pl_module.model
        # DDP has overwritten the other processes' placeholders with those of rank 0.
        if team.broadcast(model.needs_data()):
            kept = _sample(trainer, pl_module)
            with team.holding():
                if team.rank == 0:
                    _start(pl_module, kept)
        if team.size > 1:
            state = pl_module.state_dict() if team.rank == 0 else {}
            state.update(move_data_to_device(state, "cpu"))
            state = team.broadcast(state)
            if team.rank > 0:
                pl_module.load_state_dict(state)


def _sample(trainer: Trainer, module: Any) -> list[tuple[int, Batch]]:
    """For rank 0: batches from all over the data, each with its place in its loader."""
    team, count, kept = module._team, trainer.num_training_batches, {}
    loader: Any = trainer.train_dataloader
    # Where one process can read all the data, it does so just as if it were alone.
    readers = team.size if team.joined and loader.whole is None else 1
    if team.rank < readers:
        batches = loader.unshared() if team.joined else loader
        count = int(min(count * team.size, _MOST_BATCHES) / readers)
        with team.holding():
            prepare = functools.partial(transfer, module)
            kept = _thin(itertools.islice(batches, count), prepare, 1 / readers)
    if readers == 1:
        return list(kept.items())
    shares = team.gather([(place, batch.to("cpu")) for place, batch in kept.items()])
    found = sorted(itertools.chain(*shares), key=lambda pair: pair[0]) if team.rank == 0 else []
    return [(place, batch.to(module.device)) for place, batch in found]


def _start(module: Any, kept: list[tuple[int, Batch]]) -> None:
    batches = [batch for _, batch in kept]
    labelled = [batch for batch in batches if batch.labels is not None]
    use_labels = bool(labelled) and module.objective != "marginal"
    sequences, labels, inputs = [], [], []
    for batch in labelled if use_labels else batches:
        for row, length in enumerate(batch.lengths.tolist()):
            for part in _excerpts(length, module.chunk_size is not None):
                sequences.append(batch.observations[row, part])
                labels.append(_cut(batch, row, part))
                inputs += [] if batch.inputs is None else [batch.inputs[row, part]]
    options = {"inputs": inputs} if inputs else {}
    try:
        module.model.initialize(sequences, labels if use_labels else None, **options)
    except (ValueError, IndexError):
        # The same fault, met in its own batch, can be told in terms that the user knows.
        for index, batch in kept:
            _try_batch(module, batch, index, use_labels)
        raise


def _excerpts(length: int, may_cut: bool) -> list[slice]:
    """A whole sequence, or evenly spaced stretches of one that is too long to hold the work on."""
    if length <= _MOST_FRAMES or not may_cut:
        return [slice(0, length)]
    size = _MOST_FRAMES // _STRETCHES
    return [slice(start := i * length // _STRETCHES, start + size) for i in range(_STRETCHES)]


def _cut(batch: Batch, row: int, part: slice) -> Any:
    """A stretch of one sequence's labels, in which any boundary flags begin a stay."""
    labels = labels_of(batch, row, part)
    if part.start and isinstance(labels, Tensor) and has_flags(labels[None]):
        labels = labels.clone()
        labels[0, 1] = 1
    return labels


def transfer(module: Any, batch: Any) -> Batch:
    """Put a batch through the hooks that lie between the loader and ``training_step``."""
    batch = module._on_before_batch_transfer(module.trainer.precision_plugin.convert_input(batch))
    return module._read(module.trainer.strategy.batch_to_device(batch))


def _thin(loader: Iterable[Any], prepare: Callable[[Any], Batch], room: float) -> dict[int, Batch]:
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
        if len(kept) > 2 and sum(map(loads.__getitem__, kept)) > room:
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
