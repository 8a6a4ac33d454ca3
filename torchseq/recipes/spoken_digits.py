"""Recognise spoken digits: one mixture HMM for each by EM, then a hybrid on their alignments."""

import dataclasses
import os
import re
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchseq import emissions
from torchseq.data import Batch, Sequences
from torchseq.data.audio import mfcc, read_audio
from torchseq.layers import HMM, Layer
from torchseq.recipes.networks import ConvNet
from torchseq.recipes.splits import SplitData
from torchseq.training import SGD, fit
from torchseq.training.base import MakeOptimizer, MakeScheduler

__all__ = ["SpokenDigitRecognizer", "SpokenDigits"]

FEATURES = 39
_NAME = re.compile(r"(?P<digit>[0-9])_.+_(?P<take>[0-9]+)")
_TEST_TAKES = range(5)


class SpokenDigits(SplitData):
    """The Free Spoken Digit Dataset. Takes 0 to 4 of each speaker and digit are its test set.

    Observations are cepstra ``[B, T, 39]``, and labels ``[B, T]``: the digit, at every frame.

    Args:
        root: A copy of the dataset, with files ``recordings/DIGIT_SPEAKER_TAKE.wav``.
        validation_takes: Takes to hold out of the training set.
        batch_size: Recordings in a batch.
        bucket: Whether a training batch has recordings of similar lengths.
    """

    def __init__(
        self,
        root: str | os.PathLike[str],
        validation_takes: Sequence[int] = (5, 6),
        batch_size: int = 32,
        bucket: bool = False,
    ) -> None:
        super().__init__(batch_size, bucket)
        if not validation_takes or set(validation_takes) & set(_TEST_TAKES):
            raise ValueError(
                f"validation_takes must list takes from 5 up, got {list(validation_takes)}."
            )
        self.root, self.validation_takes = Path(root), validation_takes
        self._splits: dict[str, Sequences] = {}

    def split(self, name: str) -> Sequences:
        """Return the ``"train"``, ``"validation"`` or ``"test"`` recordings."""
        if name not in self._splits:
            files = [path for path in self._recordings() if self._split_of(path) == name]
            if not files:
                raise ValueError(f"No recording in {self.root} belongs to the {name} set.")
            items = [(_features(path), int(path.name[0])) for path in files]
            pairs = [(frames, torch.full((len(frames),), digit)) for frames, digit in items]
            self._splits[name] = Sequences(pairs, names=[path.name for path in files])
        return self._splits[name]

    def _recordings(self) -> list[Path]:
        folder = self.root / "recordings" if (self.root / "recordings").is_dir() else self.root
        files = sorted(path for path in folder.glob("[!.]*") if path.suffix.lower() == ".wav")
        if not files:
            raise FileNotFoundError(
                f"There are no recordings in {self.root}. The data's root must be a copy of "
                "https://github.com/Jakobovski/free-spoken-digit-dataset."
            )
        return files

    def _split_of(self, path: Path) -> str:
        if not (name := _NAME.fullmatch(path.stem)):
            raise ValueError(f"{path} is not named DIGIT_SPEAKER_TAKE.wav.")
        take = int(name["take"])
        if take in _TEST_TAKES:
            return "test"
        return "validation" if take in self.validation_takes else "train"


def _features(path: Path) -> Tensor:
    samples, rate = read_audio(path)
    try:
        return mfcc(samples, rate)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


class _Standardise(nn.Module):
    """A network whose input is first given the training set's zero mean and unit variance."""

    mean: Tensor
    spread: Tensor

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("mean", torch.zeros(FEATURES))
        self.register_buffer("spread", torch.ones(FEATURES))

    def forward(self, x: Tensor, lengths: Tensor) -> Tensor:
        return self.network((x - self.mean) / self.spread, lengths)


