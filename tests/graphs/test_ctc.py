import math

import pytest
import torch
from torch.nn.functional import ctc_loss
from torch.testing import assert_close

from torchseq.graphs import ctc_graph
from torchseq.inference import GraphPosterior


@pytest.mark.parametrize("blank", [0, 3])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_loss_and_gradient_are_those_of_ctc_loss(blank, dtype, backend):
    logits = (3 * torch.randn(6, 60, 4, dtype=dtype)).requires_grad_()
    targets = torch.randint(3, (6, 20)) + (blank == 0)
    lengths, counts = torch.tensor([60, 47, 5, 1, 9, 33]), torch.tensor([20, 11, 0, 1, 20, 7])
    padded = targets.masked_fill(torch.arange(20) >= counts[:, None], -100)
    graph = ctc_graph(padded, counts, blank=blank)
    found = -GraphPosterior(graph, logits.log_softmax(2), lengths, backend=backend).log_likelihood()
    given = logits.double().log_softmax(2).transpose(0, 1), targets, lengths, counts, blank, "none"
    assert_close(found, ctc_loss(*given).to(dtype))
    assert found[4] == math.inf
    expected = ctc_loss(*given, zero_infinity=True).sum()
    assert_close(*(torch.autograd.grad(loss, logits) for loss in (found.sum(), expected)))


def test_targets_may_come_end_to_end_and_paths_give_them_back():
    scores = 9.0 * torch.eye(3)[torch.tensor([[1, 0, 1, 1, 2], [0, 2, 2, 0, 0]])]
    found = GraphPosterior(ctc_graph([1, 1, 2, 2], [3, 1]), scores).alignments()
    spans = [[span[:3] for span in own.phones] for own in found]
    assert spans == [[(1, 0, 1), (1, 2, 4), (2, 4, 5)], [(2, 1, 3)]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 0]],), "other than the blank"),
        (([[1, 2]], [3]), "from 0 to 2"),
        (([1, 2], [1]), "add up to 1"),
        (([[1.0]],), "must be integers"),
    ],
)
def test_bad_targets(arguments, message):
    with pytest.raises(ValueError, match=message):
        ctc_graph(*arguments)
