"""Turn a corpus into features and transcripts that a model can use."""

import hashlib
import os
import warnings
from pathlib import Path
from typing import Any

from torch import Tensor

from torchseq._core.errors import TrainingWarning
from torchseq.data import Sequences
from torchseq.data.audio import FRAME_SECONDS, log_mel, read_audio
from torchseq.data.speech import Utterance, read_corpus
from torchseq.graphs.transcripts import fewest_frames
from torchseq.layers import PhoneHMM
from torchseq.recipes.splits import SplitData

RATE, BANDS = 16000, 40


def speech_features(path: str | os.PathLike[str]) -> Tensor:
    """Return what the recognisers read of an audio file: ``log_mel`` at 16 kHz, ``[T, 40]``."""
    return load(Utterance("", Path(path)))[0]


def load(utterance: Utterance, model: PhoneHMM | None = None) -> tuple[Tensor, float]:
    """Its features and seconds. Given a ``model``, it raises unless that can align its text."""
    if utterance.fault:
        raise ValueError(f"{utterance.fault.rstrip('.')}.")
    least, purpose = 1, "a frame takes"
    if model is not None:
        if utterance.text is None:
            raise ValueError("it has no transcript.")
        words = model.lexicon.words_of(utterance.text)
        least, purpose = fewest_frames(words, model.lexicon, model.models), "its transcript needs"
    try:
        samples, _ = read_audio(utterance.audio, RATE, start=utterance.start, end=utterance.end)
    except OSError as error:
        raise ValueError(f"{utterance.audio} cannot be opened: {error.strerror}.") from None
    if len(samples) < least * round(RATE * FRAME_SECONDS):
        raise ValueError(
            f"it is too short: it lasts {len(samples) / RATE:.2f} s, and {purpose} "
            f"{least * FRAME_SECONDS:.2f} s."
        )
    return log_mel(samples, RATE, BANDS), len(samples) / RATE


class SpeechData(SplitData):
    """Recordings with transcripts. Observations are ``[B, T, 40]``, and labels are strings.

    An utterance that the model cannot use is named in a warning, and left out. Features stay in
    memory, at 58 MB an hour.

    Args:
        train: A list or folder of recordings, in any form that ``read_corpus`` takes.
        validation: The same, in place of ``held_out``.
        test: The same.
        held_out: The share of the training speakers to validate on instead. They are chosen by
            name alone. Where speakers are unknown, each utterance counts as one.
        audio_root: Where the lists' relative paths start.
        encoding: The lists' code page, if they are not Unicode.
        batch_size: Utterances in a batch.
    """

    def __init__(
        self,
        train: str | None = None,
        validation: str | None = None,
        test: str | None = None,
        held_out: float = 0.1,
        audio_root: str | None = None,
        encoding: str | None = None,
        batch_size: int = 16,
    ) -> None:
        super().__init__(batch_size, bucket=True)
        if not 0 <= held_out < 1:
            raise ValueError(f"held_out must be at least 0 and below 1, got {held_out}.")
        self._lists = {"train": train, "validation": validation, "test": test}
        self._held_out = held_out if validation is None else 0.0
        self._reading: dict[str, Any] = {"audio_root": audio_root, "encoding": encoding}
        self._splits: dict[str, Sequences] = {}

    def split(self, name: str) -> Sequences:
        """Return the ``"train"``, ``"validation"`` or ``"test"`` utterances."""
        if name not in self._splits:
            self._splits[name] = self._load(name)
        return self._splits[name]

    def val_dataloader(self) -> Any:
        return super().val_dataloader() if self._utterances("validation") else []

    def _model(self) -> PhoneHMM | None:
        model = getattr(self.trainer and self.trainer.lightning_module, "model", None)
        return model if isinstance(model, PhoneHMM) else None

    def _utterances(self, name: str) -> list[Utterance]:
        source = "train" if name == "validation" and self._lists[name] is None else name
        if (path := self._lists[source]) is None:
            raise ValueError(f"There is no {source} set. Pass --data.{source} with its list.")
        knows = model.lexicon._knows if (model := self._model()) else None
        found = read_corpus(path, knows=knows, **self._reading)
        if source != "train":
            return found
        speakers = sorted({own.speaker or own.name for own in found}, key=_shuffled)
        held = set(speakers[: min(round(self._held_out * len(speakers)), len(speakers) - 1)])
        return [own for own in found if ((own.speaker or own.name) in held) == (name != "train")]

    def _load(self, name: str) -> Sequences:
        items, faults = [], []
        for own in self._utterances(name):
            try:
                features = load(own, self._model())[0]
                items.append({"observations": features, "labels": own.text, "name": own.name})
            except ValueError as error:
                faults.append(f"\n  {own.name}: {error}")
        if not items:
            raise ValueError(f"No utterance of the {name} set can be used.{''.join(faults[:20])}")
        if faults:
            share = f"{len(faults)} of {len(faults) + len(items)}"
            message = f"{share} utterances are left out of the {name} set.{''.join(faults)}"
            warnings.warn(message, TrainingWarning, stacklevel=1)
        return Sequences(items)


def _shuffled(name: str) -> bytes:
    return hashlib.sha256(name.encode(errors="replace")).digest()
