"""Zeros, smoothing and large values in the emissions of symbols, bits and counts."""

import math

import pytest
import torch
from scipy import stats

import torchseq
from torchseq import HMM, SequenceError, emissions


def test_smoothing_covers_a_symbol_never_seen():
    model, data = HMM(1, emissions.Categorical(1, 3)), [[0, 0, 0, 1]]
    torchseq.fit(model, data, progress=False)
    assert model.emission.probs[0].tolist() == pytest.approx([0.75, 0.25, 0.0])
    assert model(torch.tensor([[2]])).item() == -math.inf
    torchseq.fit(model, data, pseudocount=1.0, progress=False)
    assert model.emission.probs[0].tolist() == pytest.approx([4 / 7, 2 / 7, 1 / 7])
    for symbol in (3, -1):
        with pytest.raises(
            SequenceError, match=f"is {symbol}, but it must be a symbol from 0 to 2"
        ):
            model(torch.tensor([[0, symbol]]))


def test_large_symbols_survive_half_precision():
    emission = emissions.Categorical(1, 1000, torch.eye(1000)[None, 777]).bfloat16()
    assert HMM(1, emission)(torch.tensor([[777.0, math.nan]])).item() == 0


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: emissions.Categorical(2, 2, [[1, 0], [0.5, 0.5]]), [0, -math.inf]),
        (lambda: emissions.Bernoulli(2, probs=[1, 0.5]), [-math.inf, 0]),
        (lambda: emissions.Poisson(2, rates=[0, 2]), [0, -math.inf]),
    ],
)
def test_given_zeros_are_exact_and_stay(build, expected):
    model, x = HMM(2, build()), torch.tensor([[0, 1, 1, 0, 0, 1]])
    torchseq.fit(model, x, pseudocount=1.0, max_epochs=3, progress=False)
    torchseq.fit(model, x, method="sgd", optimizer=torch.optim.AdamW, max_epochs=3, progress=False)
    assert model.emission(x)[0, :2, 0].tolist() == expected
    assert all(parameter.isfinite().all() for parameter in model.parameters())


def test_a_rate_can_be_learned_to_be_zero():
    emission, x = emissions.Poisson(1), torch.zeros(1, 5)
    emission.m_step(emission.statistics(x, torch.ones(1, 5, 1)))
    assert emission.rates.item() == 0
    assert emission(x).eq(0).all()


def test_large_counts_in_float32():
    emission = emissions.Poisson(1, rates=[1e6])
    expected = stats.poisson.logpmf(1_000_500, emission.log_rates.double().exp().item())
    assert emission(torch.tensor([[1_000_500]])).item() == pytest.approx(expected, abs=1e-5)


def test_bits_may_be_booleans():
    emission = emissions.Bernoulli(1, 2, [[0.25, 0.5]])
    assert emission(torch.tensor([[[True, False]]])).item() == pytest.approx(math.log(0.125))


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: emissions.Categorical(1, 2), 2 / 6),
        (lambda: emissions.Bernoulli(1), 2 / 6),
        (lambda: emissions.Poisson(1), 0.25 * math.exp(-0.25)),
    ],
)
def test_a_pseudocount_prevents_and_undoes_a_learned_zero(build, expected):
    model, one = HMM(1, build()), torch.tensor([[1]])
    torchseq.fit(model, [[0] * 4], pseudocount=1.0, progress=False)
    assert model(one).isfinite()
    torchseq.fit(model, [[0] * 4], progress=False)
    assert model(one).isneginf()
    torchseq.fit(model, [[0, 0, 1, 0]], pseudocount=1.0, progress=False)
    assert model(one).exp().item() == pytest.approx(expected)
