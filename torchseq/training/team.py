"""What the processes of one run say to each other."""

import contextlib
import itertools
import pickle
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

from torchseq._core.parts import Statistics

T = TypeVar("T")


class Team:
    """The processes of a run. By default there is one, and nothing is sent.

    Every process must make the same calls in the same order. One that fails would leave the others
    waiting, so it *holds* its error and keeps in step until the next exchange raises it in all.

    Attributes:
        joined: Whether there is a process group, even one of a single process.
        failure: The error that this process holds.
    """

    def __init__(self, device: torch.device | None = None) -> None:
        self.device, self.joined = device, device is not None
        self.rank = distributed.get_rank() if self.joined else 0
        self.failure: Exception | None = None
        self._all_know = False

    @property
    def size(self) -> int:
        """How many processes there are. A module may outlive its group."""
        return distributed.get_world_size() if self.joined and distributed.is_initialized() else 1

    @contextlib.contextmanager
    def holding(self) -> Iterator[None]:
        """Keep any error for the next exchange. A lone process raises it at once."""
        try:
            yield
        except Exception as error:
            if self.size == 1:
                raise
            if self.failure is None:
                error.add_note(f"It arose in the process of rank {self.rank}.")
                self.failure = error

    @contextlib.contextmanager
    def sharing(self) -> Iterator[None]:
        """Wait with any error for the others, whose next exchange must be a ``gather``."""
        with self.holding():
            yield
        if self.failure is not None:
            self.check()

    def gather(self, value: T) -> list[T]:
        """Return each process's ``value``, by rank. Any tensors in it must be on the CPU."""
        if self.size == 1:
            return [value]
        self._stop_if_failed()
        found: list[Any] = [None] * self.size
        distributed.all_gather_object(found, (value, _portable(self.failure)))
        if failures := [failure for _, failure in found if failure is not None]:
            self.failure, self._all_know = self.failure or failures[0], True
            raise self.failure
        return [value for value, _ in found]

    def _stop_if_failed(self) -> None:
        # Once an error has gone round, some processes may have left the run.
        if self._all_know and self.failure is not None:
            raise self.failure

    def check(self) -> None:
        """Raise any error that a process holds."""
        self.gather(None)

    def broadcast(self, value: T, source: int = 0) -> T:
        """Return the ``value`` of the process of rank ``source``."""
        if self.size == 1:
            return value
        self.check()
        box = [value]
        distributed.broadcast_object_list(box, source)
        return box[0]

    def add_numbers(self, *numbers: float) -> list[float]:
        """Return the sum of each over the processes. It is light enough for every batch."""
        if self.size == 1:
            return list(numbers)
        self._stop_if_failed()
        failed = float(self.failure is not None)
        sums = torch.tensor([*numbers, failed], dtype=torch.float64, device=self.device)
        distributed.all_reduce(sums)
        *found, failed = sums.tolist()
        if failed:
            self.check()
        return found

    def add_statistics(self, own: Statistics) -> Statistics:
        """Return the sums over the processes, of which some may lack some or all of the keys."""
        if self.size == 1:
            return own
        layouts = self.gather({key: (value.shape, value.dtype) for key, value in own.items()})
        layout = dict(itertools.chain.from_iterable(each.items() for each in layouts))
        sums = {
            key: torch.zeros(shape, dtype=dtype, device=self.device) + own.get(key, 0)
            for key, (shape, dtype) in layout.items()
        }
        with _packed(sums.values()) as packs:
            for pack in packs:
                distributed.all_reduce(pack)
        return sums

    def align(self, tensors: Iterable[Tensor]) -> None:
        """Give ``tensors`` the values that they have in the process of rank 0."""
        if self.size > 1:
            self._stop_if_failed()
            with _packed(tensors) as packs:
                for pack in packs:
                    distributed.broadcast(pack, 0)


@contextlib.contextmanager
def _packed(tensors: Iterable[Tensor]) -> Iterator[list[Tensor]]:
    """One flat copy for each type among ``tensors``, which is written back to them afterwards."""
    kinds: dict[torch.dtype, list[Tensor]] = {}
    for tensor in tensors:
        kinds.setdefault(tensor.dtype, []).append(tensor.detach())
    packs = [torch.cat([tensor.flatten() for tensor in kind]) for kind in kinds.values()]
    yield packs
    for kind, pack in zip(kinds.values(), packs, strict=True):
        for tensor, values in zip(kind, pack.split([t.numel() for t in kind]), strict=True):
            tensor.copy_(values.view(tensor.shape))


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"Another process raised {type(error).__name__}: {error}")
