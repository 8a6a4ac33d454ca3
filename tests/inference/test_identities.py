"""The classical recursions, written with the verbs as docs/messages.md does."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests.inference.dense import Dense, covariances, normal, posterior_of, problem
from tests.inference.test_kalman_dense import TIGHT
from tests.layers.zoo import rows
from torchseq.inference import HMMPosterior, HSMMPosterior

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture
def chain(backend):
    initial, matrix, emitted = rows(3), rows(3, 3), torch.rand(6, 3)
    return (
        HMMPosterior(initial.log(), matrix.log(), emitted.log()[None], backend=backend),
        initial,
        matrix,
        emitted,
    )


def test_alpha_beta(chain):
    posterior, initial, matrix, emitted = chain
    alpha, beta = posterior.forward_messages()[0].exp(), posterior.backward_messages()[0].exp()
    assert_close(alpha, torch.cat([initial[None], alpha[:-1] @ matrix]) * emitted)
    assert_close(beta, torch.cat([(beta * emitted)[1:] @ matrix.T, torch.ones(1, 3)]))
    total = posterior.log_likelihood().exp()
    assert_close(alpha * beta / total, posterior.smooth().probs[0])
    assert_close(alpha / alpha.sum(1, keepdim=True), posterior.filter().probs[0])
    assert_close(
        alpha[:-1, :, None] * matrix * (beta * emitted)[1:, None] / total, posterior.pairwise()[0]
    )


def test_alpha_gamma(chain):
    posterior, _, matrix, _ = chain
    filtered, gamma = posterior.filter().probs[0], posterior.smooth().probs[0]
    assert_close(gamma[:-1], filtered[:-1] * ((gamma[1:] / (filtered[:-1] @ matrix)) @ matrix.T))
    assert_close(gamma[-1], filtered[-1])


def test_rho_xi(chain):
    posterior, _, matrix, emitted = chain
    alpha, xi = posterior.forward_messages()[0].exp(), posterior.pairwise()[0]
    rho = alpha[:-1, :, None] * matrix * emitted[1:, None]
    assert_close(rho[1:], rho[:-1].sum(1)[..., None] * matrix * emitted[2:, None])
    assert_close(xi[:-1], rho[:-1] / rho[:-1].sum(1, keepdim=True) * xi[1:].sum(2)[:, None])
    assert_close(xi[-1], rho[-1] / rho[-1].sum())


def test_the_messages_of_an_hsmm_meet_where_stays_end(backend):
    scores = rows(3).log(), rows(3, 3).log(), rows(3, 4).log(), torch.randn(1, 7, 3)
    posterior = HSMMPosterior(*scores, backend=backend)
    both = posterior.forward_messages() + posterior.backward_messages() - posterior.log_likelihood()
    assert_close(both.exp(), posterior.boundaries().ends)


def test_the_two_filters_and_the_rts_recursion(backend):
    arguments = problem(1, 5, 3, 2)
    posterior, matrix = posterior_of(arguments, backend=backend), arguments["transition_matrix"]
    (mean, cov, _), smoothed = posterior.filter(), posterior.smooth()
    later, pull = posterior.backward_information_filter()
    assert_close((cov.inverse() + later).inverse(), smoothed.cov)
    assert_close(
        (smoothed.cov @ (cov.inverse() @ mean[..., None] + pull[..., None]))[..., 0], smoothed.mean
    )
    predicted = matrix @ cov[:, :-1] @ matrix.T + arguments["transition_cov"]
    gain = cov[:, :-1] @ matrix.T @ predicted.inverse()
    surprise = smoothed.mean[:, 1:] - mean[:, :-1] @ matrix.T - arguments["transition_offset"]
    assert_close(smoothed.mean[:, :-1], mean[:, :-1] + (gain @ surprise[..., None])[..., 0])
    assert_close(posterior.pairwise(), gain @ smoothed.cov[:, 1:])


@pytest.mark.parametrize("sharing", ["shared", "rows"])
def test_gaussian_entropy_and_forecasts_match_the_dense_gaussian(sharing, backend):
    arguments, lengths = problem(3, 7, 3, 2, sharing, gaps=0.2), [4, 0, 1]
    posterior = posterior_of(
        arguments | {"observations": arguments["observations"][:, :4]}, lengths, backend
    )
    entropy, ahead = posterior.entropy(), posterior.forecast(3)
    for row, length in enumerate(lengths):
        expected = (
            Dense(arguments, row, length).distribution().entropy() if length else normal() * 0
        )
        assert_close(entropy[row], expected, **TIGHT)
        dense = Dense(arguments, row, length + 3)
        total, mean, cov, _ = dense.smoothed(dense.given(length - 1))
        assert_close([field[row] for field in ahead], [mean[length:], cov[length:], total], **TIGHT)
    assert_close(posterior.posterior_decode().states, posterior.smooth().mean)


def test_gaussian_entropy_with_a_flat_prior_or_singular_noise(backend):
    arguments = problem(1, 4, 2, 3)
    flat = {k: v for k, v in arguments.items() if k != "initial_cov"} | {
        "initial_precision": torch.zeros(2, 2)
    }
    cov = Dense(flat, 0, 4).given_flat()[2]
    assert_close(
        posterior_of(flat, backend=backend).entropy()[0], (2 * math.pi * math.e * cov).logdet() / 2
    )
    singular = posterior_of(arguments | {"transition_cov": covariances(2, rank=1)}, backend=backend)
    assert singular.entropy().item() == pytest.approx(
        -singular.log_prob(singular.ffbs(4000)).mean().item(), abs=0.1
    )
