"""Gradient descent."""

import contextlib
import warnings
from typing import Any

import torch
from pytorch_lightning.tuner.lr_finder import _LRCallback
from torch import Tensor

from torchseq._core.checks import check_choice, check_non_negative
from torchseq._core.errors import TrainingWarning
from torchseq._core.parts import Statistics, has_priors, prior_density, reopen
from torchseq.data import BucketBatchSampler
from torchseq.data.batches import Batch
from torchseq.layers import Layer
from torchseq.layers.chunked.passes import ChunkSize
from torchseq.training.alignments import Teacher
from torchseq.training.base import Interval, MakeOptimizer, MakeScheduler, Training
from torchseq.training.objectives import OBJECTIVES, Evaluation, Objective
from torchseq.training.pictures import aside
from torchseq.training.start import transfer
from torchseq.training.totals import Totals

# In nats a frame. Shuffling, dropout and the last steps' jitter cost far less.
_REAL_LOSS = 0.25
# The worst of this many sequences is all but sure to score below the mean of the data.
_TELLING_ROWS = 16


class SGD(Training):
    """Minimises the negative log-likelihood per frame with any optimiser.

    Priors from ``model.set_priors`` are part of the loss. It warns if training ends far below where
    it began.

    Args:
        model: The layer to train.
        objective: ``"marginal"`` for p(x), which ignores labels; ``"joint"`` for p(x, labels);
            ``"conditional"`` for p(labels | x); or ``"auto"``, which is joint where a batch has
            labels and marginal where it has none. Labels may be states, sets of states or, for a
            ``PhoneHMM``, transcripts. ``"mmi"`` is the conditional, in which a ``PhoneHMM`` takes
            strings of phones as the rivals, not words. ``"cross_entropy"`` trains a ``Hybrid``
            emission's network to give each frame its state on the best path that fits the labels.
        joint_weight: For ``"conditional"`` and ``"mmi"``: how much of the joint log-likelihood's
            gradient to add. That smooths training, and is no part of the logged figures.
        aligner: For the cross-entropy: a trained layer, with the same emission states, that finds
            those paths. It stays as it is, and out of checkpoints. By default the model does.
        realign_from: The epoch, counted from 0, from which the model takes over from ``aligner``.
        chunk_size: For long sequences: how many frames to work on at a time, or ``"auto"``. The
            result is the same, in memory that grows with the root of the length.
        optimizer: Builds the optimiser from the parameters. Adam by default.
        lr: Its learning rate. By default 0.01, or the given optimiser's own.
        scheduler: Builds a learning-rate scheduler from the optimiser. ``ReduceLROnPlateau``
            watches the validation loss, or the training loss if there is no validation.
        scheduler_interval: Whether it steps each ``"epoch"`` or each ``"step"``.
        pictures: Whether to draw the model and a posterior in TensorBoard.
    """

    def __init__(
        self,
        model: Layer,
        *,
        objective: Objective = "auto",
        joint_weight: float = 0.0,
        aligner: Layer | None = None,
        realign_from: int | None = None,
        chunk_size: ChunkSize = None,
        optimizer: MakeOptimizer | None = None,
        lr: float | None = None,
        scheduler: MakeScheduler | None = None,
        scheduler_interval: Interval = "epoch",
        pictures: bool = True,
    ) -> None:
        super().__init__(model, optimizer, lr, scheduler, scheduler_interval, pictures, chunk_size)
        check_choice("objective", objective, OBJECTIVES)
        if model._is_conditional and (objective not in ("auto", "conditional") or joint_weight):
            raise ValueError(
                "A CRF has no model of its observations, so its only objective is 'conditional', "
                "with no joint_weight."
            )
        self.objective = objective
        self.joint_weight = check_non_negative("joint_weight", joint_weight)
        if joint_weight and objective not in ("conditional", "mmi"):
            raise ValueError("joint_weight needs objective='conditional' or 'mmi'.")
        self._teacher = None
        if objective == "cross_entropy":
            self._teacher = Teacher(model, aligner, realign_from, chunk_size)
        elif aligner is not None or realign_from is not None:
            raise ValueError("aligner and realign_from need objective='cross_entropy'.")
        self._start: float | None = None

    def on_train_start(self) -> None:
        super().on_train_start()
        if has_priors(self.model):
            reopen(self.model)
        if self._buckets_vary() and self.global_step == 0 and self._team.rank == 0:
            self._probe(self.trainer.train_dataloader)

    def _buckets_vary(self) -> bool:
        """Whether a batch is chosen by its lengths, and so is no fair sample of the data."""
        sampler = getattr(self.trainer.train_dataloader, "batch_sampler", None)
        if not isinstance(sampler, BucketBatchSampler) or self.trainer.num_training_batches == 1:
            return False
        return min(sampler._lengths) < max(sampler._lengths)

    def _probe(self, loader: Any) -> None:
        """Note the start from sequences that are spread over the data, a batch at a time."""
        places = range(0, len(loader.dataset), max(len(loader.dataset) // _TELLING_ROWS, 1))
        size, found = loader.batch_sampler.batch_size, []
        # Training itself says what is wrong with a sequence.
        with contextlib.suppress(ValueError, IndexError), aside(self.trainer, self.model):
            for at in range(0, len(places), size):
                items = [loader.dataset[place] for place in places[at : at + size]]
                batch = transfer(self, loader.collate_fn(items))
                found.append((self._objective_on(batch)[0], batch.lengths))
            self._note_start(*map(torch.cat, zip(*found, strict=True)))

    def _stepped_parameters(self) -> list[Tensor]:
        parameters: list[Tensor] = [p for p in self.model.parameters() if p.requires_grad]
        if not parameters:
            raise ValueError("There is nothing to train: every parameter of the model is frozen.")
        return parameters

    def _objective_on(self, batch: Batch) -> Evaluation:
        if self.objective == "cross_entropy" and self._teacher:
            return self._teacher.evaluate(self.trainer, batch)
        return super()._objective_on(batch)

    def _learn(self, batch: Batch) -> tuple[Tensor, Tensor, Statistics]:
        scores, statistics, _, informed = self._objective_on(batch)
        gain = scores.sum() + self._prior_share()
        if self.joint_weight and informed is not None:
            gain = gain + self.joint_weight * informed.log_likelihood().sum()
        return scores, gain, statistics()

    def _count(self, statistics: Statistics, scores: Tensor, lengths: Tensor) -> None:
        super()._count(statistics, scores, lengths)
        if self._start is None and self.global_step == 0 and not self._buckets_vary():
            shares = self._team.gather((scores.detach().cpu(), lengths.cpu()))
            self._note_start(*map(torch.cat, zip(*shares, strict=True)))

    def _note_start(self, scores: Tensor, lengths: Tensor) -> None:
        """Keep a score a frame that the untrained model reaches, if the first batch shows one."""
        if any(isinstance(c, _LRCallback) for c in self.trainer.callbacks):  # type: ignore[attr-defined]
            return  # A search for the learning rate is meant to overshoot.
        if self.trainer.num_training_batches == 1:
            self._start = scores.sum().item() / max(int(lengths.sum()), 1)
        elif (lengths > 0).sum() >= _TELLING_ROWS:
            self._start = (scores / lengths)[lengths > 0].min().item()

    def on_train_end(self) -> None:
        start, self._start = self._start if self._team.rank == 0 else None, None
        if start is not None and self.history.frames and -self._train_loss() < start - _REAL_LOSS:
            warnings.warn(
                f"Training lowered the log-likelihood a frame from {start:.3g} to "
                f"{-self._train_loss():.3g}. Means, offsets and matrices move by about lr in the "
                "data's own units, so centre and scale the data, or lower lr.",
                TrainingWarning,
                stacklevel=2,
            )

    def _finish_epoch(self, totals: Totals) -> None:
        self._record(totals, float(torch.as_tensor(prior_density(self.model)).detach()))
        self.model.m_step(totals.statistics)
