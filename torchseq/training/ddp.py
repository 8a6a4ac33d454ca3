"""Fit a run to Lightning's DDP strategy."""

import contextlib
import dataclasses
import functools
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.strategies import DDPStrategy, DeepSpeedStrategy
from pytorch_lightning.strategies.launchers import _MultiProcessingLauncher
from pytorch_lightning.utilities.seed import isolate_rng
from torch import nn

from torchseq.training.shards import Shard
from torchseq.training.team import Team
from torchseq.training.totals import Figures


class JoinProcesses(Callback):
    """Gives the module its ``Team``, and under DDP takes over what would change the result.

    Lightning has no hook for how it shards a loader or wraps a module, so for the length of a run
    those two methods are replaced on the trainer's own objects.
    """

    def __init__(self, trainer: Trainer | None) -> None:
        self._undo, self._unseed = contextlib.ExitStack(), contextlib.ExitStack()
        # DDP is about to go back to seed_everything's seed, which a single process does not.
        if trainer is not None and _is_ddp(trainer):
            self._unseed.enter_context(isolate_rng())

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self._unseed.close()
        pl_module._team = team = Team(trainer.strategy.root_device if _is_ddp(trainer) else None)
        pl_module._figures = Figures()
        if not team.joined:
            if stage == "fit" and trainer.world_size > 1:
                raise NotImplementedError(
                    "In several processes torchseq trains with DDP alone, got "
                    f"{type(trainer.strategy).__name__}. Give the Trainer strategy='ddp'."
                )
            return
        may_deal = trainer._accelerator_connector.use_distributed_sampler

        def shard(loader: Any, shuffle: bool, mode: Any) -> Shard:
            return Shard(loader, team, mode.value, may_deal)

        self._replace(trainer._data_connector, "_prepare_dataloader", shard)
        wrap = functools.partial(_wrap, trainer.strategy, pl_module)
        self._replace(trainer.strategy, "configure_ddp", wrap)
        # The other callbacks expect an evaluation's figures by the time that its epoch ends.
        others = [c for c in trainer.callbacks if c is not self]  # type: ignore[attr-defined]
        trainer.callbacks = [self, *others]  # type: ignore[attr-defined]

    def _replace(self, owner: Any, name: str, method: Any) -> None:
        setattr(owner, name, method)
        self._undo.callback(delattr, owner, name)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if pl_module._team.joined and not isinstance(trainer.train_dataloader, Shard):
            raise ValueError("Under DDP the training data must be one loader, got several.")

    def on_validation_start(self, trainer: Trainer, pl_module: Any) -> None:
        if pl_module._team.joined and trainer.state.fn == "fit":
            # DDP would send the buffers with the first batch, which a process may not have.
            trainer.strategy.model.require_forward_param_sync = False  # type: ignore[union-attr]
            pl_module._team.align(pl_module.buffers())

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module._figures.finish(pl_module)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module._figures.finish(pl_module)

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module._team.check()

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module._team.check()
        pl_module._team.align(pl_module.buffers())

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        if starts_workers(trainer):
            pl_module.register_state_dict_post_hook(_enclose_history)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self._undo.close()

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self._undo.close()


def starts_workers(trainer: Trainer) -> bool:
    """Whether the calling process leaves the run to others, as under ``ddp_spawn``."""
    return isinstance(trainer.strategy.launcher, _MultiProcessingLauncher)


def _is_ddp(trainer: Trainer) -> bool:
    strategy = trainer.strategy
    return isinstance(strategy, DDPStrategy) and not isinstance(strategy, DeepSpeedStrategy)


def _wrap(strategy: Any, module: Any) -> None:
    """Wrap ``module`` in a DDP that allows for parameters which get no gradient."""
    given, steps = strategy._ddp_kwargs, module._takes_steps()
    options = {"find_unused_parameters": not given.get("static_graph")} | given if steps else {}
    # DDP refuses a module with nothing to learn, and warns if it finds nothing unused.
    spare = not steps or options["find_unused_parameters"]
    if spare:
        module._spare = nn.Parameter(torch.zeros(1, device=strategy.root_device))
    strategy._ddp_kwargs = options
    try:
        type(strategy).configure_ddp(strategy)
    finally:
        strategy._ddp_kwargs = given
        if spare:
            del module._spare
    if not steps:
        strategy.model.require_backward_grad_sync = False
        strategy.model.require_forward_param_sync = False


def _enclose_history(module: Any, state: Any, prefix: str, metadata: dict[str, Any]) -> None:
    """A worker hands back a state dict alone, so the history travels in that."""
    metadata["history"] = dataclasses.asdict(module.history)
