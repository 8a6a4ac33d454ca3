"""EM and the start from data for the linear-Gaussian layer."""

import copy
import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchseq
from tests.inference.dense import covariances, normal
from tests.layers.test_ssm import parameters
from torchseq import LinearGaussianSSM, TrainingWarning

pytestmark = pytest.mark.usefixtures("float64")

NAMES = tuple(parameters(1, 1, 1))


def climb(model, x, lengths=None, steps=1, **options):
    """Take EM steps, and return the log-likelihood before each."""
    totals = []
    for _ in range(steps):
        statistics, scores, _ = model.e_step(x, lengths, **options)
        totals.append(scores.sum().item())
        model.m_step(statistics)
    return totals


@pytest.mark.parametrize(
    "frozen",
    [(), ("transition_matrix", "initial_mean"), ("emission_cov", "transition_cov", "initial_cov")],
)
def test_pykalman_agrees_step_by_step(backend, frozen):
    from pykalman import KalmanFilter

    theirs = {
        "initial_mean": "initial_state_mean",
        "initial_cov": "initial_state_covariance",
        "transition_matrix": "transition_matrices",
        "transition_cov": "transition_covariance",
        "emission_matrix": "observation_matrices",
        "emission_cov": "observation_covariance",
        "transition_offset": "transition_offsets",
        "emission_offset": "observation_offsets",
    }
    values, x = parameters(3, 2), normal(1, 40, 2).cumsum(1)
    x[0, [5, 6, 30]] = math.nan
    # It updates the offsets after the matrices and not with them, which is another algorithm.
    frozen = (*frozen, "transition_offset", "emission_offset")
    model = LinearGaussianSSM(3, 2, backend=backend, **values).freeze(*frozen)
    peer = KalmanFilter(
        **{theirs[name]: value.numpy() for name, value in values.items()},
        em_vars=[theirs[name] for name in values if name not in frozen],
    )
    for _ in range(5):
        climb(model, x)
        peer.em(np.ma.masked_invalid(x[0].numpy()), n_iter=1)
        for name, other in theirs.items():
            found = getattr(model, name).detach().numpy()
            assert_close(found, getattr(peer, other), rtol=1e-8, atol=1e-9)


def expected_log_joint(old, new, x, lengths, inputs):
    """EM's bound, by a dense Gaussian over all states and all readings, missing ones included."""

    def joint(model, row, length):
        n, m = model.state_dim, model.obs_dim
        back = torch.diag(torch.ones(length - 1), -1).kron(model.transition_matrix.contiguous())
        read = torch.eye(length).kron(model.emission_matrix.contiguous())
        design = torch.eye(length * (n + m))
        design[:, : length * n] -= torch.cat([back, read])
        u = inputs[row, :length]
        steps = model.transition_offset + u[1:] @ model.transition_control.T
        readings = model.emission_offset + u @ model.emission_control.T
        drive = torch.cat([model.initial_mean, steps.flatten(), readings.flatten()])
        covs = [
            model.initial_cov,
            *[model.transition_cov] * (length - 1),
            *[model.emission_cov] * length,
        ]
        mixing = design.inverse()
        return mixing @ drive, mixing @ torch.block_diag(*covs) @ mixing.T

    total = 0
    for row, length in enumerate(lengths):
        gaps = x[row, :length].isnan()
        # A reading that no other says anything about is left out, and not filled in.
        dropped = gaps if old.emission.form == "diagonal" else gaps.all(1, True).expand_as(gaps)
        states = torch.zeros(length * old.state_dim, dtype=torch.bool)
        seen, kept = torch.cat([states, ~gaps.flatten()]), ~torch.cat([states, dropped.flatten()])
        with torch.no_grad():
            mean, cov = joint(old, row, length)
            gain = cov[:, seen] @ cov[seen][:, seen].inverse()
            mean, cov = mean + gain @ (x[row, :length][~gaps] - mean[seen]), cov - gain @ cov[seen]
        centre, spread = joint(new, row, length)
        error, spread = (mean - centre)[kept], spread[kept][:, kept]
        second = cov[kept][:, kept] + error.outer(error)
        total = total - (spread.logdet() + (spread.inverse() * second).sum()) / 2
    return total


@pytest.mark.parametrize("form", ["full", "diagonal", "scaled"])
@pytest.mark.parametrize("seed", range(5))
def test_the_m_step_maximises_the_bound_over_what_is_not_frozen(form, seed):
    torch.manual_seed(seed)
    values, lengths = parameters(2, 3, input_dim=1), [9, 1, 6, 8]
    if form == "diagonal":
        values |= {name: values[name].diagonal() for name in ("transition_cov", "emission_cov")}
    frozen = [name for name in NAMES if seed and torch.rand(()) < 0.4]
    forms = {"transition_noise": form, "emission_noise": form}
    old = LinearGaussianSSM(2, 3, input_dim=1, **values, **forms).freeze(*frozen)
    x, inputs, new = normal(4, 9, 3), normal(4, 9, 1), copy.deepcopy(old)
    x[torch.rand(4, 9, 3) < 0.2], x[0, 4] = math.nan, math.nan
    climb(new, x, lengths, inputs=inputs)
    for name in NAMES:
        assert torch.equal(getattr(new, name), getattr(old, name)) == (name in frozen), name
    learned = [parameter for parameter in new.parameters() if parameter.requires_grad]
    slopes = torch.autograd.grad(expected_log_joint(old, new, x, lengths, inputs), learned)
    assert max(slope.abs().max() for slope in slopes) < 1e-8


