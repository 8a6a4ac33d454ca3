"""Time the HSMM beside dynamax and torch-struct, and show how its cost grows with D and T.

python benchmarks/durations.py [peers] [growth] [--device cuda]

The task is the summed log-likelihood with its gradient by all scores, in float32.
"""

import math

import numpy as np
import torch
from contenders import dynamax, dynamax_smoother
from scaling import peaks_of
from timing import (
    DEVICE,
    describe_machine,
    label,
    milliseconds,
    on_cpu,
    parser_for,
    race,
    seconds,
    show,
)
from torch_struct import SemiMarkov

from torchseq.inference import HSMMPosterior

SIZES = [(16, 300, 16, 30), (4, 128, 8, 8), (64, 100, 5, 12), (2, 2000, 21, 50)]
# torch-struct's scan multiplies matrices of side K D, and holds each product's (K D)³ terms.
_MOST_TERMS = 2e8


def draw(batch, frames, states, longest):
    transition = torch.randn(states, states).fill_diagonal_(-math.inf)
    tables = torch.randn(states), transition, torch.randn(states, longest)
    return *(part.log_softmax(-1) for part in tables), torch.randn(batch, frames, states)


def ours(scores, censored, backend="auto", device=DEVICE):
    leaves = [part.to(device, copy=True).requires_grad_() for part in scores]

    def gradient():
        posterior = HSMMPosterior(*leaves, right_censored=censored, backend=backend)
        total = posterior.log_likelihood().sum()
        return total.detach(), torch.autograd.grad(total, leaves)[-1]

    return gradient


def expand(initial, transition, duration, emission):
    """The HMM over pairs (state, frames still to come). Its last stay is censored."""
    states, longest = duration.shape
    moves = torch.full((states, longest, states, longest), -math.inf)
    moves[:, 0] = transition[:, :, None] + duration
    for state in range(states):
        moves[state, 1:, state, :-1].fill_diagonal_(0.0)
    first = (initial[:, None] + duration).flatten()
    return first, moves.view(len(first), -1), emission.repeat_interleave(longest, 2)


def torch_struct(initial, transition, duration, emission):
    """Its potentials ``[B, T, D + 1, to, from]`` are built before the timing."""
    (batch, frames, states), longest = emission.shape, duration.shape[1]
    spans = torch.nn.functional.pad(emission, (0, 0, 0, longest - 1)).unfold(1, longest, 1)
    moves = transition.T.clamp(min=-1e5).repeat(frames, 1, 1)  # It has no true -inf.
    moves[0] = initial[:, None] - math.log(states)
    edges = torch.zeros(batch, frames, longest + 1, states, states)
    edges[:, :, 1:] = (spans.cumsum(3) + duration).mT[..., None] + moves[:, None]
    edges = edges.to(DEVICE)

    def gradient():
        total, leaves = SemiMarkov().logpartition(edges.detach())
        return total.sum().detach(), torch.autograd.grad(total.sum(), leaves)[0][0]

    return gradient


def occupancy(edges):
    """``[B, T, K]`` from the probabilities of torch-struct's segments."""
    lasting = edges[:, :, 1:].sum(4).flip(2).cumsum(2).flip(2)
    return sum(
        torch.nn.functional.pad(part, (0, 0, age, 0))[:, : edges.shape[1]]
        for age, part in enumerate(lasting.unbind(2))
    )


def check(name, answer, scores, censored):
    total, probs = ours([part.double() for part in scores], censored, "torch", "cpu")()
    found = torch.tensor(np.asarray(on_cpu(answer[1])))
    if name.startswith("dynamax"):
        found = found.unflatten(2, (probs.shape[2], -1)).sum(3)
    elif name == "torch-struct":
        found = occupancy(found)
    assert np.isclose(float(answer[0]), float(total), rtol=1e-3), f"{name}'s value is wrong"
    assert np.allclose(found, probs, atol=2e-2), f"{name}'s gradient is wrong"


def compare(scores, censored, peers):
    ways = {"torchseq": ours(scores, censored), **peers}
    for name, function in ways.items():
        check(name, function(), scores, censored)
    times = race(ways)
    own = times.pop("torchseq")
    return [
        milliseconds(own),
        milliseconds(min(times.values())),
        f"{min(times.values()) / own:.1f}×",
    ]


def peers():
    rows = []
    for batch, frames, states, longest in SIZES:
        torch.manual_seed(0)
        scores, size = draw(batch, frames, states, longest), str((batch, frames, states, longest))
        ways = {
            way.__name__: way(*expand(*scores))["gradient"] for way in (dynamax, dynamax_smoother)
        }
        rows.append([label("dynamax"), size, *compare(scores, True, ways)])
        if batch * frames * (states * longest) ** 3 <= _MOST_TERMS:
            ways = {"torch-struct": torch_struct(*scores)}
            rows.append(["torch-struct", size, *compare(scores, False, ways)])
    rows.sort(key=lambda row: row[0])
    show("HSMM (ms)", ["Peer", "B, T, K, D", "torchseq", "The peer", "Lead"], rows)


def prepare(*size):
    return ours(draw(*size), True)


def growth():
    sizes = [(16, 2000, 16, longest) for longest in (30, 60, 125, 250, 500)]
    sizes += [(1, frames, 16, 30) for frames in (1000, 10_000, 100_000)] + [(1, 100_000, 16, 500)]
    times = [min(seconds(prepare(*size), 0.3) for _ in range(3)) for size in sizes]
    rows = []
    for size, time, peak in zip(sizes, times, peaks_of(prepare, sizes), strict=True):
        values, terms = math.prod(size[:3]), math.prod(size[:3]) * sum(size[2:])
        rows.append(
            [str(size), milliseconds(time), f"{1e9 * time / terms:.2f}", f"{peak / 4 / values:.1f}"]
        )
    headers = ["B, T, K, D", "Time (ms)", "ns ÷ BTK(K+D)", "Peak memory (float32 B×T×K arrays)"]
    show("Growth of the HSMM", headers, rows)


if __name__ == "__main__":
    suites = {"peers": peers, "growth": growth}
    parser = parser_for(__doc__)
    parser.add_argument("suites", nargs="*", help="peers or growth; both by default")
    describe_machine()
    for suite in parser.parse_args().suites or suites:
        suites[suite]()
