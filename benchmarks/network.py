"""Time one training step of a convolutional tagger: forward, loss, backward and Adam.

python benchmarks/network.py [--device cuda]

The loss is the chain's log-partition less the score of the labels. Between a network's operations
the kernels meet cold caches and torch's own busy threads, as they do in use.
"""

import copy

import torch
from contenders import pyro_log_likelihood
from timing import DEVICE, describe_machine, milliseconds, on_device, parser_for, race, show
from torchcrf import CRF

from torchseq import HMM
from torchseq.recipes.networks import ConvNet

SIZES = [(64, 128, 17), (32, 500, 64)]
FEATURES = 40


def losses(labels, states):
    """By name: a module's parameters, and the loss as a function of the network's scores."""
    hmm = HMM(states, transition=torch.randn(states, states).softmax(1)).to(DEVICE)
    initial, transition = hmm.initial().detach(), hmm.transition().detach()
    crf = CRF(states, batch_first=True).to(DEVICE)
    crf.load_state_dict(
        {"start_transitions": initial, "transitions": transition, "end_transitions": 0 * initial}
    )
    leaves = [part.clone().requires_grad_() for part in (initial, transition)]

    def by_pyro(scores):
        arcs = leaves[1][labels[:, :-1], labels[:, 1:]].sum() + leaves[0][labels[:, 0]].sum()
        path = arcs + scores.gather(2, labels[..., None]).sum()
        return pyro_log_likelihood(*leaves, scores).sum() - path

    return {
        "Network alone": (
            [],
            lambda s: torch.nn.functional.cross_entropy(s.flatten(0, 1), labels.flatten()),
        ),
        "torchseq": (hmm.parameters(), lambda s: -hmm.log_prob(s, labels).sum()),
        "pytorch-crf": (crf.parameters(), lambda s: -crf(s, labels, labels >= 0)),
        "Pyro": (leaves, by_pyro),
    }


def stepper(network, parameters, loss, x, lengths):
    optimizer = torch.optim.Adam([*network.parameters(), *parameters], lr=1e-4)

    def step():
        optimizer.zero_grad()
        value = loss(network(x, lengths))
        value.backward()
        optimizer.step()
        return value.detach()

    return step


def main():
    rows = []
    for batch, frames, states in SIZES:
        torch.manual_seed(0)
        x, labels = torch.randn(batch, frames, FEATURES), torch.randint(states, (batch, frames))
        network, lengths = ConvNet(FEATURES, states, dropout=0.0), torch.full((batch,), frames)
        network, (x, labels, lengths) = network.to(DEVICE), on_device([x, labels, lengths])
        steps = {
            name: stepper(copy.deepcopy(network), parameters, loss, x, lengths)
            for name, (parameters, loss) in losses(labels, states).items()
        }
        first = {name: step() for name, step in steps.items()}
        for peer in ("pytorch-crf", "Pyro"):
            torch.testing.assert_close(first[peer], first["torchseq"], rtol=1e-4, atol=0)
        times = race(steps, budget=0.5)
        lead = min(times["pytorch-crf"], times["Pyro"]) / times["torchseq"]
        rows.append(
            [str((batch, frames, states)), *map(milliseconds, times.values()), f"{lead:.1f}×"]
        )
    show("A training step (ms)", ["B, T, K", *times, "Lead"], rows)


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    describe_machine()
    main()
