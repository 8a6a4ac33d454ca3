"""What every built-in emission must do, checked against SciPy and against autograd."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from scipy import special, stats

from torchseq import SequenceError, emissions
from torchseq._core.parts import add_statistics
from torchseq.emissions import framewise

K, D, M, V = 3, 4, 2, 5
FORMS = ["spherical", "diagonal", "full", "tied"]
KINDS = [
    "categorical",
    "bernoulli",
    "poisson",
    *(f"gaussian {form}" for form in FORMS),
    *(f"mixture {form}" for form in FORMS),
]

pytestmark = pytest.mark.usefixtures("float64")


def random_covariances(form, group):
    if form in ("spherical", "diagonal"):
        return 0.5 + torch.rand(group if form == "spherical" else (*group, D))
    roots = torch.randn(*(group if form == "full" else group[:-1]), D, D)
    return roots @ roots.mT / D + 0.3 * torch.eye(D)


def build(kind):
    """An emission with random values, and those values as the constructor was given them."""
    family, _, form = kind.partition(" ")
    if family == "categorical":
        given = {"probs": torch.randn(K, V).softmax(1)}
        return emissions.Categorical(K, V, **given), given
    if family == "bernoulli":
        given = {"probs": 0.1 + 0.8 * torch.rand(K, D)}
        return emissions.Bernoulli(K, D, **given), given
    if family == "poisson":
        given = {"rates": 0.5 + 6 * torch.rand(K, D)}
        return emissions.Poisson(K, D, **given), given
    group = (K,) if family == "gaussian" else (K, M)
    given = {"means": 2 * torch.randn(*group, D), "covariances": random_covariances(form, group)}
    if family == "gaussian":
        return emissions.Gaussian(K, D, form, **given), given
    given["weights"] = torch.randn(K, M).softmax(1)
    return emissions.GaussianMixture(K, D, M, form, **given), given


def dense_gaussians(kind, given):
    """Weights [K, M], means [K, M, D] and matrices [K, M, D, D], whatever the form."""
    means, values = given["means"].view(K, -1, D), given["covariances"]
    if kind.endswith("spherical"):
        matrices = values.view(K, -1, 1, 1) * torch.eye(D)
    elif kind.endswith("diagonal"):
        matrices = values.view(K, -1, D).diag_embed()
    else:
        matrices = values.view(K, -1, D, D) if values.dim() > 2 else values
    weights = given.get("weights", torch.ones(K, 1))
    return weights.numpy(), means.numpy(), matrices.expand(*means.shape, D).numpy()


def reference_score(kind, given, frame, state):
    frame = np.atleast_1d(frame.numpy())
    seen = ~np.isnan(frame)
    if not seen.any():
        return 0.0
    if kind == "categorical":
        return math.log(given["probs"][state, int(frame[0])])
    if kind == "bernoulli":
        return stats.bernoulli.logpmf(frame[seen], given["probs"][state].numpy()[seen]).sum()
    if kind == "poisson":
        return stats.poisson.logpmf(frame[seen], given["rates"][state].numpy()[seen]).sum()
    weights, means, matrices = (part[state] for part in dense_gaussians(kind, given))
    densities = [
        stats.multivariate_normal.logpdf(frame[seen], mean[seen], matrix[seen][:, seen])
        for mean, matrix in zip(means, matrices, strict=True)
    ]
    return special.logsumexp(densities, b=weights)


def observations(emission, batch, frames, gaps):
    x = emission.sample(torch.randint(K, (batch, frames))).double()
    if gaps:
        x[torch.rand_like(x) < 0.2] = math.nan
        x[0, 1] = math.nan
    return x


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(params=[False, True], ids=["complete", "with gaps"])
def gaps(request):
    return request.param


def test_properties_show_what_was_given(kind):
    emission, given = build(kind)
    for name, value in given.items():
        torch.testing.assert_close(getattr(emission, name), value, rtol=1e-12, atol=1e-12)
    assert not emission.needs_data()


def test_scores_match_scipy(kind, gaps):
    emission, given = build(kind)
    x, lengths = observations(emission, 3, 30, gaps), [30, 0, 21]
    x[1], x[2, 21:] = -100, math.inf
    expected = torch.zeros(3, 30, K)
    for row, length in enumerate(lengths):
        for t, state in np.ndindex(length, K):
            expected[row, t, state] = reference_score(kind, given, x[row, t], state)
    before = x.clone()
    torch.testing.assert_close(emission(x, lengths), expected, rtol=1e-10, atol=1e-10)
    torch.testing.assert_close(x, before, rtol=0, atol=0, equal_nan=True)


def test_gradients(kind, gaps):
    emission, _ = build(kind)
    x = observations(emission, 2, 4, gaps)
    x[1, 3] = math.nan
    names, values = zip(*emission.named_parameters(), strict=True)

    def scores(*values):
        return torch.func.functional_call(
            emission, dict(zip(names, values, strict=True)), (x, [4, 3])
        )

    assert torch.autograd.gradcheck(scores, values, fast_mode=True)
    assert torch.autograd.gradgradcheck(scores, values, fast_mode=True)


def test_m_steps_climb_to_a_stationary_point(kind, gaps):
    """The fixed point of the M-step is where autograd finds no slope."""
    emission, _ = build(kind)
    states = torch.randint(K, (2, 300))
    x = emission.sample(states).double()
    if gaps:
        x[torch.rand_like(x) < 0.1] = math.nan
    weights = 0.998 * torch.eye(K)[states] + 0.002 / K
    lengths = [300, 250]

    def objective():
        return (emission(x, lengths) * weights).sum()

    values = [objective().item()]
    while len(values) < 2 or (values[-1] - values[-2] > 1e-11 and len(values) < 1000):
        emission.m_step(emission.statistics(x, weights, lengths))
        values.append(objective().item())
    assert np.diff(values).min() > -1e-9
    slopes = torch.autograd.grad(objective(), list(emission.parameters()))
    assert max(slope.abs().max() for slope in slopes) < 1e-3


def test_statistics_add_over_batches(kind, gaps):
    emission, _ = build(kind)
    x, weights = observations(emission, 4, 40, gaps), torch.randn(4, 40, K).softmax(2)
    whole = emission.statistics(x, weights)
    parts = add_statistics(
        emission.statistics(x[:1], weights[:1]), emission.statistics(x[1:], weights[1:])
    )
    torch.testing.assert_close(parts, whole, rtol=1e-10, atol=1e-10)
    memo = {}
    emission(x, e_step_memo=memo)
    torch.testing.assert_close(emission.statistics(x, weights, e_step_memo=memo), whole)


def test_a_state_with_no_counts_keeps_its_values(kind):
    emission, given = build(kind)
    x, weights = observations(emission, 2, 50, False), torch.randn(2, 50, K).softmax(2)
    weights[..., 1] = 0
    starved = emission.m_step(emission.statistics(x, weights))
    assert starved.reshape(K, -1).any(1).tolist() == [False, True, False]
    for name, value in given.items():
        if (kind, name) != ("gaussian tied", "covariances"):
            torch.testing.assert_close(getattr(emission, name)[1], value[1])
            assert not torch.allclose(getattr(emission, name)[0], value[0])


def test_frozen_parameters_do_not_move(kind):
    emission, _ = build(kind)
    x, weights = observations(emission, 2, 50, False), torch.randn(2, 50, K).softmax(2)
    for frozen, _ in emission.named_parameters():
        trained = copy.deepcopy(emission)
        trained.get_parameter(frozen).requires_grad_(False)
        trained.m_step(trained.statistics(x, weights), pseudocount=1.0)
        for name, value in emission.named_parameters():
            assert torch.equal(trained.get_parameter(name), value) == (name == frozen)


def test_samples_have_the_right_moments(kind):
    emission, given = build(kind)
    count = 40_000
    drawn = emission.sample(torch.arange(K)[:, None].expand(K, count)).double()
    for state, x in enumerate(drawn):
        if kind == "categorical":
            found = x.long().bincount(minlength=V).numpy()
            assert stats.chisquare(found, count * given["probs"][state].numpy()).pvalue > 1e-4
            continue
        if kind in ("bernoulli", "poisson"):
            mean = next(iter(given.values()))[state]
            matrix = (mean if kind == "poisson" else mean * (1 - mean)).diag()
        else:
            weights, means, matrices = (
                torch.tensor(p[state]) for p in dense_gaussians(kind, given)
            )
            mean = weights @ means
            spread = matrices + (means - mean)[:, :, None] * (means - mean)[:, None, :]
            matrix = (weights[:, None, None] * spread).sum(0)
        scale = matrix.diag().sqrt()
        assert ((x.mean(0) - mean) / scale).abs().max() < 5 / count**0.5
        assert ((x.T.cov() - matrix) / scale.outer(scale)).abs().max() < 0.06


def test_sampling_follows_the_generator(kind):
    emission, _ = build(kind)
    states = torch.tensor([[0, 1, 2, 1] * 5 + [-1]])
    first, second = (emission.sample(states, torch.Generator().manual_seed(3)) for _ in range(2))
    assert torch.equal(first, second)
    assert (first[0, -1] == 0).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_scores_take_the_modules_type(kind, dtype):
    emission, _ = build(kind)
    x = observations(emission, 2, 6, True)
    exact = copy.deepcopy(emission).to(dtype).double()(x)
    with torch.autocast("cpu", torch.bfloat16), torch.inference_mode():
        scores = emission.to(dtype)(x.numpy())
    assert scores.dtype == torch.promote_types(dtype, torch.float32)
    torch.testing.assert_close(scores.double(), exact, rtol=1e-6, atol=1e-6)


def test_empty_batches(kind):
    emission, _ = build(kind)
    x = observations(emission, 2, 3, False)
    assert emission(x[:0]).shape == (0, 3, K)
    assert emission(x[:, :0]).shape == (2, 0, K)
    assert emission(x, [0, 0]).eq(0).all()
    nothing = emission.statistics(x, torch.ones(2, 3, K), [0, 0])
    assert all(value.eq(0).all() for value in nothing.values())
    assert emission.m_step(nothing).all()
    assert emission(x).isfinite().all()


def test_copies_score_alike(kind):
    emission, _ = build(kind)
    x, fresh = observations(emission, 2, 6, False), build(kind)[0]
    fresh.load_state_dict(emission.state_dict())
    for other in (fresh, pickle.loads(pickle.dumps(emission))):
        assert torch.equal(other(x), emission(x))


def test_bad_values_are_located(kind):
    emission, _ = build(kind)
    wrong = {"categorical": [V, -1, 0.5], "bernoulli": [2, -1, 0.5], "poisson": [-1, 0.5]}
    for value in [*wrong.get(kind, []), math.inf, -math.inf]:
        x = observations(emission, 3, 6, False)
        x[2, 4] = value
        with pytest.raises(SequenceError, match=rf"x\[2, 4(, 0)?\] is {float(value)}") as caught:
            emission(x, [2, 0, 5])
        assert caught.value.row == 2
        assert emission(x, [2, 0, 4]).isfinite().all()


def test_wrong_shapes_are_refused(kind):
    emission, _ = build(kind)
    with pytest.raises(ValueError, match=r"x must have shape \[batch, time.*got \[2, 6, 7\]"):
        emission(torch.zeros(2, 6, 7))
    with pytest.raises(ValueError, match=r"weights must have shape \[2, 6, 3\]"):
        emission.statistics(observations(emission, 2, 6, False), torch.zeros(2, 6, K + 1))


def test_work_in_pieces_gives_the_same(kind, gaps, monkeypatch):
    emission, _ = build(kind)
    x, weights = observations(emission, 2, 40, gaps), torch.randn(2, 40, K).softmax(2)

    def work():
        memo = {}
        scores = emission(x, [40, 25], e_step_memo=memo)
        statistics = emission.statistics(x, weights, [40, 25], e_step_memo=memo)
        return scores, statistics, torch.autograd.grad(scores.sum(), list(emission.parameters()))

    whole = work()
    monkeypatch.setattr(framewise, "_PIECE", 1)
    monkeypatch.setattr(framewise, "_LEAST_FRAMES", 30)
    torch.testing.assert_close(work(), whole)
