"""Draw the model in TensorBoard as it trains."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import TensorBoardLogger

from torchseq._core.checks import as_tensor
from torchseq.data.batches import is_text, options_of, read_batch
from torchseq.inference import DBNPosterior, Gaussians, Marginals
from torchseq.training.objectives import discrete_path

_MOST_FRAMES = 1000
_MOST_COMPONENTS = 6


class Pictures(Callback):
    """Draws one training sequence's posteriors, and a discrete model's transitions and durations.

    It does so after epochs 1, 2, 4, 8, ... and at the end, since a picture can take far longer
    than an epoch.
    """

    def __init__(self) -> None:
        self._example: dict[str, Any] | None = None
        self._drawn_at = -1

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if self._example is None and trainer.is_global_zero and _boards(trainer):
            batch = read_batch(batch)
            row = int(batch.lengths.argmax())
            if batch.lengths[row] > 0:
                whole = {"x": batch.observations, **options_of(batch, pl_module.model)}
                length = int(batch.lengths[row])
                length = length if pl_module.chunk_size is None else min(length, _MOST_FRAMES)
                self._example = {
                    k: as_tensor(k, v)[row, None, :length].clone() for k, v in whole.items()
                }
                if is_text(batch.labels):
                    self._example["labels"] = [batch.labels[row]]

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (trainer.current_epoch + 1).bit_count() == 1:
            self._draw(trainer, pl_module.model)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._draw(trainer, pl_module.model)

    def _draw(self, trainer: Trainer, model: Any) -> None:
        if self._example is None or self._drawn_at == trainer.global_step:
            return
        self._drawn_at = trainer.global_step
        with aside(trainer, model):
            figures = _figures(model, self._example)
        for board in _boards(trainer):
            for name, figure in figures.items():
                board.experiment.add_figure(name, figure, trainer.global_step, close=False)


@contextlib.contextmanager
def aside(trainer: Trainer, model: torch.nn.Module) -> Iterator[None]:
    """Let ``model`` be run in the midst of training, and leave no trace on that."""
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        with torch.no_grad(), torch.random.fork_rng([]), trainer.precision_plugin.forward_context():
            yield
    finally:
        for module, mode in modes.items():
            module.training = mode


def _boards(trainer: Trainer) -> list[TensorBoardLogger]:
    return [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]


def _figures(model: Any, example: dict[str, Any]) -> dict[str, Any]:
    from matplotlib.figure import Figure

    from torchseq import plot

    posterior = model.posterior(example["x"], **{k: v for k, v in example.items() if k != "x"})
    if isinstance(posterior, DBNPosterior):
        return _nodes(posterior)
    figures, smoothed = {"posteriors": Figure((8, 3), layout="constrained")}, posterior.smooth()
    if isinstance(smoothed, Gaussians):
        ax, shown = (
            figures["posteriors"].add_subplot(title="Smoothed states"),
            slice(_MOST_COMPONENTS),
        )
        mean, cov = smoothed.mean[0, :_MOST_FRAMES], smoothed.cov[0, :_MOST_FRAMES]
        plot.bands(mean[:, shown], cov[:, shown, shown], ax=ax)
        return figures
    probs, path = smoothed.probs[0], discrete_path(posterior)[0]
    ax = figures["posteriors"].add_subplot(title="Posteriors and Viterbi path")
    plot.posteriors(probs[:_MOST_FRAMES], path[:_MOST_FRAMES], ax=ax)
    # Graphs, and transitions that depend on the input, have no one matrix.
    with contextlib.suppress(TypeError, AttributeError):
        matrix = model.transition_probs if hasattr(model, "num_modes") else model.transition_matrix
        matrix = matrix.flatten(0, -3).mean(0) if matrix.dim() > 2 else matrix
        figures["transitions"] = Figure((5, 4), layout="constrained")
        ax = figures["transitions"].add_subplot(title="Transitions")
        plot.transitions(matrix, ax=ax)
    with contextlib.suppress(TypeError, AttributeError):
        probs = model.duration_probs
        figures["durations"] = Figure((6, 3), layout="constrained")
        ax = figures["durations"].add_subplot(title="Durations")
        plot.durations(probs.reshape(-1, *probs.shape[-2:])[0], ax=ax)
    return figures


def _nodes(posterior: DBNPosterior) -> dict[str, Any]:
    """A panel for each of a network's first nodes."""
    from matplotlib.figure import Figure

    from torchseq import plot

    try:
        kind, found = "Smoothed", posterior.smooth()
    except TypeError:  # Its method has no smoother.
        kind, found = "Filtered", posterior.filter()
    probs = found.probs
    if isinstance(found, Marginals):
        probs = dict(zip(posterior.nodes, probs.unbind(2), strict=True))
    names, shown = posterior.nodes[:_MOST_COMPONENTS], slice(_MOST_COMPONENTS)
    figure = Figure((8, 1 + 1.5 * len(names)), layout="constrained")
    for place, name in enumerate(names, 1):
        ax = figure.add_subplot(len(names), 1, place)
        ax.set_title(f"{kind} {name}", parse_math=False)
        if name in probs:
            plot.posteriors(probs[name][0, :_MOST_FRAMES], ax=ax)
        else:
            mean, cov = (own[name][0, :_MOST_FRAMES] for own in (found.mean, found.cov))
            plot.bands(mean[:, shown], cov[:, shown, shown], ax=ax)
    return {"posteriors": figure}
