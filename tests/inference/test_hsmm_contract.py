import math

import pytest
import torch
from scipy.stats import chisquare
from torch.testing import assert_close

from tests.backends import examples
from tests.inference.contract import (
    TIGHT,
    DiscreteContract,
    all_paths,
    normalise,
    one_hot,
    require_derivatives,
    sizes,
    through,
)
from tests.inference.segmentations import cut_scores, cuts, log_sum
from torchseq.inference import HSMMPosterior, Segments


class SemiMarkovContract(DiscreteContract):
    censored: bool

    def scores(self, variant, batch, frames, states):
        steps, longest = max(frames - 1, 0), 3
        if variant in self.more_variants:
            longest = int(torch.randint(1, 11, ()))
        ends, matrices, tables = {
            "shared": ((), (), ()),
            "segments": ((), (), ()),
            "batch of one": ((1,), (1,), (1,)),
            "per sequence": ((batch,), (batch,), (batch,)),
            "segments per sequence": ((batch,), (), (batch,)),
            "per step": ((batch,), (batch, steps), (batch, frames)),
            "shared steps": ((), (1, steps), (1, frames)),
        }[variant]
        by_length = (longest,) if "segments" in variant else ()
        shapes = {
            "log_initial": (*ends, states),
            "log_transition": (*matrices, states, states),
            "log_duration": (*tables, states, longest),
            "log_emission": (batch, frames, *by_length, states),
            "log_final": (*ends, states),
        }
        if variant == "batch of one":
            del shapes["log_final"]
        return {name: torch.randn(shape, dtype=torch.float64) for name, shape in shapes.items()}

    def posterior(self, scores, lengths, backend):
        return HSMMPosterior(
            **scores, lengths=lengths, right_censored=self.censored, backend=backend
        )

    def spoil_padding(self, scores, lengths):
        spoilt, (_, frames, _) = dict(scores), sizes(scores)
        for name, offset in (("log_transition", 1), ("log_duration", 0)):
            if scores[name].dim() == 4:
                ends = lengths[:, None] if len(scores[name]) > 1 else lengths.max().view(1, 1)
                padding = torch.arange(offset, frames) >= ends
                spoilt[name] = scores[name].masked_fill(padding[..., None, None], math.nan)
        emission = scores["log_emission"]
        if emission.dim() == 3:
            return super().spoil_padding(spoilt, lengths)
        last = torch.arange(frames)[:, None] + torch.arange(emission.shape[2])
        padding = last >= lengths[:, None, None]
        return spoilt | {"log_emission": emission.masked_fill(padding[..., None], math.nan)}

    def live_entry(self, name, scores):
        whole = name == "log_emission" and scores.dim() == 4
        return (-1, 1, 2, 1) if whole else super().live_entry(name, scores)

    def outcome_scores(self, scores, row, paths):
        return self.each_cut(scores, row, paths).flatten()

    def message_scores(self, scores, row, length, frame):
        paths, states = all_paths(sizes(scores)[2], length), sizes(scores)[2]
        ending = [any(first + size == frame + 1 for first, size in c) for c in cuts(length)]
        return through(log_sum(self.each_cut(scores, row, paths)[ending]), paths[:, frame], states)

    def unobserved(self, scores, row, length, more):
        emission = scores["log_emission"]
        if emission.dim() == 3:
            return super().unobserved(scores, row, length, more)
        longer = emission.new_zeros(len(emission), length + more, *emission.shape[2:])
        for first in range(length):
            for age in range(emission.shape[2]):
                longer[:, first, age] = emission[:, first, min(age, length - 1 - first)]
        return scores | {"log_emission": longer}

    def each_cut(self, scores, row, paths, ended=True):
        if not paths.shape[1]:
            return torch.zeros(1, len(paths), dtype=torch.float64)
        censored = self.censored or not ended
        every = cuts(paths.shape[1])
        return torch.stack([cut_scores(scores, row, paths, c, censored, ended) for c in every])

    def path_scores(self, scores, row, paths, ended=True):
        return log_sum(self.each_cut(scores, row, paths, ended))

    def best_scores(self, scores, row, paths):
        return self.each_cut(scores, row, paths).amax(0)

    def segment_score(self, scores, row, segments):
        states, starts, lengths = (field[segments[2] > 0] for field in segments)
        cut = list(zip(starts.tolist(), lengths.tolist(), strict=True))
        path = states.repeat_interleave(lengths)
        return cut_scores(scores, row, path[None], cut, self.censored)[0], path

    @examples(60)
    def test_segment_queries_match_enumeration(self, backend, data):
        scores, lengths = self.draw_problem(data)
        posterior = self.posterior(self.spoil_padding(scores, lengths), lengths, backend)
        edges, best = posterior.boundaries(), posterior.viterbi_segments()
        drawn = posterior.ffbs_segments(2, generator=torch.Generator().manual_seed(3))
        paths_drawn = posterior.ffbs(2, generator=torch.Generator().manual_seed(3))
        (_, frames, states), log_probs = sizes(scores), posterior.log_prob(drawn)
        for row, length in enumerate(lengths.tolist()):
            paths, expected = all_paths(states, length), torch.zeros(2, frames, states).double()
            joint = self.each_cut(scores, row, paths)
            total = joint.flatten().logsumexp(0)
            if length and total > -math.inf:
                probs = normalise(joint.flatten()).view_as(joint)
                for cut, weights in zip(cuts(length), probs, strict=True):
                    for first, size in cut:
                        used = weights @ one_hot(paths[:, first], states)
                        expected[0, first] += used
                        expected[1, first + size - 1] += used
                score, path = self.segment_score(scores, row, [field[row] for field in best])
                assert_close(score, joint.max(), **TIGHT)
                assert torch.equal(path, posterior.viterbi().states[row, :length])
                score, path = self.segment_score(scores, row, [field[1, row] for field in drawn])
                assert_close(log_probs[1, row], score - total, **TIGHT)
                assert score > -math.inf
                assert torch.equal(path, paths_drawn[1, row, :length])
            else:
                assert not best.lengths[row].any()
                assert (log_probs[:, row] == total).all()
            assert_close(torch.stack([edges.starts[row], edges.ends[row]]), expected, **TIGHT)
        padding = best.lengths == 0
        assert (best.states[padding] == -1).all()
        assert (best.starts[padding] == -1).all()

    @examples(40)
    def test_counts_are_the_gradient(self, backend, data):
        """The gradient is itself compared with enumeration."""
        scores, lengths = self.draw_problem(data)
        scores = {k: v.requires_grad_() for k, v in self.spoil_padding(scores, lengths).items()}
        counts = self.posterior(scores, lengths, backend).expected_counts()
        tables = [scores["log_transition"], scores["log_duration"]]
        expected = torch.autograd.grad(counts.log_likelihood, tables, torch.ones(len(lengths)))
        assert_close((counts.transitions, counts.durations), expected, **TIGHT)

    @pytest.mark.parametrize(
        "query",
        [
            pytest.param(lambda p: torch.stack(p.boundaries()[:2]), id="boundaries"),
            pytest.param(lambda p: p.expected_counts().durations, id="durations"),
            pytest.param(lambda p: p.log_prob(p.viterbi_segments()), id="log_prob"),
        ],
    )
    @pytest.mark.lengthy
    @pytest.mark.combinations
    def test_gradcheck_of_segment_queries(self, variant, backend, query):
        require_derivatives(lambda b: self.differentiable(variant, b, query, 0.1), backend, 1e-7)

    @pytest.mark.lengthy
    def test_frequencies_of_boundaries(self, backend):
        scores, count = self.scores("shared", 1, 4, 2), 20_000
        drawn = self.posterior(scores, None, backend).ffbs_segments(count)
        codes = (2 ** (3 - drawn.starts[:, 0]) * (drawn.starts[:, 0] > 0)).sum(1)
        expected = count * normalise(log_sum(self.each_cut(scores, 0, all_paths(2, 4)).T))
        seen, possible = codes.bincount(minlength=8), expected > 0
        assert chisquare(seen[possible], expected[possible]).pvalue > 1e-4

    def test_boundaries_as_labels(self, backend):
        scores, lengths = self.scores("shared", 2, 4, 2), torch.tensor([4, 2])
        posterior = self.posterior(scores, lengths, backend)
        segments = Segments(
            [[1, 1, 0], [0, 0, -1]], [[0, 2, 3], [0, 1, -1]], [[2, 1, 1], [1, 1, 0]]
        )
        segments = Segments._make(map(torch.tensor, segments))
        pairs = torch.tensor([[[1, 1], [1, 0], [1, 1], [0, 1]], [[0, 1], [0, 1], [-9, 7], [-9, 7]]])
        rows = [self.segment_score(scores, row, [f[row] for f in segments])[0] for row in (0, 1)]
        for labels in (segments, pairs):
            known = posterior.given(labels)
            assert_close(known.log_likelihood(), torch.stack(rows), **TIGHT)
            assert_close(known.viterbi_segments(), segments)
            assert_close(known.given(labels).viterbi().score, torch.stack(rows), **TIGHT)
        pairs[0, 1, 1] = 1
        assert known.given(pairs).log_likelihood().isneginf().tolist() == [True, False]


class TestComplete(SemiMarkovContract):
    censored = False
    variants = ("shared", "segments")
    more_variants = ("batch of one", "per sequence", "per step", "shared steps")


class TestCensored(SemiMarkovContract):
    censored = True
    variants = ("per sequence", "per step")
    more_variants = ("shared", "batch of one", "shared steps", "segments", "segments per sequence")
