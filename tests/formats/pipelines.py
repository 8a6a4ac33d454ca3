"""``python -m tests.formats.pipelines`` saves each tagger and series model that has no file yet."""

import json
import tempfile
from pathlib import Path

import torch
from pytorch_lightning import Trainer

from tests.data.tagged import COLUMNS
from tests.formats.models import FOLDER
from torchseq.recipes import series, tagging
from torchseq.recipes.series.models import FORMAT as SERIES_FORMAT
from torchseq.recipes.tagging.tagger import FORMAT as TAGGING_FORMAT

WORDS = ["in", "Zoë", "Müller", "Zürich", "東京", "a" * 30]
VALUES = 3 * torch.arange(40.0).div(2).sin()[:, None] + torch.arange(40.0).mul(9).cos()[:, None]
HEADS = ("hmm", "crf", "softmax", "semi_markov")
FAMILIES = ("hmm", "hsmm", "state_space")


def tagger_answers(path):
    return tagging.load_tagger(path).tag([WORDS])[0].confidences


def series_answers(path):
    return series.load_model(path).model(VALUES[None, ::2]).tolist()


def save(module, data, path, answers):
    if not path.exists():
        trainer = Trainer(max_epochs=3, logger=False, enable_checkpointing=False)
        trainer.fit(module, data)
        trainer.save_checkpoint(path, weights_only=True)
        table = path.with_name("pipelines.json")
        known = json.loads(table.read_text()) if table.exists() else {}
        table.write_text(json.dumps(known | {path.name: answers(path)}) + "\n")


if __name__ == "__main__":
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "tags").write_text(2 * COLUMNS)
        Path(scratch, "x.csv").write_text("\n".join(["x", *map(str, VALUES[:, 0].tolist())]))
        small = {"word_dim": 2, "spelling_dim": 2, "hidden": 2, "lr": 0.3}
        for head in HEADS:
            module = tagging.HMMTagger() if head == "hmm" else tagging.NeuralTagger(head, **small)
            path = FOLDER / str(TAGGING_FORMAT) / f"tagging_{head}.ckpt"
            save(module, tagging.TaggingData(f"{scratch}/tags"), path, tagger_answers)
        modules = (
            series.HMMSeries(2),
            series.HSMMSeries(2),
            series.StateSpaceSeries("local_trend", 3),
        )
        for family, module in zip(FAMILIES, modules, strict=True):
            path = FOLDER / str(SERIES_FORMAT) / f"series_{family}.ckpt"
            save(module, series.SeriesData(f"{scratch}/x.csv", "x"), path, series_answers)
