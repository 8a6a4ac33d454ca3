"""The Numba kernels against the torch backend, at sizes that enumeration cannot reach."""

import math

import pytest
import torch
from torch.testing import assert_close

from torchseq.inference import HMMPosterior
from torchseq.kernels.hmm import ops
from torchseq.kernels.hmm.chain import Chain

pytestmark = pytest.mark.usefixtures("fresh_memory_holds_nan", "two_threads")


def draw(kind, batch, frames, states, dtype):
    leading = {"per sequence": (batch,), "per step": (batch, frames - 1)}.get(kind, ())
    initial, final = torch.randn(2, batch, states, dtype=dtype)
    transition = torch.randn(*leading, states, states, dtype=dtype)
    emission = torch.randn(batch, frames, states, dtype=dtype)
    if kind == "mixed":  # Every other row leaves the fast path part of the way through.
        transition[1:, 0] = -math.inf
        emission[::2, frames // 2, 0] -= 1000
    elif kind == "banded":
        transition = transition.masked_fill(
            torch.ones_like(transition).triu().tril(1) == 0, -math.inf
        )
        emission *= 20
    elif kind == "scattered":
        keep = torch.eye(states)[torch.randperm(states)] + torch.eye(states) > 0
        transition = transition.masked_fill(~keep, -math.inf)
        initial[:, 1:] = -math.inf
    elif kind == "sharp":
        transition, emission = transition * 300, emission * 300
    return initial, transition, emission, final


def everything(scores, lengths, backend):
    torch.manual_seed(1)
    leaves = [part.clone().requires_grad_() for part in scores]
    posterior = HMMPosterior(*leaves[:3], lengths, log_final=leaves[3], backend=backend)
    results = {
        "log_likelihood": posterior.log_likelihood(),
        "filter": posterior.filter().probs,
        "smooth": posterior.smooth().probs,
    }
    for name, result in list(results.items()):
        gradients = torch.autograd.grad(
            result, leaves, torch.randn_like(result), materialize_grads=True
        )
        results |= {f"{name} by {index}": gradient for index, gradient in enumerate(gradients)}
    best = posterior.viterbi()
    results |= {
        "best score": best.score,
        "best path": posterior.given(best.states).log_likelihood(),
    }
    if scores[2].numel() * scores[2].shape[2] < 1e6:
        results["pairwise"] = posterior.pairwise()
    return results, posterior.ffbs(3)


def compare(kind, batch, frames, states, dtype):
    scores = draw(kind, batch, frames, states, dtype)
    lengths = torch.randint(frames + 1, (batch,))
    lengths[batch // 2] = frames
    scores[2][torch.arange(frames) >= lengths[:, None]] = math.nan
    (found, samples), (expected, same) = (
        everything(scores, lengths, b) for b in ("numba", "torch")
    )
    tolerance = 1e-5 if dtype == torch.float32 else 1e-11
    for name, value in expected.items():
        limit = tolerance * max(1.0, value.abs().max().item())
        assert_close(
            found[name], value, rtol=0, atol=limit, msg=lambda m, name=name: f"{name}: {m}"
        )
    # Both invert the same uniform numbers, so they part only where rounding decides a draw.
    assert (samples == same).double().mean() > 0.99


@pytest.mark.parametrize(
    "kind", ["shared", "per sequence", "per step", "mixed", "banded", "scattered", "sharp"]
)
@pytest.mark.parametrize(
    ("states", "dtype"),
    [(states, torch.float32) for states in (1, 4, 5, 8, 13, 17, 32, 33, 70)]
    + [(states, torch.float64) for states in (3, 19)],
)
@pytest.mark.combinations
def test_awkward_sizes(kind, states, dtype):
    compare(kind, 23, 37, states, dtype)


@pytest.mark.parametrize("kind", ["shared", "per sequence", "mixed", "banded", "scattered"])
@pytest.mark.parametrize("states", [2, 4, 7])
@pytest.mark.parametrize(("batch", "frames"), [(1, 513), (3, 300)])
@pytest.mark.combinations
def test_few_long_rows(kind, states, batch, frames):
    compare(kind, batch, frames, states, torch.float32)


@pytest.mark.parametrize("kind", ["shared", "banded", "scattered"])
def test_many_states(kind):
    compare(kind, 3, 9, 301, torch.float32)


def in_log(initial, transition, emission):
    lengths = torch.full((len(emission),), emission.shape[1])
    chain = Chain(
        initial[None], transition[None, None], emission, torch.zeros_like(initial)[None], lengths
    )
    return ops.BACKENDS["numba"].forward(chain).in_log.tolist()


def test_only_rows_at_risk_leave_the_fast_path():
    initial, transition, emission, _ = draw("mixed", 4, 20, 5, torch.float32)
    assert in_log(initial[0], transition, emission) == [1, 0, 1, 0]
    assert in_log(initial[0], torch.randn(5, 5), emission * 300) == [0, 0, 0, 0]


def test_structural_zeros_stay_on_the_fast_path():
    initial, transition, emission, _ = draw("scattered", 2, 10, 9, torch.float32)
    assert in_log(initial[0], transition, emission) == [0, 0]


def test_very_sparse_matrices_go_by_their_arcs():
    initial, transition, emission, _ = draw("scattered", 2, 3, 1024, torch.float32)
    assert in_log(initial[0], transition, emission) == [1, 1]


def test_strided_inputs():
    initial, transition, emission = torch.randn(8)[::2], torch.randn(4, 4).T, torch.randn(4, 9, 3)
    emission, lengths = emission.permute(2, 1, 0), torch.tensor([9, 0, 5, 0, 2])[::2]
    found, expected = (
        HMMPosterior(initial, transition, emission, lengths, backend=backend).expected_counts()
        for backend in ("numba", "torch")
    )
    assert_close(found, expected)
