"""The linear-Gaussian layer: its contract, parameters, networks and moments."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_lyapunov
from torch import nn
from torch.testing import assert_close

import torchseq
from tests.inference.dense import Dense, covariances, normal, posterior_of, problem
from tests.inference.test_kalman_dense import TIGHT, dense_moments, moments, require_moments
from tests.layers.contract import LayerContract
from torchseq import LinearGaussianSSM, SequenceError


def parameters(n, m, input_dim=0):
    """Random values for every argument."""
    found = problem(1, 1, n, m)
    del found["observations"]
    if input_dim:
        found |= {
            "transition_control": normal(n, input_dim),
            "emission_control": normal(m, input_dim),
        }
    return found


def written_out(values, x, inputs):
    """The posterior's arguments for a model with inputs."""
    found = {name: value for name, value in values.items() if not name.endswith("control")}
    for part, start in (("transition", 1), ("emission", 0)):
        pushed = inputs[:, start:] @ values[f"{part}_control"].T
        found[f"{part}_offset"] = values[f"{part}_offset"] + pushed
    return found | {"observations": x}


class TestFull(LayerContract):
    em_options = ({},)
    form = "full"

    def build(self, backend="auto"):
        return LinearGaussianSSM(
            2,
            3,
            initial_mean=[1, -1],
            initial_cov=1.0,
            transition_matrix=[[0.8, 0.4], [-0.4, 0.8]],
            transition_offset=[0.1, 0.2],
            transition_cov=0.3,
            emission_matrix=(torch.eye(3, 2) + torch.rand(3, 2)).tolist(),
            emission_offset=[3, 2, 1],
            emission_cov=0.5,
            transition_noise=self.form,
            emission_noise=self.form,
            backend=backend,
        )

    def build_unset(self):
        return LinearGaussianSSM(2, 3, transition_noise=self.form, emission_noise=self.form)


class TestDiagonal(TestFull):
    form = "diagonal"


@pytest.mark.parametrize("frames", [1, 2, 3, 6])
def test_inputs_and_offsets_match_a_dense_gaussian(backend, frames):
    values = parameters(3, 2, input_dim=2)
    values["initial_mean"] += 100
    x, inputs, lengths = (
        normal(2, frames, 2),
        normal(2, frames, 2),
        torch.tensor([frames, frames - 1]),
    )
    expected = dense_moments(written_out(values, x, inputs), lengths)
    inputs[1, -1] = math.nan
    model = LinearGaussianSSM(3, 2, input_dim=2, backend=backend, **values)
    assert_close(moments(model.posterior(x, lengths, inputs=inputs)), expected, **TIGHT)
    assert_close({name: getattr(model, name) for name in values}, values)


def test_unconditional_moments_and_samples():
    values, inputs = parameters(2, 3, input_dim=1), normal(1, 4, 1)
    model = LinearGaussianSSM(2, 3, input_dim=1, **values)
    dense = Dense(written_out(values, torch.zeros(1, 4, 3).double(), inputs), 0, 4)
    mean, cov = dense.prior()
    seen = dense.sensor @ mean - dense.y, dense.sensor @ cov @ dense.sensor.T + dense.noise
    expected = [mean.view(4, 2), dense.smoothed((0, mean, cov))[2], seen[0].view(4, 3)]
    expected.append(seen[1].view(4, 3, 4, 3)[range(4), :, range(4)])
    assert_close([part[0] for part in model.moments(4, inputs=inputs)], expected, **TIGHT)
    states, x = model.sample(20_000, 4, inputs=inputs.expand(20_000, -1, -1))
    require_moments(states.flatten(1), mean, cov)
    require_moments(x.flatten(1), *seen)


def test_stationary_moments():
    values = parameters(3, 2)
    matrix = values["transition_matrix"]
    matrix *= 0.999 / torch.linalg.eigvals(matrix).abs().max()
    model = LinearGaussianSSM(3, 2, **values)
    expected = solve_discrete_lyapunov(matrix.numpy(), values["transition_cov"].numpy())
    assert_close(model.stationary_cov, torch.from_numpy(expected), **TIGHT)
    assert_close(
        model.stationary_mean, matrix @ model.stationary_mean + values["transition_offset"]
    )
    scalar = LinearGaussianSSM(1, 1, transition_matrix=0.5, transition_cov=3.0)
    [slope] = torch.autograd.grad(scalar.stationary_cov.sum(), scalar.transition.matrix)
    assert slope.item() == pytest.approx(2 * 0.5 * 3 / 0.75**2)
    with pytest.raises(ValueError, match=r"never settles.*size 1,"):
        _ = LinearGaussianSSM.local_level().stationary_cov


@pytest.mark.parametrize("form", ["full", "diagonal", "scaled"])
def test_any_values_of_the_parameters_are_valid(form):
    cov = [2, 0, 1] if form == "diagonal" else covariances(3, rank=2).float()
    model = LinearGaussianSSM(3, 2, transition_cov=cov, transition_noise=form, emission_noise=form)
    [null] = torch.linalg.eigh(model.transition_cov.double()).eigenvectors.T[:1].float()
    for _ in range(10):
        for parameter in model.parameters():
            nn.init.normal_(parameter, std=2.0)
        assert model(torch.randn(2, 9, 2)).isfinite().all()
        assert (model.transition_cov @ null).abs().max() < 1e-5 * model.transition_cov.max()


class Reader(nn.Module):
    """Returns a given tensor, and keeps what it was called with."""

    def __init__(self, value):
        super().__init__()
        self.value = nn.Parameter(value)

    def forward(self, x, inputs, lengths, observed):
        self.seen = x, inputs, lengths, observed
        return self.value


