"""The hierarchical HMM, against a recursive parser and a regular expression."""

import functools
import itertools
import math
import re

import pytest
import torch
from torch.testing import assert_close

import torchseq
from tests.layers.contract import LayerContract
from torchseq import HierarchicalHMM, SubModel, emissions, priors

LETTERS = "abcdxy"


def language():
    a, b, c, d, x, y = range(6)
    pairs = SubModel([x, y], [1, 0], [[0, 1, 0], [0.5, 0, 0.5]])
    rest = [[0, 0, 1, 0], [0, 0, 0, 1]]
    left = SubModel([a, pairs, b], [1, 0, 0], [[0.4, 0.3, 0, 0.3], *rest])
    right = SubModel([c, pairs, d], [1, 0, 0], [[0, 0.5, 0, 0.5], *rest])
    root = SubModel([left, right], [0.5, 0.5], [[0.3, 0.3, 0.4]] * 2)
    return HierarchicalHMM(root, emissions.Categorical(6, 6, probs=torch.eye(6)))


def coded(*words):
    return torch.tensor([[LETTERS.index(own) for own in word] for word in words])


def test_a_string_has_both_its_parses():
    model, word = language(), "aaxybc"
    states, scores = model.nbest(coded(word), n=3)
    stacks, starts, productions = model.parse(states[:2, 0])
    texts = [
        "".join(" " * new + own for new, own in zip(row, word, strict=True))
        for row in starts[..., 0].tolist()
    ]
    assert texts == [" aaxyb c", " a axyb c"]
    shared = 0.5 * 0.3 * 0.5 * 0.3 * 0.5 * 0.4
    assert scores[:, 0].exp().tolist() == pytest.approx([shared * 0.4, shared * 0.3 * 0.3, 0])
    assert stacks[0].T.tolist() == [[0, 0, 0, 0, 0, 1], [0, 0, 1, 1, 2, 0], [-1, -1, 0, 1, -1, -1]]
    assert (productions == coded(word)).all()


def test_just_the_strings_of_the_language_are_possible():
    model, pattern = language(), re.compile("(a+|a+(xy)+b|c|c(xy)+d)+")
    for length in range(1, 7):
        words = list(map("".join, itertools.product(LETTERS, repeat=length)))
        scores = model(coded(*words))
        assert scores.isneginf().tolist() == [not pattern.fullmatch(own) for own in words]
        assert not scores.isnan().any()
    drawn = model.sample(50, 9).observations.tolist()
    assert all(pattern.fullmatch("".join(LETTERS[own] for own in row)) for row in drawn)


def tangle():
    """One sub-model is called from two levels, and twice by one caller."""
    inner = SubModel([0, 1])
    middle = SubModel([inner, 2, inner])
    return SubModel([middle, inner, 1])


def inside(root, scores):
    """The cubic recursion over spans."""

    @functools.cache
    def rest(model, state, start, stop):
        """From entering ``state`` at ``start`` until the model ends at ``stop``."""
        child, steps, total = model.states[state], model.transition.probs[state], 0
        for cut in range(start + 1, stop + 1):
            own = (
                whole(child, start, cut)
                if isinstance(child, SubModel)
                else scores[start, child].exp() * (cut == start + 1)
            )
            after = (
                steps[-1]
                if cut == stop
                else sum(p * rest(model, n, cut, stop) for n, p in enumerate(steps[:-1]))
            )
            total = total + own * after
        return total

    def whole(model, start, stop):
        return sum(p * rest(model, n, start, stop) for n, p in enumerate(model.initial.probs))

    return whole(root, 0, len(scores)).log()


def test_the_likelihood_and_its_gradient_are_the_inside_algorithms(float64):
    model, scores = HierarchicalHMM(tangle()), torch.randn(5, 3)
    found, expected = model(scores[None])[0], inside(model.root, scores)
    assert len(list(model.parameters())) == 6
    assert_close(
        *([own, torch.autograd.grad(own, [*model.parameters()])] for own in (found, expected))
    )


