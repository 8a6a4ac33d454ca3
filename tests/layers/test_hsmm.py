import copy
import math

import pytest
import torch
from scipy import stats
from torch import nn
from torch.testing import assert_close

import torchseq
from tests.inference.contract import all_paths
from tests.inference.segmentations import cut_scores, cuts
from tests.layers.contract import LayerContract
from torchseq import HMM, HSMM, SequenceError, TrainingWarning, durations, emissions

INITIAL = [0.5, 0.3, 0.2]
TRANSITION = [[0.0, 0.6, 0.4], [0.3, 0.0, 0.7], [1.0, 0.0, 0.0]]
LAWS = {
    "table": lambda **given: durations.Table(3, 5, **given),
    "geometric": lambda **given: durations.Geometric(3, 40, **given),
    "poisson": lambda **given: durations.ShiftedPoisson(3, 20, **given),
    "negative binomial": lambda **given: durations.NegativeBinomial(3, 40, **given),
}
GIVEN = {
    "table": {"probs": [[0.1, 0.2, 0.4, 0.2, 0.1], [0.3, 0.3, 0.2, 0.1, 0.1], [0.2] * 5]},
    "geometric": {"means": [2.0, 4.0, 6.0]},
    "poisson": {"means": [3.0, 5.0, 8.0]},
    "negative binomial": {"means": [3.0, 5.0, 8.0], "dispersions": [1.5, 0.5, 0.2]},
}


def gaussians(spacing=3.0):
    return emissions.Gaussian(
        3, 2, means=spacing * torch.eye(3, 2), covariances=torch.ones(3, 2) / 2
    )


def source(law, spacing=3.0, **options):
    options = {"initial": INITIAL, "transition": TRANSITION} | options
    return HSMM(3, gaussians(spacing), LAWS[law](**GIVEN[law]), **options)


@pytest.mark.parametrize("law", LAWS)
class TestHSMM(LayerContract):
    @pytest.fixture(autouse=True)
    def _law(self, law):
        self.law = law

    def build(self, backend="auto"):
        return source(self.law, backend=backend)

    def build_unset(self):
        return HSMM(3, emissions.Gaussian(3, 2), LAWS[self.law]())


