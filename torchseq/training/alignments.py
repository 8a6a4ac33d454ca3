"""Frame cross-entropy on alignments, which are made anew for each batch."""

from typing import Any

from pytorch_lightning import Trainer

from torchseq._core.checks import check_count
from torchseq.data import Batch
from torchseq.layers.scored import ScoredLayer
from torchseq.training.objectives import Evaluation, require_labels
from torchseq.training.pictures import aside


class Teacher:
    """Says which state each frame is in. It is no module, so that the aligner is never saved."""

    def __init__(self, model: Any, aligner: Any, realign_from: int | None, chunk_size: Any) -> None:
        if not isinstance(model, ScoredLayer) or not hasattr(model.emission, "classify"):
            raise TypeError("objective='cross_entropy' needs a layer with a Hybrid emission.")
        if chunk_size is not None:
            raise ValueError("objective='cross_entropy' takes no chunk_size.")
        if aligner is not None and not isinstance(aligner, ScoredLayer):
            raise TypeError(f"aligner must be a discrete layer, got {type(aligner).__name__}.")
        if aligner is not None and aligner._emission_size != model._emission_size:
            raise ValueError(
                f"The aligner's emission has {aligner._emission_size} states, but the model's has "
                f"{model._emission_size}."
            )
        if aligner is not None and aligner.needs_data():
            raise ValueError("The aligner is untrained. Fit it, or load its parameters, first.")
        if realign_from is not None:
            check_count("realign_from", realign_from, 0)
        self.model, self.aligner, self.realign_from = model, aligner, realign_from

    def evaluate(self, trainer: Trainer, batch: Batch) -> Evaluation:
        """Align a batch, and score the model's classifier on that."""
        require_labels("cross_entropy", batch)
        x, lengths, aligner = batch.observations, batch.lengths, self.aligner
        retired = self.realign_from is not None and trainer.current_epoch >= self.realign_from
        aligner = self.model if aligner is None or retired else aligner.to(x.device)
        with aside(trainer, aligner):
            alignment = aligner._alignment(x, lengths, batch.labels, batch.inputs)
        scores, statistics = self.model._frame_score(x, lengths, alignment, batch.inputs)
        return Evaluation(scores, lambda: statistics, None)
