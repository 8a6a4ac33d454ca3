"""Train a recurrent network through an HMM when only a tenth of the frames have labels.

python examples/neural_tagger.py
"""

import torch
from pytorch_lightning import Trainer
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence
from torch.utils.data import DataLoader

from torchseq import HMM, emissions
from torchseq.data import Sequences, collate
from torchseq.training import SGD


class Encoder(nn.Module):
    """Any module can be an emission. This one asks for ``lengths``, and so gets them."""

    def __init__(self, features, states):
        super().__init__()
        self.rnn = nn.GRU(features, 16, batch_first=True, bidirectional=True)
        self.scores = nn.Linear(32, states)

    def forward(self, x, lengths):
        packed = pack_padded_sequence(x, lengths.cpu(), batch_first=True, enforce_sorted=False)
        hidden, _ = pad_packed_sequence(self.rnn(packed)[0], True, total_length=x.shape[1])
        return self.scores(hidden)


def make_loader(count, labelled_share):
    source = HMM(
        3,
        emissions.Gaussian(3, 2, means=2 * torch.eye(3, 2)),
        transition=0.05 + 0.85 * torch.eye(3),
    )
    sequences, labels = [], []
    for length in torch.randint(20, 50, (count,)).tolist():
        states, x = source.sample(1, length)
        known = torch.rand(length, 1) < labelled_share
        sequences.append(x[0])
        labels.append((states[0, :, None] == torch.arange(3)) | ~known)  # Unknown allows all.
    return DataLoader(Sequences(sequences, labels), batch_size=16, collate_fn=collate)


torch.manual_seed(0)
module = SGD(HMM(3, Encoder(2, 3)), objective="conditional", lr=0.02)
trainer = Trainer(max_epochs=5, devices=1, logger=False, enable_checkpointing=False)
trainer.fit(module, make_loader(256, labelled_share=0.1))
[result] = trainer.test(module, make_loader(64, labelled_share=1.0), verbose=False)
print(f"Held-out frames decoded correctly: {result['test_accuracy']:.1%}")
