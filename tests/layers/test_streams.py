"""Streams give what the whole sequence does, however it is cut."""

import copy
import io
import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.formats.models import Decoder, Encoder
from tests.inference.contract import TIGHT
from tests.layers import zoo
from tests.layers.zoo import LENGTHS, build, cut, rows
from torchseq import HMM, HSMM, LinearGaussianSSM, SequenceError, StructuredVAE, emissions
from torchseq._core.padding import take_frames
from torchseq.layers.streams import base

pytestmark = pytest.mark.usefixtures("float64")


def feed(stream, x, options, most, lengths=LENGTHS):
    """Random shares of up to ``most`` frames for each row. Yields them and their results."""
    done, lengths = torch.zeros(len(x), dtype=torch.long), torch.tensor(lengths)
    while (done < lengths).any():
        sizes = torch.randint(most + 1, done.shape).minimum(lengths - done)
        chunk = {name: take_frames(value, done, most) for name, value in options.items()}
        yield sizes, stream.update(take_frames(x, done, most), sizes, **chunk)
        done += sizes


def going_on(model):
    """The model of a sequence that has not ended."""
    model = copy.deepcopy(model)
    model.log_final, model.right_censored = None, True
    return model


def test_any_chunking_gives_the_filter_or_the_fixed_lag_smoother(name, lag, backend):
    model, x, options = build(name, backend)
    open_ended, length = going_on(model), max(LENGTHS)
    prefixes = [
        open_ended.smooth(x, [min(n, t) for n in LENGTHS], **options) for t in range(1, length + 1)
    ]
    whole = model.smooth(x, LENGTHS, **options)
    for most in (1, 5):
        stream, done = model.stream(len(x), lag), [0] * len(x)
        for sizes, (*fields, total) in feed(stream, x, options, most):
            expected = [torch.zeros_like(field) for field in fields]
            for row, size in enumerate(sizes.tolist()):
                for frame in range(max(done[row], lag), done[row] + size):
                    for own, known in zip(expected, prefixes[frame], strict=False):
                        own[row, frame - done[row]] = known[row, frame - lag]
                done[row] += size
            assert_close(fields, expected, **TIGHT)
            assert_close(
                total,
                torch.stack([prefixes[n - 1][-1][row] * (n > 0) for row, n in enumerate(done)]),
                **TIGHT,
            )
        assert stream.lengths.tolist() == LENGTHS
        assert_close(stream.log_likelihood, prefixes[-1][-1], **TIGHT)
        *rest, total = stream.flush()
        assert_close(total, whole[-1], **TIGHT)
        for field, known in zip(rest, whole, strict=False):
            padded = torch.cat([torch.zeros_like(field), known], 1)
            assert_close(field, take_frames(padded, torch.tensor(LENGTHS), lag), **TIGHT)


def pytest_generate_tests(metafunc):
    if "lag" in metafunc.fixturenames:
        on_torch = ("hmm", "driven hsmm", "driven ssm")
        cases = [
            (n, lag, b)
            for n in zoo.MODELS
            for lag in (0, 3)
            for b in ["numba"] + ["torch"] * (n in on_torch)
        ]
        metafunc.parametrize(("name", "lag", "backend"), cases)


def decode(stream, x, options, most, lengths=LENGTHS):
    paths, delays = [[] for _ in x], []

    def take(found):
        for path, states, count in zip(paths, *found, strict=True):
            path += states[:count].tolist()
            assert (states[count:] == -1).all()

    for _, found in feed(stream, x, options, most, lengths):
        take(found)
        delays += [n - len(path) for n, path in zip(stream.lengths.tolist(), paths, strict=True)]
    take(stream.flush())
    return paths, max(delays)


