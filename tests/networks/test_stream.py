"""A network's streams, against its filter and smoother."""

import io
import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map

from tests.networks.test_approximate import switching
from tests.networks.unrolled import assert_near, random_data, random_network
from torchseq import DBN, emissions, nodes
from torchseq.inference import BoyenKoller, Exact, FactoredParticle, Particle


def feed(stream, x, lengths, sizes):
    found, start = [], 0
    for size in sizes:
        found.append(
            stream.update(x[:, start : start + size], (lengths - start).clamp(0, size))[:-1]
        )
        start += size
    return tree_map(lambda *parts: torch.cat(parts, 1), *found)


@pytest.mark.parametrize("method", [Exact(), Exact(flatten=False), BoyenKoller()], ids=repr)
@pytest.mark.parametrize(("seed", "gaussian"), [(1, False), (2, False), (1, True), (2, True)])
@torch.no_grad()
def test_a_stream_filters_and_smooths_as_the_whole_does(seed, gaussian, method, float64):
    model, lengths = random_network(seed, gaussian, method=method), torch.tensor([6, 0, 3, 1])
    x, asked = random_data(model, seed, lengths.tolist()), {"nodes": list(model.first)}
    live, whole = model.stream(4, **asked), model.filter(x, lengths, **asked)
    assert_close((*feed(live, x, lengths, [1, 0, 2, 3]), live.log_likelihood), whole)
    live.reset([0, 2])
    again, file = model.stream(4, **asked), io.BytesIO()
    torch.save(live.state_dict(), file)
    again.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert_close(again.update(x, lengths * (lengths > 1)).log_likelihood, whole.log_likelihood)

    late = model.stream(4, 2, **asked)
    found = tree_leaves(feed(late, x, lengths, [1, 4, 1]))
    for time in (2, 5):
        expected = model.smooth(x, lengths.clamp(max=time + 1), **asked)[:-1]
        assert_close(
            [own[0, time] for own in found], [own[0, time - 2] for own in tree_leaves(expected)]
        )
    for own, whole in zip(tree_leaves(late.flush()[:-1]), tree_leaves(expected), strict=True):
        assert_close([own[0], own[2], own[3, 1]], [whole[0, 4:], whole[2, 1:3], whole[3, 0]])
        assert not own[1].any()


@torch.no_grad()
def test_streams_of_particles_and_of_emissions_that_look_back(float64):
    emission = emissions.Autoregressive(2, 1, 2)
    nn.init.normal_(next(emission.parameters()), std=0.3)
    first = {"z": nodes.Table(2), "y": nodes.Emission(emission, ["z"])}
    model, lengths = DBN(first, {"z": nodes.Table(2, ["z[t-1]"])}), torch.tensor([7, 4])
    x = model.sample(2, 7).observations
    for method, tolerance in ((None, 1e-9), (Particle(9000), 0.03), (FactoredParticle(9000), 0.03)):
        found = feed(model.stream(2, method=method), x, lengths, [1, 1, 5])
        assert_near(found, model.filter(x, lengths)[:-1], tolerance)
    late = [
        feed(model.stream(2, 1, method=own), x, lengths, [3, 4]) for own in (None, Particle(9000))
    ]
    assert_near(*late, 0.03)


def test_a_stream_refuses_a_gap_that_it_cannot_cross():
    live = switching(observed=["mode", "y"]).stream()
    live.update({"mode": [[1]], "y": [[0.5]]})
    with pytest.raises(ValueError, match=r"mode\[0, 1\] is nan.*Particle"):
        live.update({"y": [[[0.5]]]})
    assert live.lengths.tolist() == [1]


def test_a_stream_crosses_a_gap_in_a_vector_that_an_earlier_node_switches():
    first = {"s": nodes.Table(2), "y": nodes.LinearGaussian(1, ["s"])}
    later = {"y": nodes.LinearGaussian(1, ["s", "y[t-1]"])}
    model, x = DBN(first, later, observed=["s", "y"]), [[[0, 1.0], [1, math.nan], [1, 2.0]]]
    assert_close(model.stream().update(x).log_likelihood, model(x))
