"""Networks under awkward padding, gaps and memory limits."""

import math

import pytest
import torch
from torch import nn
from torch.distributions import MultivariateNormal, Normal
from torch.testing import assert_close

from tests.networks.unrolled import random_cov
from torchseq import DBN, FactorialHMM, nodes
from torchseq.inference import Exact, MeanField, Particle
from torchseq.inference.dynamic import flat, laws, pieces

pytestmark = pytest.mark.usefixtures("float64")


class Exposure(nn.Linear):
    """Its last input must be positive."""

    def forward(self, x):
        return Normal(super().forward(x[..., :2]) * x[..., 2:].log(), x[..., 2:])


@pytest.mark.parametrize("method", [Exact(), Particle(20)], ids=repr)
def test_a_network_never_reads_padding(method):
    network = Exposure(2, 1)
    first = {
        "u": nodes.LinearGaussian(1),
        "a": nodes.Table(2, probs=[0, 1]),
        "y": nodes.Neural(network, ["a", "u"], dim=1),
    }
    model, x = DBN(first, observed=["u", "y"], method=method), torch.rand(3, 4, 2) + 0.1
    totals = model(x, [0, 4, 2]).sum(), model(x[1:2]).sum() + model(x[2:, :2]).sum()
    assert_close(*[(own, torch.autograd.grad(own, network.weight)) for own in totals])
    assert model(x, [0, 0, 0]).tolist() == [0, 0, 0]


def wide(kind):
    """With each state's means and covariances, all equally likely at every frame."""
    means, covs, even = torch.randn(2, 3), random_cov(2, 3), [0.5, 0.5]
    if kind == "sum":
        given = {"means": means[None], "cov": covs[0], "transition": [[even] * 2]}
        return FactorialHMM(1, 2, 3, initial=[even], **given), means, covs[:1].expand(2, 3, 3)
    sensor = nodes.LinearGaussian(3, ["a"], offset=means, cov=covs)
    return DBN({"a": nodes.Table(2, probs=even), "y": sensor}), means, covs


@pytest.mark.parametrize("kind", ["sum", "modes"])
def test_frames_with_like_gaps_share_their_factorisation(kind, monkeypatch):
    (model, means, covs), x = wide(kind), torch.randn(2, 25, 3)
    x[0, :17, 1] = x[1, 3, 0] = x[1, 5, 1:] = x[1, 9, 2] = math.nan
    x.requires_grad_()
    expected = 0
    for frame, seen in zip(x.flatten(0, 1), ~x.isnan().flatten(0, 1), strict=True):
        each = MultivariateNormal(means[:, seen], covs[:, seen][:, :, seen]).log_prob(frame[seen])
        expected = expected + each.logsumexp(0) - math.log(2)

    patterns, only = [], laws.Spread.only
    monkeypatch.setattr(pieces, "_PIECE", 60)
    monkeypatch.setattr(
        laws.Spread, "only", lambda own, seen: patterns.append(seen.numel() // 3) or only(own, seen)
    )
    found = model(x).sum()
    assert sum(patterns) < 12
    assert_close(*[(own, torch.autograd.grad(own, x)) for own in (found, expected)])


def test_a_gaussian_likelihood_needs_no_room_for_each_frame():
    first = {"z": nodes.LinearGaussian(4), "y": nodes.LinearGaussian(1, ["z"])}
    later, x = {"z": nodes.LinearGaussian(4, ["z[t-1]"])}, torch.randn(1, 100)
    small = DBN(first, later)
    expected, small.memory_limit = small(x), 2000
    assert_close(small(x), expected)
    for query in (small.filter, small.smooth, small.viterbi, small.ffbs):
        with pytest.raises(ValueError, match=r"covariances of z would take 12\.5 KiB"):
            query(x)


def test_the_limit_covers_joint_tables_gaps_and_streams():
    model, x = FactorialHMM(8, 2, 20, memory_limit=100_000), torch.randn(1, 3, 20)
    assert_close(model.stream().update(x), model.filter(x))
    names = [f"chain{number}{when}" for number in range(8) for when in ("", "[t-1]")]
    with pytest.raises(ValueError, match="joint table of chain0"):
        model.posterior(x, method=MeanField()).marginal(*names)
    with pytest.raises(ValueError, match=r"precision of x.*diagonal"):
        model(torch.full((9, 3, 20), math.nan), method=MeanField())


def test_pairs_are_alike_from_the_kernels_and_from_the_tree(monkeypatch):
    model, x = FactorialHMM(3, 2, 1), torch.randn(2, 4, 1)
    expected = model.pairwise(x, [4, 2])
    monkeypatch.setattr(flat, "_MOST_PAIRS", 0)
    assert_close(model.pairwise(x, [4, 2]), expected)


def test_a_static_state_counts_until_it_is_ruled_out():
    stays = [[[1, 0], [0, 1]], [[0.5, 0.5]] * 2]
    first = {
        "root": nodes.Static(2, [0.5, 0.5]),
        "a": nodes.Table(2, ["root"], [[0.9, 0.1], [0.2, 0.8]]),
        "y": nodes.Table(2, ["a"], torch.eye(2)),
    }
    model = DBN(first, {"a": nodes.Table(2, ["root", "a[t-1]"], stays)})
    probs = model.filter([[0, 1]]).probs
    assert_close(probs["root"][0, :, 0], torch.tensor([9 / 11, 0]))
    assert_close(probs["a"][0], torch.eye(2))
    assert model.entropy([[0, 1]], [0]).item() == 0
