"""The Lightning modules that train a mixture HMM and a hybrid from audio and transcripts."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from torchseq._core.checks import check_choice, check_count
from torchseq._core.errors import TrainingWarning
from torchseq.data import Batch
from torchseq.data.speech import read_arpa, read_lexicon
from torchseq.graphs import LanguageModel
from torchseq.graphs.loops import MOST_PRONUNCIATIONS
from torchseq.graphs.transcripts import fewest_frames, read_transcripts
from torchseq.layers import PhoneHMM
from torchseq.recipes.schedules import rise_and_fall
from torchseq.recipes.speech import models, network
from torchseq.recipes.speech.corpus import SpeechData
from torchseq.training import EM, SGD
from torchseq.training.alignments import Teacher
from torchseq.training.base import Training

_STRETCH = 0.15
_SMALL_LEXICON = 1000


class _Recognizer(Training):
    """Keeps the lexicon and the language model in checkpoints, and predicts text."""

    model: PhoneHMM
    _design: dict[str, Any]

    def _prepare(self, design: dict[str, Any], language_model: str | None, encoding: Any) -> None:
        self._design, self._estimates_language = design, language_model is None
        if language_model is not None:
            knows = self.model.lexicon._knows
            self.model.language_model = read_arpa(language_model, encoding=encoding, knows=knows)
            if not any(word in self.model.lexicon for word in self.model._language().unigrams):
                raise ValueError(f"{language_model} has no word of the lexicon.")

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if stage == "fit" and self._estimates_language and isinstance(data, SpeechData):
            texts = [item["labels"] for item in data.split("train")]
            lexicon = self.model.lexicon
            unseen = lexicon if len(lexicon) <= _SMALL_LEXICON else ()
            words = read_transcripts(texts, lexicon)
            self.model.language_model = LanguageModel.estimate(words, vocabulary=unseen)
        if not self.model._has_loop():
            warnings.warn(
                f"The language model has over {MOST_PRONUNCIATIONS:,} pronunciations. The model "
                "can align, but needs a smaller one to transcribe, so no word errors are logged.",
                TrainingWarning,
                stacklevel=1,
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["speech"] = models.describe(self.model, self._design)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        saved = models.read_description(checkpoint, "The checkpoint")
        if saved["phones"] != list(self.model.models.phones):
            raise ValueError("The checkpoint was trained with a lexicon that has other phones.")
        if self._estimates_language:
            self.model.language_model = saved["language_model"]

    def predict_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> Any:
        """Return the ``text`` that is heard in each utterance."""
        heard = self.model.transcribe(batch.observations, batch.lengths)
        return {"text": [own.text if own else "" for own in heard]}


class MixtureRecognizer(_Recognizer, EM):
    """Embedded Baum-Welch from a flat start, for mixtures of diagonal Gaussians over cepstra.

    It logs ``val_word_error`` and ``test_word_error``.

    Args:
        lexicon: A file for ``read_lexicon``.
        language_model: An ARPA file. By default a bigram is made of the training transcripts.
        silence: The silence phone.
        states: In each phone.
        components: The most Gaussians in a state. Each state begins with one.
        split_every: As for ``EM``.
        variance_floor: As for ``GaussianMixture``.
        lm_scale: The factor on the language model's log-probabilities.
        word_penalty: What each word takes from the log score.
        beam: For recognition, or None for an exact search.
        encoding: The files' code page, if they are not Unicode.
    """

    def __init__(
        self,
        lexicon: str,
        language_model: str | None = None,
        silence: str = "SIL",
        states: int = 3,
        components: int = 16,
        split_every: int = 5,
        variance_floor: float = 0.01,
        lm_scale: float = 12.0,
        word_penalty: float = 10.0,
        beam: float | None = 400.0,
        encoding: str | None = None,
    ) -> None:
        mixture = {"num_components": components, "variance_floor": variance_floor}
        design = {"states": states, "mixture": mixture}
        words = read_lexicon(lexicon, silence=silence, encoding=encoding)
        model = models.build(words, design, lm_scale=lm_scale, word_penalty=word_penalty, beam=beam)
        super().__init__(model, pseudocount=1.0, split_every=split_every)
        self._prepare(design, language_model, encoding)


class HybridRecognizer(_Recognizer, SGD):
    """An ``AcousticNet`` as the emission, trained on stretched, warped and masked features.

    AdamW's rate rises for a tenth of the run, and then falls to 0. It logs ``val_word_error`` and
    ``test_word_error``.

    Args:
        lexicon: A file for ``read_lexicon``.
        aligner: A recogniser's checkpoint, or its folder, for the first alignments. Without one,
            training begins with ``objective``, from a flat start.
        objective: As for ``SGD``. ``"joint"`` is the full-sum likelihood.
        joint_weight: As for ``SGD``.
        aligned_epochs: How many epochs of cross-entropy on the aligner's alignments come first.
        realigned_epochs: How many follow on the model's own alignments.
        language_model: An ARPA file. By default a bigram is made of the training transcripts.
        silence: The silence phone.
        states: In each phone.
        channels: The width of the network.
        dilations: One for each of its layers.
        dropout: Its dropout rate.
        lr: The highest learning rate.
        weight_decay: AdamW's.
        lm_scale: The factor on the language model's log-probabilities.
        word_penalty: What each word takes from the log score.
        beam: For recognition, or None for an exact search.
        encoding: The files' code page, if they are not Unicode.
    """

    def __init__(
        self,
        lexicon: str,
        aligner: str | None = None,
        objective: Literal["mmi", "cross_entropy", "joint", "conditional"] = "mmi",
        joint_weight: float = 0.25,
        aligned_epochs: int = 3,
        realigned_epochs: int = 0,
        language_model: str | None = None,
        silence: str = "SIL",
        states: int = 3,
        channels: int = 256,
        dilations: Sequence[int] = (1, 1, 2, 2),
        dropout: float = 0.1,
        lr: float = 0.002,
        weight_decay: float = 0.05,
        lm_scale: float = 2.0,
        word_penalty: float = 0.0,
        beam: float | None = 100.0,
        encoding: str | None = None,
    ) -> None:
        check_choice("objective", objective, ("mmi", "cross_entropy", "joint", "conditional"))
        options = {"channels": channels, "dilations": list(dilations), "dropout": dropout}
        design = {"states": states, "network": options}
        words = read_lexicon(lexicon, silence=silence, encoding=encoding)
        model = models.build(words, design, lm_scale=lm_scale, word_penalty=word_penalty, beam=beam)
        optimizer = functools.partial(torch.optim.AdamW, lr=lr, weight_decay=weight_decay)
        schedule: dict[str, Any] = {"scheduler": self._schedule, "scheduler_interval": "step"}
        weight = joint_weight if objective in ("mmi", "conditional") else 0.0
        super().__init__(
            model, objective=objective, joint_weight=weight, optimizer=optimizer, **schedule
        )
        self._prepare(design, language_model, encoding)
        self._aligner, self._last_objective = aligner, objective
        self._aligned_epochs = check_count("aligned_epochs", aligned_epochs, 0) if aligner else 0
        self._realigned_epochs = check_count("realigned_epochs", realigned_epochs, 0)
        self._teacher = Teacher(model, None, None, None)

    def setup(self, stage: str) -> None:
        if stage == "fit" and self._aligner and self._aligned_epochs:
            aligner = models.load_model(self._aligner)
            if aligner.models.phones != self.model.models.phones:
                raise ValueError(f"{self._aligner} was trained with a lexicon of other phones.")
            aligner.lexicon = self.model.lexicon
            self._teacher = Teacher(self.model, aligner, self._aligned_epochs, None)
        super().setup(stage)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        early = self.current_epoch < self._aligned_epochs + self._realigned_epochs
        self.objective = "cross_entropy" if early else self._last_objective

    def _note_start(self, scores: Tensor, lengths: Tensor) -> None:
        """The objective changes, so its start and its end cannot be compared."""

    def _schedule(self, optimizer: torch.optim.Optimizer) -> LambdaLR:
        return rise_and_fall(optimizer, self.trainer.estimated_stepping_batches)

    def _read(self, batch: Any) -> Batch:
        batch = super()._read(batch)
        if not (self.training and self.trainer.training):
            return batch
        lexicon, factor = self.model.lexicon, 1 + _STRETCH * (2 * torch.rand(()).item() - 1)
        rows = zip(read_transcripts(batch.labels, lexicon), batch.lengths.tolist(), strict=True)
        least = max(fewest_frames(words, lexicon, self.model.models) / n for words, n in rows)
        x, lengths = network.stretch(batch.observations, batch.lengths, max(factor, least))
        return dataclasses.replace(batch, observations=x, lengths=lengths)
