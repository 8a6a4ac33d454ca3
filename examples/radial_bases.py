"""Online regression on radial bases, whose number changes (Andrieu, de Freitas and Doucet, 1999).

python examples/radial_bases.py

A state has room for six bases, each with a flag, a centre and a weight. Its last three components
are fresh noise at every step, and the transition reads them as dice for a birth, a death, a split
or a merge. The particle filter keeps the changes that the data bears out.
"""

import torch
from matplotlib import pyplot

from torchseq import NonlinearSSM
from torchseq.inference import Particle

SLOTS, WIDTH, FRAMES, CHANCE = 6, 0.4, 300, 0.03


def parts(z):
    return z[..., :-3].unflatten(-1, (3, SLOTS)).unbind(-2)


def curve(z, inputs):
    used, centres, weights = parts(z)
    return (used * weights * (-(((inputs[..., None] - centres) / WIDTH) ** 2) / 2).exp()).sum(-1)


def change(z):
    used, centres, weights = (own.clone() for own in parts(z))
    kind, place, size = (
        torch.special.ndtr(z[:, -3]) // CHANCE,
        torch.special.ndtr(z[:, -2]),
        z[:, -1],
    )
    rows, count = torch.arange(len(z)), used.sum(1)
    spare, chosen = used.argmin(1), (used.cumsum(1) > (place * count)[:, None]).byte().argmax(1)
    gaps = (centres - centres[rows, chosen, None]).abs().masked_fill(used == 0, 9)
    gap, nearest = gaps.scatter(1, chosen[:, None], 9).min(1)
    centre, weight = centres[rows, chosen], weights[rows, chosen]

    def put(where, slot, *values):
        for table, value in zip((used, centres, weights), values, strict=False):
            table[rows, slot] = torch.where(where, value, table[rows, slot])

    put((kind == 0) & (count < SLOTS), spare, 1.0, 6 * place - 3, size)  # birth
    put(
        (kind > 0) & (kind < 5), (weights.abs() + 9 * (1 - used)).argmin(1), 0.0
    )  # the weakest dies
    split, merge = (
        (kind == 5) & (count > 0) & (count < SLOTS),
        (kind > 5) & (kind < 20) & (gap < WIDTH),
    )
    put(split, chosen, 1.0, centre - 0.2 * size, weight / 2)
    put(split, spare, 1.0, centre + 0.2 * size, weight / 2)
    put(merge, chosen, 1.0, (centre + centres[rows, nearest]) / 2, weight + weights[rows, nearest])
    put(merge, nearest, 0.0)
    return torch.cat([used, centres, weights, torch.zeros(len(z), 3)], 1)


def truth(inputs, frames):
    """Two bumps, and a third during the middle third."""
    heights = torch.stack([1 + 0 * frames, -1 + 0 * frames, 1.5 * (frames // 100 == 1)], -1)
    return (
        heights * (-(((inputs[..., None] - torch.tensor([-2, 0, 2])) / WIDTH) ** 2) / 2).exp()
    ).sum(-1)


noise = [0.0] * SLOTS + [1e-4] * SLOTS + [4e-4] * SLOTS + [1.0] * 3
model = NonlinearSSM(
    change,
    curve,
    initial_mean=[0.0] * len(noise),
    initial_cov=noise,
    transition_cov=noise,
    emission_cov=[0.2**2],
).requires_grad_(False)

torch.manual_seed(0)
frames, inputs, grid = torch.arange(FRAMES), 6 * torch.rand(FRAMES) - 3, torch.linspace(-3, 3, 100)
x = truth(inputs, frames) + 0.1 * torch.randn(FRAMES)
posterior = model.posterior(x[None], inputs=inputs[None], method=Particle(2000))
states, weights = (own[0] for own in posterior.particles())
counts = (weights * parts(states)[0].sum(2)).sum(1)

figure, axes = pyplot.subplot_mosaic("abc;ddd", figsize=(10, 4.5), layout="constrained")
for key, frame in zip("abc", (99, 199, 299), strict=True):
    fitted, true = curve(states[frame], grid[:, None]) @ weights[frame], truth(grid, frames[frame])
    print(f"frame {frame}: {counts[frame]:.1f} bases, error {(fitted - true).abs().mean():.3f}")
    axes[key].plot(inputs[frame - 50 : frame], x[frame - 50 : frame], ".", color="0.6")
    axes[key].plot(grid, true, "k--", grid, fitted, "tab:red", linewidth=1)
    axes[key].set(title=f"frame {frame}", ylim=(-1.4, 1.9))
axes["d"].plot(frames, 2 + (frames // 100 == 1), "k--", frames, counts, "tab:red", linewidth=1)
axes["d"].set(xlabel="frame", ylabel="bases")
axes["d"].legend(["true", "filtered mean"])
figure.savefig("radial_bases.png", dpi=100)
