"""Time torchseq beside dynamax, hmmlearn, pytorch-crf and Pyro, once their answers agree.

python benchmarks/peers.py [main] [between] [float64] [left-to-right] [--device cuda]
"""

import statistics

import numpy as np
import torch
from contenders import PEERS, ours
from timing import describe_machine, label, milliseconds, on_cpu, parser_for, race, show

from torchseq.inference import HMMPosterior

MAIN = [(64, 128, 17), (32, 500, 64), (16, 500, 256), (1, 200_000, 4)]
BETWEEN = [
    (3, 20_000, 5),
    (200, 40, 9),
    (7, 1000, 16),
    (1, 5000, 33),
    (50, 300, 47),
    (5, 700, 65),
    (13, 400, 129),
    (2, 500, 300),
]
TASKS = ("gradient", "viterbi", "ffbs")


def ergodic(batch, frames, states, dtype):
    initial = torch.randn(states, dtype=dtype).log_softmax(-1)
    transition = torch.randn(states, states, dtype=dtype).log_softmax(-1)
    return initial, transition, torch.randn(batch, frames, states, dtype=dtype)


def left_to_right(batch, frames, states, dtype):
    """Scores tens of nats apart, as Gaussians over speech features give."""
    stay = torch.eye(states, dtype=dtype)
    moves = stay + stay.roll(1, 1).triu()
    emission = -30 * torch.randn(batch, frames, states, dtype=dtype).abs()
    return stay[0].log(), (moves / moves.sum(1, keepdim=True)).log(), emission


def agrees(task, answer, exact):
    """Whether an answer is right, by the float64 torch backend on the CPU.

    The limits leave room for float32 peers, whose running totals drift on long sequences.
    """
    if task == "gradient":
        probs, log_likelihood = exact.smooth()
        close_total = np.isclose(float(answer[0]), log_likelihood.sum().item(), rtol=1e-3)
        return close_total and np.allclose(np.asarray(on_cpu(answer[1])), probs.numpy(), atol=2e-2)
    log_prob = exact.log_prob(torch.tensor(np.asarray(on_cpu(answer))).long()).sum().item()
    if task == "viterbi":
        return np.isclose(log_prob, exact.log_prob(exact.best).sum().item(), rtol=1e-3, atol=0.1)
    # A sample's log-probability is close to that of any other, and far from a wrong sampler's.
    return abs(log_prob - exact.typical) < 8 * max(-exact.typical, 4) ** 0.5


class Exact(HMMPosterior):
    """The reference posterior, which works out each slow answer once."""

    def __init__(self, scores):
        super().__init__(*(part.double() for part in scores), backend="torch")
        self.best, self.marginals = self.viterbi().states, super().smooth()
        self.typical = self.log_prob(self.ffbs(4)).sum(1).mean().item()

    def smooth(self):
        return self.marginals


def is_right(task, function, exact):
    try:
        with np.errstate(all="ignore"):
            return agrees(task, function(), exact)
    except ValueError:  # hmmlearn's scaling kernels report underflow this way.
        return False


def compare(title, sizes, make, dtype):
    rows, ratios = [], []
    for size in sizes:
        torch.manual_seed(0)
        scores = make(*size, dtype)
        exact = Exact(scores)
        ways = {("torchseq", 0): ours(*scores)}
        for peer, builders in PEERS.items():
            ways |= {(peer, index): build(*scores) for index, build in enumerate(builders)}
        # The log-space way is there for when scaling fails, and takes minutes at large sizes.
        if make is ergodic:
            del ways["hmmlearn", 1]
        for task in TASKS:
            able = {way: tasks[task] for way, tasks in ways.items() if task in tasks}
            right = {way: run for way, run in able.items() if is_right(task, run, exact)}
            assert ("torchseq", 0) in right, f"torchseq's {task} is wrong at {size}"
            times = race(right)
            best = {
                name: min((t for way, t in times.items() if way[0] == name), default=None)
                for name in ("torchseq", *PEERS)
            }
            cells = [
                milliseconds(time) or ("wrong" if any(way[0] == name for way in able) else "-")
                for name, time in best.items()
            ]
            rivals = [best[name] for name in PEERS if best[name]]
            if rivals:
                ratios.append(min(rivals) / best["torchseq"])
            rows.append([task, str(size), *cells, f"{ratios[-1]:.1f}×" if rivals else "-"])
    rows.sort(key=lambda row: TASKS.index(row[0]))
    show(f"{title} (ms)", ["Task", "B, T, K", "torchseq", *map(label, PEERS), "Lead"], rows)
    print(
        f"\nLeast lead {min(ratios):.1f}×, geometric mean {statistics.geometric_mean(ratios):.1f}×"
    )


SUITES = {
    "main": ("float32", MAIN, ergodic, torch.float32),
    "between": ("Sizes in between, float32", BETWEEN, ergodic, torch.float32),
    "float64": ("float64", MAIN, ergodic, torch.float64),
    "left-to-right": (
        "Left to right, sharp emissions, float32",
        MAIN,
        left_to_right,
        torch.float32,
    ),
}

if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
    describe_machine()
    for suite in parser.parse_args().suites or SUITES:
        compare(*SUITES[suite])
