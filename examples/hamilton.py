"""Hamilton's (1989) model of the business cycle, on the growth of US real GNP.

python examples/hamilton.py path/to/gnp.csv

Growth departs from its regime's mean by an AR(4) process. So a quarter depends on the regimes of
the four before it too, while the regimes themselves are a first-order chain.
"""

import csv
import sys

import torch
from matplotlib import pyplot
from torch import nn

import torchseq

ORDER = 4


class Departures(nn.Module):
    """Scores each quarter under each of the 32 sequences of five regimes that end in it."""

    lookback = ORDER

    def __init__(self, means, coefficients, log_scale):
        super().__init__()
        self.means, self.coefficients, self.log_scale = (
            nn.Parameter(torch.tensor(value, dtype=torch.float64))
            for value in (means, coefficients, log_scale)
        )
        self.register_buffer("regimes", torch.cartesian_prod(*[torch.arange(2)] * (ORDER + 1)))

    def forward(self, growth):
        recent = nn.functional.pad(growth, (ORDER, 0)).unfold(1, ORDER + 1, 1)
        departures = recent[:, :, None] - self.means[self.regimes]
        expected = departures[..., :-1] @ self.coefficients.flip(0)
        scores = torch.distributions.Normal(expected, self.log_scale.exp()).log_prob(
            departures[..., -1]
        )
        return scores * (torch.arange(growth.shape[1]) >= ORDER)[:, None]  # The first are given.


def build(stay_low, turn_low, *emission):
    transition = [[stay_low, 1 - stay_low], [turn_low, 1 - turn_low]]
    return torchseq.HigherOrderHMM(
        2,
        Departures(*emission),
        ORDER + 1,
        initial="stationary",
        transition=transition,
        joint_emission=True,
    )


with open(sys.argv[1], newline="", encoding="utf-8-sig") as file:
    table = list(csv.DictReader(file))
growth = torch.tensor([[float(row["growth"]) for row in table]], dtype=torch.float64)

published = build(
    0.754673,
    0.095915,
    [-0.358811, 1.163516],
    [0.013486, -0.057521, -0.246983, -0.212923],
    -0.262658,
)
fitted = build(0.5, 0.5, [0.0, 1.0], [0.0] * ORDER, 0.0)
torchseq.fit(
    fitted,
    growth,
    method="sgd",
    optimizer=lambda parameters: torch.optim.LBFGS(parameters, line_search_fn="strong_wolfe"),
    max_epochs=4,
    progress=False,
)

with torch.no_grad():
    for name, model in (("published", published), ("fitted", fitted)):
        print(f"{name} log-likelihood: {model(growth).item():.5f}")
        for verb, column in (("filter", "ref_filtered_p1"), ("smooth", "ref_smoothed_p1")):
            expansion = getattr(model, verb)(growth).probs[0, ORDER:, 1]
            reference = expansion.new_tensor([float(row[column]) for row in table[ORDER:]])
            print(f"{name} {verb}, largest difference: {(expansion - reference).abs().max():.6f}")
    recession = fitted.smooth(growth).probs[0, ORDER:, 0]

years = [int(row["quarter"][:4]) + (int(row["quarter"][-1]) - 1) / 4 for row in table[ORDER:]]
figure, (top, bottom) = pyplot.subplots(2, sharex=True, figsize=(8, 4), layout="constrained")
top.plot(years, growth[0, ORDER:], linewidth=1)
top.set(ylabel="growth (%)")
bottom.fill_between(years, recession, step="mid", color="tab:red", alpha=0.6, linewidth=0)
bottom.set(xlabel="year", ylabel="p(recession)", ylim=(0, 1))
figure.savefig("hamilton.png")
