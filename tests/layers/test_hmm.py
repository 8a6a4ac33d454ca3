import itertools
import math
import subprocess
import sys

import pytest
import torch
from scipy import stats
from torch import nn

from tests.layers.contract import LayerContract
from torchseq import HMM, SequenceError, emissions
from torchseq.inference import HMMPosterior

INITIAL = [0.5, 0.3, 0.2]
TRANSITION = [[0.6, 0.4, 0.0], [0.1, 0.7, 0.2], [0.3, 0.0, 0.7]]


@pytest.mark.parametrize("form", ["diagonal", "full"])
class TestHMM(LayerContract):
    @pytest.fixture(autouse=True)
    def _form(self, form):
        self.form = form

    def build(self, backend="auto"):
        means = 3 * torch.eye(3, 2) + 0.3 * torch.randn(3, 2)
        transition = (torch.rand(3, 3) + 2 * torch.eye(3)).softmax(1)
        emission = emissions.Gaussian(3, 2, self.form, means)
        with torch.no_grad():
            emission.log_scale.normal_(-0.3, 0.1)
        return HMM(3, emission, initial=INITIAL, transition=transition, backend=backend)

    def build_unset(self):
        return HMM(3, emissions.Gaussian(3, 2, self.form))


def path_weights(length, final=(1, 1, 1)):
    return {
        path: INITIAL[path[0]]
        * math.prod(TRANSITION[i][j] for i, j in itertools.pairwise(path))
        * final[path[-1]]
        for path in itertools.product(range(3), repeat=length)
    }


def test_likelihood_and_labels_match_enumeration(backend, float64):
    probs, x, final = torch.randn(3, 4).softmax(1), torch.tensor([[3, 0, 2, 2]]), (0.5, 0, 2)
    emission = emissions.Categorical(3, 4, probs)
    model = HMM(3, emission, initial=INITIAL, transition=TRANSITION, final=final, backend=backend)
    joint = {
        path: weight * probs[list(path), x[0]].prod().item()
        for path, weight in path_weights(4, final).items()
    }
    total = sum(joint.values())
    assert model(x).exp().item() == pytest.approx(total)
    assert model(x, labels=[[0, 1, 1, 2]]).exp().item() == pytest.approx(joint[0, 1, 1, 2])
    allowed = torch.ones(1, 4, 3, dtype=torch.bool)
    allowed[0, 1, 0] = allowed[0, 2, 2] = False
    agreeing = {path: weight for path, weight in joint.items() if path[1] != 0 and path[2] != 2}
    assert model(x, labels=allowed).exp().item() == pytest.approx(sum(agreeing.values()))
    assert model.log_prob(x, allowed).exp().item() == pytest.approx(sum(agreeing.values()) / total)
    best = max(agreeing, key=agreeing.get)
    assert model.viterbi(x, labels=allowed).states[0].tolist() == list(best)


@pytest.mark.parametrize("final", [None, (0, 0, 1)])
def test_sampled_paths_have_the_models_frequencies(backend, final):
    emission = emissions.Categorical(3, 3, torch.eye(3))
    model = HMM(3, emission, initial=INITIAL, transition=TRANSITION, final=final, backend=backend)
    states, observations = model.sample(20_000, 3)
    assert torch.equal(states, observations)
    found = (states * torch.tensor([9, 3, 1])).sum(1).bincount(minlength=27)
    expected = torch.tensor(list(path_weights(3, final or (1, 1, 1)).values())).double()
    assert found[expected == 0].sum() == 0
    expected = 20_000 * expected / expected.sum()
    assert stats.chisquare(found[expected > 0], expected[expected > 0]).pvalue > 1e-4


def test_with_no_emission_x_is_the_scores():
    model, scores = HMM(3, initial=INITIAL, transition=TRANSITION), torch.randn(2, 5, 3).double()
    logs = (torch.tensor(part).log() for part in (INITIAL, TRANSITION))
    expected = HMMPosterior(*logs, scores).log_likelihood()
    torch.testing.assert_close(model(scores), expected, rtol=1e-6, atol=1e-6)


