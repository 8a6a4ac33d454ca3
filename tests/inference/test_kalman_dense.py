"""Every query of ``KalmanPosterior``, and its derivatives, against one dense joint Gaussian."""

import math

import pytest
import torch
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal, kl_divergence
from torch.testing import assert_close

from tests.backends import examples, reseed
from tests.inference.contract import (
    require_derivatives,
    require_no_forward_mode,
    require_torch_func,
)
from tests.inference.dense import (
    SHARINGS,
    Dense,
    covariances,
    normal,
    posterior_of,
    problem,
    spoil_padding,
)

TIGHT = {"rtol": 1e-8, "atol": 1e-9}


def draw_problem(data, singular=False):
    batch, frames, n, m = (data.draw(st.integers(1, most)) for most in (4, 5, 4, 6))
    lengths = data.draw(st.lists(st.integers(0, frames), min_size=batch, max_size=batch))
    reseed(data.draw(st.integers(0, 1000)))
    sharing = data.draw(st.sampled_from([*SHARINGS, lambda: SHARINGS[torch.randint(5, ())]]))
    diagonal, gaps = data.draw(st.booleans()), data.draw(st.sampled_from([0, 0.3, 0.8]))
    arguments = problem(batch, frames, n, m, sharing, diagonal, gaps)
    if singular:
        for name in ("initial_cov", "transition_cov", "transition_matrix"):
            rank = data.draw(st.integers(0, n))
            arguments[name] = covariances(*arguments[name].shape[:-1], rank=rank) / 2
    return arguments, torch.tensor(lengths)


def padded(frames, size):
    return torch.cat([frames, frames.new_zeros(size - len(frames), *frames.shape[1:])])


def dense_moments(arguments, lengths):
    """What ``moments`` returns."""
    (_, frames, _), n = arguments["observations"].shape, arguments["initial_mean"].shape[-1]
    shapes = [(), (frames, n), (frames, n, n), (frames - 1, n, n), (frames, n), (frames, n, n)]
    rows = []
    for row, length in enumerate(lengths.tolist()):
        found = [torch.zeros(shape, dtype=torch.float64) for shape in shapes]
        if length:
            dense = Dense(arguments, row, length)
            total, *rest = *dense.smoothed(), *dense.filtered()
            found = [total, *(padded(a, len(b)) for a, b in zip(rest, found[1:], strict=True))]
        rows.append(found)
    return [torch.stack(field) for field in zip(*rows, strict=True)]


def moments(posterior):
    smoothed, filtered = posterior.smooth(), posterior.filter()
    return [posterior.log_likelihood(), *smoothed[:2], posterior.pairwise(), *filtered[:2]]


@examples(120)
def test_moments(backend, data):
    arguments, lengths = draw_problem(data, data.draw(st.booleans()))
    posterior = posterior_of(spoil_padding(arguments, lengths), lengths, backend)
    expected = dense_moments(arguments, lengths)
    assert_close(moments(posterior), expected, **TIGHT)
    assert_close(posterior.filter().log_likelihood, expected[0], **TIGHT)
    assert_close(list(posterior.two_filter_smooth()), [*expected[1:3], expected[0]], **TIGHT)
    assert_close(posterior.viterbi().states, expected[1], **TIGHT)
    assert posterior.log_prob(posterior.ffbs(2)).isfinite().all()


@examples(60)
def test_gradients(backend, data):
    arguments, lengths = draw_problem(data, data.draw(st.booleans()))
    fields = data.draw(st.sampled_from([1, 1, 6]))
    spoilt = {k: v.clone().requires_grad_() for k, v in spoil_padding(arguments, lengths).items()}
    found = moments(posterior_of(spoilt, lengths, backend))[:fields]
    weights = [torch.randn_like(field) for field in found]

    def gradient(results, leaves):
        total = sum((a * b).sum() for a, b in zip(results, weights, strict=False))
        total = total + 0 * leaves["initial_mean"].sum()
        return torch.autograd.grad(total, list(leaves.values()), materialize_grads=True)

    leaves = {name: part.requires_grad_() for name, part in arguments.items()}
    assert_close(gradient(found, spoilt), gradient(dense_moments(leaves, lengths), leaves), **TIGHT)


