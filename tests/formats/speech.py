"""``python -m tests.formats.speech`` saves a small checkpoint of each recogniser that has none."""

import tempfile
from pathlib import Path

import torch
from pytorch_lightning import Trainer

from tests.formats.models import FOLDER
from tests.recipes.tones import write_corpus
from torchseq.recipes.speech import HybridRecognizer, MixtureRecognizer, SpeechData
from torchseq.recipes.speech.models import FORMAT

if __name__ == "__main__":
    torch.manual_seed(0)
    mixture, hybrid = (
        FOLDER / str(FORMAT) / f"speech_{name}.ckpt" for name in ("mixture", "hybrid")
    )
    with tempfile.TemporaryDirectory() as scratch:
        write_corpus(Path(scratch))
        lexicon, data = f"{scratch}/lexicon.txt", SpeechData(f"{scratch}/train.tsv", batch_size=4)
        small = {"channels": 16, "dilations": [1], "lr": 0.01}
        modules = {
            mixture: MixtureRecognizer(lexicon, components=2),
            hybrid: HybridRecognizer(lexicon, str(mixture), **small),
        }
        for path, module in modules.items():
            if not path.exists():
                trainer = Trainer(max_epochs=15, logger=False, enable_checkpointing=False)
                trainer.fit(module, data)
                trainer.save_checkpoint(path, weights_only=True)