class SpokenDigitRecognizer(SGD):
    """Trains the mixtures when fitting starts, and then the hybrid on their Viterbi alignments.

    It logs ``val_mixture_accuracy`` and ``val_hybrid_accuracy``, and the same for ``test``.

    Args:
        states: The length of each digit's left-to-right chain.
        components: Diagonal Gaussians in each state.
        em_epochs: The most iterations of EM.
        variance_floor: As for ``GaussianMixture``.
        channels: The width of the network.
        dilations: One for each of its layers.
        dropout: Its dropout rate.
        optimizer: As for ``SGD``.
        scheduler: As for ``SGD``.

    Attributes:
        mixture: The ten mixture HMMs side by side, as one layer.
        model: The hybrid, over the same states.
    """

    def __init__(
        self,
        states: int = 6,
        components: int = 8,
        em_epochs: int = 10,
        variance_floor: float = 0.01,
        channels: int = 128,
        dilations: Sequence[int] = (1, 2, 4, 8),
        dropout: float = 0.2,
        optimizer: MakeOptimizer | None = None,
        scheduler: MakeScheduler | None = None,
    ) -> None:
        size = 10 * states
        chain = torch.ones(states, states).triu().tril(1)
        place = torch.arange(size) % states
        layout: dict[str, Any] = {
            "initial": (place == 0) / 10,
            "topology": torch.block_diag(*[chain] * 10),
        }
        network = _Standardise(ConvNet(FEATURES, size, channels, dilations, dropout))
        hybrid = HMM(size, emissions.Hybrid(size, network), **layout)
        super().__init__(hybrid, optimizer=optimizer, scheduler=scheduler)
        self.mixture = HMM(size, emissions.GaussianMixture(size, FEATURES, components), **layout)
        self._states, self._components = states, components
        self._em_epochs, self._variance_floor = em_epochs, variance_floor

    def on_fit_start(self) -> None:
        if self.mixture.needs_data():
            data = getattr(self.trainer, "datamodule", None)
            if not isinstance(data, SpokenDigits):
                raise TypeError("SpokenDigitRecognizer trains on a SpokenDigits data module.")
            self._train_mixtures(data.split("train"))

    def _train_mixtures(self, data: Sequences) -> None:
        items = [data[index] for index in range(len(data))]
        frames = torch.cat([item["observations"] for item in items])
        self.model.get_buffer("emission.network.mean").copy_(frames.mean(0))
        self.model.get_buffer("emission.network.spread").copy_(frames.std(0))
        start, words = time.perf_counter(), []
        for digit in range(10):
            own = [
                {"observations": item["observations"], "name": item["name"]}
                for item in items
                if item["labels"][0] == digit
            ]
            if not own:
                raise ValueError(f"The training set has no recording of the digit {digit}.")
            emission = emissions.GaussianMixture(
                self._states, FEATURES, self._components, variance_floor=self._variance_floor
            )
            word = HMM(self._states, emission, topology="left_to_right").to(self.device)
            fit(word, own, max_epochs=self._em_epochs, pseudocount=1.0, progress=False)
            words.append(word.state_dict())
        self.print(f"Trained ten mixture HMMs by EM in {time.perf_counter() - start:.1f} s.")
        joined = {}
        for key in words[0]:
            parts = [word[key] for word in words]
            joined[key] = torch.block_diag(*parts) if "transition" in key else torch.cat(parts)
        self.mixture.load_state_dict(joined)
        self.model.get_submodule("transition").load_state_dict(self.mixture.transition.state_dict())

    def _read(self, batch: Any) -> Batch:
        """Replace the digit at each frame by the state that the mixtures align it with."""
        digit_of = torch.arange(10 * self._states, device=self.device) // self._states
        allowed = batch.labels[..., None] == digit_of
        with torch.no_grad():
            path = self.mixture.viterbi(batch.observations, batch.lengths, labels=allowed)
        return dataclasses.replace(batch, labels=path.states)

    def predict_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> Any:
        """Return the ``digit``, ``[B]``, that the hybrid hears, and its ``probability``."""
        probability, digit = self._digit_probs(self.model, batch).max(1)
        return {"digit": digit, "probability": probability}

    def _digit_probs(self, model: Layer, batch: Batch) -> Tensor:
        """``[B, 10]``. No path leaves its digit, so any one frame's posterior tells."""
        probs = model.smooth(batch.observations, batch.lengths).probs[:, 0]
        return probs.unflatten(1, (10, self._states)).sum(2)

    def _log_accuracy(self, stage: str, batch: Batch, posterior: Any) -> None:
        assert batch.labels is not None
        truth = batch.labels[:, 0] // self._states
        for name, model in (("mixture", self.mixture), ("hybrid", self.model)):
            right = (self._digit_probs(model, batch).argmax(1) == truth).float().mean()
            self._figures.log(self, f"{stage}_{name}_accuracy", right.item(), len(truth))