def test_one_log_likelihood_under_several_weightings(backend):
    arguments, lengths = problem(3, 4, 2, 3, SHARINGS[0], False, 0.3), torch.tensor([4, 2, 3])
    leaves = [part.requires_grad_() for part in arguments.values()]
    found = posterior_of(arguments, lengths, backend).log_likelihood()
    expected = dense_moments(arguments, lengths)[0]
    for weights in ([-2.5] * 3, [1, 1, 1], [1, 0, 2], [0, 0, 0], [1, 1, 1]):
        ours, right = (
            torch.autograd.grad(total, leaves, total.new_tensor(weights), retain_graph=True)
            for total in (found, expected)
        )
        assert_close(ours, right, **TIGHT)
        for gradient in ours:
            gradient.zero_()


@examples(50)
def test_densities(backend, data):
    arguments, lengths = draw_problem(data)
    posterior = posterior_of(spoil_padding(arguments, lengths), lengths, backend)
    best = posterior.viterbi()
    states = normal(2, *best.states.shape)
    states[:, torch.arange(states.shape[2]) >= lengths[:, None]] = math.nan
    log_probs, divergences = posterior.log_prob(states), posterior.kl_divergence()
    assert_close(posterior.log_prob(states[1]), log_probs[1])
    for row, length in enumerate(lengths.tolist()):
        found = [log_probs[:, row], best.score[row], divergences[row]]
        if not length:
            assert not any(value.any() for value in found)
            continue
        dense = Dense(arguments, row, length)
        exact, (mean, cov) = dense.distribution(), dense.prior()
        expected = [
            exact.log_prob(states[:, row, :length].flatten(1)),
            exact.log_prob(exact.mean) + dense.given()[0],
            kl_divergence(exact, MultivariateNormal(mean, (cov + cov.T) / 2)),
        ]
        assert_close(found, expected, **TIGHT)


@pytest.mark.parametrize("sharing", ["shared", "steps"])
@pytest.mark.parametrize("noise", ["full", "diagonal", "singular"])
@pytest.mark.lengthy
def test_sample_moments(backend, sharing, noise):
    arguments, count = problem(2, 4, 2, 3, sharing, noise == "diagonal", gaps=0.3), 40_000
    if noise == "singular":
        arguments["transition_cov"] = covariances(2, rank=1)
        arguments["emission_cov"] = covariances(3, rank=2)
    lengths = torch.tensor([4, 3])
    samples = posterior_of(spoil_padding(arguments, lengths), lengths, backend).ffbs(count)
    assert not samples[:, 1, 3].any()
    for row, length in enumerate(lengths.tolist()):
        _, mean, cov = Dense(arguments, row, length).given()
        require_moments(samples[:, row, :length].flatten(1), mean, cov)


def require_moments(samples, mean, cov):
    """Each moment is within five standard errors."""
    spread = cov.diagonal().abs().sqrt() + 1e-6
    assert ((samples.mean(0) - mean) / spread).abs().max() < 5 / len(samples) ** 0.5
    assert ((samples.T.cov() - cov) / spread.outer(spread)).abs().max() < 7 / len(samples) ** 0.5


def seeded():
    return torch.Generator().manual_seed(1)


queries = pytest.mark.parametrize(
    "query",
    [
        pytest.param(lambda p: p.log_likelihood(), id="log_likelihood"),
        pytest.param(lambda p: p.filter().cov + p.filter().mean[..., None], id="filter"),
        pytest.param(lambda p: p.smooth().cov + p.smooth().mean[..., None], id="smooth"),
        pytest.param(lambda p: p.pairwise(), id="pairwise"),
        pytest.param(lambda p: p.viterbi().score, id="viterbi"),
        pytest.param(lambda p: p.ffbs(2, generator=seeded()), id="ffbs"),
        pytest.param(lambda p: p.log_prob(p.viterbi().states + 0.5), id="log_prob"),
        pytest.param(lambda p: p.kl_divergence(), id="kl_divergence"),
        pytest.param(lambda p: p.information_filter().information, id="information_filter"),
        pytest.param(lambda p: p.two_filter_smooth().mean, id="two_filter_smooth"),
    ],
)


