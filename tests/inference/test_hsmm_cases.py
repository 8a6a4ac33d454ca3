"""Inputs on which prefix sums, rescaled products or careless padding go wrong."""

import math

import pytest
import torch
from torch.testing import assert_close

from torchseq.inference import HMMPosterior, HSMMPosterior, Segments


def log(values):
    return torch.tensor(values).log()


def random_scores(batch, frames, states, longest, dtype=torch.float32):
    shapes = (states,), (states, states), (states, longest)
    tables = [torch.randn(shape, dtype=dtype).log_softmax(-1) for shape in shapes]
    return [*tables, torch.randn(batch, frames, states, dtype=dtype)]


def as_hmm(initial, transition, duration, emission, lengths=None):
    """The HMM over pairs (state, frames still to come), whose last stay is censored."""
    states, longest = duration.shape
    moves = torch.full((states, longest, states, longest), -math.inf, dtype=duration.dtype)
    moves[:, 0] = transition[:, :, None] + duration
    for state in range(states):
        moves[state, 1:, state, :-1] = torch.eye(longest - 1).log()
    first, frames = (initial[:, None] + duration).flatten(), emission.repeat_interleave(longest, 2)
    return HMMPosterior(first, moves.view(len(first), -1), frames, lengths)


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.lengthy
def test_no_segment_reaches_into_padding(backend, censored):
    *tables, emission = random_scores(3, 12, 3, 6)
    options, lengths = {"right_censored": censored, "backend": backend}, [10, 4, 1]
    emission[torch.arange(12) >= torch.tensor(lengths)[:, None]] = math.nan
    together = HSMMPosterior(*tables, emission, lengths, **options)
    for row, length in enumerate(lengths):
        alone = HSMMPosterior(*tables, emission[row, None, :length], **options)
        for verb in ("filter", "smooth", "boundaries", "viterbi"):
            for found, expected in zip(
                getattr(together, verb)(), getattr(alone, verb)(), strict=True
            ):
                assert_close(found[row, :length] if found.dim() > 1 else found[row], expected[0])
    for segments in (together.viterbi_segments(), together.ffbs_segments(5)):
        assert (segments.lengths.sum(-1) == torch.tensor(lengths)).all()


@pytest.mark.parametrize("censored", [False, True])
def test_two_stays_of_exactly_two_frames(backend, censored):
    scores = [log([1.0, 0]), log([[0.0, 1], [0, 0]]), log([[0.0, 1], [0, 1]]), torch.zeros(3, 5, 2)]
    scores = [part.requires_grad_() for part in scores]
    posterior = HSMMPosterior(*scores, [3, 4, 5], right_censored=censored, backend=backend)
    total = posterior.log_likelihood()
    assert total.tolist() == [0 if censored else -math.inf, 0, -math.inf]
    first = [0, 0, 1, -1, -1] if censored else [-1] * 5
    assert posterior.viterbi().states.tolist() == [first, [0, 0, 1, 1, -1], [-1] * 5]
    gradients = torch.autograd.grad(total.sum(), scores)
    assert gradients[2].tolist() == [[0, 1 + censored]] * 2
    assert_close(gradients[3], posterior.smooth().probs)
    assert not gradients[3][2].any()


@pytest.mark.lengthy
def test_stays_of_one_frame_are_the_hmm(backend):
    initial, transition, _, emission = random_scores(2, 20, 3, 1)
    hsmm = HSMMPosterior(initial, transition, torch.zeros(3, 1), emission, backend=backend)
    for verb in ("filter", "smooth", "pairwise", "viterbi"):
        assert_close(
            getattr(hsmm, verb)(), getattr(HMMPosterior(initial, transition, emission), verb)()
        )


