"""Cut motion capture into exercises with an HSMM and an HMM, one recording held out at a time."""

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchseq import durations, emissions
from torchseq._core.checks import check_count
from torchseq._core.errors import TrainingWarning
from torchseq._core.files import replacing
from torchseq.data import Batch, Sequences
from torchseq.layers import HMM, HSMM, Layer
from torchseq.recipes.mocap_files import CHANNELS, EXERCISES, read_recordings
from torchseq.recipes.splits import SplitData
from torchseq.training import EM, fit

__all__ = ["EXERCISES", "MotionCapture", "MotionSegmenter", "report"]

Paths = Mapping[str, Mapping[str, Tensor]]
_TRUTH = "labels"


class MotionCapture(SplitData):
    """The six mocap6 recordings. Every split has them all, and the model does the holding out.

    Observations are ``[B, T, 24]``: 12 channels and their change since the frame before, at ten
    frames a second. Labels ``[B, T]`` are places in ``EXERCISES``.

    Args:
        root: A folder that holds ``mocap6.mat`` or ``mocap6.csv``.
    """

    def __init__(self, root: str | os.PathLike[str]) -> None:
        super().__init__(batch_size=8)
        self.root = root

    def split(self, name: str = "train") -> Sequences:
        """Return all the recordings."""
        recordings = sorted(read_recordings(self.root), key=lambda recording: recording.name)
        frames = [torch.cat([x, x.diff(dim=0, prepend=x[:1])], 1) for _, x, _ in recordings]
        return Sequences(frames, [r.labels for r in recordings], [r.name for r in recordings])


class MotionSegmenter(EM):
    """Trains an HSMM on all recordings, and for each an HSMM and an HMM on all the others.

    Testing and predicting use the models that never saw the recording. They choose among the
    exercises that they were shown. Testing logs ``test_hsmm_accuracy``, ``test_hmm_accuracy`` and
    the counts ``test_..._segments``, and writes ``segments.png``.

    Args:
        recordings: How many the data has.
        min_duration: The shortest stay, in frames.
        max_duration: The longest.
        dispersion: Of every negative binomial duration. There are too few stays to learn it from.
        variance_floor: As for ``Gaussian``.

    Attributes:
        model: The HSMM trained on all recordings.
        folds: For each recording in order of name, the ``"HSMM"`` and ``"HMM"`` that left it out.
    """

    shown: Tensor

    def __init__(
        self,
        recordings: int = 6,
        min_duration: int = 10,
        max_duration: int = 400,
        dispersion: float = 0.25,
        variance_floor: float = 0.01,
    ) -> None:
        size = len(EXERCISES)

        def gaussians() -> nn.Module:
            return emissions.Gaussian(size, 2 * CHANNELS, "full", variance_floor=variance_floor)

        def hsmm() -> HSMM:
            law = durations.NegativeBinomial(
                size, max_duration, dispersions=[dispersion] * size, min_duration=min_duration
            )
            law.log_dispersion.requires_grad_(False)
            # An exercise that only ever ends a recording would have no mean if it were censored.
            return HSMM(size, gaussians(), law, right_censored=False)

        super().__init__(hsmm(), pseudocount=0.1)
        self.folds = nn.ModuleList(
            nn.ModuleDict({"HSMM": hsmm(), "HMM": HMM(size, gaussians())})
            for _ in range(check_count("recordings", recordings, 2))
        )
        self.register_buffer("shown", torch.ones(recordings, size, dtype=torch.bool))
        self._paths: dict[str, dict[str, Tensor]] = {}

    def _recordings(self) -> list[dict[str, Any]]:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, MotionCapture):
            raise TypeError("MotionSegmenter works on a MotionCapture data module.")
        items = list(data.split())
        if len(items) != len(self.folds):
            raise ValueError(f"recordings is {len(self.folds)}, but the data has {len(items)}.")
        return items

    def on_fit_start(self) -> None:
        items = self._recordings()
        for index, models in enumerate(self.folds):
            others = items[:index] + items[index + 1 :]
            labels = torch.cat([item["labels"] for item in others])
            self.shown[index] = labels.bincount(minlength=len(EXERCISES)) > 0
            with warnings.catch_warnings():  # Some exercises occur in one recording only.
                warnings.filterwarnings("ignore", "No counts reached", TrainingWarning)
                for model in cast(Iterable[Layer], models.children()):
                    if model.needs_data():
                        fit(model, others, pseudocount=self.pseudocount, progress=False)

    def _decode(self, batch: Batch) -> dict[str, Tensor]:
        """By model: ``[B, T]``, each row from the fold that left it out."""
        names = [item["name"] for item in self._recordings()]
        found: dict[str, list[Tensor]] = {"HSMM": [], "HMM": []}
        for name, x, length in zip(
            batch.names or (), batch.observations, batch.lengths, strict=True
        ):
            index = names.index(name)
            shown, models = self.shown[index].expand(1, len(x), -1), self.folds[index]
            for kind, paths in found.items():
                model: Any = models.get_submodule(kind)
                paths.append(model.viterbi(x[None], length[None], labels=shown).states)
        return {kind: torch.cat(paths) for kind, paths in found.items()}

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score("val", batch)

    def test_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._paths |= self._score("test", batch)

    def on_test_end(self) -> None:
        shares, self._paths = self._team.gather(self._paths), {}
        if self.trainer.is_global_zero:
            paths = {name: own for share in shares for name, own in share.items()}
            report(paths, Path(self.trainer.default_root_dir) / "segments.png")

    def predict_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> Any:
        """Return the held-out states of the ``hsmm`` and of the ``hmm``, each ``[B, T]``."""
        return {kind.lower(): states for kind, states in self._decode(batch).items()}

    def _score(self, stage: str, batch: Batch) -> dict[str, dict[str, Tensor]]:
        assert batch.labels is not None
        assert batch.names is not None
        padded = {_TRUTH: batch.labels, **self._decode(batch)}
        paths = {
            name: {kind: states[row, :length].cpu() for kind, states in padded.items()}
            for row, (name, length) in enumerate(zip(batch.names, batch.lengths, strict=True))
        }
        for kind in ("HSMM", "HMM"):
            accuracy, segments = _measure(paths, kind)
            prefix, frames = f"{stage}_{kind.lower()}", int(batch.lengths.sum())
            self._figures.log(self, f"{prefix}_accuracy", accuracy, frames)
            self._figures.log(self, f"{prefix}_segments", float(segments), None)
        return paths