@pytest.mark.parametrize("by_frame", [False, True])
def test_a_network_gives_any_parameter(backend, by_frame):
    arguments, lengths = problem(2, 5, 2, 3, "steps", gaps=0.2), torch.tensor([5, 3])
    x, inputs = arguments.pop("observations"), normal(2, 5, 7, 1)
    networks = {
        name: Reader(torch.cat([v[:, :1] * math.nan, v], 1) if by_frame and "trans" in name else v)
        for name, v in arguments.items()
    }
    model = LinearGaussianSSM(2, 3, backend=backend, **networks)
    expected = moments(posterior_of(arguments | {"observations": x}, lengths))
    assert_close(moments(model.posterior(x, lengths, inputs=inputs)), expected, **TIGHT)
    live = torch.arange(5) < lengths[:, None]
    observed = ~x.isnan() & live[..., None]
    given = x.where(observed, 0.0), inputs * live[..., None, None], lengths, observed
    assert_close(networks["emission_cov"].seen, given)
    leaves = list(model.parameters())
    assert_close(
        torch.autograd.grad(model.e_step(x, lengths, inputs=inputs).surrogate, leaves),
        torch.autograd.grad(model(x, lengths, inputs=inputs).sum(), leaves),
    )


class Variances(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs).exp()


@pytest.mark.parametrize("method", ["em", "sgd"])
def test_a_network_learns_the_noise_from_inputs(method, tmp_path):
    truth, inputs = Variances(1, 1), torch.randn(8, 150, 1)
    truth.load_state_dict({"weight": torch.tensor([[2.0]]), "bias": torch.tensor([-1.0])})
    source = LinearGaussianSSM.local_level(level_var=0.05, emission_cov=truth, initial_cov=1.0)
    x = source.sample(8, 150, inputs=inputs).observations
    network = Variances(1, 1)
    model = LinearGaussianSSM.local_level(emission_cov=network)
    held_out = [{"observations": x[0], "inputs": inputs[0]}]
    options = {"validation": held_out, "log_dir": tmp_path} if method == "sgd" else {}
    torchseq.fit(model, x, inputs=inputs, method=method, lr=0.2, max_epochs=60, **options)
    assert [network.weight.item(), network.bias.item()] == pytest.approx([2, -1], abs=0.2)
    assert model.transition_cov.item() == pytest.approx(0.05, rel=0.25)


def test_what_is_left_out_of_a_given_equation_stays_out():
    model = LinearGaussianSSM(1, 1, input_dim=1, transition_matrix=0.5, transition_control=2.0)
    frozen = [name for name, value in model.named_parameters() if not value.requires_grad]
    assert frozen == ["transition.offset", "emission.control"]
    assert model.unfreeze("transition_offset").transition.offset.requires_grad


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transition_matrix": np.eye(3)}, r"transition_matrix must have shape \[2, 2\]"),
        ({"emission_cov": [[1, 2], [2, 1]]}, "emission_cov must be symmetric and positive"),
        ({"emission_cov": [1, -1]}, r"emission_cov\[1\] is -1"),
        ({"emission_cov": [[2, 1], [1, 2]], "emission_noise": "diagonal"}, "noise is diagonal"),
        ({"transition_noise": "diag"}, "transition_noise must be one of"),
        ({"initial_mean": [0, math.nan]}, r"initial_mean\[1\] is nan"),
        ({"emission_control": np.eye(2)}, "emission_control needs input_dim"),
    ],
)
def test_bad_parameters(arguments, message):
    with pytest.raises(ValueError, match=message):
        LinearGaussianSSM(2, 2, **arguments)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_matrix_attribute_is_the_parameter(dtype):
    model = LinearGaussianSSM(2, 3).to(dtype)
    model.transition_matrix.requires_grad_(False).mul_(0.5)
    assert_close(model.transition.matrix, 0.45 * torch.eye(2, dtype=dtype))
    assert not model.transition.matrix.requires_grad


def test_bad_queries():
    plain, driven, x = (
        LinearGaussianSSM(2, 3),
        LinearGaussianSSM(2, 3, input_dim=1),
        normal(2, 5, 3),
    )
    neural = LinearGaussianSSM(2, 3, emission_cov=Variances(1, 3))
    for error, message, query in [
        (ValueError, r"\[batch, time, 3\].*x\[None\]", lambda: plain(x[0])),
        (ValueError, "input_dim is 0", lambda: plain(x, inputs=x)),
        (ValueError, "needs inputs of shape", lambda: driven(x)),
        (ValueError, r"= \[2, 5, 1\], got \[2, 5, 3\]", lambda: driven(x, inputs=x)),
        (
            SequenceError,
            r"inputs\[0, 0, 0\] is nan",
            lambda: driven(x, inputs=x[..., 0] * math.nan),
        ),
        (TypeError, r"\(Variances\) needs inputs", lambda: neural(x)),
        (ValueError, "emission_noise='diagonal'", lambda: neural(x, inputs=x[..., :1])),
        (TypeError, "comes from a module", lambda: neural.emission_cov),
        (TypeError, "no labels. For inputs", lambda: torchseq.fit(driven, [(x[0], x[0, :, :1])])),
        (ValueError, "5 frames but 4 inputs", lambda: torchseq.fit(driven, x, inputs=x[:, 1:, 0])),
        (ValueError, "viterbi=False", lambda: torchseq.fit(plain, x, viterbi=True)),
        (ValueError, "must be one of 'initial_mean'", lambda: plain.freeze("A")),
        (
            SequenceError,
            "Sequence 1 ",
            lambda: torchseq.fit(LinearGaussianSSM(2, 3), [x[0], x[1] / 0]),
        ),
    ]:
        with pytest.raises(error, match=message):
            query()
