"""Diagnose faults in two tanks in series, from noisy readings of their levels.

python examples/two_tanks.py

The plant's flows go with the root of the pressure. The model is its linearisation under each fault.
"""

import torch
from matplotlib import pyplot

from torchseq import SwitchingSSM, plot
from torchseq.inference import RBPF

NAMES = ["normal", "leak", "blocked pipe", "dead sensor"]
USUAL, NOISE = torch.tensor([2.0, 1.0]), 0.02


def step(levels, mode):
    between = (0.05 if NAMES[mode] == "blocked pipe" else 0.1) * (levels[0] - levels[1]).sqrt()
    out = (0.15 if NAMES[mode] == "leak" else 0.1) * levels[1].sqrt()
    return levels + torch.stack([0.1 - between, between - out])


matrices = torch.stack([torch.func.jacrev(step)(USUAL, mode) for mode in range(4)])
sensors = torch.eye(2).repeat(4, 1, 1)
sensors[NAMES.index("dead sensor"), 0] = 0
chain = 0.98 * torch.eye(4)
chain[1:, 0], chain[0, 1:] = 0.02, 0.02 / 3
model = SwitchingSSM.from_parameters(
    initial=[1, 0, 0, 0],
    transition=chain,
    initial_mean=USUAL,
    initial_cov=0.01,
    transition_matrix=matrices,
    transition_offset=torch.stack([step(USUAL, mode) for mode in range(4)]) - matrices @ USUAL,
    transition_cov=0.01**2,
    emission_matrix=sensors,
    emission_cov=NOISE**2,
).requires_grad_(False)

torch.manual_seed(0)
modes = torch.tensor([0, 1, 0, 2, 0, 3, 0]).repeat_interleave(
    torch.tensor([25, 20, 45, 15, 50, 20, 25])
)
levels, readings = USUAL, []
for mode in modes:
    levels = step(levels, mode) + 0.005 * torch.randn(2)
    readings.append(sensors[mode] @ levels + NOISE * torch.randn(2))
x = torch.stack(readings)

probs = model.filter(x[None], method=RBPF(200)).probs[0]
print(f"diagnosed online: {100 * (probs.argmax(1) == modes).float().mean():.1f} % of the frames")
_, (top, bottom) = pyplot.subplots(2, sharex=True, figsize=(10, 4), layout="constrained")
plot.ribbons(modes, x, labels=NAMES, ax=top).set(
    xlabel="", ylabel="levels", title="Readings and true faults"
)
plot.posteriors(probs, labels=NAMES, ax=bottom).set(ylabel="", title="Filtered probabilities")
pyplot.savefig("two_tanks.png", dpi=100)
