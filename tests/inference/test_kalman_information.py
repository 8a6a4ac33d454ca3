"""The information form: flat priors, the backward filter, and evidence from an encoder."""

import math

import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

from tests.inference.dense import Dense, covariances, normal, posterior_of, problem, spoil_padding
from tests.inference.test_kalman_dense import TIGHT, require_moments, seeded
from torchseq import SequenceError
from torchseq.inference import KalmanPosterior

LENGTHS = torch.tensor([7, 0, 5])


def flat_problem(rank, sharing="shared", singular=False):
    """One reading a frame of three states, so the first frames leave directions flat."""
    arguments = problem(3, 7, 3, 1, sharing)
    arguments["observations"][0, [1, 5]] = math.nan
    del arguments["initial_cov"]
    if singular:
        arguments["transition_matrix"] = arguments["transition_matrix"] @ covariances(3, rank=2)
    return arguments | {"initial_precision": covariances(3, rank=rank)}


def marginal(precision, information, frame, n):
    """Integrate all but one frame's state out of a Gaussian in canonical form."""
    own = torch.arange(len(information)) // n == frame
    gain = precision[own][:, ~own] @ precision[~own][:, ~own].pinverse(1e-12)
    kept = precision[own][:, own] - gain @ precision[~own][:, own]
    return kept, information[own] - gain @ information[~own]


