import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchseq
from torchseq import HSMM, durations
from torchseq.segments import SpanScorer


def test_each_span_is_scored_by_its_own_frames(float64):
    scorer, x = SpanScorer(2, 3, hidden=4), torch.randn(2, 5, 3)
    found, parts = scorer(x, max_duration=7), scorer.frame(x).split([4, 4, 4, 2], 2)
    assert found.shape == (2, 5, 7, 2)
    for start in range(5):
        for stop in range(start + 1, 6):
            first, last, inside, own = (part[:, start:stop] for part in parts)
            size = scorer.length.weight[:, 0] * math.log(stop - start)
            hidden = (first[:, 0] + last[:, -1] + inside.mean(1) + size).relu()
            assert_close(found[:, start, stop - start - 1], scorer.output(hidden) + own.sum(1))


def crf(encoder=None, features=8):
    scorer = SpanScorer(2, features, encoder, hidden=16)
    return HSMM(2, scorer, durations.Table(2, [1, 4]), self_transitions=True, right_censored=False)


def test_each_row_is_as_if_alone(backend, float64):
    model, x, lengths = crf(nn.Linear(2, 8)), torch.randn(4, 6, 2), [6, 0, 1, 3]
    model.backend = backend
    x[torch.arange(6) >= torch.tensor(lengths)[:, None]] = math.nan
    together, parameters = model(x, lengths), list(model.parameters())
    alone = torch.cat([model(x[row, None, :length]) for row, length in enumerate(lengths)])
    assert_close(together, alone)
    assert_close(*(torch.autograd.grad(total.sum(), parameters) for total in (together, alone)))


def sentence():
    """Filler is token 0. A name runs from token 1 to token 2, and names may touch."""
    tokens, labels = [], []
    for size in torch.randint(1, 5, (6,)).tolist():
        tokens += [0] if size == 1 else [1, *[0] * (size - 2), 2]
        labels += [(int(size > 1), int(place == 0)) for place in range(size)]
    return torch.tensor(tokens), torch.tensor(labels)


@pytest.mark.parametrize("boundaries", [True, False])
def test_the_semi_markov_crf_learns_from_labels(boundaries):
    model, data = crf(nn.Embedding(3, 8)), [sentence() for _ in range(80)]
    train = [(tokens, labels if boundaries else labels[:, 0]) for tokens, labels in data[:64]]
    options = {"method": "sgd", "objective": "conditional", "lr": 0.05, "progress": False}
    history = torchseq.fit(model, train, validation=train[:4], max_epochs=15, **options)
    assert -0.5 < history.validation[-1] <= 0
    test = torchseq.data.collate(data[64:])
    best = model.viterbi(test.observations, test.lengths).states
    assert torch.equal(best.clamp(min=0), test.labels[..., 0])
    if boundaries:
        truth = model.viterbi_segments(test.observations, test.lengths, labels=test.labels)
        assert_close(model.viterbi_segments(test.observations, test.lengths), truth)
        assert (truth.lengths > 0).sum(1).tolist() == [6] * 16


def test_an_encoder_of_the_wrong_width_is_named():
    with pytest.raises(ValueError, match=r"encoder \(Linear\) .* \[1, 3, 8\], got \[1, 3, 5\]"):
        crf(nn.Linear(2, 5))(torch.zeros(1, 3, 2))


@pytest.mark.parametrize("encoder", [None, nn.Linear(8, 8)])
def test_a_missing_value_is_named(encoder):
    model, x = crf(encoder), torch.zeros(2, 6, 8)
    x[0, 5] = x[1, 4, 2] = math.nan
    with pytest.raises(torchseq.SequenceError, match=r"x\[1, 4, 2\] is nan, .* no missing values"):
        model(x, [5, 6])
    model.validate = False
    assert model(x, [5, 6]).isnan().tolist() == [False, True]


def test_an_encoder_may_fill_in_missing_values():
    class Filler(nn.Module):
        def forward(self, x):
            return x.nan_to_num()

    model = crf(Filler())
    assert_close(model(torch.full((1, 3, 8), math.nan)), model(torch.zeros(1, 3, 8)))
