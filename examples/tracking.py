"""Track a moving point through gaps in its readings, with noise levels learned by EM."""

import matplotlib.pyplot as plt
import torch

import torchseq
from torchseq import LinearGaussianSSM, plot

torch.manual_seed(0)
world = LinearGaussianSSM.constant_velocity(
    2, acceleration_var=0.02, noise_var=4.0, initial_mean=[0, 0, 0, 0], initial_cov=0.1
)
states, readings = world.sample(40, 150)
readings[:, 35:60] = torch.nan  # Both sensors are out,
readings[:, 95:125, 1] = torch.nan  # and later only the second.

model = LinearGaussianSSM.constant_velocity(2)
torchseq.fit(model, readings[:20], method="em", progress=False)
print("learned noise variances:", model.emission_cov.diagonal().detach())

truth, x = states[20:, :, :2], readings[20:]
with torch.no_grad():
    beliefs = {"filter": model.filter(x), "smoother": model.smooth(x)}

figure, grid = plt.subplots(2, 2, figsize=(11, 6), sharex=True, sharey="row", layout="constrained")
for (name, belief), axes in zip(beliefs.items(), grid.T, strict=True):
    mean, variance = belief.mean[..., :2], belief.cov.diagonal(0, 2, 3)[..., :2]
    error = (mean - truth).square().mean().sqrt()
    inside = ((mean - truth).abs() < 1.96 * variance.sqrt()).float().mean()
    print(f"{name}: held-out error {error:.2f}, truth within the 95% band {inside:.1%}")
    for i, ax in enumerate(axes):
        plot.bands(mean[0, :, i], variance[0, :, i], labels=["estimate and 95% band"], ax=ax)
        ax.plot(truth[0, :, i], "k--", linewidth=1, label="truth")
        ax.plot(x[0, :, i], ".", color="tab:orange", markersize=3, label="readings")
        ax.set(title=name if i == 0 else "", ylabel=["east", "north"][i])
        ax.legend().set_visible(ax is grid[0, 0])
        ax.label_outer()
figure.savefig("tracking.png")
