"""Gradient descent."""

from torch import Tensor

from torchseq._core.checks import check_choice
from torchseq._core.parts import Statistics
from torchseq.data.batches import Batch, options_of
from torchseq.layers import Layer
from torchseq.training.base import Interval, MakeOptimizer, MakeScheduler, Totals, Training
from torchseq.training.objectives import OBJECTIVES, Objective, evaluate


class SGD(Training):
    """Minimises the negative log-likelihood per frame with any optimiser.

    Args:
        model: The layer to train.
        objective: ``"marginal"`` for p(x), which ignores labels; ``"joint"`` for p(x, labels);
            ``"conditional"`` for p(labels | x); or ``"auto"``, which is joint where a batch has
            labels and marginal where it has none. Labels may be states or sets of states.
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
        optimizer: MakeOptimizer | None = None,
        lr: float | None = None,
        scheduler: MakeScheduler | None = None,
        scheduler_interval: Interval = "epoch",
        pictures: bool = True,
    ) -> None:
        super().__init__(model, optimizer, lr, scheduler, scheduler_interval, pictures)
        check_choice("objective", objective, OBJECTIVES)
        self.objective = objective

    def _stepped_parameters(self) -> list[Tensor]:
        parameters: list[Tensor] = [p for p in self.model.parameters() if p.requires_grad]
        if not parameters:
            raise ValueError("There is nothing to train: every parameter of the model is frozen.")
        return parameters

    def _learn(self, batch: Batch) -> tuple[Tensor, Tensor, Statistics]:
        posterior = self.model.posterior(batch.observations, batch.lengths, **options_of(batch))
        scores, informed = evaluate(self.objective, self.model, batch, posterior)
        return scores, scores.sum(), self.model.sgd_statistics(batch.observations, informed)

    def _finish_epoch(self, totals: Totals) -> None:
        self._record(totals)
        self.model.m_step(totals.statistics)
