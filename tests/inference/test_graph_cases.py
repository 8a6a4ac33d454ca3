"""Graphs too large to enumerate, beams, and the sparse HMMs that run as graphs."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchseq
from torchseq import HMM
from torchseq.graphs import Graph, ctc_graph
from torchseq.inference import GraphPosterior, HMMPosterior

pytestmark = pytest.mark.usefixtures("float64", "fresh_memory_holds_nan")
LENGTHS = [7, 0, 4]


def problem(states=37):
    """A graph with a hub and shared columns, and a function that gives the same as a dense HMM."""
    allowed = torch.rand(states, states) < 0.1
    allowed[:, 5] = True
    sources, targets = allowed.nonzero().T
    columns, ends = torch.randint(6, (states,)), torch.randn(2, states)
    leaves = [torch.randn(len(sources)), 3 * torch.randn(3, 7, 6)]
    weights, scores = (leaf.requires_grad_() for leaf in leaves)
    graph = Graph(columns, sources, targets, weights, log_initial=ends[0], log_final=ends[1])

    def dense(barrier=0.0):
        moves = torch.full(allowed.shape, -math.inf).index_put((sources, targets), weights)
        emission = scores[..., columns] + barrier
        return HMMPosterior(ends[0], moves, emission, LENGTHS, log_final=ends[1], backend="torch")

    return graph, scores, dense


def results(posterior, leaves):
    total, probs = posterior.log_likelihood(), posterior.smooth().probs
    slopes = [
        torch.autograd.grad(own.sum(), leaves, retain_graph=True) for own in (total, probs**2)
    ]
    return total, probs, posterior.filter().probs, slopes


@pytest.mark.lengthy
def test_a_graph_equals_the_dense_hmm(backend):
    graph, scores, dense = problem()
    found = GraphPosterior(graph, scores, LENGTHS, backend=backend), dense()
    assert_close(*(results(own, [graph.log_weights._base, scores]) for own in found))
    assert_close(*(own.viterbi() for own in found))
    by_column = found[1].smooth().probs @ torch.eye(6)[graph.columns[0]]
    assert_close(found[0].column_probs(), by_column)


def pruned(dense, beam, best):
    """The barrier of what a beam drops, from a plain forward recursion."""
    initial, moves, emission = (part.detach() for part in dense()._chain[:3])
    message, barrier = initial, torch.zeros_like(emission)
    for frame in range(emission.shape[1]):
        message = message + emission[:, frame]
        barrier[:, frame][message < message.amax(1, keepdim=True) - beam] = -math.inf
        terms = (message + barrier[:, frame])[..., None] + moves[:, 0]
        message = terms.amax(1) if best else terms.logsumexp(1)
    return barrier


@pytest.mark.lengthy(cases=1)
@pytest.mark.parametrize("beam", [2.0, 0.0, 1e9])
def test_a_beam_is_exact_for_the_paths_that_it_keeps(beam, backend):
    graph, scores, dense = problem()
    found = GraphPosterior(graph, scores, LENGTHS, beam=beam, backend=backend)
    expected, leaves = dense(pruned(dense, beam, False)), [graph.log_weights._base, scores]
    assert (expected.log_likelihood()[0] < dense().log_likelihood()[0]) == (beam < 1e9)
    assert_close(results(found, leaves), results(expected, leaves))
    assert_close(found.viterbi(), dense(pruned(dense, beam, True)).viterbi())
    assert_close(found.entropy(), expected.entropy())
    assert expected.log_prob(found.ffbs(5)).isfinite().all()


def test_a_beam_that_leaves_no_path_makes_the_row_impossible(backend):
    graph = Graph([0, 1], [0, 0, 1], [0, 1, 1], log_final=[-math.inf, 0.0])
    scores = torch.tensor([[[0.0, -5.0]] * 3, [[0.0, 0.0]] * 3], requires_grad=True)
    found = GraphPosterior(graph, scores, beam=1.0, backend=backend)
    assert found.log_likelihood().tolist() == [-math.inf, pytest.approx(math.log(2))]
    assert found.viterbi().states[0].tolist() == [-1] * 3
    assert not torch.autograd.grad(found.log_likelihood().sum(), scores)[0][0].any()


def test_viterbi_clears_out_its_records_without_losing_the_path():
    graph, scores = ctc_graph(torch.randint(1, 9, (2, 400))), torch.randn(2, 1500, 9)
    found, expected = (
        GraphPosterior(graph, scores, [1500, 1100], beam=1e9, backend=own).viterbi()
        for own in ("numba", "torch")
    )
    assert_close(found, expected)


def test_more_than_two_to_the_31_cells_are_decoded_or_refused():
    tokens = torch.arange(20_000) % 5 + 1
    truth = torch.stack([tokens, tokens, 0 * tokens], 1).flatten()
    posterior = GraphPosterior(ctc_graph(tokens[None]), 4 * torch.eye(6)[truth][None], beam=20)
    assert len(truth) * posterior.graph.num_states > 2**31
    assert torch.equal(posterior.graph.columns_of(posterior.viterbi().states)[0], truth)
    for query in (posterior.log_likelihood, posterior.smooth, posterior.entropy):
        with pytest.raises(ValueError, match=r"limit is 2\^31"):
            query()


def sparse_hmm(states, backend="auto"):
    arcs = torch.eye(states, dtype=torch.bool)
    model = HMM(states, topology=arcs | arcs.roll(1, 1) | arcs.roll(-7, 1), backend=backend)
    with torch.no_grad():
        model.transition.logits.normal_()
    return model


@pytest.mark.lengthy
def test_a_sparse_hmm_runs_as_a_graph_and_gives_the_same(backend):
    model, x = sparse_hmm(256, backend), (3 * torch.randn(3, 7, 256)).requires_grad_()
    expected = HMMPosterior(model.initial(), model.transition(), x, LENGTHS)
    leaves = [x, *model.parameters()]
    with torchseq.record_backends() as runs:
        found = model.posterior(x, LENGTHS)
        own = results(found, leaves), found.viterbi(), found.pairwise(), found.expected_counts()
        samples = found.ffbs(3)
    assert {run.kernel.split(".")[0] for run in runs} == {"graph"}
    verbs = expected.viterbi(), expected.pairwise(), expected.expected_counts()
    assert_close(own, (results(expected, leaves), *verbs))
    assert_close(found.log_prob(samples), expected.log_prob(samples))
    assert found.log_prob(samples).isfinite().all()
    for verb in (lambda p: p.entropy(), lambda p: p.nbest(3), lambda p: p.forecast(2)):
        assert_close(verb(found), verb(expected))


def test_an_hmm_notices_new_arcs():
    model, x = sparse_hmm(256), torch.randn(1, 5, 256)
    model(x)
    other = HMM(256, topology=torch.eye(256, dtype=torch.bool).roll(3, 1))
    model.load_state_dict(other.state_dict())
    assert_close(model(x), HMMPosterior(other.initial(), other.transition(), x).log_likelihood())


@pytest.mark.parametrize("low", [-700.0, -1e5, -1e18, -1e300])
def test_a_state_far_below_the_rest_is_not_lost(low, backend):
    graph = Graph([0, 1], [0, 1], [0, 1], log_initial=[0.0, 0.0])
    scores = torch.tensor([[[0.0, low], [3 * low, 0.0], [1.0, 2.0]]], requires_grad=True)
    found = GraphPosterior(graph, scores, backend=backend)
    assert found.log_likelihood().item() == pytest.approx(low + 2, rel=1e-14)
    assert_close(found.smooth().probs[0], torch.tensor([[0.0, 1.0]] * 3))
