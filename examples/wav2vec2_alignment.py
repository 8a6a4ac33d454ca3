"""Align transcripts with the scores of a pretrained CTC network, in batches.

pip install ".[audio]" transformers
python examples/wav2vec2_alignment.py CORPUS [--output alignments] [--model NAME_OR_FOLDER]

CORPUS is whatever ``read_corpus`` takes. The default network (Baevski et al., 2020; Apache 2.0) is
English, and a download of 380 MB. A TextGrid's second tier has its letters in place of phones.
"""

import argparse
import itertools
import sys
from pathlib import Path

import torch
from transformers import Wav2Vec2ForCTC, Wav2Vec2Processor

from torchseq.data import collate
from torchseq.data.audio import read_audio
from torchseq.data.speech import read_corpus, write_ctm, write_textgrid
from torchseq.graphs import Alignment, Span, ctc_graph
from torchseq.inference import GraphPosterior

parser = argparse.ArgumentParser()
parser.add_argument("corpus")
parser.add_argument("--output", type=Path, default="alignments")
parser.add_argument("--model", default="facebook/wav2vec2-base-960h")
parser.add_argument("--batch-size", type=int, default=8)
options = parser.parse_args()

processor = Wav2Vec2Processor.from_pretrained(options.model)
network = Wav2Vec2ForCTC.from_pretrained(options.model).eval()
vocabulary, space = processor.tokenizer.get_vocab(), processor.tokenizer.word_delimiter_token
rate = processor.feature_extractor.sampling_rate
timing = {"frame_seconds": network.config.inputs_to_logits_ratio / rate}


@torch.no_grad()
def scored(utterance):
    """Its letters, and their log-probabilities ``[T, C]``."""
    if utterance.fault or not utterance.text:
        raise ValueError(utterance.fault or "it has no transcript")
    words = [word for word in utterance.text.upper().split() if not word.startswith("<")]
    if any(c.isalnum() and c not in vocabulary for word in words for c in word):
        raise ValueError("its transcript has a digit or a letter that the network lacks")
    spelt = ("".join(c for c in word if c in vocabulary and c != space) for word in words)
    samples, _ = read_audio(utterance.audio, rate, start=utterance.start, end=utterance.end)
    if len(samples) < rate // 10:
        raise ValueError("it is too short")
    # This network normalises over time, so padding would change its scores.
    values = processor(samples.numpy(), sampling_rate=rate, return_tensors="pt").input_values
    return space.join(filter(None, spelt)), network(values).logits[0].log_softmax(1)


def by_words(letters, spans):
    named = [span._replace(label=letter) for letter, span in zip(letters, spans, strict=True)]
    runs = itertools.groupby(named, lambda span: span.label == space)
    words = []
    for run in (list(run) for is_space, run in runs if not is_space):
        sure = sum(span.confidence for span in run) / len(run)
        words.append(Span("".join(span.label for span in run), run[0].start, run[-1].end, sure))
    return Alignment(words, [span for span in named if span.label != space])


utterances, done = read_corpus(options.corpus), {}
for first in range(0, len(utterances), options.batch_size):
    rows = {}
    for utterance in utterances[first : first + options.batch_size]:
        try:
            rows[utterance.name] = scored(utterance)
        except (ValueError, OSError) as error:
            print(f"skipped {utterance.name}: {error}", file=sys.stderr)
    if not rows:
        continue
    texts, scores = zip(*rows.values(), strict=True)
    tokens, batch = [vocabulary[letter] for text in texts for letter in text], collate(scores)
    graph = ctc_graph(tokens, [*map(len, texts)], blank=processor.tokenizer.pad_token_id)
    found = GraphPosterior(graph, batch.observations, batch.lengths).alignments()
    for name, letters, alignment in zip(rows, texts, found, strict=True):
        if alignment is None:
            print(f"skipped {name}: it is too short for its transcript", file=sys.stderr)
            continue
        done[name] = by_words(letters, alignment.phones)
        path = options.output / f"{name.replace('/', '_')}.TextGrid"
        write_textgrid(path, done[name], **timing)
write_ctm(options.output / "words.ctm", done, **timing)
print(f"Aligned {len(done)} of {len(utterances)} utterances into {options.output}")
