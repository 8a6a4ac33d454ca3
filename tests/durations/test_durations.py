import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from torch.testing import assert_close

from torchseq import HSMM, TrainingWarning
from torchseq.durations import Geometric, NegativeBinomial, ShiftedPoisson, Table

pytestmark = pytest.mark.usefixtures("float64")
each_law = pytest.mark.parametrize("kind", [Geometric, ShiftedPoisson, NegativeBinomial])
cut_on_purpose = pytest.mark.filterwarnings("ignore:max_duration cuts off")


def scipy_law(kind, excess, dispersion):
    if kind is NegativeBinomial:
        return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * excess))
    return stats.poisson(excess) if kind is ShiftedPoisson else stats.geom(1 / (1 + excess), loc=-1)


def build(kind, longest, means, dispersion=0.4, **options):
    more = [[dispersion] * len(means)] if kind is NegativeBinomial else []
    return kind(len(means), longest, means, *more, **options)


@each_law
def test_laws_match_scipy(kind):
    law = build(kind, [12, 9], [4.5, 8.0], min_duration=[1, 3])
    for state, (shortest, longest, mean) in enumerate([(1, 12, 4.5), (3, 9, 8.0)]):
        exact, frames = scipy_law(kind, mean - shortest, 0.4), np.arange(1, 13)
        probs = exact.pmf(frames - shortest) * (frames <= longest)
        assert law.probs[state].tolist() == pytest.approx(probs / probs.sum(), rel=1e-10, abs=0)
        assert law.cut_mass[state].item() == pytest.approx(exact.sf(longest - shortest))
    assert law.means.tolist() == pytest.approx([4.5, 8.0])


@each_law
@cut_on_purpose
@pytest.mark.parametrize("longest", [9, 200])
def test_the_m_step_inverts_the_law_however_much_is_cut(kind, longest):
    truth, law = build(kind, longest, [3.0, 11.0], min_duration=2), kind(2, longest, min_duration=2)
    assert not law.m_step(law.statistics(50 * truth.probs.detach())).any()
    assert_close(law.state_dict(), truth.state_dict(), rtol=0, atol=1e-4)


@each_law
@cut_on_purpose
@settings(max_examples=15)
@given(counts=st.lists(st.sampled_from([0, 0, 1e-3, 1, 7, 1e4]), min_size=2, max_size=12))
def test_no_optimiser_beats_the_m_step(kind, counts):
    law, counts = kind(1, len(counts)), torch.tensor([counts]) + 1e-6
    law.m_step({"counts": counts})
    found = (counts * law()).sum().item()

    def loss(point):
        scores = scipy_law(kind, *np.exp(point)).logpmf(np.arange(counts.shape[1]))
        return -counts[0].numpy() @ (scores - np.logaddexp.reduce(scores))

    best = optimize.minimize(loss, [0, 0], method="Nelder-Mead", bounds=[(-15, 10), (-10, 5)])
    assert found >= -best.fun - 1e-8 * counts.sum().item()


@pytest.mark.parametrize("frozen", ["log_excess", "log_dispersion"])
def test_a_frozen_parameter_stays_and_the_other_fits_around_it(frozen):
    law, counts = build(NegativeBinomial, 90, [6.0]), build(NegativeBinomial, 90, [9.0], 0.1).probs
    before = getattr(law, frozen).requires_grad_(False).clone()
    law.m_step({"counts": counts.detach()})
    assert torch.equal(getattr(law, frozen), before)
    [free] = [parameter for parameter in law.parameters() if parameter.requires_grad]
    assert torch.autograd.grad((counts.detach() * law()).sum(), free)[0].abs() < 1e-4


@each_law
def test_a_state_without_stays_keeps_its_values(kind):
    law, counts = build(kind, 60, [3.0, 5.0]), torch.zeros(2, 60)
    counts[0, 0] = 4
    assert law.m_step({"counts": counts}).tolist() == [False, True]
    assert law.means.tolist() == pytest.approx([1, 5])
    assert law().isfinite().all()


@each_law
def test_a_cut_law_warns_once_when_it_is_used(kind):
    model = HSMM(2, None, build(kind, 30, [3.0, 28.0]))
    with pytest.warns(TrainingWarning, match=r"cuts off up to \d+% of the stays of states \[1\]"):
        model(torch.zeros(1, 3, 2))
    assert model(torch.zeros(1, 3, 2)).item() == pytest.approx(0)


def test_a_table_warns_when_stays_pile_up_at_its_end():
    table = Table(2, 6, min_duration=[1, 2])
    table.initialize(torch.ones(2, 6))
    table.m_step({"counts": torch.full((2, 6), 9.0)})
    assert table.probs[1].tolist() == pytest.approx([0] + [0.2] * 5)
    with pytest.warns(TrainingWarning, match=r"states \[1\] pile up"):
        table.m_step({"counts": torch.tensor([[9.0] * 6, [0, 1, 1, 1, 1, 20]])})


@pytest.mark.parametrize("kind", [Table, Geometric, ShiftedPoisson, NegativeBinomial])
def test_the_limits_span_all_states(kind):
    model = kind(2, [9, 7], min_duration=[4, 3])
    assert (model.min_duration, model.max_duration) == (3, 9)
    assert kind(2, 9).min_duration == 1


def test_given_values_are_kept_and_the_rest_start_from_data():
    law = NegativeBinomial(1, 60, means=[7.0])
    assert law.needs_data()
    law.initialize(1000 * build(NegativeBinomial, 60, [7.0], 0.8).probs)
    assert not law.needs_data()
    assert [law.means.item(), law.dispersions.item()] == pytest.approx([7, 0.8], rel=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Table(2, 0), "max_duration is 0, but it must be at least 1"),
        (lambda: Table(2, 4.5), "max_duration must be a whole number"),
        (lambda: Table(2, [3, 4, 5]), "one for each of the 2 states"),
        (lambda: Table(2, 3, min_duration=[1, 4]), r"min_duration\[1\] is 4, .* at most max"),
        (lambda: Table(1, 2, [[0.5, 0.5]], min_duration=2), r"probs\[0, 0\] is 0.5"),
        (lambda: Geometric(2, 9, [1.5, 4], min_duration=2), r"means\[0\] is 1.5, .* min_duration"),
        (lambda: NegativeBinomial(1, 9, dispersions=[0]), "must be positive"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
