"""What every posterior over discrete states must do, checked against enumeration.

A family inherits ``DiscreteContract`` and supplies three methods: ``scores`` draws a problem,
``posterior`` builds the object under test, and ``path_scores`` scores whole paths by definition.
"""

import itertools
import math

import pytest
import torch
from hypothesis import strategies as st
from scipy.stats import chi2
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.testing import assert_close

from tests.backends import examples, reseed

TIGHT = {"rtol": 1e-9, "atol": 1e-10}


def all_paths(states, length):
    paths = list(itertools.product(range(states), repeat=length))
    return torch.tensor(paths, dtype=torch.long).reshape(len(paths), length)


def one_hot(paths, states):
    return (paths[..., None] == torch.arange(states)).double()


def normalise(scores):
    return scores.softmax(0) if scores.max() > -math.inf else torch.zeros_like(scores)


def through(scores, states, size, combine=torch.logsumexp):
    """``[K]``: the combined ``scores``, ``[N]``, of the paths that have each of ``states``."""
    return combine(scores[:, None] + one_hot(states, size).log(), 0)


def sizes(scores):
    batch, frames, *_, states = scores["log_emission"].shape
    return batch, frames, states


def forbid_some(scores, share):
    return {
        name: part.masked_fill(torch.rand(part.shape) < share, -math.inf)
        for name, part in scores.items()
    }


def second_derivatives(function, point):
    """Of a random mix of first derivatives, by the arguments and by the outputs' weights."""
    value = function(*point)
    weights = torch.randn(value.shape, dtype=value.dtype, requires_grad=True)
    slopes = torch.autograd.grad(value, point, weights, create_graph=True, materialize_grads=True)
    mix = sum((slope * torch.randn(slope.shape)).sum() for slope in slopes)
    return torch.autograd.grad(mix, [*point, weights], materialize_grads=True)


def require_derivatives(differentiable, backend, atol):
    """Check against finite differences, or other backends' second derivatives against torch's."""

    def draw(backend):
        reseed(0)
        return differentiable(backend)

    settings = {"fast_mode": True, "atol": atol, "rtol": 1e-5}
    assert gradcheck(*draw(backend), **settings)
    if backend == "torch":
        assert gradgradcheck(*draw(backend), **settings)
    else:
        assert_close(*(second_derivatives(*draw(b)) for b in (backend, "torch")), **TIGHT)


def require_torch_func(function, point):
    weights = torch.randn_like(function(*point))

    def loss(*parts):
        return (function(*parts) * weights).sum()

    expected = torch.autograd.grad(loss(*point), point, materialize_grads=True)
    assert_close(torch.func.grad(loss, tuple(range(len(point))))(*point), expected, **TIGHT)


def require_no_forward_mode(function, point):
    with torch.no_grad(), forward_ad.dual_level():
        duals = [forward_ad.make_dual(part.detach(), torch.ones_like(part)) for part in point]
        with pytest.raises(NotImplementedError, match="jvp"):
            function(*duals)


