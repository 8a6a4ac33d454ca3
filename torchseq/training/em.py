"""Expectation-maximisation."""

import math
import warnings

import torch
from torch import Tensor

from torchseq._core.checks import check_count, check_non_negative
from torchseq._core.errors import TrainingWarning
from torchseq._core.parts import Statistics, has_priors, reopen, was_below_floor
from torchseq.data.batches import Batch
from torchseq.emissions import GaussianMixture
from torchseq.layers import Layer
from torchseq.layers.chunked.passes import ChunkSize
from torchseq.training.base import Interval, MakeOptimizer, MakeScheduler, Training
from torchseq.training.totals import Totals


class EM(Training):
    """Expectation-maximisation: gathers statistics over an epoch, then takes one M-step.

    The result does not depend on how the data is batched. Labels in a batch restrict its paths.
    Parameters with no closed form take one gradient step a batch on the expected log-likelihood.
    Those with ``requires_grad=False`` never change. Under ``model.set_priors`` it finds the most
    probable parameters.

    Args:
        model: The layer to train.
        pseudocount: Added to every allowed count of a table of probabilities.
        tolerance: Training stops once an epoch raises the objective by less than this, in nats a
            frame. With 0 it runs for all the epochs.
        viterbi: Whether to count along the best path alone.
        split_every: After each so many epochs, but not the last, every ``GaussianMixture`` that has
            components to spare splits those in use. Training does not converge while any does.
        chunk_size: For long sequences: how many frames to work on at a time, or ``"auto"``. The
            result is the same, in memory that grows with the root of the length.
        optimizer: Builds the optimiser from the parameters that need one. Adam by default.
        lr: Its learning rate. By default 0.01, or the given optimiser's own.
        scheduler: Builds a learning-rate scheduler from the optimiser.
        scheduler_interval: Whether it steps each ``"epoch"`` or each ``"step"``.
        pictures: Whether to draw the model and a posterior in TensorBoard.
    """

    def __init__(
        self,
        model: Layer,
        *,
        pseudocount: float = 0.0,
        tolerance: float = 1e-6,
        viterbi: bool = False,
        split_every: int | None = None,
        chunk_size: ChunkSize = None,
        optimizer: MakeOptimizer | None = None,
        lr: float | None = None,
        scheduler: MakeScheduler | None = None,
        scheduler_interval: Interval = "epoch",
        pictures: bool = True,
    ) -> None:
        super().__init__(model, optimizer, lr, scheduler, scheduler_interval, pictures, chunk_size)
        if model._is_conditional:
            raise TypeError("A CRF has no EM. Train it with method='sgd', or the module SGD.")
        self.pseudocount = check_non_negative("pseudocount", pseudocount)
        self.tolerance = check_non_negative("tolerance", tolerance)
        self.viterbi = viterbi
        self.split_every = None if split_every is None else check_count("split_every", split_every)
        if split_every and not any(isinstance(m, GaussianMixture) for m in model.modules()):
            raise ValueError("split_every needs a model with a GaussianMixture.")
        self._warned_of: set[str] = set()

    def on_train_start(self) -> None:
        super().on_train_start()
        self._warned_of = set()
        if (self.pseudocount > 0 or has_priors(self.model)) and not self._is_mid_epoch():
            reopen(self.model)
        # A run that had converged when it was saved has nothing left to do.
        self.history.converged = self.history.converged and self._change() <= self.tolerance > 0
        self.trainer.should_stop |= self.history.converged

    def on_train_end(self) -> None:
        if not self.history.objective:
            self._warn_once("stop", "Training stopped within the first epoch, before any M-step.")

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned_of and self._team.rank == 0:
            self._warned_of.add(topic)
            warnings.warn(message, TrainingWarning, stacklevel=2)

    def _takes_steps(self) -> bool:
        return bool(self.model.gradient_parameters())

    def _stepped_parameters(self) -> list[Tensor]:
        # Only an optimiser's step advances Lightning's global_step, on which checkpoints depend.
        self._idle = torch.zeros((), device=self.device, requires_grad=True)
        return [*self.model.gradient_parameters()] or [self._idle]

    def _learn(self, batch: Batch) -> tuple[Tensor, Tensor, Statistics]:
        statistics, scores, surrogate = self.model.e_step(
            batch.observations,
            batch.lengths,
            labels=batch.labels,
            viterbi=self.viterbi,
            **self._options(batch),
        )
        if has_priors(self.model) and self.model.gradient_parameters():
            surrogate = surrogate + self._prior_share()
        return scores, surrogate + 0 * self._idle, statistics

    def _log_prior(self) -> float:
        return self.model.log_prior(self.pseudocount)

    def _maximise(self, statistics: Statistics) -> None:
        starved = self.model.m_step(statistics, self.pseudocount)
        if starved:
            self._warn_once(
                "counts",
                f"No counts reached {', '.join(starved)} in epoch {self.current_epoch}, so the old "
                "values were kept. The model may have more states or mixture components than the "
                "data needs, or a poor start, or the data may never show them.",
            )

    def _finish_epoch(self, totals: Totals) -> None:
        self._record(totals, self._log_prior())
        lifted = was_below_floor(self.model)
        self._maximise(totals.statistics)
        self._split(totals.statistics)
        change, rounding = self._change(), 2 * totals.rounding / max(totals.frames, 1)
        # A floor, a gradient step or an approximate E-step may lower the objective.
        promised = self.model._is_exact and not lifted and not self.model.gradient_parameters()
        if change < -rounding and promised:
            self._warn_once(
                "fall",
                f"EM's objective fell by {-change:.3g} a frame in epoch {self.current_epoch}. It "
                "cannot fall if every epoch sees the same data and every M-step is exact.",
            )
        elif self.tolerance > 0 and -max(rounding, self.tolerance) <= change < self.tolerance:
            self.history.converged = not self._may_split()
            self.trainer.should_stop |= self.history.converged

    def _split(self, statistics: Statistics) -> None:
        epochs = len(self.history.objective)
        if not self.split_every or epochs % self.split_every or epochs == self.trainer.max_epochs:
            return
        named = self.model.named_modules()
        mixtures = {name: part for name, part in named if isinstance(part, GaussianMixture)}
        if sum(part.split(statistics.get(f"{name}.counts")) for name, part in mixtures.items()):
            self.history.splits.append(epochs)

    def _may_split(self) -> bool:
        """Whether splitting has yet to be tried in vain."""
        epochs = len(self.history.objective)
        if not self.split_every:
            return False
        return epochs - epochs % self.split_every in (0, *self.history.splits)

    def _change(self) -> float:
        """How much the last epoch raised the objective, for each frame. After a split it is inf."""
        if len(self.history.objective) - 1 in (-1, 0, *self.history.splits):
            return math.inf
        last_two = zip(self.history.objective[-2:], self.history.frames[-2:], strict=True)
        before, after = (total / max(frames, 1) for total, frames in last_two)
        return after - before
