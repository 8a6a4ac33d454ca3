"""Emissions that read earlier frames."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from statsmodels.tsa.api import VAR
from torch.testing import assert_close

import torchseq
from tests.layers.zoo import autoregressive, rows
from torchseq import HMM, emissions

pytestmark = pytest.mark.usefixtures("float64")
FORMS = ["spherical", "diagonal", "full", "tied"]


def sparse():
    mask = torch.rand(3, 2, 2, 2) < 0.6
    mask[:, 1, :, 1] = False  # Nothing reads this lag, so a gap in it does not matter.
    mask[0, 0], mask[1, 1, 0, 0] = True, True
    return mask


@pytest.mark.parametrize("form", FORMS)
def test_scores_match_scipy(form):
    emission, x = autoregressive(3, form, mask=sparse()), torch.randn(2, 9, 2)
    x[0, 4, 1], x[1, 5:] = math.nan, math.inf
    matrices = emission.covariances.detach()
    if form in ("spherical", "diagonal"):
        matrices = matrices.view(3, -1).expand(3, 2).diag_embed()
    expected = torch.zeros(2, 9, 3)
    for row, frame in [(0, 2), (0, 3), (0, 4), (0, 6), (0, 7), (0, 8), (1, 2), (1, 3), (1, 4)]:
        seen, past = ~x[row, frame].isnan(), x[row, [frame - 1, frame - 2]].nan_to_num(0.0)
        means = (
            emission.offsets + torch.einsum("klij,lj->ki", emission.coefficients, past)
        ).detach()
        for state, matrix in enumerate(matrices.expand(3, 2, 2)):
            normal = stats.multivariate_normal(means[state, seen], matrix[seen][:, seen])
            expected[row, frame, state] = normal.logpdf(x[row, frame, seen])
    assert_close(emission(x, [9, 5]), expected)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("frozen", [None, "weights", "offsets"])
def test_m_steps_climb_to_a_stationary_point(form, masked, frozen):
    emission = autoregressive(3, form, mask=sparse() if masked else None)
    states = torch.randint(3, (2, 150))
    x, weights = emission.sample(states), 0.9 * torch.eye(3)[states] + 0.1 / 3
    x[torch.rand_like(x) < 0.05] = math.nan
    before = frozen and getattr(emission, frozen).requires_grad_(False).clone()
    values = [(emission(x) * weights).sum()]
    while len(values) < 2 or values[-1] - values[-2] > 1e-11:
        emission.m_step(emission.statistics(x, weights))
        values.append((emission(x) * weights).sum())
    assert torch.stack(values).diff().min() > -1e-9
    slopes = torch.autograd.grad(values[-1], [p for p in emission.parameters() if p.requires_grad])
    assert max(slope.abs().max() for slope in slopes) < 1e-3
    assert not emission.coefficients[~emission.mask].any()
    assert not frozen or torch.equal(getattr(emission, frozen), before)


@pytest.mark.parametrize(
    ("dtype", "level", "unit"),
    [(torch.float64, 0, 1), (torch.float32, 1e4, 1), (torch.float32, 0, 1e-6)],
)
def test_one_step_with_one_state_is_least_squares(dtype, level, unit):
    x = (autoregressive(1).sample(torch.zeros(1, 400, dtype=torch.long)) * unit + level).to(dtype)
    model = HMM(1, emissions.Autoregressive(1, 2, 2, "full")).to(dtype)
    torchseq.fit(model, x, max_epochs=1, progress=False)
    peer = VAR((x[0].double().numpy() - level) / unit).fit(2)
    np.testing.assert_allclose(model.emission.coefficients[0].detach(), peer.coefs, atol=1e-5)
    assert model(x).item() + 398 * 2 * math.log(unit) == pytest.approx(peer.llf, rel=1e-5)


@pytest.mark.parametrize(
    "given",
    [
        {"coefficients": [[0.9], [-0.6]], "offsets": [0, 0], "covariances": [1, 1]},
        {"coefficients": [[0.5], [0.5]], "offsets": [0, 0], "covariances": [0.1, 3]},
        {"coefficients": [[0.3], [0.3]], "offsets": [-1.5, 1.5], "covariances": [1, 1]},
    ],
    ids=["dynamics", "noise", "level"],
)
def test_the_default_start_finds_regimes(given):
    truth = HMM(2, emissions.Autoregressive(2, 1, **given), transition=0.02 + 0.96 * torch.eye(2))
    x, model = truth.sample(4, 400).observations, HMM(2, emissions.Autoregressive(2, 1))
    history = torchseq.fit(model, x, max_epochs=8, progress=False)
    assert history.log_likelihood[-1] > truth(x).sum()


@pytest.mark.parametrize("shortest", [1, 2])
def test_sequences_no_longer_than_the_order_change_nothing(shortest):
    emission, x = autoregressive(), torch.randn(3, shortest, 2)
    assert not emission(x).any()
    assert emission.m_step(emission.statistics(x, rows(3, shortest, 3))).all()
    assert emission(torch.randn(1, 5, 2)).isfinite().all()


def test_a_chain_of_symbols_counts_n_grams():
    x, model = torch.randint(3, (2, 300)), HMM(1, emissions.MarkovChain(1, 3, 2))
    torchseq.fit(model, x, max_epochs=1, progress=False)
    counts = torch.zeros(3, 3, 3).index_put_(
        tuple(x.unfold(1, 3, 1).flatten(0, 1).T), torch.ones(()), True
    )
    assert_close(model.emission.probs[0], counts / counts.sum(2, keepdim=True))
    assert_close(model(x).sum(), (counts * model.emission.probs[0].log()).sum())


def test_mixed_memory_is_its_full_table_and_is_recovered():
    probs, weights = (
        torch.stack([torch.eye(4).roll(i, 1) for i in (1, 2)]) * 0.8 + 0.05,
        [[0.3, 0.7]],
    )
    mixed = emissions.MarkovChain(1, 4, 2, mixed_memory=True, probs=probs[None], weights=weights)
    table = 0.3 * probs[0][None] + 0.7 * probs[1][:, None]
    x = HMM(1, mixed).sample(50, 200).observations.double()
    x[0, 7] = math.nan
    assert_close(mixed(x), emissions.MarkovChain(1, 4, 2, probs=table[None])(x))
    assert not mixed(x)[0, 7:10].any()
    model = HMM(1, emissions.MarkovChain(1, 4, 2, mixed_memory=True))
    history = torchseq.fit(model, x, max_epochs=40, progress=False)
    assert np.diff(history.objective).min() > -1e-9
    found = model.emission.weights[0, :, None, None] * model.emission.probs[0]
    assert_close(found[0][None] + found[1][:, None], table, rtol=0, atol=0.03)


def test_bad_arguments():
    with pytest.raises(ValueError, match="Use mixed_memory=True"):
        emissions.MarkovChain(2, 1000, 10**6)
    with pytest.raises(ValueError, match="0 where mask is False"):
        emissions.Autoregressive(1, 1, 2, coefficients=[[1, 1]], mask=[[True, False]])
