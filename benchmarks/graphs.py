"""Sparse graphs: CTC beside ``ctc_loss``, sparse HMMs beside dense ones, and building graphs.

python benchmarks/graphs.py [--device cuda]
"""

import functools
import random

import torch
from timing import DEVICE, describe_machine, milliseconds, parser_for, race, show

from torchseq import HMM, PhoneHMM, emissions
from torchseq.graphs import Lexicon, PhoneModels, ctc_graph, transcript_graph
from torchseq.inference import GraphPosterior, HMMPosterior
from torchseq.recipes.speech import AcousticNet

CTC_SIZES = [(16, 1000, 150, 32), (16, 1000, 150, 500), (32, 200, 30, 32), (1, 3000, 500, 32)]
SPARSE_SIZES = [(128, 2), (256, 4), (1024, 2), (1024, 16)]


def gradient(function, leaf):
    return lambda: torch.autograd.grad(function().sum(), leaf)[0]


def ctc_row(batch, frames, tokens, columns):
    scores = torch.randn(batch, frames, columns).log_softmax(2).to(DEVICE).requires_grad_()
    by_time = scores.detach().transpose(0, 1).contiguous().requires_grad_()
    targets = torch.randint(1, columns, (batch, tokens)).to(DEVICE)
    lengths, counts = (torch.full((batch,), size).to(DEVICE) for size in (frames, tokens))

    def ours():
        return -GraphPosterior(ctc_graph(targets, counts), scores, lengths).log_likelihood()

    def theirs():
        return torch.nn.functional.ctc_loss(by_time, targets, lengths, counts, reduction="none")

    torch.testing.assert_close(ours(), theirs(), rtol=1e-5, atol=0)
    times = race({"ours": gradient(ours, scores), "theirs": gradient(theirs, by_time)})
    shown = [milliseconds(times[name]) for name in ("ours", "theirs")]
    return [(batch, frames, tokens, columns), *shown, f"{times['theirs'] / times['ours']:.1f}×"]


def sparse_row(states, arcs):
    steps = torch.cat([torch.arange(2), 2 + torch.randperm(states - 2)[: arcs - 2]])
    mask = torch.isin((torch.arange(states) - torch.arange(states)[:, None]) % states, steps)
    model = HMM(states, topology=mask).to(DEVICE)
    x = torch.randn(16, 200, states).to(DEVICE).requires_grad_()
    ways = {
        "layer": lambda: model(x),
        "dense": lambda: HMMPosterior(model.initial(), model.transition(), x).log_likelihood(),
    }
    torch.testing.assert_close(*(way() for way in ways.values()))
    times = race({name: gradient(way, [x, *model.parameters()]) for name, way in ways.items()})
    return [
        states,
        arcs,
        *map(milliseconds, times.values()),
        f"{times['dense'] / times['layer']:.1f}×",
    ]


def building_row():
    """16 rows of 10 s and 25 words, from 1,000 words with two pronunciations of five phones."""
    phones = [f"p{index}" for index in range(40)]
    lexicon = Lexicon({f"w{i}": [random.choices(phones, k=5) for _ in "ab"] for i in range(1000)})
    models = PhoneModels(lexicon.phones)
    texts = [" ".join(random.choices(list(lexicon), k=25)) for _ in range(16)]
    network = AcousticNet(40, models.num_columns)
    model = PhoneHMM(lexicon, models, emissions.Hybrid(models.num_columns, network)).to(DEVICE)
    x = torch.randn(16, 1000, 40).to(DEVICE)
    step = gradient(lambda: model(x, labels=texts), list(model.parameters()))
    times = race(
        {"build": functools.partial(transcript_graph, texts, lexicon, models), "step": step}
    )
    return [*map(milliseconds, times.values()), f"{times['build'] / times['step']:.0%}"]


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    describe_machine()
    torch.manual_seed(0)
    random.seed(0)
    headers = ["(B, T, tokens, C)", "torchseq", "ctc_loss", "Lead"]
    show("CTC loss and gradient (ms)", headers, [ctc_row(*size) for size in CTC_SIZES])
    headers = ["K", "Arcs a state", "HMM layer", "Dense kernels", "Lead"]
    show("Sparse HMM, gradient (ms)", headers, [sparse_row(*size) for size in SPARSE_SIZES])
    show("Transcripts (ms)", ["Building", "Whole step", "Share"], [building_row()])
