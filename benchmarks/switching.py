"""The switching smoothers' errors against their times.

python benchmarks/switching.py [--device cuda]
"""

import functools
import itertools

import torch
from timing import DEVICE, describe_machine, milliseconds, parser_for, seconds, show

from torchseq import SwitchingSSM
from torchseq.inference import EP, GPB2, IMM, RBPF, Gibbs, Variational, Viterbi

BATCH, SHORT, LONG = 32, 12, 200
METHODS = {
    "GPB2()": GPB2(),
    "IMM()": IMM(),
    "Viterbi()": Viterbi(),
    "Variational()": Variational(),
    "EP(1)": EP(1),
    "EP()": EP(),
    "RBPF(100)": RBPF(100),
    "Gibbs(64)": Gibbs(64),
}


def spirals():
    """Two rotations, of which one coordinate is read."""
    turns = torch.stack([0.97 * torch.tensor([[0, -a], [a, 0]]).matrix_exp() for a in (0.2, 0.8)])
    return {"transition_matrix": turns, "transition_cov": 0.1, "emission_cov": 0.1}


def manoeuvres():
    """A position and velocity, pushed gently or hard."""
    noises = torch.tensor([0.01, 1])[:, None, None] * torch.tensor([[1 / 3, 1 / 2], [1 / 2, 1]])
    return {
        "transition_matrix": torch.ones(2, 2).triu(),
        "transition_cov": noises,
        "emission_cov": 0.5,
    }


def exact(model, x):
    """The smoothed probabilities of mode 1, and the means, by a Kalman smoother for every path."""
    paths, found = torch.tensor(list(itertools.product(range(2), repeat=SHORT)), device=DEVICE), []
    for row in x:
        each = model.smooth(row.expand(len(paths), -1, -1), labels=paths, method=Viterbi())
        weights = each.log_likelihood.softmax(0)
        found.append((weights @ paths.double(), torch.einsum("p,pti->ti", weights, each.mean)))
    return map(torch.stack, zip(*found, strict=True))


def rows(values):
    chain = {"initial": [0.5, 0.5], "transition": [[0.9, 0.1], [0.1, 0.9]]}
    start = {"initial_mean": [2, 0], "initial_cov": 1.0, "emission_matrix": torch.eye(1, 2)}
    model = SwitchingSSM.from_parameters(**chain, **start, **values).to(DEVICE)
    short, long = model.sample(BATCH, SHORT).observations, model.sample(BATCH, LONG)
    probs, mean = exact(model, short)
    for name, method in METHODS.items():
        smooth = functools.partial(model.smooth, method=method)
        near, far = smooth(short), smooth(long.observations)
        yield [
            f"`{name}`",
            f"{(near.probs[..., 1] - probs).abs().mean():.4f}",
            f"{(near.mean - mean).abs().mean():.4f}",
            f"{(far.probs.argmax(2) == long.modes).double().mean():.1%}",
            f"{(far.mean - long.states).square().mean().sqrt():.3f}",
            milliseconds(seconds(functools.partial(smooth, long.observations), 1.0)),
        ]


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    describe_machine()
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    torch.set_grad_enabled(False)
    headers = ["Method", "Error of probs", "Error of mean", "Modes right", "State RMSE", "ms"]
    for problem in (spirals, manoeuvres):
        show(problem.__doc__, headers, list(rows(problem())))
