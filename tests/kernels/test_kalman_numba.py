"""The Kalman kernels against the torch backend, at the sizes where their code changes."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests.inference.dense import covariances, posterior_of, problem, spoil_padding
from tests.inference.test_kalman_cases import Largest
from tests.inference.test_kalman_dense import TIGHT, moments, seeded
from torchseq.inference.kalman.arguments import as_model
from torchseq.kernels.kalman.cpu import chunks

pytestmark = pytest.mark.usefixtures("fresh_memory_holds_nan", "two_threads")


def results(arguments, lengths, backend):
    leaves = {k: v.clone().requires_grad_() for k, v in spoil_padding(arguments, lengths).items()}
    posterior = posterior_of(leaves, lengths, backend)
    found, weights = moments(posterior), torch.linspace(-1, 2, len(lengths)).double()
    gradients = torch.autograd.grad(found[0], list(leaves.values()), weights)
    samples = posterior.ffbs(3, generator=seeded())
    return found, gradients, samples, torch.autograd.grad(samples.sum(), list(leaves.values()))


@pytest.mark.parametrize("n", [3, pytest.param(7, marks=pytest.mark.long), 19])
def test_every_width(n):
    # One test for each, so that one worker compiles it.
    lengths = torch.tensor([12, 0, 7, 1, 12])
    for m, sharing, diagonal in [(2, "shared", False), (n + 2, "steps", False), (21, "rows", True)]:
        arguments = problem(5, 12, n, m, sharing, diagonal, gaps=0.1)
        assert_close(*(results(arguments, lengths, b) for b in ("numba", "torch")), **TIGHT)


@pytest.mark.parametrize("diagonal", [False, True])
def test_settled_covariances_follow_a_change_of_gaps(diagonal):
    arguments, lengths = problem(24, 260, 3, 2, diagonal=diagonal), torch.randint(200, 261, (24,))
    arguments["transition_cov"] = covariances(3, rank=2)
    arguments["observations"][:, 80:160, 0] = math.nan
    arguments["observations"][::3, 230] = math.nan
    found, expected = (results(arguments, lengths, backend)[:2] for backend in ("numba", "torch"))
    assert_close(found, expected, **TIGHT)


def test_rows_with_the_same_gaps_share_their_covariances():
    arguments = problem(6, 9, 2, 2)
    arguments["observations"][[1, 4, 5], 6, 0] = math.nan
    model = as_model(arguments, torch.tensor([4, 8, 9, 7, 9, 5]))
    order, edges = chunks.plan(model, 1, 1)
    assert [rows.tolist() for rows in order.split(edges.diff().tolist())] == [[2, 3, 5, 0], [4, 1]]


def test_the_log_likelihood_keeps_nothing_for_each_frame(monkeypatch):
    from torchseq.kernels.kalman.cpu import driver

    sizes, launch = [], driver.launch

    def measure(*args, **arguments):
        work = [v for k, v in arguments.items() if k != "observations" and not isinstance(v, int)]
        sizes.append(sum(v.numel() if isinstance(v, torch.Tensor) else v.size for v in work))
        launch(*args, **arguments)

    monkeypatch.setattr(driver, "launch", measure)
    for frames in (10, 100_000):
        arguments = problem(1, frames, 4, 2)
        del arguments["emission_offset"]
        with Largest() as largest:
            posterior_of(arguments).log_likelihood()
        assert largest.values < 100
    assert sizes[0] == sizes[1]