@pytest.mark.parametrize("name", zoo.DISCRETE)
def test_online_viterbi_gives_the_best_path(name):
    model, x, options = build(name)
    lengths = [*LENGTHS[:3], 1 + (name == "left to right")]
    x[3, 1] = 0.0  # That chain cannot end after one frame.
    best = model.viterbi(x, lengths, **options).states
    for most in (1, 6):
        paths, _ = decode(model.viterbi_stream(len(x)), x, options, most, lengths)
        assert paths == [row[:n].tolist() for row, n in zip(best, lengths, strict=True)]


@pytest.mark.parametrize("semi", [False, True])
def test_online_viterbi_settles_ties_as_viterbi_does(semi, backend):
    class Fixed(nn.Module):
        def __init__(self, *shape):
            super().__init__()
            self.scores = torch.randint(-1, 1, shape).double()

        def forward(self):
            return self.scores

    chain = {"initial": Fixed(3), "transition": Fixed(3, 3), "backend": backend}
    model = (
        HSMM(3, None, Fixed(3, 3), self_transitions=True, right_censored=False, **chain)
        if semi
        else HMM(3, **chain)
    )
    x = torch.randint(-1, 1, (20, 12, 3)).double()
    assert (
        decode(model.viterbi_stream(20), x, {}, 4, [12] * 20)[0] == model.viterbi(x).states.tolist()
    )


@pytest.mark.parametrize("family", [zoo.hmm, zoo.hsmm])
def test_decisions_come_soon_and_a_delay_bounds_them(family):
    staying = 0.8 if family is zoo.hmm else 0.0
    model = family(
        zoo.gaussians(), transition=(1 - staying) / 2 * (1 - torch.eye(3)) + staying * torch.eye(3)
    )
    model.emission.means.data = 1.8 * torch.eye(3, 2)
    x = model.sample(3, 60).observations
    exact, delay = decode(model.viterbi_stream(3), x, {}, 4, [60] * 3)
    assert 2 < delay < 30
    assert decode(model.viterbi_stream(3, 59), x, {}, 9, [60] * 3)[0] == exact
    for limit in (0, 2):
        paths, delay = decode(model.viterbi_stream(3, limit), x, {}, 2, [60] * 3)
        assert delay <= limit
        assert paths != exact
        assert paths == decode(model.viterbi_stream(3, limit), x, {}, 25, [60] * 3)[0]


def test_forced_decisions_keep_to_the_allowed_paths():
    ring = (torch.eye(3) + torch.eye(3).roll(1, 1)) / 2
    stays = HSMM(3, None, [[0, 0.5, 0.5]] * 3, transition=torch.eye(3).roll(1, 1))
    for model in (HMM(3, transition=ring), stays):
        x = 3 * torch.randn(8, 20, 3)
        paths, _ = decode(model.viterbi_stream(8, 0), x, {}, 20, [20] * 8)
        assert model.log_prob(x, torch.tensor(paths)).isfinite().all()


def streams_of(model, batch):
    found = [lambda: model.stream(batch), lambda: model.stream(batch, 2)]
    return found + [lambda: model.viterbi_stream(batch, 3)] * hasattr(model, "num_states")


@pytest.mark.parametrize("name", ["hmm", "driven hsmm", "driven ssm"])
def test_rows_reset_alone_and_the_state_can_be_saved(name):
    model, x, options = build(name)
    x, options = x[[0, 0, 2], :9], cut(options, [0, 0, 2], slice(9))
    early, late = (
        (x[:, part], cut(options, slice(None), part)) for part in (slice(5), slice(5, 9))
    )
    for make in streams_of(model, 3):
        unbroken, stream, fresh, restored, file = make(), make(), make(), make(), io.BytesIO()
        for each in (unbroken, stream):
            each.update(early[0], **early[1])
        stream.reset([1])
        torch.save(stream.state_dict(), file)
        restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        results = [
            (each.update(late[0], **late[1]), each.flush())
            for each in (stream, restored, unbroken, fresh)
        ]
        assert_close(results[0], results[1], rtol=0, atol=0)
        for row, other in ((0, 2), (1, 3), (2, 2)):
            for found, expected in zip(results[0], results[other], strict=True):
                if hasattr(found, "lengths"):
                    found, expected = (r.states[row, : r.lengths[row]] for r in (found, expected))
                    assert torch.equal(found, expected)
                else:
                    assert_close([f[row] for f in found], [f[row] for f in expected], **TIGHT)
        assert stream.lengths.tolist() == [9, 4, 9]


