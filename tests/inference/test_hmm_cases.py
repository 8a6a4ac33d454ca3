"""Inputs on which rescaled probabilities, float32 totals or careless masks go wrong."""

import math

import pytest
import torch
from torch.testing import assert_close

from torchseq import SequenceError
from torchseq.inference import HMMPosterior


def log(values):
    return torch.tensor(values).log()


def random_scores(batch, frames, states):
    emission = torch.randn(batch, frames, states)
    return torch.randn(states).log_softmax(0), torch.randn(states, states).log_softmax(1), emission


def test_left_to_right_gradients(backend):
    transition = log([[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]).requires_grad_()
    initial, emission = log([1.0, 0, 0]).requires_grad_(), torch.randn(1, 3, 3, requires_grad=True)
    probs, log_likelihood = HMMPosterior(initial, transition, emission, backend=backend).smooth()
    log_likelihood.sum().backward()
    assert_close(initial.grad, torch.tensor([1.0, 0, 0]))
    assert_close(transition.grad.sum(), torch.tensor(2.0))
    assert not transition.grad[transition == -math.inf].any()
    assert_close(emission.grad, probs)


@pytest.mark.parametrize(
    ("initial", "emission", "log_likelihood", "state"),
    [
        ([1.0, 0], [[0.0, 0], [-200, 0]], -200, 0),
        ([0.5, 0.5], [[0.0, -300], [-900, 0]], -300 - math.log(2), 1),
    ],
)
def test_a_state_that_underflows_and_then_matters(
    backend, initial, emission, log_likelihood, state
):
    posterior = HMMPosterior(
        log(initial), torch.eye(2).log(), torch.tensor([emission]), backend=backend
    )
    assert posterior.log_likelihood().item() == pytest.approx(log_likelihood)
    assert_close(posterior.smooth().probs[0], torch.eye(2)[[state, state]])
    assert (posterior.viterbi().states == state).all()
    assert (posterior.ffbs(20) == state).all()


@pytest.mark.parametrize("where", ["initial", "transition", "emission", "final"])
@pytest.mark.parametrize("depth", [40, 54, 57, 70, 86, 88, 104, 200])
def test_the_only_path_may_be_arbitrarily_unlikely(backend, where, depth):
    """The depths straddle the floor of the rescaled kernel and the range of float32."""
    scores = {
        "initial": torch.zeros(2),
        "transition": torch.eye(2).log(),
        "emission": torch.tensor([[[0.0, 0], [0, 0], [0, 0], [-math.inf, 0]]]),
        "final": torch.zeros(2),
    }
    scores[where][{"transition": (1, 1), "emission": (0, 1, 1)}.get(where, 1)] = -depth
    *three, final = scores.values()
    probs, total = HMMPosterior(*three, log_final=final, backend=backend).smooth()
    assert total.item() == pytest.approx(-depth * (3 if where == "transition" else 1))
    assert_close(probs[0], torch.tensor([[0.0, 1]] * 4))


def test_an_impossible_row_leaves_the_others_alone(backend):
    initial, transition, emission = (part.requires_grad_() for part in random_scores(3, 6, 4))
    barrier = torch.zeros(3, 6, 1)
    barrier[1, 2] = -math.inf
    mixed = HMMPosterior(initial, transition, emission + barrier, backend=backend).log_likelihood()
    clean = HMMPosterior(initial, transition, emission[[0, 2]], backend=backend).log_likelihood()
    assert mixed[1] == -math.inf
    assert_close(mixed[[0, 2]], clean)
    leaves = (initial, transition, emission)
    assert_close(torch.autograd.grad(mixed.sum(), leaves), torch.autograd.grad(clean.sum(), leaves))


def test_positive_scores(backend):
    initial, transition, emission = random_scores(1, 100, 3)
    posterior = HMMPosterior(initial, transition, emission * 0 + 10, backend=backend)
    assert posterior.log_likelihood().item() == pytest.approx(1000)


@pytest.mark.parametrize(
    ("backend", "rows", "frames"),
    [
        pytest.param("numba", 0, 100_000, id="numba-ergodic"),
        pytest.param("numba", 1, 100_000, id="numba-left to right"),
        pytest.param("torch", slice(None), 100_000, id="torch-both", marks=pytest.mark.long),
        pytest.param("torch", slice(None), 10_000, id="torch-shorter"),
    ],
)
@pytest.mark.large
def test_long_float32_sequences_match_float64(backend, rows, frames):
    """On torch a second row costs next to nothing, so both chains share one batch."""
    initial, transition, emission = random_scores(2, frames, 3)
    initial = torch.stack([initial, log([1.0, 0, 0])])
    transition = torch.stack([transition, log([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]])])
    scores = (initial[rows], transition[rows], emission[rows].view(-1, frames, 3) - 50)
    exact = HMMPosterior(*(part.double() for part in scores), backend="numba")
    counts = exact.expected_counts()
    posterior = HMMPosterior(*scores, backend=backend)
    found = posterior.expected_counts()
    assert_close(found.log_likelihood, counts.log_likelihood.float(), rtol=2e-7, atol=0)
    assert_close(found.states, counts.states.float(), rtol=0, atol=2e-6)
    assert_close(found.states.sum(-1), torch.ones(len(scores[2]), frames), rtol=0, atol=1e-6)
    assert_close(found.transitions, counts.transitions.float(), rtol=2e-6, atol=1e-6)
    if backend == "numba":
        assert_close(posterior.viterbi().score, exact.viterbi().score.float(), rtol=2e-7, atol=0)


