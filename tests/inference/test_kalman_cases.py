"""Inputs that break other Kalman filters, and agreement with statsmodels."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.inference.dense import Dense, covariances, normal, posterior_of, problem
from tests.inference.test_kalman_dense import TIGHT, dense_moments, moments, seeded
from torchseq import SequenceError

NAN = math.nan


def tensors(dtype=torch.float64, **values):
    return {name: torch.as_tensor(value, dtype=dtype) for name, value in values.items()}


def scalar_model(observations, **changes):
    ones = {name: [[1.0]] for name in ("initial_cov", "transition_matrix", "transition_cov")}
    usual = {"initial_mean": [0.0], "emission_matrix": [[1.0]], "emission_cov": [[1.0]]}
    return tensors(observations=[observations], **ones | usual | changes)


def tracker(dtype):
    return tensors(
        dtype,
        observations=torch.arange(300.0).view(1, -1, 1) / 2 + 1e-3 * torch.randn(1, 300, 1),
        initial_mean=[0, 0],
        initial_cov=1e6 * torch.eye(2),
        transition_matrix=[[1, 1], [0, 1]],
        transition_cov=1e-8 * torch.eye(2),
        emission_matrix=[[1, 0]],
        emission_cov=[[1e-6]],
    )


@pytest.mark.large
def test_a_badly_scaled_model_in_float32(backend):
    arguments = tracker(torch.float32)
    arguments["observations"][0, 1:4] = NAN
    posterior = posterior_of(arguments, None, backend)
    for found in (posterior.filter(), posterior.smooth(), posterior.two_filter_smooth()):
        assert found.cov.dtype == torch.float32
        assert torch.equal(found.cov, found.cov.mT)
        assert torch.linalg.eigvalsh(found.cov.double()).min() > 0
    assert posterior.ffbs(5).isfinite().all()
    # Beside the noise this prior is all but flat, and the canonical form has no trouble with it.
    exact = {name: part.double() for name, part in arguments.items()}
    exact |= tensors(transition_offset=[0, 0], emission_offset=[0])
    exact["initial_precision"] = exact.pop("initial_cov").inverse()
    dense = Dense(exact, 0, 300)
    _, mean, cov, _ = dense.smoothed(dense.given_flat())
    assert_close(posterior.smooth().mean[0], mean.float())
    assert_close(posterior.smooth().cov[0], cov.float(), rtol=1e-5, atol=1e-14)


@pytest.mark.parametrize("scale", [1e-6, 1e9])
@pytest.mark.lengthy
def test_results_rescale(backend, scale):
    arguments = problem(2, 6, 3, 2, gaps=0.2)
    arguments["transition_cov"] = covariances(3, rank=2)
    powers = {"cov": 2, "matrix": 0}
    scaled = {k: v * scale ** powers.get(k.rpartition("_")[2], 1) for k, v in arguments.items()}
    usual, small = (posterior_of(each, None, backend) for each in (arguments, scaled))
    total, *found = moments(small)
    found = [part / scale ** (part.dim() - 2) for part in found]
    total = total + (~arguments["observations"].isnan()).sum((1, 2)).double() * math.log(scale)
    assert_close([total, *found], moments(usual), rtol=1e-11, atol=1e-12)
    assert_close(small.ffbs(generator=seeded()) / scale, usual.ffbs(generator=seeded()), **TIGHT)


@pytest.mark.parametrize(
    "changes",
    [
        {"transition_cov": [[0, 0], [0, 1]]},
        {"transition_cov": [[0, 0], [0, 0]], "initial_cov": [[0, 0], [0, 0]]},
        {"emission_cov": [[0, 0], [0, 0]], "emission_matrix": [[1, 0], [0, 1]]},
        {"emission_cov": [[1, 2], [2, 4]]},
        {"emission_cov": [[0, 0], [0, 1]], "transition_cov": [[1, 1], [1, 1]]},
        {"transition_matrix": [[0, 0], [0, 0]]},
        {"transition_matrix": [[1, 1], [1, 1]], "transition_cov": [[1, 1], [1, 1]]},
    ],
    ids=str,
)
@pytest.mark.lengthy
def test_singular_matrices(backend, changes):
    arguments, lengths = problem(2, 5, 2, 2, gaps=0.2) | tensors(**changes), torch.tensor([5, 4])
    leaves = [part.requires_grad_() for part in arguments.values()]
    posterior = posterior_of(arguments, lengths, backend)
    found, expected = moments(posterior), dense_moments(arguments, lengths)
    assert_close(found, expected, **TIGHT)
    for fields in (1, 6):
        totals = [sum(part.sum() for part in each[:fields]) for each in (found, expected)]
        assert_close(*(torch.autograd.grad(t, leaves, retain_graph=True) for t in totals), **TIGHT)
    best = posterior.viterbi().states
    assert (posterior.log_prob(posterior.ffbs(20)) <= posterior.log_prob(best) + 1e-9).all()
    assert posterior.log_prob(posterior.ffbs(20)).isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_path_that_breaks_a_noiseless_step_is_impossible(backend, dtype):
    arguments = problem(2, 5, 3, 2) | {"transition_cov": covariances(3, rank=1)}
    posterior = posterior_of({k: v.to(dtype) for k, v in arguments.items()}, None, backend)
    states = posterior.ffbs(50)
    states[:, 1, 3, 2] += 0.3
    assert posterior.log_prob(states)[:, 0].isfinite().all()
    assert posterior.log_prob(states)[:, 1].isneginf().all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial_cov": [[0]]}, "frame 0 of row 0.*emission_cov.*initial_cov"),
        ({"transition_cov": [[0]]}, "frame 2 of row 0.*emission_cov.*transition_cov"),
        ({"emission_matrix": [[0]]}, "frame 0 of row 0.*emission_cov.*emission_matrix"),
    ],
)
def test_a_singular_innovation_is_named(backend, changes, message):
    arguments = scalar_model([[1], [NAN], [2]], emission_cov=[[0]], **changes)
    with pytest.raises(SequenceError, match=f"innovation covariance is singular at {message}"):
        posterior_of(arguments, None, backend).log_likelihood()
    assert posterior_of(arguments, None, backend, validate=False).log_likelihood().isnan()


def test_more_exact_readings_than_states(backend):
    arguments = problem(1, 3, 2, 3) | {"emission_cov": torch.zeros(3, 3)}
    with pytest.raises(SequenceError, match="innovation covariance is singular at frame 0"):
        posterior_of(arguments, None, backend).smooth()


@pytest.mark.parametrize(("n", "m", "rank"), [(2, 2, 1), (3, 3, 2), (3, 1, 0), (3, 2, 0)])
@pytest.mark.lengthy(cases=1)
def test_exact_readings_that_use_up_all_doubt(backend, n, m, rank):
    for _ in range(10):
        arguments = problem(1, 5, n, m) | {"emission_cov": torch.zeros(m, m)}
        arguments["transition_cov"] = covariances(n, rank=rank)
        with pytest.raises(SequenceError, match=f"singular at frame {n // m} "):
            posterior_of(arguments, None, backend).log_likelihood()


def test_a_shared_parameter_that_is_never_read(backend):
    arguments = problem(1, 1, 2, 2)
    arguments["transition_cov"] = arguments["transition_cov"] * NAN
    leaves = [part.requires_grad_() for part in arguments.values()]
    posterior = posterior_of(arguments, None, backend)
    total = posterior.viterbi().score + posterior.log_prob(posterior.ffbs())
    assert all(part.isfinite().all() for part in torch.autograd.grad(total.sum(), leaves))


@pytest.mark.parametrize("frames", [1, 2, 3])
def test_offsets_and_a_far_initial_mean(backend, frames):
    arguments = problem(frames, frames, frames, frames, "steps")
    arguments["initial_mean"] += 100
    expected = dense_moments(arguments, torch.full((frames,), frames))
    assert_close(moments(posterior_of(arguments, None, backend)), expected, **TIGHT)


@pytest.mark.parametrize("correlation", [0, 0.7])
def test_a_missing_component(backend, correlation):
    noise = [[1, correlation], [correlation, 1]]
    arguments = scalar_model([[2, NAN]], emission_matrix=[[1], [1]], emission_cov=noise)
    found = posterior_of(arguments, None, backend).filter()
    assert [part.item() for part in found] == pytest.approx([1, 0.5, -2.2655], abs=2e-5)


def test_the_chain_advances_through_gaps(backend):
    found = posterior_of(scalar_model([[0], [NAN], [1]]), None, backend).filter()
    assert found.cov.flatten().tolist() == pytest.approx([0.5, 1.5, 2.5 / 3.5])
    assert found.mean.flatten().tolist() == pytest.approx([0, 0, 2.5 / 3.5])
    prior = posterior_of(scalar_model([[NAN]] * 3, initial_mean=[4]), None, backend).smooth()
    assert prior.log_likelihood == 0
    assert prior.mean.flatten().tolist() == [4, 4, 4]
    assert prior.cov.flatten().tolist() == pytest.approx([1, 2, 3])


@pytest.mark.parametrize("bad", [NAN, math.inf])
@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.lengthy
def test_a_bad_live_value_is_named(backend, bad, diagonal):
    for name in problem(2, 4, 2, 2, "steps", diagonal):
        arguments = problem(2, 4, 2, 2, "steps", diagonal)
        arguments[name].view(2, -1)[1, -1] = math.inf if name == "observations" else bad
        frame = 0 if name.startswith("initial") else 3
        with pytest.raises(SequenceError, match=f"{name} must be finite.*frame {frame} of row 1"):
            posterior_of(arguments, None, backend).smooth()
        totals = posterior_of(arguments, None, backend, validate=False).log_likelihood()
        assert totals.isfinite().tolist() == [True, False]


@pytest.mark.parametrize("name", ["initial_cov", "transition_cov", "emission_cov"])
@pytest.mark.parametrize("value", [[[1, 2], [2, 1]], [[1, 0], [0.5, 1]], [[-1, 0], [0, 1]]])
def test_what_is_no_covariance_is_named(backend, name, value):
    posterior = posterior_of(problem(2, 4, 2, 2) | tensors(**{name: value}), None, backend)
    for query in (posterior.log_likelihood, posterior.ffbs, posterior.backward_information_filter):
        with pytest.raises(SequenceError, match=f"{name} must be symmetric and positive semi-def"):
            query()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"observations": normal(4, 3)}, ValueError, r"pass observations\[None\]"),
        ({"observations": [[[1.0]]]}, TypeError, "observations must be a tensor"),
        ({"transition_matrix": normal(2, 4, 2, 2)}, ValueError, r"or \[2, 3, 2, 2\], got"),
        (
            {"emission_matrix": normal(2, 3)},
            ValueError,
            r"emission_matrix must have shape \[3, 2\]",
        ),
        ({"initial_mean": normal(2, 4, 2)}, ValueError, "initial_mean must have shape"),
        ({"emission_var": normal(3)}, TypeError, "either emission_cov or emission_var"),
        ({"initial_cov": None}, TypeError, "either initial_cov or initial_precision"),
        ({"transition_cov": torch.eye(2, device="meta")}, ValueError, "transition_cov is on meta"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        posterior_of(problem(2, 4, 2, 3) | changes)


class Largest(TorchDispatchMode):
    """Records the size of the largest new tensor, and of any matrix that is factored."""

    def __init__(self):
        super().__init__()
        self.values = self.side = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if "linalg" in str(function):
            self.side = max(self.side, min(args[0].shape[-2:]))
        if isinstance(result, torch.Tensor) and not function.is_view:
            self.values = max(self.values, result.numel())
        return result


@pytest.mark.parametrize("name", ["emission_var", "emission_cov"])
def test_wide_observations(backend, name):
    arguments = problem(1, 2, 4, 1000, diagonal=True, gaps=0.5)
    expected = Dense(arguments, 0, 2).smoothed()
    variances = arguments.pop("emission_var")
    arguments[name] = variances.requires_grad_() if name == "emission_var" else variances.diag()
    arguments["emission_matrix"].requires_grad_()
    with Largest() as largest:
        posterior = posterior_of(arguments, None, backend)
        found, best = posterior.smooth(), posterior.viterbi()
        (
            posterior.log_likelihood() + found.mean.sum() + best.score + posterior.ffbs().sum()
        ).backward()
    assert largest.side <= 8
    assert largest.values < 20_000
    assert_close([found[2][0], found.mean[0], found.cov[0]], list(expected[:3]), **TIGHT)


def test_a_long_sequence_keeps_its_accuracy():
    arguments = {k: v.float() for k, v in problem(1, 100_000, 4, 2).items()}
    exact = posterior_of({k: v.double() for k, v in arguments.items()})
    assert_close(posterior_of(arguments).log_likelihood(), exact.log_likelihood().float())


@pytest.mark.parametrize(("sharing", "gaps"), [("shared", 0), ("shared", 0.1), ("steps", 0.3)])
@pytest.mark.lengthy
def test_statsmodels_agrees(backend, sharing, gaps):
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    arguments = problem(1, 150, 4, 3, sharing, gaps=gaps)
    peer = KalmanSmoother(3, 4, tolerance=0)
    peer.bind(arguments["observations"][0].numpy())
    peer.initialize_known(*(arguments[f"initial_{k}"].squeeze(0).numpy() for k in ("mean", "cov")))
    peer["selection"] = np.eye(4)
    for theirs, ours in {
        "transition": "transition_matrix",
        "state_intercept": "transition_offset",
        "state_cov": "transition_cov",
        "design": "emission_matrix",
        "obs_intercept": "emission_offset",
        "obs_cov": "emission_cov",
    }.items():
        value = arguments[ours]
        if sharing == "steps":  # It wants time last, and a step after the last frame too.
            value = torch.cat([value[0], value[0]])[:150].movedim(0, -1)
        peer[theirs] = value.numpy()
    result = peer.smooth()
    expected = [
        result.llf_obs.sum()[None],
        result.smoothed_state.T[None],
        result.smoothed_state_cov.T[None],
        result.smoothed_state_autocov.T[None, :-1],
        result.filtered_state.T[None],
        result.filtered_state_cov.T[None],
    ]
    found = moments(posterior_of(arguments, None, backend))
    assert_close([part.numpy() for part in found], expected, **TIGHT)


@pytest.mark.lengthy
def test_the_nile_from_a_flat_prior(backend, public_data):
    flow = np.loadtxt(public_data("nile") / "nile.csv", delimiter=",", skiprows=1)[:, 1:]
    arguments = scalar_model(flow.tolist(), transition_cov=[[1469.1]], emission_cov=[[15099]])
    arguments["initial_precision"] = 0 * arguments.pop("initial_cov")
    found = posterior_of(arguments, None, backend).filter()
    assert found.log_likelihood.item() == pytest.approx(-632.5456, abs=1e-4)
    assert [found.mean[0, 0].item(), found.cov[0, 0].item()] == pytest.approx([1120, 15099])