def _measure(paths: Paths, kind: str) -> tuple[float, int]:
    """The share of frames that are right, and the number of segments."""
    right = torch.cat([own[kind] == own[_TRUTH] for own in paths.values()])
    return right.double().mean().item(), sum(
        len(p[kind].unique_consecutive()) for p in paths.values()
    )


def report(paths: Paths, picture: str | os.PathLike[str]) -> None:
    """Print each model's frame accuracy and number of segments, and draw the paths.

    Args:
        paths: By recording, the true ``"labels"`` and each model's states, all ``[T]``.
        picture: The PNG file to write.
    """
    models = [kind for kind in next(iter(paths.values())) if kind != _TRUTH]
    headers = ["True segments"] + [
        f"{m} {what}" for m in models for what in ("accuracy", "segments")
    ]
    print(f"{'Held out':<10}", *(f"{header:>14}" for header in headers))
    for name, part in [*((name, {name: own}) for name, own in paths.items()), ("all", paths)]:
        cells = [str(_measure(part, _TRUTH)[1])]
        for accuracy, segments in (_measure(part, kind) for kind in models):
            cells += [f"{accuracy:.1%}", str(segments)]
        print(f"{name:<10}", *(f"{cell:>14}" for cell in cells))
    with replacing(picture) as draft:
        _draw(paths).savefig(draft, format="png", dpi=100)
    print(f"Wrote {picture}")


def _draw(paths: Paths) -> Any:
    from matplotlib import colormaps
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    figure, colours = Figure((10, 1 + 0.9 * len(paths)), layout="constrained"), colormaps["Paired"]
    axes = figure.subplots(len(paths), sharex=True, squeeze=False)[:, 0]
    for ax, (name, own) in zip(axes, paths.items(), strict=True):
        ribbons = colours(torch.stack(list(own.values())).numpy())
        ax.imshow(ribbons, aspect="auto", interpolation="nearest")
        ax.hlines([row + 0.5 for row in range(len(own) - 1)], -0.5, ribbons.shape[1] - 0.5, "white")
        ax.set_yticks(range(len(own)), list(own))
        ax.set_ylabel(name, parse_math=False)
        ax.spines[:].set_visible(False)
    axes[-1].set(xlabel="frame", xlim=(-0.5, max(len(own[_TRUTH]) for own in paths.values())))
    keys = [Patch(color=colours(state), label=name) for state, name in enumerate(EXERCISES)]
    figure.legend(handles=keys, loc="outside upper center", ncols=6, frameon=False)
    return figure