@pytest.mark.parametrize("spread", [1, 40, 400])
@pytest.mark.large
def test_long_rows_with_forbidden_frames_match_the_expanded_hmm(backend, spread):
    """The rows span several of the Numba kernel's chunks, and the spreads reach its fallback."""
    scores, lengths = random_scores(3, 200, 3, 11, torch.float64), [200, 129, 64]
    scores[1].fill_diagonal_(-math.inf)
    scores[2][0, :3] = scores[2][1, 7:] = -math.inf
    scores[3] = (scores[3] * spread).masked_fill(torch.rand(3, 200, 3) < 0.03, -math.inf)
    scores[3][0, :, 0] += 3 * spread  # This state would stay for longer than it may.
    posterior = HSMMPosterior(*scores, lengths, right_censored=True, backend=backend)
    for verb in ("filter", "smooth"):
        probs, total = getattr(as_hmm(*scores, lengths), verb)()
        assert total.isfinite().all()
        expected = probs.unflatten(2, (3, 11)).sum(3), total
        assert_close(tuple(getattr(posterior, verb)()), expected, rtol=1e-9, atol=1e-10)


@pytest.mark.large
def test_long_float32_sequences_match_float64(backend):
    frames = 100_000 if backend == "numba" else 3000
    scores = random_scores(1, frames, 3, 9)
    scores[3] -= 50
    scores[3][:, ::97, 0] = -math.inf
    posterior = HSMMPosterior(*scores, right_censored=True, backend=backend)
    probs, total = as_hmm(*(part.double() for part in scores)).smooth()
    assert_close(posterior.log_likelihood(), total.float(), rtol=2e-7, atol=0)
    assert_close(
        posterior.smooth().probs, probs.unflatten(2, (3, 9)).sum(3).float(), atol=1e-6, rtol=0
    )
    counts = posterior.expected_counts()
    assert counts.durations.sum().item() == pytest.approx(
        counts.transitions.sum().item() + 1, rel=1e-6
    )


@pytest.mark.parametrize("where", range(4))
@pytest.mark.parametrize("depth", [90, 340, 350, 720, 5000])
def test_the_only_path_may_be_arbitrarily_unlikely(backend, where, depth):
    transition, emission = log([[1.0, 1], [1, 1]]), torch.zeros(1, 6, 2)
    emission[0, :, 0] = torch.tensor([0, 0, 0, 0, 0, -math.inf])
    transition[0, 1], duration = -math.inf, log([[1.0, 1, 1], [0, 1, 0]])
    duration[1, 2] = -math.inf
    scores = [torch.zeros(2), transition, duration, emission]
    scores[where][[1, (1, 1), (1, 1), (0, 1, 1)][where]] = -depth
    posterior = HSMMPosterior(*scores, backend=backend)
    assert posterior.log_likelihood().item() == pytest.approx(-depth * [1, 2, 3, 1][where])
    assert posterior.boundaries().starts[0].tolist() == [[0, 1], [0, 0]] * 3
    assert (posterior.ffbs(5) == 1).all()


def test_a_huge_score_shared_by_a_frame_changes_no_posterior(backend):
    scores = random_scores(1, 9, 3, 4)
    scores[3][0, 4] = 0
    expected = HSMMPosterior(*scores, backend=backend).smooth().probs
    scores[3][0, 4] = -1e30
    assert_close(HSMMPosterior(*scores, backend=backend).smooth().probs, expected)


def test_ties_go_to_the_lowest_state_and_then_the_longest_stay(backend):
    scores = torch.zeros(3), (1 - torch.eye(3)).log(), torch.zeros(3, 3), torch.zeros(1, 7, 3)
    found = HSMMPosterior(*scores, backend=backend).viterbi_segments()
    assert [field[0].tolist() for field in found] == [[0, 1, 0], [0, 1, 4], [1, 3, 3]]


@pytest.mark.large
def test_states_and_durations_above_255(backend):
    emission = torch.zeros(1, 280, 260)
    emission[..., 258] = 1
    tables = torch.zeros(260), torch.full((260, 260), -1.0), torch.zeros(260, 300)
    found = HSMMPosterior(*tables, emission, backend=backend).viterbi_segments()
    assert [field.tolist() for field in found] == [[[258]], [[0]], [[280]]]


@pytest.mark.large
def test_bfloat16_under_autocast(backend):
    scores = [part.bfloat16() for part in (log([1.0]), log([[1.0]]), log([[0.0, 1]]))]
    with torch.autocast("cpu"):
        posterior = HSMMPosterior(*scores, -torch.ones(1, 1000, 1).bfloat16(), backend=backend)
        assert posterior.log_likelihood().item() == -1000