class DiscreteContract:
    variants = ()
    """Names of the ways in which the family's scores can be laid out."""
    more_variants = ()
    """Further ones, for the comparisons with enumeration alone."""

    def scores(self, variant, batch, frames, states):
        """Random float64 scores, by argument name. One of them is ``log_emission``."""
        raise NotImplementedError

    def posterior(self, scores, lengths, backend):
        raise NotImplementedError

    def path_scores(self, scores, row, paths, ended=True):
        """The joint score of each of ``paths``, ``[N, length]``, as a prefix if not ``ended``."""
        raise NotImplementedError

    def best_scores(self, scores, row, paths):
        """What Viterbi maximises, if a path leaves more to choose."""
        return self.path_scores(scores, row, paths)

    def outcome_scores(self, scores, row, paths):
        """The scores of all that the entropy is over, if a path leaves more to choose."""
        return self.path_scores(scores, row, paths)

    def message_scores(self, scores, row, length, frame):
        """``[K]``: log alpha times beta at ``frame``."""
        paths = all_paths(sizes(scores)[2], length)
        return through(self.path_scores(scores, row, paths), paths[:, frame], sizes(scores)[2])

    def unobserved(self, scores, row, length, more):
        """The scores of one row that goes on for ``more`` frames with nothing observed."""
        emission = scores["log_emission"][:, :length]
        return scores | {"log_emission": torch.nn.functional.pad(emission, (0, 0, 0, more))}

    def spoil_padding(self, scores, lengths):
        """A copy of the scores with NaN wherever they must not be read."""
        padding = torch.arange(scores["log_emission"].shape[1]) >= lengths[:, None]
        emission = scores["log_emission"].masked_fill(padding[..., None], math.nan)
        return scores | {"log_emission": emission}

    def live_entry(self, name, scores):
        """The index of a score that is read when there is no padding."""
        return (-1,) * (scores.dim() - 1) + (-2,)

    def pytest_generate_tests(self, metafunc):
        if "variant" in metafunc.fixturenames:
            metafunc.parametrize("variant", self.variants)

    def draw_problem(self, data):
        batch, frames, states = (data.draw(st.integers(1, most)) for most in (4, 5, 4))
        lengths = data.draw(st.lists(st.integers(0, frames), min_size=batch, max_size=batch))
        reseed(data.draw(st.integers(0, 1000)))
        variant = data.draw(st.sampled_from(self.variants + self.more_variants))
        scores = self.scores(variant, batch, frames, states)
        # The largest spread makes even float64 probabilities underflow.
        spread = data.draw(st.sampled_from([1.0, 30.0, 1000.0]))
        scores = {name: part * spread for name, part in scores.items()}
        if data.draw(st.booleans()):
            scores = {name: (part / spread).round() for name, part in scores.items()}  # ties
        return forbid_some(scores, data.draw(st.sampled_from([0, 0.1, 0.4]))), torch.tensor(lengths)

    @examples(200)
    def test_queries_match_enumeration(self, backend, data):
        scores, lengths = self.draw_problem(data)
        posterior = self.posterior(self.spoil_padding(scores, lengths), lengths, backend)
        _, frames, states = sizes(scores)
        smoothed, filtered, pairs = posterior.smooth(), posterior.filter(), posterior.pairwise()
        best, samples = posterior.viterbi(), posterior.ffbs(3)
        sample_log_probs = posterior.log_prob(samples)
        for row, length in enumerate(lengths.tolist()):
            paths = all_paths(states, length)
            joint = self.path_scores(scores, row, paths)
            probs, total, hot = normalise(joint), joint.logsumexp(0), one_hot(paths, states)
            possible = length if total > -math.inf else 0
            for found in (posterior.log_likelihood(), smoothed[1], filtered[1]):
                assert_close(found[row], total, **TIGHT)

            expected = torch.zeros(2, frames, states, dtype=torch.float64)
            expected[0, :length] = torch.einsum("n,ntk->tk", probs, hot)
            for frame in range(possible):
                prefixes = all_paths(states, frame + 1)
                belief = normalise(self.path_scores(scores, row, prefixes, ended=False))
                expected[1, frame] = belief @ one_hot(prefixes[:, -1], states)
            assert_close(smoothed.probs[row], expected[0], **TIGHT)
            assert_close(filtered.probs[row], expected[1], **TIGHT)
            steps = max(length - 1, 0)
            both = torch.einsum("n,nti,ntj->tij", probs, hot[:, :steps], hot[:, 1:])
            assert_close(pairs[row, :steps], both, **TIGHT)
            assert not pairs[row, steps:].any()

            most = self.best_scores(scores, row, paths).max()
            assert_close(best.score[row], most, **TIGHT)
            assert (best.states[row, possible:] == -1).all()
            assert (samples[:, row, possible:] == -1).all()
            if total > -math.inf:
                rescored = self.best_scores(scores, row, best.states[None, row, :length])
                assert_close(rescored[0], most, **TIGHT)
                drawn = self.path_scores(scores, row, samples[:, row, :length])
                assert drawn.isfinite().all()
                assert_close(sample_log_probs[:, row], drawn - total, **TIGHT)
            else:
                assert (sample_log_probs[:, row] == -math.inf).all()

    @examples(70)
    def test_best_paths_and_entropy_match_enumeration(self, backend, data):
        scores, lengths = self.draw_problem(data)
        posterior = self.posterior(self.spoil_padding(scores, lengths), lengths, backend)
        states, count = sizes(scores)[2], data.draw(st.integers(1, 6))
        best, maxima = posterior.nbest(count), posterior.max_marginals()
        free, fitting = posterior.posterior_decode(), posterior.posterior_decode(possible=True)
        probs, entropy = posterior.smooth().probs, posterior.entropy()
        both = posterior.forward_messages() + posterior.backward_messages()
        for row, length in enumerate(lengths.tolist()):
            paths = all_paths(states, length)
            each, joint = self.best_scores(scores, row, paths), self.path_scores(scores, row, paths)
            ranked = torch.cat([each, each.new_full((count,), -math.inf)]).topk(count).values
            assert_close(best.score[:, row], ranked, **TIGHT)
            found = best.states[ranked > -math.inf, row, :length]
            assert len(set(map(tuple, found.tolist()))) == len(found)
            assert_close(self.best_scores(scores, row, found), ranked[: len(found)], **TIGHT)
            assert (best.states[len(found) :, row] == -1).all()
            assert (best.states[:, row, length:] == -1).all()

            outcomes = normalise(self.outcome_scores(scores, row, paths))
            assert_close(entropy[row], torch.special.entr(outcomes).sum(), **TIGHT)
            for frame in range(length):
                expected = through(each, paths[:, frame], states, torch.amax)
                assert_close(maxima[row, frame], expected, **TIGHT)
            if length:
                frame = data.draw(st.integers(0, length - 1))
                expected = self.message_scores(scores, row, length, frame)
                assert_close(both[row, frame], expected, **TIGHT)
            assert maxima[row, length:].isneginf().all()
            assert both[row, length:].isneginf().all()

            right = probs[row, torch.arange(length), paths].sum(1)
            for decoded, choices in ((free, right), (fitting, right[joint > -math.inf])):
                path = decoded.states[row, :length]
                if not len(found):
                    assert (path == -1).all()
                    assert decoded.score[row] == -math.inf
                    continue
                index = (paths == path).all(1)
                assert_close(right[index][0], choices.max(), **TIGHT)
                assert_close(decoded.score[row], joint[index][0], **TIGHT)
            assert fitting.score[row].isfinite() == bool(len(found))

    @examples(40)
    def test_forecasts_match_enumeration(self, backend, data):
        horizon = data.draw(st.integers(0, 3))
        scores, lengths = self.draw_problem(data)
        lengths, states = lengths.clamp(max=3), sizes(scores)[2]
        posterior = self.posterior(self.spoil_padding(scores, lengths), lengths, backend)
        if any(part.dim() == 4 for name, part in scores.items() if name != "log_emission"):
            with pytest.raises(ValueError, match="the same at every step"):
                posterior.forecast(horizon)
            return
        found = posterior.forecast(horizon).probs
        assert found.shape == (len(lengths), horizon, states)
        for (row, length), step in itertools.product(enumerate(lengths.tolist()), range(horizon)):
            longer, paths = (
                self.unobserved(scores, row, length, 3),
                all_paths(states, length + step + 1),
            )
            belief = normalise(self.path_scores(longer, row, paths, ended=False))
            assert_close(found[row, step], belief @ one_hot(paths[:, -1], states), **TIGHT)

    @examples(80)
    def test_gradients_match_enumeration(self, backend, data):
        scores, lengths = self.draw_problem(data)
        weights = torch.randn(len(lengths), dtype=torch.float64)
        spoilt = self.spoil_padding(scores, lengths)
        spoilt = {name: part.clone().requires_grad_() for name, part in spoilt.items()}
        log_likelihood = self.posterior(spoilt, lengths, backend).log_likelihood()
        found = torch.autograd.grad(log_likelihood, list(spoilt.values()), weights)

        leaves = [part.requires_grad_() for part in scores.values()]
        expected = [torch.zeros_like(part) for part in leaves]
        for row, length in enumerate(lengths.tolist()):
            if length:
                joint = self.path_scores(scores, row, all_paths(sizes(scores)[2], length))
                cotangent = weights[row] * normalise(joint.detach())
                parts = torch.autograd.grad(joint, leaves, cotangent, materialize_grads=True)
                expected = [old + new for old, new in zip(expected, parts, strict=True)]
        assert_close(list(found), expected, **TIGHT)
        for gradient, part in zip(found, leaves, strict=True):
            assert not gradient[part == -math.inf].any()

    @examples(40)
    def test_label_sets_match_enumeration(self, backend, data):
        scores, lengths = self.draw_problem(data)
        allowed = torch.rand(sizes(scores)) < 0.7
        posterior = self.posterior(scores, lengths, backend)
        joint, conditional = posterior.given(allowed).log_likelihood(), posterior.log_prob(allowed)
        for row, length in enumerate(lengths.tolist()):
            paths = all_paths(allowed.shape[2], length)
            every = self.path_scores(scores, row, paths)
            inside = every[allowed[row, torch.arange(length), paths].all(1)].logsumexp(0)
            assert_close(joint[row], inside, **TIGHT)
            ratio = inside - every.logsumexp(0) if inside > -math.inf else inside
            assert_close(conditional[row], ratio, **TIGHT)

    def differentiable(self, variant, backend, query, forbidden):
        """A query as a function of the scores, and a point at which to check it."""
        scores = self.scores(variant, 3, 4, 3)
        masks = {name: torch.rand(part.shape) < forbidden for name, part in scores.items()}
        lengths = torch.tensor([4, 1, 3])

        def function(*parts):
            named = zip(masks.items(), parts, strict=True)
            masked = {name: part.masked_fill(mask, -math.inf) for (name, mask), part in named}
            result = query(self.posterior(masked, lengths, backend))
            return result.masked_fill(result == -math.inf, 0.0)

        return function, [part.requires_grad_() for part in scores.values()]

    queries = pytest.mark.parametrize(
        "query",
        [
            pytest.param(lambda p: p.log_likelihood(), id="log_likelihood"),
            pytest.param(lambda p: p.filter().probs, id="filter"),
            pytest.param(lambda p: p.smooth().probs, id="smooth"),
            pytest.param(lambda p: p.pairwise(), id="pairwise"),
            pytest.param(lambda p: p.expected_counts().transitions, id="counts"),
            pytest.param(lambda p: p.viterbi().score, id="viterbi"),
            pytest.param(lambda p: p.log_prob(p.viterbi().states), id="log_prob"),
        ],
    )

    further_queries = pytest.mark.parametrize(
        "query",
        [
            pytest.param(lambda p: p.entropy(), id="entropy"),
            pytest.param(lambda p: p.nbest(3).score, id="nbest"),
            pytest.param(lambda p: p.max_marginals(), id="max_marginals"),
            pytest.param(lambda p: p.posterior_decode().score, id="posterior_decode"),
            pytest.param(lambda p: p.forecast(2).probs, id="forecast"),
            pytest.param(lambda p: p.forward_messages(), id="alpha"),
            pytest.param(lambda p: p.backward_messages(), id="beta"),
        ],
    )

    @further_queries
    def test_further_queries_keep_the_conventions(self, query):
        variant = self.variants[0]
        function, point = self.differentiable(variant, "numba", query, 0.15)
        assert gradcheck(function, point, fast_mode=True, atol=1e-7, rtol=1e-5)
        require_torch_func(function, point)
        require_no_forward_mode(function, point)
        scores = {name: part.half() for name, part in self.scores(variant, 2, 4, 3).items()}
        exact = query(self.posterior({k: v.double() for k, v in scores.items()}, None, "torch"))
        with torch.inference_mode():
            assert_close(query(self.posterior(scores, None, "numba")), exact.float())
        for batch, frames in ((0, 3), (2, 0)):
            empty = self.posterior(self.scores(variant, batch, frames, 3), None, "numba")
            assert not query(empty).isnan().any()
        scores["log_emission"][1, 2, 1] = math.nan
        with pytest.raises(ValueError, match="log_emission is nan"):
            query(self.posterior(scores, None, "numba"))

    @queries
    @pytest.mark.parametrize("forbidden", [0, 0.2])
    @pytest.mark.lengthy(cases=2)
    @pytest.mark.combinations
    def test_gradcheck(self, variant, backend, query, forbidden):
        require_derivatives(
            lambda b: self.differentiable(variant, b, query, forbidden), backend, 1e-7
        )

    @queries
    @pytest.mark.lengthy(cases=1)
    def test_torch_func_agrees_with_autograd(self, backend, query):
        require_torch_func(*self.differentiable(self.variants[0], backend, query, 0.1))

    @queries
    def test_forward_mode_raises(self, backend, query):
        require_no_forward_mode(*self.differentiable(self.variants[0], backend, query, 0))

    @queries
    def test_inference_mode_and_untouched_inputs(self, backend, query):
        scores, lengths = self.scores(self.variants[0], 2, 4, 3), torch.tensor([4, 2])
        expected = query(self.posterior(scores, lengths, backend))
        with torch.inference_mode():
            copies = {name: part.clone() for name, part in scores.items()}
            assert_close(query(self.posterior(copies, lengths, backend)), expected, rtol=0, atol=0)
            assert_close(copies, scores, rtol=0, atol=0)

    @pytest.mark.parametrize("unreachable", [False, True])
    @pytest.mark.lengthy(cases=1)
    def test_sample_frequencies(self, variant, backend, unreachable):
        scores, lengths, count = self.scores(variant, 2, 4, 3), torch.tensor([4, 3]), 20_000
        if unreachable:  # A state that underflows sends the rows through log space.
            for name in scores:
                scores[name][..., 0] -= 2000
        generator = torch.Generator().manual_seed(1)
        samples = self.posterior(scores, lengths, backend).ffbs(count, generator=generator)
        for row, length in enumerate(lengths.tolist()):
            expected = count * normalise(self.path_scores(scores, row, all_paths(3, length)))
            codes = samples[:, row, :length] @ 3 ** torch.arange(length).flip(0)
            seen = codes.bincount(minlength=len(expected)).double()
            assert not seen[expected < 1e-9].any()
            common = expected >= 5
            seen, expected = (
                torch.cat([c[common], c[~common].sum()[None]]) for c in (seen, expected)
            )
            statistic = ((seen - expected).square() / expected.clamp(min=1)).sum()
            assert chi2.sf(statistic.item(), len(seen) - 1) > 1e-4

    @pytest.mark.lengthy
    def test_generator_is_the_only_randomness(self, backend):
        posterior = self.posterior(self.scores(self.variants[0], 2, 30, 3), None, backend)
        state = torch.get_rng_state()
        first, again, other = (
            posterior.ffbs(2, generator=torch.Generator().manual_seed(seed)) for seed in (1, 1, 2)
        )
        assert torch.equal(first, again)
        assert not torch.equal(first, other)
        assert not torch.equal(first[0], first[1])
        assert torch.equal(torch.get_rng_state(), state)

    @pytest.mark.parametrize(
        ("given_type", "result_type"),
        [
            (torch.float64, torch.float64),
            (torch.float32, torch.float32),
            (torch.float16, torch.float32),
            (torch.bfloat16, torch.float32),
        ],
    )
    @queries
    @pytest.mark.combinations
    def test_result_types(self, backend, query, given_type, result_type):
        scores = {k: v.to(given_type) for k, v in self.scores(self.variants[0], 2, 4, 3).items()}
        found = query(self.posterior(scores, None, backend))
        exact = query(self.posterior({k: v.double() for k, v in scores.items()}, None, backend))
        assert_close(found, exact.to(result_type))

    @pytest.mark.parametrize(("batch", "frames"), [(0, 3), (2, 0), (0, 0)])
    def test_empty_dimensions(self, variant, backend, batch, frames):
        scores = {k: v.requires_grad_() for k, v in self.scores(variant, batch, frames, 3).items()}
        posterior = self.posterior(scores, None, backend)
        assert posterior.log_likelihood().tolist() == [0] * batch
        assert (
            posterior.filter().probs.shape == posterior.smooth().probs.shape == (batch, frames, 3)
        )
        assert posterior.pairwise().shape == (batch, max(frames - 1, 0), 3, 3)
        assert posterior.viterbi().states.shape == (batch, frames)
        assert posterior.log_prob(posterior.ffbs(2)).tolist() == [[0] * batch] * 2
        total = posterior.log_likelihood().sum() + posterior.smooth().probs.sum()
        assert not any(g.any() for g in torch.autograd.grad(total, list(scores.values())))

    @pytest.mark.parametrize("bad", [math.nan, math.inf])
    @queries
    @pytest.mark.combinations
    def test_bad_live_score_is_named(self, variant, backend, query, bad):
        for name in self.scores(variant, 2, 4, 3):
            scores = self.scores(variant, 2, 4, 3)
            scores[name][self.live_entry(name, scores[name])] = bad
            with pytest.raises(ValueError, match=f"{name} is {bad}"):
                query(self.posterior(scores, None, backend))
