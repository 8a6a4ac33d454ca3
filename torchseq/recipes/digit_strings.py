"""Read strings of handwritten digits, a column of pixels at a time.

The images are scikit-learn's copy of the UCI optical digits (Alpaydin and Kaynak, 1998). Each digit
is a left-to-right chain of states. Training knows a column's digit, but not its state; or, with
``strings_only``, just the digits of the whole string.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor
from torchmetrics.text import CharErrorRate

from torchseq import emissions
from torchseq.data import Batch, Sequences
from torchseq.data.batches import is_text
from torchseq.graphs import Lexicon, PhoneModels
from torchseq.inference import GraphPosterior
from torchseq.layers import HMM, Layer, PhoneHMM
from torchseq.layers.scored import ScoredLayer
from torchseq.recipes.networks import ConvNet
from torchseq.recipes.splits import SplitData
from torchseq.training.base import Training

__all__ = ["DigitErrorRate", "DigitStrings", "gaussian_hmm", "hybrid_hmm"]

SIDE = 8
STATES_PER_DIGIT = 6
NUM_STATES = 10 * STATES_PER_DIGIT
_SPLITS = {"train": slice(0, 1100), "validation": slice(1100, 1300), "test": slice(1300, None)}


class DigitStrings(SplitData):
    """Strings of three to eight digits. No image is in more than one of the three splits.

    Observations are ``[B, T, 8]``, and labels ``[B, T, K]``: the states of each column's digit.

    Args:
        train_strings: How many strings to train on.
        test_strings: How many to test on, and also to validate on.
        batch_size: Strings in a batch.
        seed: Decides the split and the strings.
        bucket: Whether a training batch has strings of similar lengths.
        strings_only: Whether the labels are transcripts instead, such as ``"4 0 7"``.
    """

    def __init__(
        self,
        train_strings: int = 1500,
        test_strings: int = 400,
        batch_size: int = 32,
        seed: int = 0,
        bucket: bool = False,
        strings_only: bool = False,
    ) -> None:
        super().__init__(batch_size, bucket)
        from sklearn.datasets import load_digits

        source, generator = load_digits(), torch.Generator().manual_seed(seed)
        columns = torch.from_numpy(source.images).float().mT / 16
        digits = torch.from_numpy(source.target)
        order = torch.randperm(len(digits), generator=generator)
        self._splits: dict[str, Sequences] = {}
        for split, share in reversed(_SPLITS.items()):
            pool, strings = order[share], []
            for _ in range(train_strings if split == "train" else test_strings):
                count = int(torch.randint(3, 9, (), generator=generator))
                strings.append(pool[torch.randint(len(pool), (count,), generator=generator)])
            self._splits[split] = Sequences(
                [columns[images].flatten(0, 1) for images in strings],
                [(_text_of if strings_only else _states_of)(digits[images]) for images in strings],
                [f"{split}-{index}" for index in range(len(strings))],
            )

    def split(self, name: str) -> Sequences:
        """Return the ``"train"``, ``"validation"`` or ``"test"`` strings."""
        return self._splits[name]


def _states_of(digits: Tensor) -> Tensor:
    return digits.repeat_interleave(SIDE)[:, None] == torch.arange(NUM_STATES) // STATES_PER_DIGIT


def _text_of(digits: Tensor) -> str:
    return " ".join(map(str, digits.tolist()))


def _digit_loop(emission: torch.nn.Module, strings_only: bool) -> ScoredLayer:
    """Any digit may follow any other."""
    if strings_only:
        lexicon = Lexicon.of_phones("0123456789", silence=None)
        return PhoneHMM(lexicon, PhoneModels(lexicon.phones, STATES_PER_DIGIT), emission)
    place = torch.arange(NUM_STATES) % STATES_PER_DIGIT
    first, last = place == 0, place == STATES_PER_DIGIT - 1
    arcs = torch.ones(NUM_STATES, NUM_STATES, dtype=torch.bool).triu().tril(1)
    arcs |= last[:, None] & first
    return HMM(NUM_STATES, emission, initial=first / 10, topology=arcs, final=last)


def gaussian_hmm(variance_floor: float = 0.2, strings_only: bool = False) -> ScoredLayer:
    """Return the digit loop with a full Gaussian over each state's column of pixels."""
    emission = emissions.Gaussian(NUM_STATES, SIDE, "full", variance_floor=variance_floor)
    return _digit_loop(emission, strings_only)


def hybrid_hmm(channels: int = 96, dropout: float = 0.2, strings_only: bool = False) -> ScoredLayer:
    """Return the digit loop with a convolutional network that sees seven columns."""
    network = ConvNet(SIDE, NUM_STATES, channels, dropout=dropout)
    return _digit_loop(emissions.Hybrid(NUM_STATES, network), strings_only)


def digit_states(posterior: Any, paths: Tensor) -> Tensor:
    """A posterior's ``paths`` over the emission's states, which a graph numbers in its own way."""
    return posterior.graph.columns_of(paths) if isinstance(posterior, GraphPosterior) else paths


def best_path(model: Layer, batch: Batch) -> Tensor:
    """``[B, T]``: the emission's states along the Viterbi path."""
    posterior = model.posterior(batch.observations, batch.lengths)
    return digit_states(posterior, posterior.viterbi().states)


def read_digits(states: Tensor) -> str:
    """The digits along a path ``[T]``: one each time that it enters a digit's first state."""
    path = states[states >= 0].unique_consecutive()
    return "".join(map(str, (path[path % STATES_PER_DIGIT == 0] // STATES_PER_DIGIT).tolist()))


def true_digits(batch: Batch) -> list[str]:
    """What each string of a batch says."""
    if is_text(batch.labels):
        return [text.replace(" ", "") for text in batch.labels]
    digits = batch.labels.int().argmax(2) // STATES_PER_DIGIT
    return [
        "".join(map(str, row[:length:SIDE].tolist()))
        for row, length in zip(digits, batch.lengths, strict=True)
    ]


@torch.no_grad()
def error_rate(decode: Callable[[Batch], Tensor], batches: Iterable[Batch]) -> float:
    """Substitutions, insertions and deletions for each true digit, if ``decode`` gives states."""
    metric = CharErrorRate(sync_on_compute=False)  # Other processes may not be here.
    for batch in batches:
        metric.update([read_digits(path) for path in decode(batch)], true_digits(batch))
    return float(metric.compute())


class DigitErrorRate(Callback):
    """Logs ``val_digit_error`` and ``test_digit_error``, of the Viterbi path."""

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Batch, *_: Any
    ) -> None:
        self._log("val_digit_error", pl_module, batch)

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Batch, *_: Any
    ) -> None:
        self._log("test_digit_error", pl_module, batch)

    def _log(self, name: str, module: LightningModule, batch: Batch) -> None:
        if isinstance(model := getattr(module, "model", None), PhoneHMM):
            rate = error_rate(lambda batch: best_path(model, batch), [batch])
        else:
            rate = error_rate(lambda batch: module.predict_step(batch, 0).states, [batch])
        digits = int(batch.lengths.sum()) // SIDE
        if isinstance(module, Training):
            module._figures.log(module, name, rate, digits)
        else:
            module.log(name, rate, prog_bar=True, batch_size=digits, sync_dist=True)
