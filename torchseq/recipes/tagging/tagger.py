"""A trained tagger, and all that its checkpoint keeps of it."""

import json
import math
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import check_count
from torchseq._core.parts import within
from torchseq.data import collate
from torchseq.data.buckets import longest_first
from torchseq.data.tagging.document import MOST_TOKENS
from torchseq.data.tagging.plain import Tokenizer
from torchseq.data.tagging.writing import Tagging
from torchseq.data.text import tidy
from torchseq.recipes.saved import read_checkpoint, section_of
from torchseq.recipes.tagging import heads
from torchseq.recipes.tagging.encoder import WordEncoder
from torchseq.recipes.tagging.tagset import Tagset
from torchseq.recipes.tagging.vocabulary import Spellings, Symbols

FORMAT = 1
MOST_RANKS = 1000
_BATCH_TOKENS = 4096


class Tagger:
    """A layer with its vocabulary and tags. ``load_tagger`` returns one.

    Attributes:
        model: The layer: an ``HMM``, a ``CRF`` or an ``HSMM``.
        tag_names: The tags that it can give.
        scheme: ``"BIO"``, ``"BIOES"`` or ``"IOB1"`` if they mark spans, or else None.
    """

    def __init__(self, description: dict[str, Any]) -> None:
        self._description, design = description, description["design"]
        self.tag_names, self.scheme = description["tag_names"], description["scheme"]
        self._tagset = tagset = Tagset(self.tag_names, self.scheme)
        counts = json.loads(description["vocabulary"])
        self._tokenizer = Tokenizer(counts, json.loads(description["splits"]))
        self._encode: Spellings | Symbols
        if design["head"] == "hmm":
            self._encode = Symbols(counts)
            self._head = heads.hmm_head(tagset, self._encode.num_symbols)
        else:
            self._encode = words = Spellings(counts)
            encoder = WordEncoder(words.num_words, words.num_characters, **design["encoder"])
            self._head = (
                heads.SpanHead(tagset, encoder, design["max_span"])
                if design["head"] == "semi_markov"
                else heads.chain_head(tagset, encoder, design["head"] == "softmax")
            )
        self.model = self._head.model

    def tokenize(self, text: str) -> list[str]:
        """Split one sentence into words, as ``torchseq tag`` does with plain text."""
        return [word for piece in self._tokenizer(tidy(text)) for word in piece.words]

    def encode(self, words: Sequence[str]) -> Tensor:
        """Return what the layer reads of a sentence, ``[T, ...]``."""
        return self._encode([tidy(word) or word for word in words])

    def tag(self, sentences: Sequence[Sequence[str]]) -> list[Tagging]:
        """Return the best ``tags`` for each list of words, with their probabilities."""
        return [own[0] for own in self.nbest(sentences, 1)]

    @torch.no_grad()
    def nbest(self, sentences: Sequence[Sequence[str]], n: int) -> list[list[Tagging]]:
        """Return each sentence's ``n`` best taggings, best first, or all if it has fewer."""
        if check_count("n", n) > MOST_RANKS:
            raise ValueError(f"The limit for the n best is {MOST_RANKS:,}, got {n:,}.")
        for index, words in enumerate(sentences):
            if isinstance(words, str):
                raise TypeError("A sentence must be a list of words, such as tokenize returns.")
            if len(words) > MOST_TOKENS:
                raise ValueError(f"Sentence {index} is over the limit of {MOST_TOKENS:,} words.")
        found = [[Tagging([], 1.0, [])] for _ in sentences]
        for rows in longest_first([len(words) for words in sentences], _BATCH_TOKENS):
            batch = collate([self.encode(sentences[row]) for row in rows]).to(self.model._device())
            posterior = self.model.posterior(batch.observations, batch.lengths)
            if n == 1:
                states, scores = (part[None] for part in posterior.viterbi())
            else:
                states, scores = posterior.nbest(n)
            odds = posterior.log_prob(states.where(states >= 0, 0)).where(
                scores > -math.inf, math.nan
            )
            probs, states = self._head.tag_probs(posterior).cpu(), states.cpu()
            for place, row in enumerate(rows):
                paths = states[:, place, : len(sentences[row])].tolist()
                ranked = zip(paths, odds[:, place].double().exp().tolist(), strict=True)
                found[row] = [self._tagging(*own, probs[place]) for own in ranked if own[1] >= 0]
                if not found[row]:
                    raise ValueError(f"The model allows no tags for sentence {row + 1}.")
        return found

    def _tagging(self, states: list[int], probability: float, probs: Tensor) -> Tagging:
        tags = self._head.tags(states)
        places = torch.tensor([self._tagset.index[tag] for tag in tags])[:, None]
        return Tagging(tags, probability, probs[: len(tags)].gather(1, places)[:, 0].tolist())


def description_in(stored: Any, name: object) -> dict[str, Any]:
    """What a checkpoint keeps under ``"tagging"``."""
    return section_of(stored, "tagging", FORMAT, name, "an HMMTagger or a NeuralTagger")


def load_tagger(checkpoint: str | os.PathLike[str]) -> Tagger:
    """Return a trained tagger, in evaluation mode.

    Args:
        checkpoint: Of a tagging config's run, or a folder, for the newest one in it. No code in it
            is run.
    """
    stored, path = read_checkpoint(checkpoint)
    with torch.random.fork_rng([]):
        tagger = Tagger(description_in(stored, path))
    tagger.model.load_state_dict(within(stored["state_dict"], "model"))
    tagger.model.eval()
    return tagger