def test_a_best_path_far_below_its_rivals(backend):
    """State 0 leads by 1e6 but may not end; float32 sums could not then tell 1 from 2."""
    emission = torch.tensor([0.0, -1000, -1000]).repeat(1, 1000, 1)
    emission[0, 500, 2] += 0.01
    final = log([0.0, 1, 1])
    posterior = HMMPosterior(
        torch.zeros(3), torch.eye(3).log(), emission, log_final=final, backend=backend
    )
    assert (posterior.viterbi().states == 2).all()


@pytest.mark.parametrize("states", [3, 20, 70])
def test_ties_go_to_the_lowest_state(backend, states):
    emission = torch.zeros(2, 5, states)
    emission[1, :, 0] = -1
    posterior = HMMPosterior(
        torch.zeros(states), torch.zeros(states, states), emission, backend=backend
    )
    assert posterior.viterbi().states.tolist() == [[0] * 5, [1] * 5]


def test_no_path_takes_a_forbidden_transition(backend):
    emission = torch.tensor([[[0.0, -9], [-9, 0], [0, -9]]])
    posterior = HMMPosterior(log([0.5, 0.5]), log([[0.5, 0.5], [0, 1]]), emission, backend=backend)
    paths = torch.cat([posterior.viterbi().states, posterior.ffbs(2000)[:, 0]])
    assert (paths.diff(dim=1) >= 0).all()