def test_geometric_durations_give_the_hmm(backend, float64):
    means, x = torch.tensor([2.0, 4.0, 6.0]), 2 * torch.randn(3, 50, 2)
    matrix = torch.tensor(TRANSITION) / means[:, None] + (1 - 1 / means).diag()
    hmm = HMM(3, gaussians(), initial=INITIAL, transition=matrix, final=[1, 0.5, 0])
    law = durations.Geometric(3, 250, means)  # What it cuts off is below rounding.
    options = {"initial": INITIAL, "transition": TRANSITION, "final": [1, 0.5, 0]}
    hsmm = HSMM(3, gaussians(), law, backend=backend, **options)
    for verb in ("log_likelihood", "filter", "smooth", "pairwise", "viterbi"):
        found, expected = (getattr(model, verb)(x, [50, 1, 17]) for model in (hsmm, hmm))
        assert_close(found, expected, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("method", ["em", "viterbi", "sgd"])
@pytest.mark.combinations
def test_duration_laws_are_recovered(law, method):
    truth = source(law, spacing=3.0 if method == "em" else 5.0)
    x = truth.sample(300, 50).observations  # One stay in ten is censored.
    model = HSMM(3, emissions.Gaussian(3, 2), LAWS[law]())
    options = {
        "em": {},
        "viterbi": {"viterbi": True, "pseudocount": 0.1},
        "sgd": {"method": "sgd", "lr": 0.03, "batch_size": 150},
    }[method]
    torchseq.fit(model, x, max_epochs=25, progress=False, **options)
    order = torch.cdist(truth.emission.means, model.emission.means).argmin(1)
    # The 0.1 % point of the Kolmogorov-Smirnov distance, for the 700 stays of the rarest state.
    distance = (model.duration_probs[order] - truth.duration_probs).cumsum(1).abs().max()
    assert distance < 1.95 / math.sqrt(700)
    assert_close(
        model.transition_matrix[order][:, order], torch.tensor(TRANSITION), atol=0.06, rtol=0
    )


def test_censoring_removes_the_bias_of_short_recordings():
    truth = HSMM(
        2, emissions.Categorical(2, 2, torch.eye(2)), durations.ShiftedPoisson(2, 40, [9, 9])
    )
    states, x = truth.sample(400, 14)
    means = {}
    for censored in (True, False):
        model = HSMM(2, truth.emission, durations.ShiftedPoisson(2, 40), right_censored=censored)
        torchseq.fit(model, x, labels=states, progress=False)
        means[censored] = model.duration.means.tolist()
    assert means[True] == pytest.approx([9, 9], abs=0.4)
    assert max(means[False]) < 7.5


@pytest.mark.parametrize("censored", [False, True])
def test_sampled_paths_have_the_models_frequencies(backend, censored, float64):
    matrix = [[0.2, 0.8], [0.6, 0.4]]
    table = [[0.0, 0.5, 0.5], [0.6, 0.1, 0.3]]
    options = {"initial": [0.3, 0.7], "transition": matrix, "right_censored": censored}
    model = HSMM(2, emissions.Poisson(2), table, self_transitions=True, backend=backend, **options)
    given = {"log_initial": [0.3, 0.7], "log_transition": matrix, "log_duration": table}
    scores = {name: torch.tensor(values).log() for name, values in given.items()}
    scores["log_emission"], paths = torch.zeros(1, 4, 2), all_paths(2, 4)
    weights = sum(cut_scores(scores, 0, paths, cut, censored).exp() for cut in cuts(4))
    seen = (model.sample(20_000, 4).states @ torch.tensor([8, 4, 2, 1])).bincount(minlength=16)
    expected = 20_000 * weights / weights.sum()
    assert stats.chisquare(seen[weights > 0], expected[weights > 0]).pvalue > 1e-4


@pytest.mark.parametrize(
    "emission",
    [
        lambda: emissions.Categorical(2, 3),
        lambda: emissions.Bernoulli(2, 1),
        lambda: emissions.Poisson(2),
        lambda: emissions.GaussianMixture(2, 1, 2, variance_floor=0.01),
        lambda: emissions.Hybrid(2, nn.Sequential(nn.Unflatten(1, (-1, 1)), nn.Linear(1, 2))),
    ],
)
def test_every_emission_learns_from_labels(emission):
    states = (torch.arange(8 * 40).view(8, 40) // 7 % 2).long()
    x = (states != (torch.rand(8, 40) < 0.1)).float()
    model = HSMM(2, emission(), durations.ShiftedPoisson(2, 25))
    torchseq.fit(model, x, labels=states, max_epochs=30, lr=0.2, pseudocount=0.1, progress=False)
    assert (model.viterbi(x).states == states).float().mean() > 0.93


def test_limits_hold_in_every_segmentation():
    law = durations.NegativeBinomial(3, [30, 25, 4], [4, 6, 4], [0.1] * 3, min_duration=[3, 5, 4])
    model, x = HSMM(3, gaussians(), law, right_censored=False), 3 * torch.randn(4, 60, 2)
    for states, _, lengths in (model.viterbi_segments(x), model.ffbs_segments(x, num_samples=9)):
        assert (lengths.sum(-1) == 60).all()
        assert (lengths >= torch.tensor([3, 5, 4, 0])[states]).all()
        assert (lengths[states == 2] == 4).all()
        assert ((states[..., 1:] != states[..., :-1]) | (lengths[..., 1:] == 0)).all()
    assert_close(model.boundaries(x).starts[:, 0].sum(1), torch.ones(4))
    assert not model.boundaries(x).starts[:, 1:3].any()


@pytest.mark.parametrize(
    "options", [{"topology": "left_to_right"}, {"transition": [[0, 1], [0, 0]]}]
)
@pytest.mark.parametrize("method", ["em", "sgd"])
def test_nothing_follows_a_dead_end(options, method):
    options = options | {"initial": [1, 0], "right_censored": False}
    model = HSMM(2, emissions.Gaussian(2, 1), [[0, 1], [0, 1]], **options)
    x = torch.randn(6, 5)
    torchseq.fit(model, x[:, :4], method=method, max_epochs=3, progress=False)
    assert model.transition_matrix.tolist() == [[0, 1], [0, 0]]
    assert model(x[:3], [3, 4, 5]).isneginf().tolist() == [True, False, True]
    with pytest.raises(SequenceError, match="limits on durations"):
        torchseq.fit(model, x, method=method, progress=False)


class Switches(nn.Module):
    def __init__(self, probs):
        super().__init__()
        self.scores = nn.Parameter(torch.tensor(probs).log())

    def forward(self):
        return self.scores


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [[0, 0.75, 0.25], [1, 0, 3], [0, 0, 0]]),
        ({"topology": "left_to_right"}, [[0, 0.75, 0], [0, 0, 3], [0, 0, 0]]),
        ({"self_transitions": True}, [[0.6, 0.3, 0.1], [0.5, 2, 1.5], [0, 0, 1]]),
    ],
)
def test_a_modules_rows_keep_their_totals_without_the_diagonal(options, expected, float64):
    switches = Switches([[0.6, 0.3, 0.1], [0.5, 2, 1.5], [0, 0, 1]])
    model, x = source("table", transition=switches, **options), torch.randn(2, 9, 2)
    assert_close(model.transition_matrix, torch.tensor(expected))
    exact = source("table", transition=Switches(expected), self_transitions=True)
    assert_close(model(x), exact(x))
    assert torch.autograd.gradcheck(lambda _: model(x), switches.scores)
    totals = model.e_step(x).surrogate, model(x).sum()
    assert_close(*(torch.autograd.grad(total, switches.scores) for total in totals))


