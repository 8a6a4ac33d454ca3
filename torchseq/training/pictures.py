"""Draw the model in TensorBoard as it trains."""

import contextlib
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import TensorBoardLogger

from torchseq.data.batches import read_batch

_MOST_FRAMES = 1000


class Pictures(Callback):
    """Draws the transitions, any durations, and one training sequence's posteriors.

    It does so after epochs 1, 2, 4, 8, ... and at the end, since a picture can take far longer
    than an epoch.
    """

    def __init__(self) -> None:
        self._example: torch.Tensor | None = None
        self._drawn_at = -1

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if self._example is None and _boards(trainer):
            batch = read_batch(batch)
            row = int(batch.lengths.argmax())
            if batch.lengths[row] > 0:
                self._example = batch.observations[row, None, : batch.lengths[row]].clone()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (trainer.current_epoch + 1).bit_count() == 1:
            self._draw(trainer, pl_module.model)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._draw(trainer, pl_module.model)

    def _draw(self, trainer: Trainer, model: Any) -> None:
        if self._example is None or self._drawn_at == trainer.global_step:
            return
        self._drawn_at = trainer.global_step
        modes = {module: module.training for module in model.modules()}
        try:
            with (
                torch.no_grad(),
                torch.random.fork_rng([]),
                trainer.precision_plugin.forward_context(),
            ):
                figures = _figures(model.eval(), self._example)
        finally:
            for module, mode in modes.items():
                module.training = mode
        for board in _boards(trainer):
            for name, figure in figures.items():
                board.experiment.add_figure(name, figure, trainer.global_step, close=False)


def _boards(trainer: Trainer) -> list[TensorBoardLogger]:
    return [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]


def _figures(model: Any, x: torch.Tensor) -> dict[str, Any]:
    from matplotlib.figure import Figure

    from torchseq import plot

    posterior = model.posterior(x)
    figures = {"posteriors": Figure((8, 3), layout="constrained")}
    probs, path = posterior.smooth().probs[0], posterior.viterbi().states[0]
    ax = figures["posteriors"].add_subplot(title="Posteriors and Viterbi path")
    plot.posteriors(probs[:_MOST_FRAMES], path[:_MOST_FRAMES], ax=ax)
    with contextlib.suppress(TypeError):  # Transitions that depend on the input have no one matrix.
        matrix = model.transition_matrix
        figures["transitions"] = Figure((5, 4), layout="constrained")
        ax = figures["transitions"].add_subplot(title="Transitions")
        plot.transitions(matrix.reshape(-1, *matrix.shape[-2:])[0], ax=ax)
    with contextlib.suppress(TypeError, AttributeError):
        probs = model.duration_probs
        figures["durations"] = Figure((6, 3), layout="constrained")
        ax = figures["durations"].add_subplot(title="Durations")
        plot.durations(probs.reshape(-1, *probs.shape[-2:])[0], ax=ax)
    return figures
