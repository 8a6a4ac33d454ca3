"""The autoencoder over a linear-Gaussian chain."""

import math

import pytest
import torch
from torch import nn
from torch.distributions import Independent, Normal, Poisson
from torch.testing import assert_close

import torchseq
from tests.inference.dense import normal
from tests.inference.test_kalman_dense import seeded
from torchseq import LinearGaussianSSM, StructuredVAE

CHAIN = {"transition_matrix": [[0.9, 0.3], [-0.3, 0.9]], "transition_cov": 0.1, "initial_cov": 1.0}


class Exact(nn.Module):
    """The evidence that readings with unit noise are."""

    def __init__(self, sensor):
        super().__init__()
        self.sensor = sensor

    def forward(self, x, observed):
        return (self.sensor.T * observed[..., None, :]) @ self.sensor, x @ self.sensor


class Noisy(Exact):
    def forward(self, states):
        return Normal(states @ self.sensor.T, 1.0)


def test_an_exact_encoder_makes_the_bound_tight(backend, float64):
    sensor, x, lengths = normal(3, 2), normal(3, 6, 3), [6, 0, 4]
    x[0, 2], x[0, 3, 1], x[2, 4:] = math.nan, math.nan, math.inf
    exact = LinearGaussianSSM(2, 3, emission_matrix=sensor, emission_cov=1.0, **CHAIN)
    model = StructuredVAE(
        2, Exact(sensor), Noisy(sensor), num_samples=1500, backend=backend, **CHAIN
    )
    assert_close(model.smooth(x, lengths)[:2], exact.smooth(x, lengths)[:2])
    assert_close(model(x, lengths), exact(x, lengths), rtol=0, atol=0.15)


class Encoder(nn.Linear):
    def forward(self, x):
        log_precision, mean = super().forward(x.log1p()).chunk(2, -1)
        return log_precision.exp(), log_precision.exp() * mean


class Counts(nn.Linear):
    def forward(self, states):
        return Independent(Poisson(super().forward(states).exp()), 1)


def test_it_finds_the_states_behind_counts():
    truth = StructuredVAE(2, Encoder(12, 4), Counts(2, 12), **CHAIN)
    nn.init.ones_(truth.decoder.bias)
    states, x = truth.sample(16, 50)
    x[:, 20:22] = math.nan
    model = StructuredVAE(2, Encoder(12, 4), Counts(2, 12))
    history = torchseq.fit(model, x, method="sgd", lr=0.05, max_epochs=120, progress=False)
    assert history.log_likelihood[-1] > history.log_likelihood[0]
    found = nn.functional.pad(model.smooth(x).mean.detach().flatten(0, 1), (0, 1), value=1.0)
    states = states.flatten(0, 1)
    left = states - found @ torch.linalg.lstsq(found, states).solution
    assert left.var() < 0.2 * states.var()


def test_the_generator_is_the_only_randomness():
    model, before = StructuredVAE(2, Encoder(3, 4), Counts(2, 3)), torch.get_rng_state()
    first, again = (model.sample(2, 5, generator=seeded()).observations for _ in "ab")
    assert torch.equal(first, again)
    assert torch.equal(*(model(first, generator=seeded()) for _ in "ab"))
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("encoder", "decoder", "error", "message"),
    [
        (nn.Linear(3, 4), Counts(2, 3), ValueError, "encoder must return a precision"),
        (Encoder(3, 4), nn.Linear(2, 3), TypeError, "must return a torch.distributions"),
        (Encoder(3, 4), Counts(2, 1), ValueError, r"shape of x, \[1, 5, 3\], got \[1, 5, 1\]"),
    ],
)
def test_bad_networks(encoder, decoder, error, message):
    with pytest.raises(error, match=message):
        StructuredVAE(2, encoder, decoder)(torch.ones(1, 5, 3))


def test_em_is_refused():
    with pytest.raises(TypeError, match="method='sgd'"):
        torchseq.fit(StructuredVAE(2, Encoder(3, 4), Counts(2, 3)), torch.ones(1, 5, 3))
