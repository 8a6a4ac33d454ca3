"""Expectation-maximisation with an M-step after every batch."""

import math
from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import check_count, check_non_negative
from torchseq._core.parts import Part, Statistics, add_statistics, under, within
from torchseq.layers import Layer
from torchseq.layers.chunked.passes import ChunkSize
from torchseq.training.base import Interval, MakeOptimizer, MakeScheduler
from torchseq.training.em import EM
from torchseq.training.totals import Totals


class StepwiseEM(EM):
    """Keeps a running average of the batches' statistics, and takes an M-step after each.

    On much data it needs far fewer epochs than ``EM`` (Cappé and Moulines, 2009), but its objective
    may fall, and it runs for all the epochs. Batches should come in random order.

    Args:
        model: The layer to train.
        decay: Batch t, counted from 1, gets the share ``t ** -decay`` of the average. It is above
            0.5 and at most 1. Lower values forget sooner.
        warmup: How many batches, at most an epoch's, are averaged before the first M-step.
        pseudocount: Added to every allowed count, on the scale of all the data. It keeps possible
            what no batch has shown yet.

    The other arguments are those of ``EM``.
    """

    def __init__(
        self,
        model: Layer,
        *,
        decay: float = 0.6,
        warmup: int = 5,
        pseudocount: float = 0.01,
        viterbi: bool = False,
        chunk_size: ChunkSize = None,
        optimizer: MakeOptimizer | None = None,
        lr: float | None = None,
        scheduler: MakeScheduler | None = None,
        scheduler_interval: Interval = "epoch",
        pictures: bool = True,
    ) -> None:
        steps: dict[str, Any] = {
            "optimizer": optimizer,
            "lr": lr,
            "scheduler": scheduler,
            "scheduler_interval": scheduler_interval,
        }
        super().__init__(
            model,
            pseudocount=pseudocount,
            tolerance=0.0,
            viterbi=viterbi,
            chunk_size=chunk_size,
            pictures=pictures,
            **steps,
        )
        if not 0.5 < check_non_negative("decay", decay) <= 1:
            raise ValueError(f"decay must be above 0.5 and at most 1, got {decay}.")
        self.decay, self.warmup = float(decay), check_count("warmup", warmup)
        self._average, self._fresh, self._steps = Statistics(), Statistics(), 0

    def on_train_start(self) -> None:
        super().on_train_start()
        if self.trainer.global_step == 0:
            self._average, self._steps = {}, 0
        self._average = {key: value.to(self.device) for key, value in self._average.items()}

    def on_train_end(self) -> None:
        if self._steps < min(self.warmup, self._batches_an_epoch()):
            self._warn_once("stop", "Training stopped within the warm-up, before any M-step.")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["torchseq"]["stepwise"] = {"average": self._average, "steps": self._steps}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        saved = checkpoint["torchseq"].get("stepwise", {"average": {}, "steps": 0})
        self._average, self._steps = saved["average"], saved["steps"]

    def _count(self, statistics: Statistics, scores: Tensor, lengths: Tensor) -> None:
        super()._count({}, scores, lengths)
        self._fresh = add_statistics(self._fresh, statistics)

    def _batches_an_epoch(self) -> float:
        """Those whose gradients the Trainer accumulates count as one."""
        count, group = self.trainer.num_training_batches, self.trainer.accumulate_grad_batches
        return count if count == math.inf else math.ceil(count / group)

    @torch.no_grad()
    def _finish_step(self, last: bool) -> None:
        self._steps += 1
        warmup = min(self.warmup, self._batches_an_epoch())
        share = 1 / self._steps if self._steps <= warmup else self._steps**-self.decay
        fresh, self._fresh = self._team.add_statistics(self._fresh), {}
        self._average = add_statistics(_scaled(self._average, 1 - share), _scaled(fresh, share))
        if self._steps < warmup and not last:
            return
        parts = {name: part for name, part in self.model.named_modules() if isinstance(part, Part)}
        origins = {name: part._origin() for name, part in parts.items()}
        self._maximise(_scaled(self._average, self._share_count()))
        for name, old in origins.items():
            if old is not None and (own := within(self._average, name)):
                self._average |= under(name, parts[name]._rebase(own, parts[name]._origin() - old))  # type: ignore[operator]

    def _share_count(self) -> float:
        """How many batches all the data makes. A stream's are those seen so far."""
        count = self._batches_an_epoch()
        return count if count < math.inf else self._steps / (self.current_epoch + 1)

    def _finish_epoch(self, totals: Totals) -> None:
        self._record(totals, self.model.log_prior(self.pseudocount))


def _scaled(statistics: Statistics, factor: float) -> Statistics:
    return {key: value * factor for key, value in statistics.items()}
