"""The CRF layer beside pytorch-crf: a training step, and decoding.

python benchmarks/crf.py [--device cuda]
"""

import torch
import torchcrf
from timing import DEVICE, describe_machine, milliseconds, parser_for, race, show

from torchseq.interop import from_pytorch_crf

SIZES = [(32, 300, 11), (32, 40, 17), (8, 512, 9), (64, 100, 50)]


def training_step(module, log_prob, scores):
    """The loss, the gradients by the scores and the layer's weights, and a step on those."""
    optimizer = torch.optim.SGD(module.parameters(), lr=1e-6)

    def step():
        optimizer.zero_grad()
        scores.grad = None
        (-log_prob()).backward()
        optimizer.step()

    return step


def row(batch, frames, size, padded):
    theirs = torchcrf.CRF(size).to(DEVICE)
    ours = from_pytorch_crf(theirs)
    scores = torch.randn(batch, frames, size).to(DEVICE).requires_grad_()
    tags = torch.randint(size, (batch, frames)).to(DEVICE)
    lengths = torch.linspace(frames, frames // 2, batch).long()
    mask = (torch.arange(frames) < lengths[:, None] if padded else torch.ones_like(tags) > 0).to(
        DEVICE
    )
    # pytorch-crf gets its own layout, time first.
    by_time = scores.detach().transpose(0, 1).contiguous().requires_grad_()
    given = by_time, tags.T.contiguous(), mask.T.contiguous()
    mask = mask if padded else None
    losses = [lambda: ours(scores, tags, mask=mask).sum(), lambda: theirs(*given)]
    torch.testing.assert_close(*(loss() for loss in losses), rtol=1e-5, atol=0)
    steps = {
        "ours": training_step(ours, losses[0], scores),
        "theirs": training_step(theirs, losses[1], by_time),
    }
    paths = {
        "ours": torch.no_grad()(lambda: ours.viterbi(scores, mask=mask)),
        "theirs": torch.no_grad()(lambda: theirs.decode(by_time, given[2])),
    }
    cells = [(batch, frames, size), "yes" if padded else "no"]
    for times in (race(steps), race(paths)):
        cells += [*map(milliseconds, times.values()), f"{times['theirs'] / times['ours']:.0f}×"]
    return cells


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    describe_machine()
    torch.manual_seed(0)
    headers = ["B, T, K", "Mask", "Step", "pytorch-crf", "Lead", "Viterbi", "pytorch-crf", "Lead"]
    show("CRF (ms)", headers, [row(*size, padded) for size in SIZES for padded in (False, True)])
