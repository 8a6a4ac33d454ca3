"""Share a loader's batches among processes, so that each sequence is counted once."""

import copy
import hashlib
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from pytorch_lightning.overrides.distributed import _IndexBatchSamplerWrapper
from pytorch_lightning.utilities import move_data_to_device
from pytorch_lightning.utilities.data import sized_len
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from torchseq._core.errors import TrainingWarning
from torchseq.data.batches import read_batch
from torchseq.training.team import Team


class Shard:
    """One process's part of a loader. It has that loader's public attributes.

    A ``DataLoader`` over an indexed dataset is *dealt*: its batches go to the processes in turn.
    Any other loader is taken to hold this process's data alone. The length is that of the longest
    shard. Lightning's training loop needs every process to take that many steps, so there a shorter
    shard ends in *fillers*: repeats of a batch, which must not be counted.

    Args:
        loader: What the user gave.
        team: The processes, all of which must build and read their shards together.
        stage: ``"train"``, ``"predict"``, or any other of Lightning's stages.
        may_deal: False if the user has said that the loader is sharded already.

    Attributes:
        whole: A loader over the data of all the processes, or None if there is none.
    """

    def __init__(self, loader: Any, team: Team, stage: str, may_deal: bool) -> None:
        self._team, self._fills, self._may_deal = team, stage == "train", may_deal
        self._real = 0
        if stage == "predict" and isinstance(loader, DataLoader):
            loader = _undropped(loader)
        self.whole = _whole(loader, team, may_deal)
        self._loader = self._own = loader if self.whole is None else self.whole
        lengths = team.gather(sized_len(self._loader))
        self._length = None if None in lengths else max(length or 0 for length in lengths)
        if self.whole is None:
            return
        sizes = team.gather(sized_len(self.whole.dataset))
        if self._length is None or len(set(lengths)) > 1 or len(set(sizes)) > 1:
            raise ValueError(
                "To be shared out, a loader must have a length, and the same data in every "
                f"process, but these have {sizes} sequences in {lengths} batches. If each process "
                "loads its own shard, give the Trainer use_distributed_sampler=False."
            )
        self._length = -(-self._length // team.size)
        if self.whole.batch_sampler is None:
            self._own = _with(self.whole, sampler=_Dealt(self.whole.sampler, team, False))
            return
        dealt: Any = _Dealt(self.whole.batch_sampler, team, True)
        if stage == "predict":  # Lightning's prediction writers look for the indices in this.
            self.batch_sampler = dealt = _IndexBatchSamplerWrapper(dealt)
        self._own = _with(self.whole, batch_sampler=dealt)

    def __getattr__(self, name: str) -> Any:
        # A checkpoint has room for one loader's state, so shards resume by being read again.
        if name.startswith("_") or name in ("state_dict", "load_state_dict"):
            raise AttributeError(name)
        return getattr(self._loader, name)

    @property
    def worker_init_fn(self) -> Any:
        """The loader's, which Lightning may set."""
        return self._own.worker_init_fn

    @worker_init_fn.setter
    def worker_init_fn(self, function: Any) -> None:
        self._own.worker_init_fn = function

    def __len__(self) -> int:
        if self._length is None:
            raise TypeError("The loader has no length.")
        return self._length

    def unshared(self) -> Any:
        """The batches that this process can read without the others: all, or else its own."""
        return self._loader

    def is_filler(self, batch_idx: int) -> bool:
        """Whether a batch that has been drawn in this epoch only keeps the process in step."""
        return batch_idx >= self._real

    def __iter__(self) -> Iterator[Any]:
        # Opening a loader draws a seed, at the moment when it would in a single process.
        batches: Iterator[Any] = iter(())
        with self._team.holding():
            batches = iter(self._own)
        return self._in_step(self._guarded(batches))

    def _guarded(self, batches: Iterator[Any]) -> Iterator[Any]:
        with self._team.holding():
            yield from itertools.islice(batches, self._length)

    def _in_step(self, batches: Iterator[Any]) -> Iterator[Any]:
        self._real, first = 0, list(itertools.islice(batches, 1))
        if self.whole is None:
            self._doubt_copies(first)
        if not self._fills:
            yield from itertools.chain(first, batches)
            return
        has_data = self._team.gather(bool(first))
        if not any(has_data):
            return
        batch = first
        if not all(has_data):
            lent = self._team.broadcast(move_data_to_device(first, "cpu"), has_data.index(True))
            batch = first or lent
        batches = itertools.chain(first, batches)
        for _ in itertools.count() if self._length is None else range(self._length):
            drawn = list(itertools.islice(batches, 1))
            if self._length is None and not self._team.add_numbers(len(drawn))[0]:
                return
            self._real, batch = self._real + len(drawn), drawn or batch
            yield batch[0]

    def _doubt_copies(self, first: list[Any]) -> None:
        """Object if processes that should have shards of their own begin with the same batch."""
        marks = [mark for mark in self._team.gather(_mark(first[0]) if first else None) if mark]
        if len(set(marks)) == len(marks):
            return
        message = (
            "Several processes begin with the same batch, so sequences would count more than once. "
            "Only a DataLoader over an indexed dataset is shared out, and only with "
            "use_distributed_sampler=True. Any other must give each process its own sequences, as "
            "by torch.distributed.get_rank()."
        )
        if self._may_deal:
            raise ValueError(message)
        warnings.warn(message, TrainingWarning, stacklevel=1)


class _Dealt:
    """This process's turns at the items of a sampler, in the order that rank 0 draws them."""

    def __init__(self, sampler: Any, team: Team, batched: bool) -> None:
        self._sampler, self._team, self._batched = sampler, team, batched

    def __len__(self) -> int:
        return -(-len(self._sampler) // self._team.size)

    def __iter__(self) -> Iterator[Any]:
        team, items = self._team, []
        with team.holding():
            items = list(self._sampler) if team.rank == 0 else []
        items = team.broadcast(items)
        if self._batched and (left := len(items) % team.size):
            items[-left:] = _spread(items[-left:], team.size)
        yield from items[team.rank :: team.size]


def _spread(batches: list[Any], count: int) -> list[Any]:
    """Halve the largest of ``batches`` until there are ``count``, so that no process stands by."""
    while len(batches) < count:
        at = max(range(len(batches)), key=lambda place: len(batches[place]))
        half = (len(batches[at]) + 1) // 2
        if half == len(batches[at]):
            break
        batches[at : at + 1] = batches[at][:half], batches[at][half:]
    return batches


def _whole(loader: Any, team: Team, may_deal: bool) -> DataLoader | None:
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return None
    batches = loader.batch_sampler
    sampler = getattr(batches, "sampler", loader.sampler)
    if not isinstance(sampler, DistributedSampler):
        return loader if may_deal else None
    if type(sampler).__iter__ is not DistributedSampler.__iter__:
        return None
    if sampler.num_replicas != team.size:
        return None
    # Torch's own sampler pads with repeats. As the only replica it gives its order without them.
    size = min(sampler.total_size, len(sampler.dataset))  # type: ignore[arg-type]
    sampler = _with(sampler, num_replicas=1, rank=0, num_samples=size, total_size=size)
    return _with(loader, sampler=sampler, batch_sampler=batches and _with(batches, sampler=sampler))


def _undropped(loader: DataLoader) -> DataLoader:
    """As Lightning does, predict the sequences of a short last batch too."""
    if not getattr(loader.batch_sampler, "drop_last", False):
        return loader
    batches = _with(loader.batch_sampler, drop_last=False)
    return _with(loader, batch_sampler=batches, drop_last=False)


def _with(original: Any, **changes: Any) -> Any:
    """A shallow copy with other attributes, which a ``DataLoader`` does not let one assign."""
    changed = copy.copy(original)
    vars(changed).update(changes)
    if isinstance(changed, DataLoader):
        changed._iterator = None  # Persistent workers belong to the original.
    return changed


def _mark(batch: Any) -> bytes | None:
    """A digest of a batch's observations, if it has the form of a batch yet."""
    try:
        values = read_batch(batch).observations.detach().cpu().flatten().contiguous()
    except (TypeError, ValueError):
        return None
    return hashlib.sha256(values.view(torch.uint8).numpy().tobytes()).digest()