def test_a_sequence_that_is_cut_off_need_not_have_ended():
    whole = language()
    cut = HierarchicalHMM(whole.root, whole.emission, complete=False)
    assert whole(coded("cx")).item() == -math.inf
    assert cut(coded("cx")).exp().item() == pytest.approx(0.25)
    live = whole.stream()
    live.update(coded("cx"))
    assert_close(live.log_likelihood, cut(coded("cx")))
    assert whole.predictive(coded("axy")).probs[0, 0].tolist() == pytest.approx(
        [0, 0.5, 0, 0, 0.5, 0]
    )


def test_em_pools_the_counts_of_a_shared_sub_model(float64):
    model = language().set_priors(transition=priors.Dirichlet(1.0))
    words = ["axyxyb", "cxyxyxyd", "axyb", "ccaa"]
    torchseq.fit(model, [coded(own)[0] for own in words], max_epochs=1, progress=False)
    pairs = model.root.states[0].states[1]
    assert pairs is model.root.states[1].states[1]
    assert pairs.transition.probs[1].tolist() == pytest.approx([3 / 6, 0, 3 / 6])


def test_a_large_sparse_hierarchy_runs_on_the_graph_kernels(float64):
    def word(first):
        steps = (torch.eye(4, 5) + torch.eye(4, 5).roll(1, 1)) / 2
        return SubModel([(first + n) % 7 for n in range(4)], [1, 0, 0, 0], steps)

    root = SubModel(
        [word(n) for n in range(40)], None, (torch.eye(40, 41) + torch.eye(40, 41).roll(1, 1)) / 2
    )
    model, x = HierarchicalHMM(root, complete=False), torch.randn(2, 9, 7)
    found = model.posterior(x)
    assert type(found).__name__ == "SparsePosterior"
    emitted = x[..., model.parse().productions]
    dense = torchseq.inference.HMMPosterior(
        model._moves().initial.log(), model.transition_matrix.log(), emitted
    )
    assert_close(found.smooth(), dense.smooth())


def test_what_cannot_be_built():
    deep = SubModel([0, 1])
    for _ in range(30):
        deep = SubModel([deep, deep])
    with pytest.raises(ValueError, match="2,147,483,648 or more states"):
        HierarchicalHMM(deep)
    with pytest.raises(ValueError, match=r"must have shape \[2, 3\]"):
        SubModel([0, 1], transition=torch.eye(2))
    with pytest.raises(ValueError, match="produces state 2, but the emission has 2"):
        HierarchicalHMM(tangle(), emissions.Gaussian(2, 1))


class TestContract(LayerContract):
    test_sgd_reaches_what_em_does = None  # Its tables have many optima.

    def build(self, backend="auto"):
        emission = emissions.Gaussian(3, 1, means=[0, 3, 6], covariances=[1, 1, 1])
        inner = SubModel([0, 1], [0.8, 0.2], [[0.5, 0.4, 0.1], [0.1, 0.5, 0.4]])
        root = SubModel([inner, 2], [0.5, 0.5], [[0.2, 0.8, 0], [0.5, 0.5, 0]])
        return HierarchicalHMM(root, emission, complete=False, backend=backend)

    def build_unset(self):
        root = SubModel([SubModel([0, 1]), 2])
        return HierarchicalHMM(root, emissions.Gaussian(3, 1), complete=False)

    def test_chunks_and_variational_bayes(self, float64):
        model = HierarchicalHMM(tangle(), emissions.Gaussian(3, 1, means=[0, 3, 6]))
        x = self.build().sample(3, 20).observations
        assert_close(model.e_step(x, chunk_size=6).statistics, model.e_step(x).statistics)
        history = torchseq.fit(model, x, method="vb", max_epochs=4, progress=False)
        assert history.objective[3] > history.objective[2] > history.objective[1]
