"""Read handwritten digits with an embedded HMM for each, written as a dynamic Bayesian network.

python examples/embedded_hmm.py [--epochs N] [--digits N]

An image is read pixel by pixel. One chain goes down through bands of rows, and may move only where
a row begins. Within a band another goes across the parts of a row, and begins again with each
(Kuo and Agazzi, 1994). The data is scikit-learn's copy of the UCI handwritten digits.
"""

import argparse

import torch
from matplotlib import pyplot
from sklearn.datasets import load_digits

import torchseq
from torchseq import DBN, nodes

SIDE, BANDS, PARTS, SHADES, TRAINING = 8, 7, 7, 4, 1200


def onwards(size):
    """Stay, or move on by one."""
    steps = torch.eye(size) + torch.eye(size).roll(1, 1).triu()
    return steps / steps.sum(1, keepdim=True)


def embedded_hmm():
    top, left = torch.eye(BANDS)[0], torch.eye(PARTS)[0]
    down = torch.stack([torch.eye(BANDS), onwards(BANDS)])
    across = torch.stack([onwards(PARTS), left.expand(PARTS, -1)])[:, None].repeat(1, BANDS, 1, 1)
    first = {
        "new row": nodes.Table(2, (), [0.5, 0.5]),
        "band": nodes.Table(BANDS, (), top),
        "part": nodes.Table(PARTS, (), left),
        "shade": nodes.Table(SHADES, ["band", "part"]),
    }
    later = {
        "band": nodes.Table(BANDS, ["new row", "band[t-1]"], down),
        "part": nodes.Table(PARTS, ["new row", "band", "part[t-1]"], across),
    }
    return DBN(first, later, observed=["new row", "shade"]).freeze("new row")


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--epochs", type=int, default=4)
parser.add_argument("--digits", type=int, default=10, help="read only so many, from 0")
options = parser.parse_args()

torch.manual_seed(0)
pixels, digits = map(torch.tensor, load_digits(return_X_y=True))
known = digits < options.digits
training = int(known[:TRAINING].sum())
pixels, digits = pixels[known], digits[known]
rows, columns = torch.arange(SIDE**2) // SIDE, torch.arange(SIDE**2) % SIDE
models = [embedded_hmm() for _ in range(options.digits)]
x = models[0].pack({"new row": (columns == 0).expand_as(pixels), "shade": pixels * SHADES // 17})
grid = torch.stack([rows * BANDS // SIDE, columns * PARTS // SIDE], 1)
for digit, model in enumerate(models):
    own = x[:training][digits[:training] == digit]
    model.initialize(own, [grid] * len(own))  # At first each image is cut evenly.
    torchseq.fit(model, own, max_epochs=options.epochs, pseudocount=0.1, progress=False)

with torch.no_grad():
    guesses = torchseq.classify(models, x[training:]).argmax(1)
print(f"digits right: {100 * (guesses == digits[training:]).double().mean():.1f} %")

_, axes = pyplot.subplots(1, 8, figsize=(10, 1.5), layout="constrained")
for ax, image, guess in zip(axes, range(training, len(x)), guesses.tolist(), strict=False):
    path = models[guess].viterbi(x[image, None]).states
    bands, parts = (path[name].view(SIDE, SIDE) for name in ("band", "part"))
    ax.imshow(pixels[image].view(SIDE, SIDE).numpy(), cmap="Greys")
    ax.hlines(bands[:, 0].diff().nonzero().numpy() + 0.5, -0.5, SIDE - 0.5, "tab:red")
    row, column = parts.diff(dim=1).nonzero().T.numpy()
    ax.vlines(column + 0.5, row - 0.5, row + 0.5, "tab:cyan")
    ax.set(title=f"read as {guess}", xticks=[], yticks=[])
pyplot.savefig("embedded_hmm.png", dpi=100)