def test_a_softmax_at_each_step_is_a_distribution_over_paths(float64):
    class Gated(nn.Linear):
        def forward(self, x, lengths):
            scores = super().forward(x[:, :-1]).unflatten(2, (3, 3)).log_softmax(3)
            padding = torch.arange(1, x.shape[1]) >= lengths[:, None]
            return scores + torch.where(padding, math.nan, 0.0)[..., None, None]

    model = HSMM(3, None, durations.Table(3, 4), transition=Gated(3, 9))
    total = model(torch.zeros(2, 9, 3), [9, 4])
    assert_close(total, torch.zeros(2))
    assert_close(torch.autograd.grad(total.sum(), model.transition.bias)[0], torch.zeros(9))


def test_a_transition_module_with_an_m_step_gets_counts_of_arcs():
    class Counted(Switches):
        def statistics(self, counts):
            return {"counts": counts}

        def m_step(self, statistics):
            pass

    model = source("table", transition=Counted([[0.6, 0.3, 0.1]] * 3))
    found = model.e_step(torch.zeros(1, 4, 2), labels=torch.tensor([[0, 2, 2, 1]])).statistics
    assert_close(found["transition.counts"], torch.tensor([[0.0, 0, 1], [0, 0, 0], [0, 1, 0]]))


def test_a_run_beyond_the_limit_points_to_self_transitions():
    x, options = torch.ones(1, 5), {"labels": torch.zeros(1, 5).long(), "progress": False}
    models = [
        HSMM(2, emissions.Poisson(2), [[0.5, 0.5]] * 2, self_transitions=loops)
        for loops in (False, True)
    ]
    with pytest.raises(SequenceError, match=r"too short.*limits on dur.*self_transitions=True"):
        torchseq.fit(models[0], x, **options)
    history = torchseq.fit(models[1], x, method="sgd", max_epochs=1, **options)
    assert math.isfinite(history.log_likelihood[0])


def test_one_state():
    model = HSMM(1, None, [[0.25, 0.75]])
    assert model(torch.zeros(3, 3, 1), [1, 2, 3]).exp().tolist() == pytest.approx([1, 0.75, 0])


def test_labels_with_boundaries_count_self_transitions():
    labels = torch.tensor([[0, 1], [0, 0], [0, 1], [0, 0], [0, 0], [1, 1], [0, 1], [0, 0]])
    options = {"self_transitions": True, "right_censored": False}
    model = HSMM(2, emissions.Poisson(2), durations.Table(2, 3), **options)
    data = [(torch.tensor([1, 2, 1, 2, 1, 9, 1, 2]), labels)]
    torchseq.fit(model, data, validation=data, progress=False)
    assert_close(model.duration_probs, torch.tensor([[0, 2 / 3, 1 / 3], [1, 0, 0]]))
    assert_close(model.transition_matrix, torch.tensor([[0.5, 0.5], [1, 0]]))


class Tempo(nn.Module):
    """Poisson durations whose rates follow the mean of a sequence's second column."""

    def __init__(self):
        super().__init__()
        self.rates = nn.Linear(1, 2)

    def forward(self, x, lengths):
        log_rates = self.rates(x[..., 1:].sum(1) / lengths[:, None])[..., None]
        extra = torch.arange(25)
        return (extra * log_rates - (extra + 1).lgamma()).log_softmax(2)


@pytest.mark.parametrize("method", ["em", "sgd"])
def test_a_network_gives_each_sequence_its_durations(method):
    stays = torch.tensor([3, 9]).repeat(4)
    states = torch.arange(72) // stays[:, None] % 2
    x = torch.stack(
        [4 * states + torch.randn(8, 72) / 2, (stays[:, None] / 3 - 2).expand(8, 72)], 2
    )
    emission = emissions.Gaussian(2, 2, means=[[0, 0], [4, 0]], covariances=[[1, 1], [1, 1]])
    model = HSMM(2, emission.requires_grad_(False), Tempo(), right_censored=False)
    torchseq.fit(model, x, method=method, lr=0.1, max_epochs=120, progress=False)
    means = model.duration(x, torch.full((8,), 72)).exp() @ torch.arange(1.0, 26)
    assert_close(means, stays[:, None].expand(8, 2).float(), atol=0.3, rtol=0)
    with pytest.raises(TypeError, match=r"duration module .* depends on the observations"):
        model.sample(1, 5)