@pytest.mark.parametrize("name", ["hmm", "hsmm", "ssm"])
def test_the_state_does_not_grow_and_large_chunks_go_in_pieces(name, monkeypatch):
    model, x = zoo.MODELS[name](), torch.randn(2, 900, 2)
    for make in streams_of(model, 2)[:2]:
        stream, sizes = make(), []
        parts = [stream.update(x[:, :20])]
        for chunk in (x[:, 20:21], x[:, 21:]):
            parts.append(stream.update(chunk))
            state = stream.state_dict()
            sizes.append(
                sum(
                    v.untyped_storage().nbytes()
                    for k in ("rows", "frames")
                    for v in state[k].values()
                )
            )
        assert sizes[0] == sizes[1] < 2000
        with monkeypatch.context() as patch:
            patch.setattr(base, "PIECE", 30_000)
            assert_close(make().update(x)[0], torch.cat([part[0] for part in parts], 1), **TIGHT)


QUICK = {
    **{
        form: lambda form=form: zoo.gaussians(19, form)
        for form in ("spherical", "diagonal", "full", "tied")
    },
    "mixture": lambda: emissions.GaussianMixture(19, 1, 2, "tied"),
    "categorical": lambda: emissions.Categorical(19, 4),
    "poisson": lambda: emissions.Poisson(19, 2),
}


@pytest.mark.parametrize("kind", QUICK)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_single_frames_follow_the_model_as_it_changes(kind, dtype):
    model = HMM(19, QUICK[kind](), transition=rows(19, 19)).to(dtype)
    x, stream = model.sample(2, 6).observations, model.stream(2)
    gappy = x.to(dtype).index_fill(1, torch.tensor([3]), math.nan)

    def check(x):
        stream.reset()
        found = [stream.update(frame) for frame in x.split(1, 1)]
        assert_close(
            (torch.cat([f.probs for f in found], 1), found[-1].log_likelihood),
            tuple(model.filter(x)),
        )
        assert_close(found[0].log_likelihood, model(x[:, :1]))

    check(x)
    assert_close(copy.deepcopy(stream).update(x), stream.update(x))
    check(gappy)
    for parameter in model.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
        check(x)
    model.emission = QUICK[kind]().to(dtype)
    check(x)


def test_a_stream_keeps_a_state_that_underflows_and_notices_an_impossible_row(backend):
    model = HMM(2, initial=[0.5, 0.5], transition=torch.eye(2), backend=backend)
    x = torch.tensor([[[0, -3000], [-9000, 0], [0, 0]], [[0, -math.inf], [-math.inf, 0], [0, 0]]])
    stream, decoder = model.stream(2), model.viterbi_stream(2)
    probs = torch.cat([stream.update(frame).probs for frame in x.split(1, 1)], 1)
    assert probs.tolist() == [[[1, 0], [0, 1], [0, 1]], [[1, 0], [0, 0], [0, 0]]]
    assert stream.log_likelihood.tolist() == pytest.approx([-3000 - math.log(2), -math.inf])
    assert decoder.update(x).states.tolist() == [[-1] * 3] * 2
    assert decoder.flush().states.tolist() == [[1] * 3, [-1] * 3]


def test_a_badly_conditioned_tracker_streams_in_float32():
    options = {
        "acceleration_var": 1e-8,
        "noise_var": 1e-6,
        "initial_cov": 1e6,
        "initial_mean": [0, 0],
    }
    model = LinearGaussianSSM.constant_velocity(1, **options).float()
    x, stream = (torch.arange(12.0) + 1e-3 * torch.randn(12)).float()[None], model.stream()
    found = [stream.update(frame) for frame in x.split(1, 1)]
    whole = model.filter(x)
    assert_close(torch.cat([f.cov for f in found], 1), whole.cov, rtol=1e-3, atol=1e-12)
    assert_close(stream.log_likelihood, whole.log_likelihood, rtol=1e-4, atol=0)


