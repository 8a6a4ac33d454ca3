"""Find word classes with no labels, by a neural HMM (Tran et al., 2016) and by a plain one.

python examples/tag_induction.py FILE [--states 17] [--epochs 20]

FILE is CoNLL-U or columns. Its tags only score the result: each state stands for the tag that it
meets most often, and the share of tokens that are then right is the many-to-one accuracy.
"""

import argparse
import collections
import unicodedata

import torch
from torch import nn

import torchseq
from torchseq import HMM, emissions
from torchseq.data import collate
from torchseq.data.tagging import read_tagged

parser = argparse.ArgumentParser()
parser.add_argument("file")
parser.add_argument("--states", type=int, default=17)
parser.add_argument("--epochs", type=int, default=20)
parser.add_argument("--batch-size", type=int, default=128)
options = parser.parse_args()

sentences = read_tagged(options.file)
counts = collections.Counter(word for sentence in sentences for word in sentence.words)
index = {word: place for place, word in enumerate(counts)}
sequences = [torch.tensor([index[word] for word in sentence.words]) for sentence in sentences]


class Words(nn.Module):
    """log p(word | state), from vectors that words of like spelling share."""

    def __init__(self, width=64):
        super().__init__()
        parts = collections.defaultdict(lambda: len(parts))
        rows = [[parts[own] for own in enumerate(self.describe(word))] for word in counts]
        self.register_buffer("spellings", torch.tensor(rows))
        self.register_buffer("log_counts", torch.tensor(list(counts.values())).log())
        self.parts = nn.EmbeddingBag(len(parts), width)
        nn.init.normal_(self.parts.weight, std=0.1)
        self.states = nn.Sequential(
            nn.Linear(width, width), nn.Tanh(), nn.Linear(width, options.states)
        )

    @staticmethod
    def describe(word):
        folded = word.casefold()
        known = folded if counts[word] > 1 else None
        return known, folded[-1:], folded[-2:], folded[-3:], unicodedata.category(word[0])

    def forward(self, words):
        table = self.states(self.parts(self.spellings)) + self.log_counts[:, None]
        return nn.functional.embedding(words, table) - table.logsumexp(0)


def many_to_one(model):
    met = collections.defaultdict(collections.Counter)
    for start in range(0, len(sequences), 512):
        batch = collate(sequences[start : start + 512])
        paths = model.viterbi(batch.observations, batch.lengths).states.tolist()
        for sentence, path in zip(sentences[start : start + 512], paths, strict=True):
            for tag, state in zip(sentence.tags, path, strict=False):
                met[state][tag] += 1
    return sum(max(own.values()) for own in met.values()) / counts.total()


torch.manual_seed(0)
size, settings = options.states, {"max_epochs": options.epochs, "progress": False}
even = {"initial": torch.ones(size) / size, "transition": torch.ones(size, size) / size}
neural = HMM(size, Words(), **even)
torchseq.fit(neural, sequences, method="sgd", lr=0.005, batch_size=options.batch_size, **settings)
print(f"Neural HMM, many-to-one accuracy: {many_to_one(neural):.1%}")

plain = HMM(size, emissions.Categorical(size, len(index)))
torchseq.fit(plain, sequences, **settings | {"max_epochs": 5 * options.epochs})
print(f"Plain HMM, many-to-one accuracy: {many_to_one(plain):.1%}")
