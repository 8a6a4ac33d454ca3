"""Find the boundaries of phones from a flat start, given only each sentence's string of phones.

python examples/phone_boundaries.py FOLDER

FOLDER has wav/UTT.flac and phones.tsv, with the columns utt, start, end and phone, made from the
labels of CMU ARCTIC (Carnegie Mellon University, http://festvox.org/cmu_arctic). Training does not
see the times. They are automatic too, so the figure is agreement and not accuracy.
"""

import csv
import sys
from pathlib import Path

import torch

import torchseq
from torchseq import PhoneHMM, emissions
from torchseq.data.audio import Cepstra
from torchseq.data.text import read_text
from torchseq.graphs import Lexicon, PhoneModels
from torchseq.recipes.speech import speech_features

folder, sentences = Path(sys.argv[1]), {}
for row in csv.DictReader(read_text(folder / "phones.tsv").splitlines(), delimiter="\t"):
    phones = sentences.setdefault(row["utt"], [])
    if not (phones and phones[-1][0] == row["phone"] == "pau"):  # Two pauses are one.
        phones.append((row["phone"], float(row["start"])))
features = [speech_features(folder / "wav" / f"{name}.flac") for name in sentences]
texts = [[phone for phone, _ in phones] for phones in sentences.values()]

lexicon = Lexicon.of_phones({phone for text in texts for phone in text}, silence=None)
models = PhoneModels(lexicon.phones)
gaussians = emissions.Gaussian(models.num_columns, Cepstra.size, variance_floor=0.01)
model = PhoneHMM(lexicon, models, gaussians, front=Cepstra())
torchseq.fit(model, features, labels=texts, max_epochs=15, pseudocount=1.0, progress=False)

gaps = []
for x, text, phones in zip(features, texts, sentences.values(), strict=True):
    [found] = model.align(x[None], labels=[text])
    gaps += [
        span.start / 100 - start for span, (_, start) in zip(found.phones, phones, strict=True)
    ][1:]
gaps = 1000 * torch.tensor(gaps)
print(f"{len(gaps)} boundaries, whose median lies {gaps.median():+.0f} ms from the distributed one")
for limit in (10, 25, 50):
    print(f"within {limit} ms: {(gaps.abs() <= limit).float().mean():.1%}")
