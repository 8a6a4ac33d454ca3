"""With a chunk_size, results are those of the whole sequence."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchseq
from tests.layers import zoo
from tests.layers.zoo import LENGTHS, build
from torchseq import HMM, SequenceError, emissions

pytestmark = pytest.mark.usefixtures("float64")
CLOSE = {"rtol": 1e-7, "atol": 1e-8}


def everything(model, x, **options):
    """Values, gradients of a weighted loss, and an E-step."""
    sources = [x, *(v for v in options.values() if getattr(v, "requires_grad", False))]
    sources += [p for p in model.parameters() if p.requires_grad]
    posterior, weights = model.posterior(x, LENGTHS, **options), torch.tensor([0.5, 2, -1, 3])
    slopes = torch.autograd.grad(
        posterior.log_likelihood(), sources, weights, materialize_grads=True
    )
    statistics, score, surrogate = model.e_step(x, LENGTHS, **options)
    stepped = model.gradient_parameters()
    steps = torch.autograd.grad(surrogate, stepped, materialize_grads=True) if stepped else ()
    # These only set a floor, and depend on how gaps are filled in.
    statistics = {
        key: value[0] if key.endswith("levels") else value for key, value in statistics.items()
    }
    return tuple(posterior.filter()), tuple(posterior.smooth()), slopes, statistics, score, steps


@pytest.mark.parametrize(
    ("name", "backend"),
    [(n, b) for n in zoo.MODELS for b in ["numba"] + ["torch"] * (n in ("hmm", "hsmm", "ssm"))],
)
@pytest.mark.combinations
def test_any_chunking_equals_the_whole(name, backend):
    model, x, options = build(name, backend)
    for tensor in (x, *options.values()):
        tensor.requires_grad_()
    whole = everything(model, x, **options)
    for size in (1, 4, 9, "auto") if backend == "numba" else (4,):
        assert_close(everything(model, x, chunk_size=size, **options), whole, **CLOSE)


@pytest.mark.parametrize("kind", ["states", "sets", "boundaries"])
def test_labels(kind):
    model, x, _ = build("hsmm")
    drawn = model.ffbs_segments(x, LENGTHS)
    starts = (drawn.starts[0, :, None] == torch.arange(x.shape[1])[:, None]).any(2)
    states = drawn.states[0].gather(1, (starts.cumsum(1) - 1).clamp(min=0))
    sets = (states[..., None] == torch.arange(3)) | (torch.rand(*states.shape, 3) < 0.5)
    labels = {
        "states": states,
        "sets": sets,
        "boundaries": torch.stack([states, starts.long()], 2),
    }[kind]
    whole = everything(model, x.requires_grad_(), labels=labels)
    assert whole[4].isfinite().all()
    for size in (1, 5):
        assert_close(everything(model, x, labels=labels, chunk_size=size), whole, **CLOSE)


def test_many_sparse_states_and_sharp_scores():
    model = HMM(150, topology="left_to_right", final=torch.arange(150) > 140)
    x = (300 * torch.randn(2, 200, 150)).requires_grad_()
    found = [model.e_step(x, [200, 100], chunk_size=size)[:2] for size in (None, 33)]
    assert found[0][1][1] == -math.inf
    assert_close(found[1], found[0], **CLOSE)


@pytest.mark.parametrize("name", ["hmm", "hsmm", "ssm"])
def test_empty_batches_and_inference_mode(name):
    model, x, _ = build(name)
    for part in (x[:0], x[:, :0]):
        assert_close(tuple(model.smooth(part, chunk_size=3)), tuple(model.smooth(part)))
    expected = model.e_step(x, LENGTHS, chunk_size=4)[:2]
    with torch.inference_mode():
        assert_close(model.e_step(x.clone(), LENGTHS, chunk_size=4)[:2], expected)


@pytest.mark.parametrize(("method", "options"), [("em", {}), ("sgd", {"objective": "conditional"})])
def test_training_is_the_same(method, options):
    def train(size):
        torch.manual_seed(0)
        states, x = zoo.hmm(zoo.gaussians()).sample(2, 50)
        model, labels = HMM(3, emissions.Hybrid(3, zoo.Causal(3))), states if options else None
        held_out = list(zip(x, states, strict=True))
        history = torchseq.fit(
            model,
            x,
            labels=labels,
            validation=held_out,
            method=method,
            max_epochs=3,
            chunk_size=size,
            progress=False,
            **options,
        )
        return model.state_dict(), history.objective, history.validation

    assert_close(train(16), train(None), rtol=1e-6, atol=1e-6)


def test_the_model_only_ever_sees_a_chunk(tmp_path):
    model, seen = HMM(2, emissions.Gaussian(2, 1)), []
    model.emission.register_forward_pre_hook(
        lambda _, arguments: seen.append(arguments[0].shape[1])
    )
    x = torch.randn(300_000) + 5 * (torch.arange(300_000) // 1000 % 2)
    torchseq.fit(model, [x], max_epochs=1, chunk_size=50_000, log_dir=tmp_path, progress=False)
    assert max(seen) <= 50_002
    assert sorted(model.emission.means[:, 0].tolist()) == pytest.approx([0, 5], abs=0.02)


def test_a_gradient_is_right_or_raises():
    model, x = zoo.hmm(zoo.gaussians()), torch.randn(1, 9, 2)
    found = model.smooth(x, chunk_size=4)
    with pytest.raises(RuntimeError, match="only the log-likelihood has a derivative"):
        (found.probs.sum() + found.log_likelihood).backward()
    swapped = {name: p.detach().clone().requires_grad_() for name, p in model.named_parameters()}
    with pytest.raises(RuntimeError, match="has changed"):
        torch.func.functional_call(model, swapped, (x,), {"chunk_size": 4}).backward()
    [slope] = torch.autograd.grad(
        model(x, chunk_size=4) ** 2, model.emission.means, create_graph=True
    )
    with pytest.raises(RuntimeError, match="twice"):
        slope.sum().backward()

    class Borrowing(nn.Module):
        scale = torch.ones(3, requires_grad=True)

        def forward(self, x):
            return x[..., :1] * self.scale

    with pytest.raises(TypeError, match="another tensor"):
        zoo.hmm(Borrowing())(x, chunk_size=4)
    for unsteady in (nn.Dropout(), nn.BatchNorm1d(9)):
        with pytest.raises(TypeError, match="dropout and batch norm"):
            zoo.hmm(nn.Sequential(nn.Linear(2, 3), unsteady))(x, chunk_size=4)


def test_errors():
    model, x = zoo.hmm(zoo.gaussians()), torch.randn(2, 9, 2)
    with pytest.raises(TypeError, match="viterbi_stream"):
        model.viterbi(x, chunk_size=4)
    with pytest.raises(ValueError, match="chunk_size must be at least 1"):
        model(x, chunk_size=0)
    x[1, 7, 0] = math.inf
    with pytest.raises(SequenceError, match=r"frame 3 as 0: x\[1, 4, 0\] is inf"):
        model(x, chunk_size=4)