def differentiable(backend, query, sharing="shared", diagonal=False):
    """A query as a function of the arguments, and a point at which to check it."""
    arguments, lengths = problem(3, 4, 2, 3, sharing, diagonal), torch.tensor([4, 1, 3])
    gaps = torch.rand(3, 4, 3) < 0.2

    def function(y, *parts):
        named = zip(arguments, [y.masked_fill(gaps, math.nan), *parts], strict=True)
        return query(posterior_of(dict(named), lengths, backend))

    return function, [part.requires_grad_() for part in arguments.values()]


@queries
@pytest.mark.parametrize(("sharing", "diagonal"), [("shared", True), ("steps", False)])
@pytest.mark.lengthy
@pytest.mark.combinations(scan=4, torch=4)
def test_gradcheck(backend, query, sharing, diagonal):
    require_derivatives(lambda b: differentiable(b, query, sharing, diagonal), backend, 1e-6)


@queries
@pytest.mark.lengthy(cases=1)
def test_torch_func_agrees_with_autograd(backend, query):
    require_torch_func(*differentiable(backend, query))


@queries
def test_forward_mode_raises(backend, query):
    require_no_forward_mode(*differentiable(backend, query))


@queries
def test_inference_mode_and_untouched_inputs(backend, query):
    arguments = problem(2, 4, 2, 3)
    expected = query(posterior_of(arguments, [4, 2], backend))
    with torch.inference_mode():
        copies = {name: part.clone() for name, part in arguments.items()}
        assert_close(query(posterior_of(copies, [4, 2], backend)), expected, rtol=0, atol=0)
        assert_close(copies, arguments, rtol=0, atol=0)


@queries
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.combinations
def test_result_types(backend, query, dtype):
    arguments = {name: part.to(dtype) for name, part in problem(2, 4, 2, 3).items()}
    with torch.autocast("cpu", torch.bfloat16):
        found = query(posterior_of(arguments, None, backend))
    exact = query(posterior_of({k: v.double() for k, v in arguments.items()}, None, backend))
    assert_close(found, exact.float())


@queries
def test_shapes_need_no_values(query):
    arguments = problem(2, 4, 2, 3)
    found = query(posterior_of({name: part.to("meta") for name, part in arguments.items()}, [4, 2]))
    assert found.shape == query(posterior_of(arguments, [4, 2])).shape


@queries
@pytest.mark.parametrize("sharing", ["shared", "steps"])
@pytest.mark.parametrize(("batch", "frames"), [(0, 3), (2, 0), (0, 0)])
def test_empty_dimensions(backend, query, sharing, batch, frames):
    arguments = {k: v.requires_grad_() for k, v in problem(batch, frames, 2, 3, sharing).items()}
    found = query(posterior_of(arguments, None, backend))
    assert not found.any()
    gradients = torch.autograd.grad(found.sum(), list(arguments.values()), materialize_grads=True)
    assert not any(gradient.any() for gradient in gradients)
    posterior = posterior_of(arguments, None, backend)
    assert posterior.smooth().cov.shape == (batch, frames, 2, 2)
    assert posterior.pairwise().shape == (batch, max(frames - 1, 0), 2, 2)


def test_generator_is_the_only_randomness(backend):
    posterior, state = posterior_of(problem(2, 5, 2, 3), None, backend), torch.get_rng_state()
    first, again = (posterior.ffbs(2, generator=seeded()) for _ in range(2))
    assert torch.equal(first, again)
    assert (first[0] != first[1]).all()
    assert torch.equal(torch.get_rng_state(), state)
    assert posterior.ffbs(0).shape == (0, 2, 5, 2)
