"""Fine-tune a Hugging Face encoder under a CRF, which skips all but each word's first piece.

pip install transformers
python examples/transformer_crf.py TRAIN TEST [--model NAME_OR_FOLDER] [--epochs 2]

The files are CoNLL-U or columns. The default encoder (Sanh et al., 2019; Apache 2.0) is English,
and a download of 270 MB. A sentence must fit in its 512 pieces.
"""

import argparse

import torch
from torch import nn
from transformers import AutoModel, AutoTokenizer, get_linear_schedule_with_warmup

import torchseq
from torchseq.data import collate
from torchseq.data.tagging import count_tags, read_tagged

parser = argparse.ArgumentParser()
parser.add_argument("train")
parser.add_argument("test")
parser.add_argument("--model", default="distilbert/distilbert-base-uncased")
parser.add_argument("--epochs", type=int, default=2)
parser.add_argument("--batch-size", type=int, default=16)
options = parser.parse_args()

torch.manual_seed(0)
train, test = read_tagged(options.train), read_tagged(options.test)
names = sorted({tag for sentence in train for tag in sentence.tags if tag})
tokenizer = AutoTokenizer.from_pretrained(options.model, add_prefix_space=True)


class Encoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = AutoModel.from_pretrained(options.model).train()
        self.body.get_input_embeddings().requires_grad_(False)
        self.scores = nn.Linear(self.body.config.hidden_size, len(names))

    def forward(self, pieces, lengths):
        live = torch.arange(pieces.shape[1], device=pieces.device) < lengths[:, None]
        return self.scores(self.body(pieces, attention_mask=live).last_hidden_state)


def encode(sentence):
    """Word pieces, the mask of each word's first, and the tags that each piece may have."""
    # A word of invisible characters would have no piece.
    words = [word if tokenizer.tokenize(word) else tokenizer.unk_token for word in sentence.words]
    found = tokenizer(words, is_split_into_words=True)
    if len(found.input_ids) > tokenizer.model_max_length:
        raise SystemExit(f"The sentence at line {sentence.line} is too long for the encoder.")
    owners = found.word_ids()  # None for [CLS] and [SEP]
    mask = [own not in (None, before) for before, own in zip([None, *owners], owners, strict=False)]
    tags = [None if own is None else sentence.tags[own] for own in owners]
    labels = [[tag in (name, None) for name in names] for tag in tags]
    return {"observations": found.input_ids, "mask": mask, "labels": labels, "name": sentence.line}


def optimizer(_):
    body = [own for own in crf.emission.body.parameters() if own.requires_grad]
    rest = [own for name, own in crf.named_parameters() if ".body." not in name]
    return torch.optim.AdamW([{"params": body, "lr": 1e-4}, {"params": rest}], 0.005, fused=True)


crf = torchseq.CRF(len(names), Encoder(), tag_names=names)  # The names give BIO's constraints.
steps = options.epochs * -(-len(train) // options.batch_size)
torchseq.fit(
    crf,
    [encode(sentence) for sentence in train],
    method="sgd",
    max_epochs=options.epochs,
    batch_size=options.batch_size,
    optimizer=optimizer,
    scheduler=lambda own: get_linear_schedule_with_warmup(own, steps // 10, steps),
    scheduler_interval="step",
)

crf.eval()
test.sort(key=lambda sentence: len(sentence.words))
found = []
for start in range(0, len(test), 32):
    batch = collate(map(encode, test[start : start + 32]))
    with torch.no_grad():
        states = crf.viterbi(batch.observations, batch.lengths, mask=batch.mask).states
    found += [[names[state] for state in row if state >= 0] for row in states.tolist()]
counts = count_tags([sentence.tags for sentence in test], found)
print(f"Accuracy: {counts.accuracy:.2%}" + f", span F1: {counts.f1:.2%}" * bool(crf.scheme))
