"""The Numba kernels against the torch backend, at sizes that enumeration cannot reach."""

import math

import pytest
import torch
from torch.testing import assert_close

from torchseq.inference import HSMMPosterior

pytestmark = pytest.mark.usefixtures("fresh_memory_holds_nan", "two_threads")


def draw(kind, batch, frames, states, longest, dtype):
    shapes = [
        (batch, states),
        (*{"per sequence": [batch], "per step": [1, frames - 1]}.get(kind, []), states, states),
        (*{"per sequence": [batch], "per step": [1, frames]}.get(kind, []), states, longest),
        (batch, frames, *[longest] * (kind == "segments"), states),
        (batch, states),
    ]
    scores = [torch.randn(shape, dtype=dtype) for shape in shapes]
    if kind == "sharp":
        scores = [
            (300 * part).masked_fill(torch.rand_like(part) < 0.1, -math.inf) for part in scores
        ]
    return scores


def everything(scores, lengths, censored, backend):
    torch.manual_seed(1)
    leaves = [part.clone().requires_grad_() for part in scores]
    options = {"log_final": leaves[4], "right_censored": censored, "backend": backend}
    posterior = HSMMPosterior(*leaves[:4], lengths, **options)
    results = {
        "log_likelihood": posterior.log_likelihood(),
        "filter": posterior.filter().probs,
        "counts": torch.cat([part.flatten() for part in posterior.expected_counts()[:3]]),
        "boundaries": torch.stack(posterior.boundaries()[:2]),
    }
    for name, result in list(results.items()):
        gradients = torch.autograd.grad(
            result, leaves, torch.randn_like(result), materialize_grads=True
        )
        results |= {f"{name} by {index}": gradient for index, gradient in enumerate(gradients)}
    return results | {"best": posterior.viterbi(), "samples": posterior.ffbs_segments(2)}


@pytest.mark.parametrize("kind", ["shared", "per sequence", "per step", "segments", "sharp"])
@pytest.mark.parametrize(
    ("frames", "states", "longest", "dtype"),
    [(70, 3, 9, torch.float64), (21, 35, 25, torch.float32), (67, 16, 2, torch.float32)],
)
@pytest.mark.combinations
def test_awkward_sizes(kind, frames, states, longest, dtype):
    scores, lengths = draw(kind, 7, frames, states, longest, dtype), torch.randint(frames + 1, (7,))
    lengths[:2] = torch.tensor([0, frames])
    scores[3][torch.arange(frames) >= lengths[:, None]] = math.nan
    found, expected = (everything(scores, lengths, states % 2 == 1, b) for b in ("numba", "torch"))
    tolerance = 1e-9 if dtype == torch.float64 else 2e-5
    assert_close(found, expected, rtol=tolerance, atol=tolerance)
