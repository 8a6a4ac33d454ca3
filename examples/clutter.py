"""Follow targets that appear and vanish among false detections.

python examples/clutter.py

Each track is one row of a stream. Its mode says which of the detections within its gate is the
target's, or that the target was missed, or is gone. That is probabilistic data association with a
probability of existence. A detection in no gate begins a track, in a row that is free.
"""

import math

import torch
from matplotlib import pyplot

from torchseq import SwitchingSSM
from torchseq.inference import IMM

FRAMES, SIDE, CLUTTER, DETECTION, NOISE = 60, 100.0, 6.0, 0.9, 0.25
ROWS, SLOTS, GATE = 40, 3, 12.0
MISSED, GONE = SLOTS, SLOTS + 1
STEP = torch.eye(4) + torch.diag(torch.ones(2), 2)
TARGETS = [(0, 40, [10, 20, 1.5, 1]), (10, 60, [90, 10, -1, 1.4]), (25, 50, [20, 80, 2, -0.6])]

# A slot that is not the target's is clutter: a normal law as wide as the clutter is thin.
sensors, noises = (
    torch.zeros(GONE + 1, SLOTS, 2, 4),
    torch.full((GONE + 1, SLOTS, 2), SIDE**2 / CLUTTER / 2 / math.pi),
)
for slot in range(SLOTS):
    sensors[slot, slot], noises[slot, slot] = torch.eye(2, 4), NOISE
alive = torch.tensor([DETECTION] * SLOTS + [1 - DETECTION, 0.03])
model = SwitchingSSM.from_parameters(
    initial=torch.eye(GONE + 1)[0],
    transition=torch.cat([(alive / alive.sum()).expand(GONE, -1), torch.eye(GONE + 1)[GONE:]]),
    initial_mean=torch.zeros(4),
    initial_cov=[1.0, 1, 2, 2],
    transition_matrix=STEP,
    transition_cov=[0.01] * 4,
    emission_matrix=sensors.flatten(1, 2),
    emission_cov=noises.flatten(1).diag_embed(),
    method=IMM(),
)

torch.manual_seed(0)
live, origins, ages = model.stream(ROWS), torch.zeros(ROWS, 2), torch.zeros(ROWS)
mean, cov, used = torch.zeros(ROWS, 4), torch.eye(4).repeat(ROWS, 1, 1), torch.zeros(ROWS) > 0
confirmed, seen, shown, counts, found = used.clone(), [], [], [], []
for frame in range(FRAMES):
    starts = [
        (frame - first, torch.tensor(own)) for first, last, own in TARGETS if first <= frame < last
    ]
    truth = torch.stack([own[:2] + age * own[2:] for age, own in starts])
    echoes = (truth + NOISE**0.5 * torch.randn_like(truth))[torch.rand(len(truth)) < DETECTION]
    points = torch.cat([echoes, SIDE * torch.rand(int(torch.poisson(torch.tensor(CLUTTER))), 2)])

    # Gating: the nearest detections, by Mahalanobis distance from each track's prediction.
    spread = (STEP @ cov @ STEP.T)[:, :2, :2] + NOISE * torch.eye(2)
    padded = torch.cat([points, torch.full((SLOTS, 2), 1e4)])
    gaps = padded - (origins + (mean @ STEP.T)[:, :2])[:, None]
    distances, nearest = (gaps @ spread.inverse() * gaps).sum(2).topk(SLOTS, largest=False)
    inside = (distances < GATE) & used[:, None]
    free = [index for index in range(len(points)) if index not in nearest[inside]]
    for row, index in zip((~used).nonzero()[:, 0], free, strict=False):
        live.reset(row)
        origins[row], ages[row], used[row], nearest[row, 0], inside[row, 0] = (
            points[index],
            0,
            True,
            index,
            True,
        )

    x = (padded[nearest] - origins[:, None]).masked_fill(~inside[..., None], math.nan)
    allowed = torch.cat([inside, torch.ones(ROWS, 2, dtype=torch.bool)], 1)
    result = live.update(x.view(ROWS, 1, -1), used.long(), labels=allowed[:, None])
    probs, mean, cov = (own[:, 0] for own in result[:3])
    ages += 1
    used &= probs[:, GONE] < 0.8
    places = origins + mean[:, :2]
    twins = (torch.cdist(places, places) < 1.5) & (ages > ages[:, None]) & used
    used &= ~twins.any(1)  # Of two tracks on one target, the older stays.
    confirmed = used & (confirmed | (probs[:, GONE] < 0.05) & (ages > 3))
    sure = places[confirmed]
    seen.append(points)
    shown.append(sure)
    counts.append((len(truth), len(sure)))
    found += (torch.cdist(truth, torch.cat([sure, padded[-1:]])).amin(1) < 2).tolist()

print(f"targets tracked: {100 * sum(found) / len(found):.1f} % of the time")
print(f"false tracks: {(sum(map(len, shown)) - sum(found)) / FRAMES:.2f} a frame")
_, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(*torch.cat(seen).T, ".", color="0.7", markersize=3, label="detections")
left.plot(*torch.cat(shown).T, ".", color="tab:red", markersize=4, label="confirmed tracks")
right.step(range(FRAMES), counts, label=["targets", "confirmed tracks"])
right.set(xlabel="frame", yticks=range(5))
left.legend(loc="upper left", framealpha=1)
right.legend()
pyplot.savefig("clutter.png", dpi=100)
