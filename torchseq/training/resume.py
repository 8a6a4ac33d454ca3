"""Make a resumed run see the batches and random numbers that an unbroken one would."""

import contextlib
import dataclasses
import os
import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from lightning_fabric.utilities.data import _set_sampler_epoch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins import TorchCheckpointIO

RandomState = dict[str, Any]


class _WholeFiles(TorchCheckpointIO):
    """Gives a checkpoint its name once it is whole, so that a kill cannot leave half of one.

    Lightning moves it in from the temporary folder, which from another disk is a copy.
    """

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        if "://" in str(path):
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        path = os.path.abspath(os.path.expanduser(path))
        super().save_checkpoint(checkpoint, f"{path}.part", storage_options)
        os.replace(f"{path}.part", path)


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
        self._between_batches: RandomState | None = None
        self._before_step: tuple[int, Any] | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            trainer.strategy.checkpoint_io = _WholeFiles()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._trainer = trainer
        saved = self._own()
        self._done = saved["done"] if saved else 0
        if saved:
            _restore(trainer, saved["epoch_start" if self._done else "now"])
        parameters = dict(pl_module.named_parameters(remove_duplicate=False))
        for name, gradient in saved.get("gradients", {}).items():
            parameters[name].grad = gradient.to(parameters[name])
        if saved and not self._done:
            _close_epoch(trainer)
        self._at_epoch_start = _capture(trainer)
        self._loader_is_fresh = bool(saved) or trainer.current_epoch == 0
        # Lightning opens the loader before any hook can run, and has no public way to reopen it.
        fetcher: Any = trainer.fit_loop._data_fetcher
        resumes_itself = saved and hasattr(trainer.train_dataloader, "load_state_dict")
        if self._loader_is_fresh and not resumes_itself:
            # Lightning tells a sampler the epoch only after this hook.
            _set_sampler_epoch(trainer.train_dataloader, trainer.current_epoch)
            iter(fetcher)
            for _ in range(self._done):
                next(fetcher)
            fetcher.fetched -= self._done
        if saved:
            # Before it takes a batch, Lightning may open the validation loader, which draws a seed.
            state = saved["now"] if self._done else _capture(trainer)
            fetcher.iterator = _restoring(trainer, state, fetcher.iterator)

    def _own(self) -> dict[str, Any]:
        """This process's part of the loaded state, if there is any."""
        if not self._saved or self._trainer is None:
            return {}
        team: Any = self._trainer.lightning_module._team
        states = [self._saved, *self._saved.get("other_ranks", [])]
        if self._saved["done"] and len(states) != team.size:
            raise ValueError(
                f"The checkpoint was written within an epoch by {len(states)} process(es), so it "
                f"cannot be resumed by {team.size}. One from the end of an epoch can."
            )
        return states[team.rank % len(states)]

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._saved and not trainer.fit_loop.is_resuming:
            # Lightning first finished off the saved epoch, and will now open the loader again.
            _restore(trainer, self._own()["now"])
        elif not self._loader_is_fresh:
            self._at_epoch_start = _capture(trainer)

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        self._before_step = trainer.global_step, dataclasses.replace(pl_module._totals)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        # A checkpoint may be written next, from which the unfinished batch is taken again.
        if self._before_step and self._before_step[0] == trainer.global_step:
            pl_module._totals = self._before_step[1]
            if state := self._between_batches if self._done else self._at_epoch_start:
                _restore(trainer, state)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        last = trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches
        self._done, self._loader_is_fresh = 0 if last else batch_idx + 1, False
        self._saved = self._before_step = None
        self._before_validation = self._between_batches = _capture(trainer)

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
        own = {"done": self._done, "now": now, "epoch_start": self._done and self._at_epoch_start}
        if self._done % self._trainer.accumulate_grad_batches:
            named = self._trainer.lightning_module.named_parameters()
            own["gradients"] = {name: p.grad.cpu() for name, p in named if p.grad is not None}
        team: Any = self._trainer.lightning_module._team
        first, *others = team.gather(own)
        return first | ({"other_ranks": others} if others else {})

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved = state_dict


def _close_epoch(trainer: Trainer) -> None:
    """Have Lightning see a saved epoch as complete, however many batches one now has.

    It compares the saved count with the loader's length, which a stream lacks, and which changes
    with the number of processes.
    """
    loop, count = trainer.fit_loop.epoch_loop, trainer.num_training_batches
    progress = loop.batch_progress
    if not progress.is_last_batch:
        return
    if count < float("inf"):
        more = int(count) - progress.current.ready
        progress.current.load_state_dict({k: v + more for k, v in vars(progress.current).items()})
    elif loop.restarted_on_train_batch_end:
        progress.increment_completed()
        progress.reset_on_run()
        loop.reset_restart_stage()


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
