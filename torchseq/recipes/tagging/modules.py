"""The Lightning modules that train taggers."""

import collections
import dataclasses
import functools
import json
import math
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchseq._core.checks import check_choice, check_count
from torchseq._core.schemes import SCHEMES
from torchseq.data import Batch
from torchseq.data.batches import read_batch
from torchseq.data.tagging import count_tags
from torchseq.data.tagging.document import UNTAGGED
from torchseq.recipes.described import Described, placeholder
from torchseq.recipes.schedules import rise_and_fall
from torchseq.recipes.tagging.corpus import TaggingData
from torchseq.recipes.tagging.heads import longest_segment
from torchseq.recipes.tagging.tagger import FORMAT, Tagger, description_in
from torchseq.recipes.tagging.tagset import Tagset
from torchseq.training import EM, SGD

Scheme = Literal["auto", "BIO", "BIOES", "IOB1"] | None


@dataclasses.dataclass
class _TaggedBatch(Batch):
    tags: Any = None
    """As the file has them"""


class _Tagging(Described):
    """Takes the vocabulary and the tags from the training file, and scores tags and spans."""

    tagger: Tagger
    _key, _data_class = "tagging", TaggingData

    def _plan(self, design: dict[str, Any], scheme: str | None) -> None:
        if scheme is not None:
            check_choice("scheme", scheme, ("auto", *SCHEMES))
        self._design, self._scheme = design, scheme

    def _describe(self, data: TaggingData) -> dict[str, Any]:
        (sentences, layout), design = data._sentences("train"), dict(self._design)
        tagset = Tagset.of(sentences, data._paths["train"], self._scheme)
        if "max_span" in design:
            longest = max(longest_segment(tagset, own.tags) for own in sentences)
            # A token with no tag may lengthen a span.
            has_gaps = any(None in own.tags for own in sentences)
            design["max_span"] = (
                design["max_span"] if has_gaps else min(design["max_span"], longest)
            )
        counts = collections.Counter(word for own in sentences for word in own.words)
        return layout | {  # Large tables load far sooner as JSON.
            "format": FORMAT,
            "design": design,
            "tag_names": tagset.names,
            "scheme": tagset.scheme,
            "vocabulary": json.dumps(counts),
            "splits": json.dumps(layout["splits"]),
        }

    def _saved(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        saved = description_in(checkpoint, "The checkpoint")
        if (head := saved["design"]["head"]) != self._design["head"]:
            raise ValueError(
                f"The checkpoint's head is {head}, not {self._design['head']}. "
                "Give the config and the --model.head of its run."
            )
        return saved

    def _build(self, description: dict[str, Any]) -> Any:
        self.tagger = Tagger(description)
        return self.tagger.model

    def _read(self, batch: Any) -> Batch:
        batch, head = read_batch(batch), self.tagger._head
        tags = [[None if t == UNTAGGED else t for t in own.split("\t")] for own in batch.labels]
        labels = pad_sequence([head.labels(head.tagset.mend(own)) for own in tags], True)
        if labels.sum(2).max() == 1 and self.objective == "conditional":
            labels = labels.byte().argmax(2)  # One path is scored sooner than a set of them.
        labels = labels.to(batch.lengths.device)
        return _TaggedBatch(batch.observations, batch.lengths, labels, batch.names, tags=tags)

    def _evaluate(self, stage: str, batch: Any, batch_idx: int) -> float:
        scores, _, posterior, _ = self._objective_on(batch)
        counts = count_tags(batch.tags, self._tags(posterior, batch.lengths))
        # Held-out tags may be beyond the model, as a longer span than any in training is.
        possible = scores > -math.inf
        total, frames = scores[possible].double().sum().item(), int(batch.lengths[possible].sum())
        figures = {
            "loss": (-total / max(frames, 1), frames),
            "accuracy": (counts.accuracy, counts.tokens),
        }
        if self.tagger.scheme is not None:
            figures["precision"] = counts.precision, counts.found_spans
            figures["recall"] = counts.recall, counts.true_spans
            figures["f1"] = counts.f1, counts.found_spans + counts.true_spans
        for name, (value, weight) in figures.items():
            self._figures.log(self, f"{stage}_{name}", value, weight)
        return total

    def _tags(self, posterior: Any, lengths: Tensor) -> list[list[str]]:
        rows = zip(posterior.viterbi().states.tolist(), lengths.tolist(), strict=True)
        return [self.tagger._head.tags(states[:length]) for states, length in rows]

    def predict_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> Any:
        """Return the ``tags`` of each sentence."""
        posterior = self.model.posterior(batch.observations, batch.lengths)
        return {"tags": self._tags(posterior, batch.lengths)}


class HMMTagger(_Tagging, EM):
    """A supervised HMM over words, in which rare words count by their shape and ending.

    One epoch of EM gives the relative frequencies. More help only where tags are missing. It logs
    ``val_`` and ``test_accuracy``, and for spans ``precision``, ``recall`` and ``f1``.

    Args:
        pseudocount: Added to every count. It must be positive, or a new pair would be impossible.
        scheme: How the tags mark spans: ``"BIO"``, ``"BIOES"``, ``"IOB1"``, None if they do not, or
            ``"auto"`` to find out.

    Attributes:
        tagger: The ``Tagger``, once training has begun or a checkpoint is loaded.
    """

    def __init__(self, pseudocount: float = 0.01, scheme: Scheme = "auto") -> None:
        super().__init__(placeholder(), pseudocount=pseudocount, pictures=False)
        if not pseudocount > 0:
            raise ValueError(f"pseudocount must be positive, got {pseudocount}.")
        self._plan({"head": "hmm"}, scheme)


class NeuralTagger(_Tagging, SGD):
    """A BiLSTM over words and their characters, with no pretrained vectors, under one of 3 heads.

    AdamW's rate rises for a tenth of the run, and then falls to 0. It logs what ``HMMTagger`` does.

    Args:
        head: ``"crf"``; ``"semi_markov"``, which scores whole spans; or ``"softmax"``, which tags
            each token on its own, and so alone may break the scheme.
        scheme: As for ``HMMTagger``.
        max_span: The most tokens in a span of the semi-Markov head.
        word_dim: The size of a word's vector.
        spelling_dim: The width of each direction of the LSTM over characters.
        hidden: The width of each direction of the LSTMs over words.
        layers: How many of those there are.
        dropout: The rate before and after each of them.
        word_dropout: The share of words that training treats as unknown.
        lr: The highest learning rate.
        weight_decay: AdamW's.

    Attributes:
        tagger: The ``Tagger``, once training has begun or a checkpoint is loaded.
    """

    def __init__(
        self,
        head: Literal["crf", "semi_markov", "softmax"] = "crf",
        scheme: Scheme = "auto",
        max_span: int = 20,
        word_dim: int = 100,
        spelling_dim: int = 64,
        hidden: int = 128,
        layers: int = 2,
        dropout: float = 0.3,
        word_dropout: float = 0.15,
        lr: float = 0.005,
        weight_decay: float = 0.05,
    ) -> None:
        check_choice("head", head, ("crf", "semi_markov", "softmax"))
        optimizer = functools.partial(
            torch.optim.AdamW, lr=lr, betas=(0.9, 0.98), weight_decay=weight_decay, fused=True
        )
        super().__init__(
            placeholder(),
            objective="conditional",
            optimizer=optimizer,
            scheduler=self._schedule,
            scheduler_interval="step",
            pictures=False,
        )
        sizes = {"word_dim": word_dim, "spelling_dim": spelling_dim, "hidden": hidden}
        rates = {"layers": layers, "dropout": dropout, "word_dropout": word_dropout}
        spans = {"max_span": check_count("max_span", max_span)} if head == "semi_markov" else {}
        self._plan({"head": head, "encoder": sizes | rates, **spans}, scheme)

    def _schedule(self, optimizer: torch.optim.Optimizer) -> Any:
        return rise_and_fall(optimizer, self.trainer.estimated_stepping_batches)