def test_topologies():
    chain = HMM(3, topology="left_to_right")
    assert chain.initial_probs.tolist() == [1, 0, 0]
    assert chain.transition_matrix.tolist() == [[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]
    mask = torch.tensor(TRANSITION) > 0
    torch.testing.assert_close(HMM(3, topology=mask).transition_matrix, mask / mask.sum(1, True))
    assert HMM(3, topology="left_to_right", initial=INITIAL).initial_probs[2] > 0


class Recorder(nn.Linear):
    def forward(self, x, lengths):
        self.calls = [*getattr(self, "calls", []), (x, lengths)]
        return super().forward(x)


def test_a_network_gets_lengths_and_clean_input_once():
    model, x = HMM(3, Recorder(2, 3)), torch.randn(2, 4, 2, dtype=torch.float64)
    x[1, 2:] = math.nan
    posterior = model.posterior(x, [4, 2])
    posterior.viterbi(), posterior.smooth(), posterior.log_likelihood().sum().backward()
    [(seen, lengths)] = model.emission.calls
    assert torch.equal(seen, x.nan_to_num(0.0).float())
    assert lengths.tolist() == [4, 2]
    assert model.emission.weight.grad.isfinite().all()
    assert x[1, 2:].isnan().all()


def test_integer_padding_never_reaches_an_embedding():
    model = HMM(3, nn.Sequential(nn.Embedding(5, 3)))
    padded = model(torch.tensor([[4, 2, -100]]), [2])
    torch.testing.assert_close(padded, model(torch.tensor([[4, 2]])))


class PerStep(nn.Linear):
    def forward(self, x):
        return super().forward(x[:, 1:]).unflatten(2, (3, 3)).log_softmax(3)


class Fixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.logits = nn.Parameter(torch.randn(3))

    def forward(self):
        return self.logits.log_softmax(0)


def test_initial_and_transition_may_be_modules():
    mask, x = torch.tensor(TRANSITION) > 0, torch.randn(2, 5, 2)
    model = HMM(
        3, emissions.Gaussian(3, 2), initial=Fixed(), transition=PerStep(2, 9), topology=mask
    )
    transition = model.transition(x).masked_fill(~mask, -math.inf)
    expected = HMMPosterior(model.initial(), transition, model.emission(x)).log_likelihood()
    torch.testing.assert_close(model(x), expected)
    assert model.initial_probs.sum().item() == pytest.approx(1)
    with pytest.raises(
        TypeError, match=r"transition module \(PerStep\) depends on the observations"
    ):
        model.sample(1, 5)


@pytest.mark.parametrize("viterbi", [False, True])
def test_the_surrogate_has_the_objectives_gradient(viterbi, float64):
    emission, x = nn.Linear(2, 3), torch.randn(2, 5, 2)
    model = HMM(3, emission, transition=PerStep(2, 9), topology=torch.tensor(TRANSITION) > 0)
    learned = model.gradient_parameters()
    assert len(learned) == 4
    step = model.e_step(x, [5, 3], viterbi=viterbi)
    objective = model.viterbi(x, [5, 3]).score if viterbi else model(x, [5, 3])
    assert list(step.statistics) == ["initial.counts"]
    torch.testing.assert_close(step.score, objective.detach())
    torch.testing.assert_close(
        torch.autograd.grad(step.surrogate, learned), torch.autograd.grad(objective.sum(), learned)
    )


def test_float64_values_make_a_float64_model():
    model = HMM(2, emissions.Poisson(2, rates=torch.tensor([1.0, 2.0], dtype=torch.float64)))
    assert {parameter.dtype for parameter in model.parameters()} == {torch.float64}


def test_validation_can_be_switched_off():
    x = torch.tensor([[0.5], [1.0]])
    with pytest.raises(SequenceError, match="whole number"):
        HMM(2, emissions.Poisson(2))(x)
    assert HMM(2, emissions.Poisson(2), validate=False)(x).isfinite().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"emission": emissions.Poisson(2)}, "num_states is 3, but the emission has 2"),
        ({"emission": len}, "emission must be an nn.Module"),
        ({"initial": [0.5, 0.5]}, r"initial must have shape \[3\], got \[2\]"),
        ({"initial": [0.5, 0.5, 0.5]}, "The sum of initial is 1.5, but it must be 1"),
        ({"initial": [-1, -1, -1]}, "a probability, not its logarithm"),
        ({"transition": torch.tensor(TRANSITION).T.flip(0) * 2}, r"The sum of transition\[0\]"),
        ({"transition": TRANSITION, "topology": "left_to_right"}, r"\[1, 0\] is 0.1.*forbids"),
        ({"topology": "bakis"}, "topology must be one of 'ergodic', 'left_to_right'"),
        ({"topology": torch.ones(3, 3).triu(1)}, "no transition from state 2"),
        ({"topology": TRANSITION}, "must be True or False"),
        ({"final": [0, 0, 0]}, "The sum of final is 0"),
        ({"backend": "c++"}, "backend must be one of"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        HMM(3, **arguments)


@pytest.mark.parametrize(
    ("emission", "x", "message"),
    [
        (nn.Linear(2, 5), torch.zeros(1, 4, 2), r"= \[1, 4, 3\], got \[1, 4, 5\]"),
        (nn.GRU(2, 3), torch.zeros(1, 4, 2), "got a tuple"),
        (nn.Linear(2, 3), torch.full((1, 4, 2), math.nan), "log_emission is nan at frame 0"),
        (emissions.Gaussian(3, 2), torch.zeros(4, 2), r"For one sequence, pass x\[None\]"),
        (emissions.Poisson(3), torch.zeros(4), r"For one sequence, pass x\[None\]"),
        (emissions.Poisson(3), [torch.zeros(4), torch.zeros(2)], "collate"),
    ],
)
def test_bad_input(emission, x, message):
    with pytest.raises((ValueError, TypeError), match=message):
        HMM(3, emission)(x)


def test_what_cannot_be_sampled():
    with pytest.raises(TypeError, match="Linear has none"):
        HMM(3, nn.Linear(2, 3)).sample(1, 5)
    with pytest.raises(ValueError, match="no sequence of length 2"):
        HMM(3, emissions.Poisson(3), topology="left_to_right", final=[0, 0, 1]).sample(1, 2)


def test_importing_loads_nothing_heavy():
    heavy = {"pytorch_lightning", "sklearn", "numba", "triton", "matplotlib", "scipy"}
    program = f"import sys, torchseq; torchseq.HMM(2); sys.exit(len({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_a_huge_score_shared_by_a_frame_changes_no_posterior(backend):
    model, scores = HMM(3, transition=TRANSITION, backend=backend), torch.randn(1, 9, 3)
    scores[0, 5] = 0
    expected = model.smooth(scores).probs
    scores[0, 5] = -1e20
    torch.testing.assert_close(model.smooth(scores).probs, expected)
