"""Train a network through the Kalman filter to say how far each reading can be trusted.

A receiver reports a position, the strength of its signal and its own temperature. The network sees
the last two. It is trained on the likelihood of the readings, and never sees a true position.
"""

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchseq
from torchseq import LinearGaussianSSM, plot


def simulate(count, frames=150):
    """True positions, readings and reports. The noise soars when it is hot or the signal fades."""
    motion = LinearGaussianSSM.constant_velocity(
        1, acceleration_var=0.01, noise_var=0.0, initial_mean=[0, 0], initial_cov=0.1
    )
    weather = LinearGaussianSSM(
        2,
        2,
        initial_cov=1.0,
        transition_matrix=0.95 * torch.eye(2),
        transition_cov=0.1,
        emission_matrix=torch.eye(2),
        emission_cov=0.01,
    )
    truth, reports = (world.sample(count, frames).observations for world in (motion, weather))
    signal, heat = reports.split(1, 2)
    spread = 0.3 + 8 * torch.sigmoid(-4 * signal - 2) + 2 * heat.relu()
    return truth, truth + spread * torch.randn_like(truth), reports


class Trust(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))

    def forward(self, inputs):
        return self.layers(inputs).exp()  # A variance for each frame, [B, T, 1].


torch.manual_seed(0)
_, readings, reports = simulate(64)
fixed = LinearGaussianSSM.constant_velocity(1)
torchseq.fit(fixed, readings, method="em", progress=False)
neural = LinearGaussianSSM.constant_velocity(1, noise_var=Trust())
torchseq.fit(neural, readings, inputs=reports, method="sgd", lr=0.05, max_epochs=60, progress=False)

truth, x, reports = simulate(64)
with torch.no_grad():
    beliefs = {"fixed noise": fixed.smooth(x), "network": neural.smooth(x, inputs=reports)}

figure, axes = plt.subplots(2, figsize=(9, 6), sharex=True, sharey=True, layout="constrained")
for (name, belief), ax in zip(beliefs.items(), axes, strict=True):
    errors, score = belief.mean[..., 0] - truth[..., 0], belief.log_likelihood.mean() / x.shape[1]
    print(f"{name}: held-out error {errors.square().mean().sqrt():.2f}, {score:.2f} nats a frame")
    plot.bands(errors[0], belief.cov[0, :, 0, 0], labels=["estimate and 95% band"], ax=ax)
    ax.plot((x - truth)[0], ".", color="tab:orange", markersize=3, label="readings")
    ax.axhline(0, color="k", linestyle="--", linewidth=1, label="truth")
    ax.set(title=name, ylabel="distance from the truth", ylim=(-10, 10))
    ax.legend(ncols=3).set_visible(ax is axes[0])
    ax.label_outer()
figure.savefig("learned_noise.png")
