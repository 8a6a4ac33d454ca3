"""Track a target that flies straight, turns left or turns right.

python examples/manoeuvres.py
"""

import torch
from matplotlib import pyplot

from torchseq import SwitchingSSM, plot
from torchseq.inference import EP, IMM


def turning(rate):
    """One step of a position and a velocity that turns by ``rate`` radians."""
    return torch.tensor(
        [[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, -rate], [0, 0, rate, 0.0]]
    ).matrix_exp()


def tracker(rates, transition, push):
    return SwitchingSSM.from_parameters(
        initial=torch.ones(len(rates)) / len(rates),
        transition=transition,
        initial_mean=[0, 0, 3, 0],
        initial_cov=0.1,
        transition_matrix=torch.stack([turning(rate) for rate in rates]),
        transition_cov=[1e-3, 1e-3, push, push],
        emission_matrix=torch.eye(2, 4),
        emission_cov=4.0,
    ).requires_grad_(False)


torch.manual_seed(0)
names, chain = ["straight", "left", "right"], [[0.94, 0.03, 0.03], [0.1, 0.9, 0], [0.1, 0, 0.9]]
model = tracker([0, 0.2, -0.2], chain, push=1e-3)
modes, states, x = model.sample(20, 100)
smoothed = model.smooth(x, method=EP())
estimates = {
    "one Kalman filter": tracker([0], [[1]], push=0.4).filter(x).mean,
    "IMM": model.filter(x, method=IMM()).mean,
    "EP smoother": smoothed.mean,
}
for name, mean in estimates.items():
    print(f"{name}: position error {(mean - states)[..., :2].norm(dim=2).mean():.2f}")

row = (modes > 0).sum(1).argsort()[-3]  # one that turns often
_, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
left.plot(*x[row].T, ".", color="0.6", markersize=3, label="readings")
left.plot(*states[row, :, :2].T, color="black", linewidth=1, label="truth")
left.plot(*smoothed.mean[row, :, :2].T, color="tab:red", linewidth=1, label="EP smoother")
left.set_aspect("equal", "datalim")
left.legend()
plot.posteriors(smoothed.probs[row], modes[row], labels=names, ax=right)
right.set(title="Smoothed modes, and the true ones", ylabel="")
pyplot.savefig("manoeuvres.png", dpi=100)