def test_singular_noise_keeps_its_rank_and_em_still_climbs():
    values = parameters(3, 2) | {"transition_cov": covariances(3, rank=1), "emission_cov": [0, 1]}
    model = LinearGaussianSSM(3, 2, **values)
    x = model.sample(5, 30).observations + normal(5, 30, 2)
    assert np.diff(climb(model, x, steps=10)).min() > 0
    assert torch.linalg.matrix_rank(model.transition_cov) == 1
    assert not model.emission_cov[0].any()


@pytest.mark.parametrize(
    ("method", "options"), [("em", {"tolerance": 1e-10}), ("sgd", {"lr": 0.1})]
)
@pytest.mark.parametrize("start", [{}, {"level_var": 1e4, "noise_var": 1e3}], ids=["data", "far"])
@pytest.mark.combinations
def test_the_nile(method, options, start, public_data):
    flow = np.loadtxt(public_data("nile") / "nile.csv", delimiter=",", skiprows=1)[:, 1]
    model = LinearGaussianSSM.local_level(**start)
    epochs = 400 if method == "em" else 200
    torchseq.fit(model, [flow], method=method, max_epochs=epochs, progress=False, **options)
    found = [model.emission_cov.item(), model.transition_cov.item()]
    assert found == pytest.approx([15099, 1469.1], rel=0.01)


@pytest.mark.parametrize(("n", "m", "scale"), [(4, 1, 1.0), (4, 2, 1e-6), (2, 40, 1e5)])
def test_the_start_is_near_enough_for_em_to_match_the_truth(n, m, scale):
    turns = [0.95 * torch.tensor([[0, -a], [a, 0]]).matrix_exp() for a in (0.3, 1.1)[: n // 2]]
    truth = LinearGaussianSSM(
        n,
        m,
        input_dim=1,
        transition_matrix=torch.block_diag(*turns),
        transition_cov=0.1,
        transition_control=normal(n, 1) / 3,
        emission_matrix=scale * normal(m, n).sign(),
        emission_offset=scale * 1e3 * normal(m),
        emission_cov=0.2 * scale**2,
    )
    inputs = normal(10, 120, 1)
    x = truth.sample(10, 120, inputs=inputs).observations
    x[torch.rand(x.shape) < 0.05] = math.nan
    model = LinearGaussianSSM(n, m, input_dim=1, emission_noise="diagonal")
    model.initialize(x, inputs=inputs)
    assert climb(model, x, steps=40, inputs=inputs)[-1] > truth(x, inputs=inputs).sum()
    angles = torch.linalg.eigvals(model.transition_matrix).angle().sort().values[n // 2 :]
    assert angles.tolist() == pytest.approx([0.3, 1.1][: n // 2], abs=0.03)


@pytest.mark.parametrize("form", ["full", "diagonal"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: normal(1, 60, 1).expand(-1, -1, 3), id="identical columns"),
        pytest.param(lambda: normal(1, 2, 3), id="fewer frames than dimensions"),
        pytest.param(lambda: 1e4 + normal(2, 60, 3), id="far from 0"),
        pytest.param(lambda: torch.eye(51)[7, None, :, None].expand(-1, -1, 3) + 5, id="outlier"),
        pytest.param(lambda: torch.zeros(1, 20, 3), id="zeros"),
    ],
)
@pytest.mark.combinations
def test_degenerate_data(make, form, dtype):
    x, model = make().to(dtype), LinearGaussianSSM(2, 3, emission_noise=form).to(dtype)
    torchseq.fit(model, x, max_epochs=25, progress=False)
    assert model(x).isfinite().all()
    for cov in (model.emission_cov, model.transition_cov, model.initial_cov):
        assert torch.linalg.eigvalsh(cov.double()).min() > 0


def test_what_has_no_counts_keeps_its_value():
    values, x = parameters(2, 3), normal(20, 1, 3)
    x[..., 1] = math.nan
    model = LinearGaussianSSM(2, 3, **values | {"emission_cov": 2.0}, emission_noise="diagonal")
    with pytest.warns(TrainingWarning, match=r"reached transition, emission\[1\] in") as caught:
        torchseq.fit(model, x, max_epochs=3, progress=False)
    assert sum(issubclass(w.category, TrainingWarning) for w in caught) == 1
    assert_close(model.transition_cov, values["transition_cov"])
    assert torch.equal(model.transition_matrix, values["transition_matrix"])
    assert torch.equal(model.emission_matrix[1], values["emission_matrix"][1])
    assert model.emission_cov[1, 1].item() == pytest.approx(2)