def test_an_autoencoder_streams_and_forecasts():
    model, x = StructuredVAE(2, Encoder(2, 2), Decoder(2, 2)), torch.randn(2, 6, 2)
    stream = model.stream(2)
    assert_close(torch.cat([stream.update(c).mean for c in x.split(2, 1)], 1), model.filter(x).mean)
    ahead = model.filter(torch.cat([x, x * math.nan], 1)).cov[:, 6:]
    assert_close(model.forecast(x, horizon=6).cov, ahead)


@pytest.mark.parametrize("name", ["hmm", "hsmm", "ssm"])
def test_a_bad_chunk_is_located_and_changes_nothing(name):
    model, x = zoo.MODELS[name](), torch.randn(2, 20, 2)
    for make in streams_of(model, 2):
        stream = make()
        stream.update(x)
        before, bad = stream.state_dict(), x.clone()
        bad[1, 18, 0] = math.inf
        with pytest.raises(SequenceError, match=r"Counting the row's frame \d+ as 0") as caught:
            stream.update(bad)
        assert caught.value.row == 1
        with pytest.raises(ValueError, match=r"must have shape \[2, time"):
            stream.update(x[:1])
        after = stream.state_dict()
        assert_close(
            [after[k] for k in ("rows", "frames")],
            [before[k] for k in ("rows", "frames")],
            rtol=0,
            atol=0,
        )
        assert stream.update(x[:, :0])[0].shape[:2] == (2, 0)


def test_what_cannot_stream_is_refused():
    class Pooled(nn.Linear):
        def forward(self, x):
            return super().forward(x.mean(1))

    recurrent = HMM(3, emissions.Hybrid(3, nn.Sequential(nn.GRU(2, 3))))
    with pytest.raises(TypeError, match=r"emission.network.0 \(GRU\).*lookback"):
        recurrent.stream()
    with pytest.raises(TypeError, match=r"initial module \(Pooled\) gives one value for a whole"):
        zoo.hmm(zoo.gaussians(), initial=Pooled(2, 3)).stream().update(torch.randn(1, 4, 2))
    model = zoo.hmm(zoo.gaussians())
    with pytest.raises(ValueError, match="lag=2, but this stream 3"):
        model.stream(1, 3).load_state_dict(model.stream(1, 2).state_dict())
    with pytest.raises(ValueError, match="one of the 2 rows"):
        model.stream(2).reset(2)
    with pytest.raises(SequenceError, match="a symbol from 0 to 3"):
        HMM(2, emissions.Categorical(2, 4)).stream().update(torch.tensor([[-1]]))
    with pytest.raises(SequenceError, match="log_emission is nan"):
        HMM(2).stream().update(torch.tensor([[[0, math.nan]]]))


@pytest.mark.parametrize("mixer", [nn.AdaptiveAvgPool1d(1), nn.LPPool1d(2, 1), nn.GroupNorm(1, 2)])
def test_pools_and_norms_over_time_need_a_lookback(mixer):
    network = nn.Sequential(mixer)
    with pytest.raises(TypeError, match=type(mixer).__name__):
        HMM(2, network).stream()
    network.lookback = -1
    with pytest.raises(ValueError, match="lookback of Sequential must be at least 0"):
        HMM(2, network).stream()


def test_a_hook_added_while_streaming_is_obeyed():
    model, x = zoo.hmm(zoo.gaussians()), torch.randn(1, 1, 2)
    live = model.stream()
    live.update(x)
    live.reset()
    model.emission.register_forward_hook(lambda module, args, scores: scores * 0)
    assert_close(live.update(x).probs[0, 0], model.initial_probs)
