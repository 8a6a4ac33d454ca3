"""Make a resumed run see the batches and random numbers that an unbroken one would."""

import contextlib
import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer

RandomState = dict[str, Any]


class ExactResume(Callback):
    """Keeps the state of the random generators in checkpoints, and replays a part-done epoch.

    Lightning restores neither: it reshuffles, and reads the loader again from its first batch.
    """

    def __init__(self) -> None:
        self._trainer: Trainer | None = None
        self._saved: dict[str, Any] | None = None
        self._at_epoch_start: RandomState | None = None
        self._before_validation: RandomState | None = None
        self._done = 0
        self._loader_is_fresh = False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._trainer, saved = trainer, self._saved
        self._done = saved["done"] if saved else 0
        if saved:
            _restore(trainer, saved["epoch_start" if self._done else "now"])
        self._at_epoch_start = _capture(trainer)
        self._loader_is_fresh = bool(saved) or trainer.current_epoch == 0
        # Lightning opens the loader before any hook can run, and has no public way to reopen it.
        fetcher: Any = trainer.fit_loop._data_fetcher
        resumes_itself = saved and hasattr(trainer.train_dataloader, "load_state_dict")
        if self._loader_is_fresh and not resumes_itself:
            iter(fetcher)
            for _ in range(self._done):
                next(fetcher)
            fetcher.fetched -= self._done
        if saved:
            # Before it takes a batch, Lightning may open the validation loader, which draws a seed.
            state = saved["now"] if self._done else _capture(trainer)
            fetcher.iterator = _restoring(trainer, state, fetcher.iterator)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._saved and not trainer.fit_loop.is_resuming:
            # Lightning first finished off the saved epoch, and will now open the loader again.
            _restore(trainer, self._saved["now"])
        elif not self._loader_is_fresh:
            self._at_epoch_start = _capture(trainer)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        last = trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches
        self._done, self._loader_is_fresh = 0 if last else batch_idx + 1, False
        self._saved = None
        self._before_validation = _capture(trainer) if trainer.enable_validation else None

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A resumed run may skip or repeat a validation, so training must not depend on it.
        if trainer.state.fn == "fit" and self._before_validation is not None:
            _restore(trainer, self._before_validation)
            self._before_validation = None

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # Lightning counts an epoch that max_steps or max_time cut short as done.
        if self._done and "loops" in checkpoint:
            for progress in checkpoint["loops"]["fit_loop"]["epoch_progress"].values():
                progress["processed"] = progress["completed"] = progress["started"] - 1

    def state_dict(self) -> dict[str, Any]:
        if self._saved or self._trainer is None:
            return self._saved or {}
        now = _capture(self._trainer)
        return {"done": self._done, "now": now, "epoch_start": self._done and self._at_epoch_start}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved = state_dict


def _restoring(trainer: Trainer, state: RandomState, batches: Iterator[Any]) -> Iterator[Any]:
    """Restore ``state`` at the last moment before the first of ``batches``."""
    _restore(trainer, state)
    # A loop over Lightning's iterator would start it again.
    with contextlib.suppress(StopIteration):
        while True:
            yield next(batches)


def _generators(trainer: Trainer) -> list[torch.Generator]:
    loader = trainer.train_dataloader
    batch_sampler = getattr(loader, "batch_sampler", None)
    owners = [loader, getattr(loader, "sampler", None), getattr(batch_sampler, "sampler", None)]
    own = [getattr(owner, "generator", None) for owner in (*owners, batch_sampler)]
    device = trainer.strategy.root_device
    on_gpu = [torch.cuda.default_generators[device.index]] if device.type == "cuda" else []
    return [torch.default_generator, *(g for g in own if isinstance(g, torch.Generator)), *on_gpu]


def _capture(trainer: Trainer) -> RandomState:
    """The state of every generator, in types that ``weights_only=True`` can load."""
    kind, keys, *rest = np.random.get_state()
    return {
        "torch": [generator.get_state() for generator in _generators(trainer)],
        "numpy": (kind, np.asarray(keys).tolist(), *rest),
        "python": random.getstate(),
    }


def _restore(trainer: Trainer, state: RandomState) -> None:
    for generator, saved in zip(_generators(trainer), state["torch"], strict=False):
        if saved.shape == generator.get_state().shape:  # The run may have moved to another device.
            generator.set_state(saved.cpu())
    np.random.set_state(state["numpy"])
    random.setstate(state["python"])