@pytest.mark.parametrize("seed", range(3))
def test_clusters_are_numbered_to_fit_given_durations(seed):
    torch.manual_seed(seed)
    truth = source("poisson", spacing=6.0, transition=None)
    model = HSMM(3, emissions.Gaussian(3, 2), copy.deepcopy(truth.duration))
    model.initialize(truth.sample(20, 100).observations)
    assert_close(model.emission.means, truth.emission.means, atol=0.3, rtol=0)


@pytest.mark.parametrize("method", ["em", "sgd"])
def test_training_warns_once_when_real_mass_is_cut(method):
    x = (torch.arange(90) // 15 % 2 * 5 + torch.randn(4, 90))[..., None]
    model = HSMM(2, emissions.Gaussian(2, 1), durations.ShiftedPoisson(2, 16, [3, 3]))
    with pytest.warns(TrainingWarning, match="max_duration cuts off") as caught:
        torchseq.fit(model, x, method=method, lr=0.2, max_epochs=30, progress=False)
    assert [w.category for w in caught].count(TrainingWarning) == 1


def long_stays():
    emission = emissions.Gaussian(3, 1, means=[[0.0], [3.0], [6.0]])
    truth = HSMM(3, emission, durations.ShiftedPoisson(3, 60, means=[8, 15, 25]))
    return truth.sample(20, 300).observations


@pytest.mark.parametrize("method", ["em", "sgd"])
def test_training_warns_once_of_a_table_that_is_too_short(method):
    model = HSMM(3, emissions.Gaussian(3, 1), durations.Table(3, 20))
    with pytest.warns(TrainingWarning) as caught:
        torchseq.fit(model, long_stays(), method=method, progress=False)
    [message] = [str(w.message) for w in caught if w.category is TrainingWarning]
    assert f"states [{model.emission.means.argmax()}] pile up" in message


@pytest.mark.parametrize("method", ["em", "sgd"])
@pytest.mark.parametrize("arguments", [(60,), (20, [[0.05] * 20] * 3)], ids=["ample", "given"])
def test_an_ample_or_given_table_is_not_warned_of(method, arguments):
    model = HSMM(3, emissions.Gaussian(3, 1), durations.Table(3, *arguments))
    torchseq.fit(model, long_stays(), method=method, progress=False)


@pytest.mark.parametrize("method", ["em", "sgd"])
def test_neither_few_durations_nor_censored_stays_are_a_pile(method):
    states = (torch.arange(34) >= 4).long().expand(8, -1)
    model = HSMM(2, emissions.Gaussian(2, 1), durations.Table(2, [4, 40]), topology="left_to_right")
    x = (5 * states + torch.randn(8, 34))[..., None]
    torchseq.fit(model, x, labels=states, method=method, lr=0.1, progress=False)
    assert model.duration_probs[0, 3] > 0.9
    assert model.duration_probs[1, -1] > 2 / 40


def test_a_cut_that_training_mends_is_not_warned_of():
    x = (torch.arange(90) // 5 % 2 * 5 + torch.randn(4, 90))[..., None]
    model = HSMM(2, emissions.Gaussian(2, 1), durations.ShiftedPoisson(2, 16, [14, 14]))
    assert model.duration.cut_mass.min() > 0.1
    torchseq.fit(model, x, progress=False)  # A warning would be an error here.
    assert model.duration.means.tolist() == pytest.approx([5, 5], abs=0.3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"duration": 20}, "duration must be a module, such as .* got 20"),
        ({"duration": None}, "duration must be a module"),
        ({"duration": torch.ones(5, 3) / 3}, r"shape \[3, D\], got shape \[5, 3\]"),
        ({"duration": torch.ones(3, 2)}, r"sum of duration\[0\] is 2"),
        ({"duration": durations.Table(2, 5)}, "the duration has 2 states"),
        ({"transition": torch.ones(3, 3) / 3}, r"transition\[0, 0\] .* self_transitions=True"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        HSMM(3, None, **{"duration": durations.Table(3, 5)} | arguments)


def test_modules_of_the_wrong_shape_are_named():
    with pytest.raises(ValueError, match=r"duration \(Linear\) must return .* \[3, D\]"):
        HSMM(3, gaussians(), nn.Linear(2, 5))(torch.zeros(1, 4, 2))
    with pytest.raises(ValueError, match=r"\[1, 4, 3\] or .* \[1, 4, 5, 3\], got \[1, 4, 2\]"):
        HSMM(3, nn.Identity(), durations.Table(3, 5))(torch.zeros(1, 4, 2))