@pytest.mark.parametrize("verb", ["filter", "smooth", "boundaries"])
def test_logarithms_of_marginals_have_finite_gradients(backend, verb):
    scores = random_scores(1, 6, 3, 3)
    scores[0][0] = scores[2][1, 0] = -math.inf
    scores[3][0, 3, 2] = -200
    leaves = [part.requires_grad_() for part in scores]
    loss = getattr(HSMMPosterior(*leaves, backend=backend), verb)()[0].log()[0, :, 1][2].sum()
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(loss, leaves))


@pytest.mark.lengthy
def test_a_posterior_follows_its_inputs(backend):
    scores = [part.requires_grad_() for part in random_scores(1, 5, 2, 3)]
    posterior = HSMMPosterior(*scores, right_censored=True, backend=backend)
    for _ in range(2):
        posterior.log_likelihood().backward()
    with torch.no_grad():
        scores[2][:, -1] += 1
    assert_close(posterior.smooth(), HSMMPosterior(*scores, right_censored=True).smooth())


def test_without_validation_nan_stays_in_its_row(backend):
    *tables, emission = random_scores(2, 5, 3, 2)
    emission[0, 2, 1] = math.nan
    posterior = HSMMPosterior(*tables, emission, backend=backend, validate=False)
    assert posterior.log_likelihood().isnan().tolist() == [True, False]
    assert posterior.viterbi().score.isnan().tolist() == [True, False]
    assert_close(
        posterior.smooth().probs[1], HSMMPosterior(*tables, emission[1:]).smooth().probs[0]
    )


@pytest.mark.parametrize(
    ("duration", "emission", "message"),
    [
        ((4, 3), (2, 5, 3), r"log_duration must end in .* \[3, D\], got \[4, 3\]"),
        ((3, 0), (2, 5, 3), r"log_duration must end in"),
        ((5, 3, 4), (2, 5, 3), r"log_duration must have shape \[3, 4\] or \[2, 3, 4\]"),
        ((3, 4), (2, 5, 6, 3), r"segments of up to 6 frames, but log_duration has 4"),
        ((3, 4), (5, 3), r"log_emission\[None\]"),
    ],
)
def test_shape_errors_name_the_argument(duration, emission, message):
    with pytest.raises(ValueError, match=message):
        HSMMPosterior(*map(torch.zeros, (3, (3, 3), duration, emission)))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (Segments([[0, 1]], [[0, 3]], [[2, 2]]), r"starts\[0, 1\] is 3, .* no gaps"),
        (Segments([[0, 1]], [[0, 2]], [[2, 1]]), r"lengths\[0\] is 3, .* length of its row"),
        (Segments([[0, 7]], [[0, 2]], [[2, 2]]), "is 7, but it must be a state from 0 to 1"),
        (Segments([0, 1], [0, 2], [2, 2]), r"must all have shape \[1, segments\]"),
        (torch.eye(2).long()[None, [0, 0, 1, 1]], r"boundary flag of labels\[0, 0\] is 0"),
    ],
)
def test_bad_boundaries(labels, message):
    with pytest.raises(ValueError, match=message):
        HSMMPosterior(*random_scores(1, 4, 2, 3)).given(labels)


def test_log_prob_of_labels_with_boundaries_points_to_segments():
    posterior = HSMMPosterior(*random_scores(1, 4, 2, 3))
    labels = torch.tensor([[[0, 1], [0, 0], [0, 1], [1, 1]]])
    with pytest.raises(ValueError, match=r"shape \[1, 4, 2\]\. .* pass Segments"):
        posterior.log_prob(labels)
    agreeing = posterior.given(labels)
    expected = agreeing.log_likelihood() - posterior.log_likelihood()
    assert_close(posterior.log_prob(agreeing.viterbi_segments()), expected)


def test_other_devices_use_the_torch_backend():
    scores = [part.to("meta").requires_grad_() for part in random_scores(2, 4, 3, 3)]
    posterior = HSMMPosterior(*scores, [4, 2], right_censored=True)
    assert posterior.backend == "torch"
    results = [posterior.filter()[0], posterior.expected_counts()[2], posterior.viterbi()[1]]
    sum(result.sum() for result in results).backward()
    assert all(result.is_meta for result in (*results, posterior.ffbs(), scores[2].grad))