@pytest.mark.parametrize("rank", [0, 1, 3])
@pytest.mark.parametrize("sharing", ["shared", "steps"])
@pytest.mark.parametrize("singular", [False, True])
def test_information_filter(backend, rank, sharing, singular):
    arguments = flat_problem(rank, sharing, singular)
    found = posterior_of(spoil_padding(arguments, LENGTHS), LENGTHS, backend).information_filter()
    for row, length in enumerate(LENGTHS.tolist()):
        assert not found.precision[row, length:].any()
        assert not found.information[row, length:].any()
        for frame in range(length):
            expected = marginal(*Dense(arguments, row, frame + 1).canonical()[:2], frame, 3)
            assert_close([part[row, frame] for part in found], list(expected), rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_information_filter_ignores_units(backend, scale):
    arguments = flat_problem(0, singular=True)
    expected = posterior_of(arguments, LENGTHS, backend).information_filter().precision
    units = torch.tensor([scale, scale * 1e3, scale * 1e-2], dtype=torch.float64)
    arguments["transition_matrix"] *= units[:, None] / units
    arguments["transition_cov"] *= units.outer(units)
    arguments["emission_matrix"] /= units
    found = posterior_of(arguments, LENGTHS, backend).information_filter().precision
    assert_close(found * units.outer(units), expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("sharing", ["shared", "steps"])
def test_backward_information_filter(backend, sharing):
    arguments = problem(3, 7, 3, 2, sharing, gaps=0.2)
    arguments["transition_matrix"] = arguments["transition_matrix"] @ covariances(3, rank=2)
    arguments["transition_cov"] = covariances(3, rank=1)
    posterior = posterior_of(spoil_padding(arguments, LENGTHS), LENGTHS, backend)
    found = posterior.backward_information_filter()
    for row, length in enumerate(LENGTHS.tolist()):
        assert not found.precision[row, max(length - 1, 0) :].any()
        for frame in range(length - 1):
            dense = Dense(arguments, row, length)
            later = dense.frame_of > frame
            effects = dense.sensor[later] @ dense.mixing
            own, rest = effects[:, 3 * frame : 3 * frame + 3], effects[:, 3 * frame + 3 :]
            spread = rest @ torch.block_diag(*dense.step_covs[frame:]) @ rest.T
            weighted = own.T @ (spread + dense.noise[later][:, later]).inverse()
            error = dense.y[later] - rest @ dense.drive[3 * frame + 3 :]
            expected = [weighted @ own, weighted @ error]
            assert_close([part[row, frame] for part in found], expected, **TIGHT)


@pytest.mark.parametrize("rank", [0, 1, 3])
@pytest.mark.parametrize("sharing", ["shared", "steps"])
@pytest.mark.lengthy
def test_smoothing_from_a_flat_prior(backend, rank, sharing):
    arguments = flat_problem(rank, sharing)
    posterior = posterior_of(spoil_padding(arguments, LENGTHS), LENGTHS, backend)
    smoothed, best, samples = posterior.smooth(), posterior.viterbi(), posterior.ffbs(20_000)
    assert_close(posterior.two_filter_smooth(), smoothed, rtol=1e-6, atol=1e-7)
    assert not any(part[1].any() for part in (*smoothed, *best, samples[0]))
    for row, length in ((0, 7), (2, 5)):
        dense = Dense(arguments, row, length)
        total, mean, cov = joint = dense.given_flat()
        found = smoothed.mean[row, :length], smoothed.cov[row, :length]
        found = posterior.log_likelihood()[row], *found, posterior.pairwise()[row, : length - 1]
        assert_close(found, dense.smoothed(joint), rtol=1e-6, atol=1e-7)
        peak = -(2 * math.pi * cov).logdet() / 2
        assert_close(best.score[row], total + peak)
        assert_close(posterior.log_prob(best.states)[row], peak)
        require_moments(samples[:, row, :length].flatten(1), mean, cov)


@pytest.mark.parametrize(
    "query", ["log_likelihood", "smooth", "information_filter", "backward_information_filter"]
)
@pytest.mark.lengthy
@pytest.mark.combinations
def test_gradients_from_a_flat_prior(backend, query):
    arguments = flat_problem(0)
    flat = {name: arguments.pop(name) for name in ("initial_precision", "observations")}

    def function(*parts):
        named = flat | dict(zip(arguments, parts, strict=True))
        return getattr(posterior_of(named, LENGTHS, backend), query)()

    point = [part.requires_grad_() for part in arguments.values()]
    assert gradcheck(function, point, fast_mode=True, atol=1e-6, rtol=1e-4)


@pytest.mark.lengthy
def test_a_precision_is_an_inverse_covariance(backend):
    arguments = problem(3, 7, 3, 2, "rows", gaps=0.2)
    usual = posterior_of(arguments, LENGTHS, backend)
    arguments["initial_precision"] = arguments.pop("initial_cov").inverse()
    other = posterior_of(arguments, LENGTHS, backend)
    for query in ("filter", "smooth", "information_filter", "viterbi"):
        assert_close(getattr(other, query)(), getattr(usual, query)(), **TIGHT)


@pytest.mark.lengthy
def test_a_first_gap_does_not_change_what_a_flat_prior_learns(backend):
    matrix = torch.tensor([[0.9, 0.1], [0.1, 0.5]], dtype=torch.float64, requires_grad=True)
    arguments = problem(1, 23, 2, 1) | {"transition_matrix": matrix}
    arguments["initial_precision"] = 0 * arguments.pop("initial_cov")
    arguments["observations"][:, :15] = torch.nan
    cut = arguments | {"observations": arguments["observations"][:, 15:]}
    ends = [posterior_of(each, None, backend).smooth().mean[0, -1, 0] for each in (arguments, cut)]
    assert_close(*((end, torch.autograd.grad(end, matrix)) for end in ends), rtol=1e-4, atol=1e-4)


def test_what_a_flat_prior_leaves_open_is_refused(backend):
    posterior = posterior_of(flat_problem(0), [7, 2, 5], backend)
    with pytest.raises(SequenceError, match=r"no mean at frame 0 of row 0.*information_filter"):
        posterior.filter()
    with pytest.raises(SequenceError, match=r"row 1 .*observations do not settle"):
        posterior.smooth()
    with pytest.raises(ValueError, match="proper prior"):
        posterior.kl_divergence()
    unchecked = posterior_of(flat_problem(0), [7, 2, 5], backend, validate=False)
    assert unchecked.log_likelihood().isnan().tolist() == [False, True, False]


def test_infinite_precisions_are_refused(backend):
    arguments = flat_problem(0)
    for changes, query, message in [
        ({"emission_cov": torch.zeros(1, 1)}, "information_filter", "emission_cov is singular"),
        ({"emission_cov": torch.zeros(1, 1)}, "smooth", "emission_cov is singular"),
        ({"initial_precision": -torch.eye(3)}, "smooth", "initial_precision must be symmetric"),
        (
            {"transition_cov": torch.zeros(3, 3), "transition_matrix": covariances(3, rank=2)},
            "information_filter",
            "known exactly at frame 1 of row 0",
        ),
    ]:
        with pytest.raises(SequenceError, match=message):
            getattr(posterior_of(arguments | changes, LENGTHS, backend), query)()


def evidence_problem():
    """Readings of fewer components than the state has, and the singular evidence that they are."""
    arguments = problem(3, 7, 3, 2, "steps")
    weighted = arguments["emission_matrix"].mT @ arguments["emission_cov"].inverse()
    error = arguments["observations"] - arguments["emission_offset"]
    evidence = weighted @ arguments["emission_matrix"], (weighted @ error[..., None])[..., 0]
    chain = {k: v for k, v in arguments.items() if k.startswith(("initial", "transition"))}
    return arguments, evidence, chain


@pytest.mark.lengthy
def test_evidence_gives_the_posterior_of_its_readings(backend):
    arguments, evidence, chain = evidence_problem()
    for part in evidence:
        part[1], part[2, 5:] = math.nan, math.nan
    found = KalmanPosterior.from_evidence(*evidence, LENGTHS, backend=backend, **chain)
    usual, states = posterior_of(arguments, LENGTHS, backend), normal(3, 7, 3)
    for query in (
        lambda p: (p.filter()[:2], p.smooth()[:2], p.two_filter_smooth()[:2], p.pairwise()),
        lambda p: (p.log_prob(states), p.kl_divergence(), p.backward_information_filter()),
    ):
        assert_close(query(found), query(usual), **TIGHT)
    dense = Dense(arguments, 0, 7)
    at_zero = torch.distributions.MultivariateNormal(dense.y, dense.noise).log_prob(0 * dense.y)
    assert_close(found.log_likelihood()[0], dense.given()[0] - at_zero, **TIGHT)
    require_moments(found.ffbs(20_000)[:, 0].flatten(1), *dense.given()[1:])


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.lengthy
def test_an_encoder_gets_gradients(backend, diagonal):
    chain = {k: v.requires_grad_() for k, v in evidence_problem()[2].items()}
    precision = normal(3, 7, 3).exp() if diagonal else covariances(3, 7, 3)

    def function(precision, information, *parts):
        named = dict(zip(chain, parts, strict=True))
        found = KalmanPosterior.from_evidence(
            precision, information, LENGTHS, backend=backend, **named
        )
        return found.log_likelihood(), found.kl_divergence(), found.ffbs(2, generator=seeded())

    point = [precision.requires_grad_(), normal(3, 7, 3).requires_grad_(), *chain.values()]
    assert gradcheck(function, point, fast_mode=True, atol=1e-6, rtol=1e-5)


def test_bad_evidence_is_named(backend):
    _, (precision, information), chain = evidence_problem()
    with pytest.raises(ValueError, match="precision must have shape"):
        KalmanPosterior.from_evidence(precision[0, 0], information, **chain)
    with pytest.raises(SequenceError, match="precision must be symmetric and positive"):
        KalmanPosterior.from_evidence(-precision, information, backend=backend, **chain).smooth()
    information[2, 4, 1] = math.nan
    with pytest.raises(SequenceError, match=r"information must be finite.*frame 4 of row 2"):
        KalmanPosterior.from_evidence(precision, information, backend=backend, **chain).smooth()
