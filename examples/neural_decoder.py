"""Motion capture from a small state, read out by a network, beside a linear model of that size.

python examples/neural_decoder.py path/to/mocap6dataset [--epochs 40]

Both learn from five recordings. In the sixth, the right arm and leg are hidden, and each model's
smoother fills them in. docs/command-line.md gives the data's source.
"""

import argparse
import math

import torch
from matplotlib import pyplot
from torch import nn

import torchseq
from torchseq import LinearGaussianSSM, NonlinearSSM
from torchseq.recipes.mocap_files import read_recordings

parser = argparse.ArgumentParser()
parser.add_argument("root")
parser.add_argument("--epochs", type=int, default=40)
options = parser.parse_args()

STATE, HIDDEN = 4, {4: "right upper arm", 5: "right forearm", 8: "right shin", 9: "right foot"}
torch.manual_seed(0)
test, *train = (own.frames for own in read_recordings(options.root))
centre, scale = torch.cat(train).mean(0), torch.cat(train).std(0)
test, train = (test - centre) / scale, [(own - centre) / scale for own in train]
windows = torch.cat([own.unfold(0, 16, 8).mT for own in train])

linear = LinearGaussianSSM(STATE, 12, emission_noise="diagonal")
torchseq.fit(linear, windows, max_epochs=options.epochs, progress=False)
linear.requires_grad_(False)


class Bent(nn.Module):
    """An affine map, and a network that begins by adding nothing to it."""

    def __init__(self, matrix, offset):
        super().__init__()
        self.matrix, self.offset = nn.Parameter(matrix.clone()), nn.Parameter(offset.clone())
        self.network = nn.Sequential(
            nn.Linear(STATE, 64), nn.Tanh(), nn.Linear(64, len(offset), bias=False)
        )
        nn.init.zeros_(self.network[2].weight)

    def forward(self, z):
        return z @ self.matrix.T + self.offset + self.network(z)


neural = NonlinearSSM(
    Bent(linear.transition_matrix, linear.transition_offset),
    Bent(linear.emission_matrix, linear.emission_offset),
    initial_mean=linear.initial_mean,
    initial_cov=linear.initial_cov,
    transition_cov=linear.transition_cov,
    emission_cov=linear.emission_cov.diagonal(),
)
torchseq.fit(
    neural, windows, method="sgd", lr=0.01, max_epochs=options.epochs, batch_size=48, progress=False
)
neural.requires_grad_(False)

x, channels = test.clone()[None], list(HIDDEN)
x[..., channels] = math.nan
filled = {
    "linear": linear.smooth(x).mean[0] @ linear.emission_matrix.T + linear.emission_offset,
    "neural": neural.emission(neural.ffbs(x, num_samples=200)).mean(0)[0],
}
for name, model in (("linear", linear), ("neural", neural)):
    error = (filled[name] - test)[:, channels].square().mean().sqrt()
    scores = model(windows).mean() / 16, model(test[None])[0] / len(test)
    print(f"{name}: log-likelihood {scores[0]:.2f}, held out {scores[1]:.2f}, error {error:.2f}")

_, axes = pyplot.subplots(len(HIDDEN), sharex=True, figsize=(10, 5), layout="constrained")
for ax, (channel, name) in zip(axes, HIDDEN.items(), strict=True):
    ax.plot(test[:, channel], color="black", linewidth=1, label="hidden truth")
    for kind, values in filled.items():
        ax.plot(values[:, channel], linewidth=1, label=kind)
    ax.set_title(name, fontsize="medium")
axes[0].legend(ncols=3, loc="upper right")
pyplot.savefig("neural_decoder.png", dpi=100)