@pytest.mark.large
def test_bfloat16_under_autocast(backend):
    emission = torch.full((1, 1000, 2), -1.0, dtype=torch.bfloat16, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        posterior = HMMPosterior(log([0.5, 0.5]), log([[0.5, 0.5]] * 2), emission, backend=backend)
        total = posterior.log_likelihood()
    assert_close(total, torch.tensor([-1000.0]))
    assert (torch.autograd.grad(total.sum(), emission)[0] == 0.5).all()


@pytest.mark.lengthy
def test_state_indices_above_255(backend):
    path = torch.tensor([299, 256, 3, 280])
    emission = 5.0 * torch.eye(300)[path][None]
    posterior = HMMPosterior(torch.zeros(300), torch.zeros(300, 300), emission, backend=backend)
    assert torch.equal(posterior.viterbi().states[0], path)


@pytest.mark.large
def test_state_indices_above_32767(backend, pytestconfig):
    """A step takes 4 GB on Numba and 9 GB on torch, so only the first gets one, with --long."""
    states, frames = 32_800, 2 if backend == "numba" and pytestconfig.getoption("--long") else 1
    transition = torch.tensor(0.0).expand(states, states)
    if frames > 1:
        transition = torch.full((states, states), -math.inf)
        transition[32_790, 32_799] = transition[5, 6] = 0.0
    emission = torch.zeros(1, frames, states)
    emission[0, 0, 32_790] = 1.0
    best = HMMPosterior(torch.zeros(states), transition, emission, backend=backend).viterbi()
    assert best.states[0].tolist() == [32_790, 32_799][:frames]


def test_rank_not_size_says_how_scores_are_shared(backend):
    """With B = T - 1 = K, three dimensions still mean one matrix for each sequence."""
    initial, transition, emission = torch.randn(3, 3), torch.randn(3, 3, 3), torch.randn(3, 4, 3)
    together = HMMPosterior(initial, transition, emission, backend=backend).smooth().probs
    for row in range(3):
        alone = HMMPosterior(initial[row], transition[row], emission[None, row], backend=backend)
        assert_close(together[row], alone.smooth().probs[0])


@pytest.mark.parametrize("weight", [1e-30, 1e30])
def test_extreme_gradient_weights(backend, weight):
    initial, transition, emission = random_scores(2, 20, 3)
    transition[:, 0] -= 50
    emission[:, 10, 1:] -= 80
    posterior = HMMPosterior(initial, transition.requires_grad_(), emission, backend=backend)
    (found,) = torch.autograd.grad(posterior.log_likelihood().sum() * weight, transition)
    assert_close(found / weight, posterior.expected_counts().transitions)


def test_logarithms_of_marginals_have_finite_gradients(backend):
    transition = log([[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]])
    emission = torch.randn(1, 4, 3, requires_grad=True)
    probs = HMMPosterior(log([1.0, 0, 0]), transition, emission, backend=backend).smooth().probs
    (found,) = torch.autograd.grad(probs.log()[0, 2, 1], emission, retain_graph=True)
    assert_close(found, torch.autograd.grad(probs[0, 2, 1].log(), emission)[0])


def test_a_posterior_follows_its_inputs(backend):
    initial, transition, emission = random_scores(1, 5, 3)
    posterior = HMMPosterior(initial, transition, emission.requires_grad_(), backend=backend)
    with torch.inference_mode():
        before = posterior.log_likelihood()
    posterior.log_likelihood().sum().backward()
    initial += 1
    assert_close(posterior.log_likelihood(), before + 1)


def test_labels_in_padding_are_not_read(backend):
    scores = random_scores(2, 3, 4)
    posterior = HMMPosterior(*scores, [3, 1], backend=backend)
    labels = torch.tensor([[0, 1, 2], [3, -100, -100]])
    alone = HMMPosterior(*scores[:2], scores[2][1:, :1], backend=backend)
    assert_close(posterior.log_prob(labels)[1:], alone.log_prob(labels[1:, :1]))
    joint = posterior.given(labels).log_likelihood()
    assert_close(joint - posterior.log_likelihood(), posterior.log_prob(labels))


@pytest.mark.parametrize("label", [-100, -1, 4])
@pytest.mark.parametrize("verb", ["log_prob", "given"])
def test_bad_live_labels(verb, label):
    posterior = HMMPosterior(*random_scores(2, 3, 4))
    with pytest.raises(SequenceError, match=rf"\[1, 2\] is {label}.*from 0 to 3") as caught:
        getattr(posterior, verb)(torch.tensor([[0, 1, 2], [3, 0, label]]))
    assert caught.value.row == 1


def test_without_validation_nan_stays_in_its_row(backend):
    initial, transition, emission = random_scores(2, 4, 3)
    emission[0, 2, 1] = math.nan
    posterior = HMMPosterior(initial, transition, emission, [4, 9], backend=backend, validate=False)
    alone = HMMPosterior(initial, transition, emission[1:], backend=backend)
    assert posterior.log_likelihood()[0].isnan()
    assert posterior.viterbi().score[0].isnan()
    assert_close(posterior.log_likelihood()[1:], alone.log_likelihood())


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"log_emission": torch.zeros(2, 5, 4)}, ValueError, "4 states.*log_transition is 3 x 3"),
        ({"log_emission": torch.zeros(5, 3)}, ValueError, r"log_emission\[None\]"),
        ({"log_transition": torch.zeros(2, 5, 3, 3)}, ValueError, r"\[2, 4, 3, 3\], got \[2, 5"),
        ({"log_transition": torch.zeros(4, 3, 3)}, ValueError, "log_transition must have shape"),
        ({"log_initial": torch.zeros(3, 3)}, ValueError, "log_initial must have shape"),
        ({"log_final": torch.zeros(2)}, ValueError, "log_final must have shape"),
        ({"log_initial": [0, 0, 0]}, TypeError, "log_initial must be a tensor, got list"),
        ({"log_initial": torch.zeros(3, device="meta")}, ValueError, "log_initial is on meta"),
        ({"lengths": [5, 6]}, ValueError, r"lengths\[1\] is 6"),
        ({"lengths": [-1, 2]}, ValueError, r"lengths\[0\] is -1"),
        ({"lengths": [5]}, ValueError, r"lengths must have shape \[2\]"),
        ({"lengths": [1.5, 2]}, TypeError, "lengths must hold integers"),
        ({"lengths": torch.ones(2, 5).bool()}, TypeError, r"mask.sum\(1\)"),
        ({"backend": "c"}, ValueError, "backend must be one of"),
    ],
)
def test_errors_name_the_argument(change, error, message):
    names = ("log_initial", "log_transition", "log_emission")
    with pytest.raises(error, match=message):
        HMMPosterior(**dict(zip(names, random_scores(2, 5, 3), strict=True)) | change)


def test_other_devices_use_the_torch_backend():
    scores = [part.to("meta").requires_grad_() for part in random_scores(2, 5, 3)]
    posterior = HMMPosterior(*scores, [5, 2])
    assert posterior.backend == "torch"
    assert HMMPosterior(*random_scores(1, 1, 1)).backend == "numba"
    results = [*posterior.filter(), *posterior.smooth(), *posterior.viterbi(), posterior.pairwise()]
    results += [
        posterior.log_prob(posterior.ffbs(2)),
        *torch.autograd.grad(results[2].sum(), scores),
    ]
    assert all(result.is_meta for result in results)
    with pytest.raises(ValueError, match="needs tensors on the CPU"):
        HMMPosterior(*scores, backend="numba")
