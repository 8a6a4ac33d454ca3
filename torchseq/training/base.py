"""What the Lightning modules share: epoch totals, validation, optimisers and checkpoints."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any, Literal

import torch
from pytorch_lightning import Callback, LightningModule
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from torchseq._core.checks import check_choice, check_non_negative
from torchseq._core.errors import SequenceError, TrainingWarning
from torchseq._core.parts import Statistics, has_priors, note_unset, prior_density, widen
from torchseq.data.batches import Batch, is_text, options_of, read_batch
from torchseq.inference import Paths, Posterior
from torchseq.layers import Layer, PhoneHMM
from torchseq.layers.chunked.passes import ChunkSize, check_chunk_size
from torchseq.training import objectives
from torchseq.training.blame import describe, naming_sequences, require_finite
from torchseq.training.ddp import JoinProcesses
from torchseq.training.history import History
from torchseq.training.objectives import discrete_path
from torchseq.training.pictures import Pictures
from torchseq.training.resume import ExactResume
from torchseq.training.review import ReviewAtEnd
from torchseq.training.start import StartFromData
from torchseq.training.steps import take_step
from torchseq.training.team import Team
from torchseq.training.totals import Figures, Totals, log_agreed

MakeOptimizer = Callable[[Iterable], Optimizer]
MakeScheduler = Callable[[Optimizer], LRScheduler]
Interval = Literal["epoch", "step"]

CHECKPOINT_FORMAT = 1
_DEFAULT_LR = 1e-2


class Training(LightningModule):
    """Trains ``model``. A subclass says what to do with a batch, and at the end of an epoch.

    Attributes:
        model: The layer.
        history: The totals of each epoch so far.
    """

    objective: str = "auto"

    def __init__(
        self,
        model: Layer,
        optimizer: MakeOptimizer | None,
        lr: float | None,
        scheduler: MakeScheduler | None,
        scheduler_interval: Interval,
        pictures: bool,
        chunk_size: ChunkSize = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, Layer):
            raise TypeError(f"model must be a torchseq layer, got {type(model).__name__}.")
        for name, make in (("optimizer", optimizer), ("scheduler", scheduler)):
            if make is not None and not callable(make):
                raise TypeError(
                    f"{name} must be a class or a function that builds one, "
                    f"got an instance of {type(make).__name__}."
                )
        check_choice("scheduler_interval", scheduler_interval, ("epoch", "step"))
        self.model, self.chunk_size = model, check_chunk_size(chunk_size)
        if chunk_size is not None and isinstance(model, PhoneHMM):
            raise TypeError("A PhoneHMM takes no chunk_size.")
        self.lr = None if lr is None else check_non_negative("lr", lr)
        self.history = History()
        self._make_optimizer, self._make_scheduler = optimizer, scheduler
        self._scheduler_interval, self._pictures = scheduler_interval, pictures
        self._totals, self._counted_batch, self._validation_score = Totals(), -1, 0.0
        self._epoch_is_empty = False
        self._team, self._figures = Team(), Figures()
        self._idle = torch.zeros((), device="cpu")
        """A stand-in for the optimiser, where no parameter needs one."""

    def forward(self, x: Tensor, *arguments: Any, **options: Any) -> Tensor:
        """Call the model, for the log-likelihood of each sequence, ``[B]``."""
        return self.model(x, *arguments, **options)

    def _read(self, batch: Any) -> Batch:
        """What the loader yielded, as a batch whose labels are the model's states."""
        return read_batch(batch)

    def _options(self, batch: Batch) -> dict[str, Any]:
        """The keywords, other than labels, for the model's ``posterior`` and ``e_step``."""
        return options_of(batch, self.model) | (
            {} if self.chunk_size is None else {"chunk_size": self.chunk_size}
        )

    def _prior_share(self) -> Tensor | float:
        """The part of the priors' log-density that one process's batch accounts for."""
        if not has_priors(self.model):
            return 0.0
        count = 1 if self._trainer is None else self.trainer.num_training_batches
        if count == float("inf"):
            raise ValueError("Gradient steps under a prior need data whose length is known.")
        return prior_density(self.model) / (count * self._team.size)

    def _takes_steps(self) -> bool:
        """Whether any parameter is trained by its gradient."""
        return True

    def _count(self, statistics: Statistics, scores: Tensor, lengths: Tensor) -> None:
        """Add a batch to the epoch's totals. A process that has none in this step adds no rows."""
        self._totals.add(statistics, scores, int(lengths.sum()))

    def _is_mid_epoch(self) -> bool:
        return self._team.add_numbers(self._totals.frames)[0] > 0

    def _finish_step(self, last: bool) -> None:
        """Act on a batch once the optimiser has, and on whether it is the epoch's ``last``."""

    def _learn(self, batch: Batch) -> tuple[Tensor, Tensor, Statistics]:
        """Each sequence's log-likelihood, a scalar to climb, and statistics for an M-step."""
        raise NotImplementedError

    def _finish_epoch(self, totals: Totals) -> None:
        """Act on a whole epoch, and add it to the history."""
        raise NotImplementedError

    def _stepped_parameters(self) -> list[Tensor]:
        raise NotImplementedError

    def _record(self, totals: Totals, log_prior: float = 0.0) -> None:
        self.history.log_likelihood.append(totals.score)
        self.history.objective.append(totals.score + log_prior)
        self.history.frames.append(totals.frames)

    def configure_callbacks(self) -> list[Callback]:
        joining, pictures = JoinProcesses(self._trainer), [Pictures()] if self._pictures else []
        return [joining, StartFromData(), ExactResume(), *pictures, ReviewAtEnd()]

    def on_train_start(self) -> None:
        if self.trainer.global_step == 0:
            self.history = History()
        self._counted_batch, self._totals = -1, self._totals.to(self.device)

    def on_train_epoch_start(self) -> None:
        self._totals, self._counted_batch, self._epoch_is_empty = Totals(), -1, True

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return take_step(self, batch, batch_idx)

    def optimizer_step(self, epoch: int, batch_idx: int, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(epoch, batch_idx, *args, **kwargs)
        # Lightning validates and may save before it calls on_train_epoch_end, which is too late.
        last = self.trainer.is_last_batch or batch_idx + 1 == self.trainer.num_training_batches
        self._finish_step(last)
        if last:
            totals, self._totals = self._totals.over(self._team), Totals()
            with self._team.holding():
                self._finish_epoch(totals)
            self._agree()
            if not self.trainer.enable_validation:
                self._watch_for_plateau(self._train_loss())

    def _agree(self) -> None:
        """Take the outcome of an epoch from rank 0, since machines may round differently."""
        if self._team.size > 1:
            history = self.history
            outcome = history.objective[-1:], history.converged, self.trainer.should_stop
            outcome = self._team.broadcast(outcome)
            history.objective[-1:], history.converged, self.trainer.should_stop = outcome
            self._team.align([*self.model.parameters(), *self.model.buffers()])

    def on_train_epoch_end(self) -> None:
        if self._epoch_is_empty:
            raise ValueError(
                f"The training data gave no batch in epoch {self.current_epoch}. It is read once "
                "for each epoch and once to start the parameters, so it must not be a one-off "
                "stream or generator."
            )
        if self.history.frames:
            alone = self.trainer.num_training_batches == 1
            log_agreed(self, "train_loss", self._train_loss(), prog_bar=alone)

    def _train_loss(self) -> float:
        return -self.history.log_likelihood[-1] / max(self.history.frames[-1], 1)

    def on_validation_epoch_start(self) -> None:
        self._validation_score = 0.0

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        with self._team.holding():
            self._validation_score += self._evaluate("val", self._read(batch), batch_idx)

    def on_validation_epoch_end(self) -> None:
        score, stopping = self._team.add_numbers(self._validation_score, self.trainer.should_stop)
        # A stop within an epoch brings on a validation that an unbroken run would not have.
        cut_short = stopping and self._is_mid_epoch()
        if self.trainer.state.fn == "fit" and not (self.trainer.sanity_checking or cut_short):
            self.history.validation.append(score)
            self._watch_for_plateau(-score)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        with self._team.holding():
            self._evaluate("test", self._read(batch), batch_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Paths:
        """Return the best ``states``, ``[B, T, ...]``, and their ``score``. Labels are unused."""
        with self._team.sharing() if self._trainer and self.trainer.predicting else nullcontext():
            batch = read_batch(batch)
            with naming_sequences(batch, batch_idx):
                options = options_of(batch, self.model)
                return self.model.viterbi(batch.observations, batch.lengths, **options)

    def _objective_on(self, batch: Batch) -> objectives.Evaluation:
        return objectives.evaluate(self.objective, self.model, batch, self._options(batch))

    def _evaluate(self, stage: str, batch: Batch, batch_idx: int) -> float:
        with naming_sequences(batch, batch_idx):
            scores, _, posterior, _ = self._objective_on(batch)
        try:
            require_finite(scores)
        except SequenceError as error:
            if not self.trainer.sanity_checking:
                message = f"{describe(batch, batch_idx, error.row)} spoils {stage}_loss: {error}"
                warnings.warn(message, TrainingWarning, stacklevel=2)
        total, frames = widen(scores).sum().item(), int(batch.lengths.sum())
        if frames:
            self._figures.log(self, f"{stage}_loss", -total / frames, frames)
        if isinstance(self.model, PhoneHMM):
            if is_text(batch.labels) and self.model._has_loop():
                errors, words = objectives.word_errors(self.model, batch)
                self._figures.log(self, f"{stage}_word_error", errors / max(words, 1), words or 1)
        elif frames and batch.labels is not None and self.chunk_size is None:
            x, options = batch.observations, self._options(batch)
            posterior = posterior or self.model.posterior(x, batch.lengths, **options)
            self._log_accuracy(stage, batch, posterior)
        return total

    def _log_accuracy(self, stage: str, batch: Batch, posterior: Posterior) -> None:
        """Log the share of frames whose Viterbi state is the label, or in the label's set."""
        if frames := int(posterior.lengths.sum()):
            accuracy = objectives.frames_right(batch, discrete_path(posterior)) / frames
            self._figures.log(self, f"{stage}_accuracy", accuracy, frames)

    def configure_optimizers(self) -> Any:
        optimizer = (self._make_optimizer or torch.optim.Adam)(self._stepped_parameters())
        if self.lr is not None or self._make_optimizer is None:
            for group in optimizer.param_groups:
                group["lr"] = _DEFAULT_LR if self.lr is None else self.lr
        if self._make_scheduler is None:
            return optimizer
        scheduler = self._make_scheduler(optimizer)
        schedule: dict[str, Any] = {"scheduler": scheduler, "interval": self._scheduler_interval}
        if isinstance(scheduler, ReduceLROnPlateau):
            schedule |= {"monitor": "train_loss", "interval": "epoch"}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        # Lightning steps this one after saving the epoch's checkpoint, and a resumed run would
        # miss that step.
        if not isinstance(scheduler, ReduceLROnPlateau):
            super().lr_scheduler_step(scheduler, metric)

    def _watch_for_plateau(self, loss: float) -> None:
        for config in self.trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, ReduceLROnPlateau):
                config.scheduler.step(loss)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Lightning's tuners save before training has started, and then load that again.
        note_unset(self, checkpoint["state_dict"])
        checkpoint["torchseq"] = {
            "format": CHECKPOINT_FORMAT,
            "history": dataclasses.asdict(self.history),
            "totals": dataclasses.asdict(self._totals.over(self._team)),
        }
        if self._team.size > 1:  # Sums that are taken in another order have other bits.
            own = dataclasses.asdict(self._totals.to("cpu"))
            checkpoint["torchseq"]["totals_by_rank"] = self._team.gather(own)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint.get("torchseq")
        if saved is None:
            raise ValueError("This checkpoint was not written by torchseq's EM or SGD.")
        if saved["format"] > CHECKPOINT_FORMAT:
            raise ValueError(
                f"The checkpoint has format {saved['format']}, but this version of torchseq reads "
                f"up to {CHECKPOINT_FORMAT}. Upgrade torchseq."
            )
        shares = saved.get("totals_by_rank", [])
        totals = shares[self._team.rank] if len(shares) == self._team.size else saved["totals"]
        self.history, self._totals = History(**saved["history"]), Totals(**totals)

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *args: Any) -> None:
        super()._load_from_state_dict(state, prefix, metadata, *args)
        if "history" in metadata:  # It comes from the workers of ``ddp_spawn``.
            self.history = History(**metadata["history"])
