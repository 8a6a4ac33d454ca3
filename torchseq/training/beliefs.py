"""Conjugate distributions over a part's parameters, for variational Bayes.

A *belief* is a dict of float64 tensors: the fields of a prior from ``torchseq.priors``, and under
``prior_`` those of the prior that it came from. The part itself holds the expected probabilities,
or the expected mean and the inverse of the expected precision. ``offsets`` are what the expected
log scores differ from its own by.
"""

from typing import Any

import torch
from torch import Tensor

from torchseq._core.parts import Statistics, widen
from torchseq._core.priors import pull_of
from torchseq._core.tables import ProbabilityTable
from torchseq.emissions import covariances as forms
from torchseq.emissions.gaussian import GaussianGroup

Belief = dict[str, Tensor]

# The default prior on a mean is worth this many frames (Fraley and Raftery, 2007).
_MEAN_COUNT = 0.01


class TableBeliefs:
    """A Dirichlet for each of a table's distributions."""

    keys = ("counts",)

    def __init__(self, table: ProbabilityTable) -> None:
        self.part = table

    def update(self, statistics: Statistics, old: Belief | None) -> Belief:
        """Return the posterior, and set the table to its mean."""
        table, prior = self.part, self.part._concentration()
        found = (prior + statistics["counts"]).masked_fill(~table.allowed, 0.0)
        table._set("logits", (found / found.sum(-1, keepdim=True)).log().where(table.allowed, 0.0))
        table.support.copy_(table.allowed)
        return {"concentration": found, "prior_concentration": prior * table.allowed}

    def offsets(self, belief: Belief) -> Tensor:
        """Shaped like the table."""
        return (self._expected_logs(belief) - self.part.wide()).where(self.part.allowed, 0.0)

    def divergence(self, belief: Belief) -> Tensor:
        """Of the posterior from the prior."""
        new, old = belief["concentration"], belief["prior_concentration"]
        return _log_beta(old) - _log_beta(new) + ((new - old) * self._expected_logs(belief)).sum()

    def _expected_logs(self, belief: Belief) -> Tensor:
        own = belief["concentration"]
        return (own.digamma() - own.sum(-1, keepdim=True).digamma()).where(own > 0, 0.0)


def _log_beta(concentration: Tensor) -> Tensor:
    each, totals = (c.lgamma().where(c > 0, 0.0) for c in (concentration, concentration.sum(-1)))
    return each.sum() - totals.sum()


class GaussianBeliefs:
    """A normal-inverse-Wishart for each covariance and the means that share it."""

    keys = ("count", "first", "second")

    def __init__(self, gaussians: GaussianGroup) -> None:
        self.part = gaussians
        self._size = gaussians.dim if gaussians._is_matrix else 1

    def update(self, statistics: Statistics, old: Belief | None) -> Belief:
        """Return the posterior, and set the means and covariances from it."""
        part, means = self.part, self.part._flat_means()
        prior = (
            self._prior(statistics)
            if old is None
            else {k: v for k, v in old.items() if "prior" in k}
        )
        gaps, weight = prior["prior_mean"].view_as(means) - means, prior["prior_mean_count"]
        pulled, strain = pull_of(gaps[..., None], weight, part._is_matrix)
        count, first = statistics["count"] + weight, statistics["first"] + pulled[..., 0]
        explained = (
            (first / count)[..., None] * first[:, None] if part._is_matrix else first**2 / count
        )
        cases = statistics["count"][:, :1, None] if part._is_matrix else statistics["count"]
        scale = prior["prior_scale"] + part._pool(statistics["second"] + strain - explained)
        scale, dof = (
            (scale + scale.mT) / 2 if part._is_matrix else scale,
            prior["prior_dof"] + part._pool(cases),
        )
        mean = (means + first / count).view_as(part.means)
        part._set("means", mean)
        part._set("log_scale", forms.to_log_scale(scale / dof, part.covariance))
        dof = dof[..., 0, 0] if part._is_matrix else dof
        return {
            "mean": mean,
            "mean_count": count.view_as(mean),
            "scale": scale,
            "dof": dof,
            **prior,
        }

    def offsets(self, belief: Belief) -> Tensor:
        """``[G, D]`` for each observed component, or with matrices ``[G, 1]`` for a frame."""
        dof, count = belief["dof"], belief["mean_count"]
        gap = self._digamma(dof) + self._size * (2 / dof).log()
        if self.part._is_matrix:
            gap, count = gap[..., None] if self.part.covariance == "tied" else gap, count[..., 0]
        elif self.part.covariance == "spherical":
            gap = gap[..., None]
        return ((gap - self._size / count) / 2).reshape(len(self.part._flat_means()), -1)

    def divergence(self, belief: Belief) -> Tensor:
        """Of the posterior from the prior."""
        part, size, dof, prior_dof = self.part, self._size, belief["dof"], belief["prior_dof"]
        weight, gaps = belief["prior_mean_count"], belief["mean"] - belief["prior_mean"]
        strain = part._pool(pull_of(gaps.view(-1, part.dim, 1), weight, part._is_matrix)[1])
        scale, prior, strain = (
            m if part._is_matrix else m[..., None, None]
            for m in (belief["scale"], belief["prior_scale"], strain)
        )
        trace = torch.linalg.solve(scale, prior + strain).diagonal(0, -2, -1).sum(-1)
        spread = (
            prior_dof * (scale.logdet() - prior.logdet())
            + dof * (trace - size)
            + (dof - prior_dof) * self._digamma(dof)
            + 2 * ((prior_dof / 2).mvlgamma(size) - (dof / 2).mvlgamma(size))
        )
        ratio = weight / belief["mean_count"]
        return (spread.sum() + (ratio - 1 - ratio.log()).sum()) / 2

    def _digamma(self, dof: Tensor) -> Tensor:
        return (
            ((dof[..., None] - torch.arange(self._size, device=dof.device)) / 2).digamma().sum(-1)
        )

    def _prior(self, statistics: Statistics) -> Belief:
        """The user's, in which what is flat is placed around the data."""
        part, means = self.part, self.part._flat_means()
        count = statistics["count"]
        centre = ((count * means + statistics["first"]).sum(0) / count.sum(0)).nan_to_num(0.0)
        variances = forms.data_variances(statistics, means) / len(means) ** (2 / part.dim)
        variances = variances.mean() if part.covariance == "spherical" else variances
        found: dict[str, Any] = {
            "mean": centre.expand(part.means.shape).clone(),
            "mean_count": centre.new_tensor(_MEAN_COUNT),
            "scale": (variances.diag() if part._is_matrix else variances)
            .expand(part.log_scale.shape)
            .clone(),
            "dof": centre.new_tensor(self._size + 2.0),
        }
        for switch, names in (
            ("mean_count", ("mean", "mean_count")),
            ("scale_count", ("scale", "dof")),
        ):
            if part._prior and part._prior[switch] > 0:
                found |= {name: part._belief(name) for name in names}
        return {f"prior_{name}": widen(value) for name, value in found.items()}
