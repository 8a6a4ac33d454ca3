"""``GraphPosterior`` against enumeration. The contract's scores are dense, and become arcs here."""

import math

import pytest
import torch

from tests.backends import reseed
from tests.inference import test_hmm_contract as dense
from torchseq.graphs import Graph
from torchseq.inference import GraphPosterior


class AsMatrices(GraphPosterior):
    def pairwise(self):
        arcs, size = super().pairwise(), self.graph.num_states
        entries = (self.graph.sources * size + self.graph.targets).clamp(min=0)[:, None]
        blank = arcs.new_zeros(*arcs.shape[:2], size * size)
        return blank.scatter_add(2, entries.expand_as(arcs), arcs).unflatten(2, (size, size))


class TestGraphPosterior(dense.TestHMMPosterior):
    """Arcs and columns are shuffled, for each row in its own way if the variant has rows."""

    variants = ("shared", "per sequence")
    more_variants = ("batch of one",)

    def posterior(self, scores, lengths, backend):
        emission, transition = scores["log_emission"], scores["log_transition"]
        size, rows = emission.shape[2], len(transition) if transition.dim() == 3 else 1
        generator = torch.Generator().manual_seed(0)
        entries, columns = (
            torch.rand(rows, count, generator=generator).argsort() for count in (size**2, size)
        )
        weights = transition.reshape(rows, size**2).gather(1, entries)
        pad = torch.nn.functional.pad
        graph = Graph(
            columns,
            pad(entries // size, (1, 1), value=-1),
            pad(entries % size, (1, 1), value=-1),
            pad(weights, (1, 1), value=math.nan),
            log_initial=scores["log_initial"],
            log_final=scores.get("log_final"),
        )
        emission = emission.gather(2, columns.argsort()[:, None].expand_as(emission))
        return AsMatrices(graph, emission, lengths, backend=backend)

    @pytest.mark.parametrize("bad", [math.nan, math.inf])
    @dense.TestHMMPosterior.queries
    def test_bad_live_score_is_named(self, variant, backend, query, bad):
        for name in self.scores(variant, 2, 4, 3):
            scores = self.scores(variant, 2, 4, 3)
            scores[name][self.live_entry(name, scores[name])] = bad
            with pytest.raises(
                ValueError, match=f"{name.replace('transition', 'weights')} is {bad}"
            ):
                query(self.posterior(scores, None, backend))


class TestTokenPassing:
    """Viterbi under a beam has a kernel of its own on the CPU."""

    @pytest.mark.parametrize("seed", range(20))
    def test_ties_and_barriers_give_the_same_path_as_without_a_beam(self, seed):
        reseed(seed)
        sources, targets = (torch.rand(11, 11) < 0.3).nonzero().T
        weights, ends, scores = (
            torch.randint(3, shape).float().masked_fill(torch.rand(shape) < 0.15, -math.inf)
            for shape in ((4, len(sources)), (2, 4, 11), (4, 6, 5))
        )
        columns = torch.randint(5, (11,))
        graph = Graph(columns, sources, targets, weights, log_initial=ends[0], log_final=ends[1])
        found, expected = (
            GraphPosterior(graph, scores, [6, 0, 1, 4], **options).viterbi()
            for options in ({"beam": 1e9}, {"backend": "torch"})
        )
        torch.testing.assert_close(found, expected, rtol=0, atol=0)
