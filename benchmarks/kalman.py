"""Time the Kalman filter beside dynamax, Pyro and statsmodels, and show how its cost grows.

python benchmarks/kalman.py [main] [between] [growth] [--device cuda]

Everything is float64. A contender returns, for each task that it has, a function of no arguments:

* ``gradient``: the summed log-likelihood and its gradient by the six shared parameters.
* ``gradient, R for each step``: the same, where R is ``[B, T, m, m]``.
* ``smoothing``: each state's mean and covariance.
"""

import statistics

import jax
import jax.numpy as jnp
import numpy as np
import pyro.distributions as dist
import torch
from dynamax.linear_gaussian_ssm import inference as lgssm
from statsmodels.tsa.statespace import kalman_smoother
from timing import (
    DEVICE,
    describe_machine,
    label,
    milliseconds,
    on_cpu,
    parser_for,
    place_jax,
    race,
    seconds,
    show,
)

from torchseq.inference import KalmanPosterior

SIZES = [(64, 500, 4, 2), (16, 500, 16, 8), (1, 100_000, 4, 2)]
OTHER_SIZES = [(8, 200, 2, 1), (32, 100, 9, 5), (2, 300, 40, 10)]
SHARED, STEPWISE, SMOOTHING = TASKS = "gradient", "gradient, R for each step", "smoothing"


def draw(batch, frames, n, m):
    """Observations, the parameters, and an R for each step."""

    def cov(*shape):
        factor = torch.randn(*shape, shape[-1] + 2)
        return factor @ factor.mT / (shape[-1] + 2) + 0.1 * torch.eye(shape[-1])

    parameters = {
        "initial_mean": torch.randn(n),
        "initial_cov": cov(n),
        "transition_matrix": 0.95 * torch.linalg.qr(torch.randn(n, n)).Q.contiguous(),
        "transition_cov": 0.1 * cov(n),
        "emission_matrix": torch.randn(m, n) / n**0.5,
        "emission_cov": cov(m),
    }
    parameters["initial_cov"] += parameters["transition_cov"]  # So that Pyro's prior exists.
    return torch.randn(batch, frames, m), parameters, cov(batch, frames, m)


def _moved(y, parameters, noise):
    parameters = {name: part.to(DEVICE) for name, part in parameters.items()}
    return y.to(DEVICE), parameters, noise.to(DEVICE)


def _gradient_tasks(total_of, parameters, noise):
    def task(values):
        leaves = {name: part.clone().requires_grad_() for name, part in values.items()}

        def run():
            total = total_of(leaves)
            return total.detach(), torch.autograd.grad(total, list(leaves.values()))[2]

        return run

    return {SHARED: task(parameters), STEPWISE: task(parameters | {"emission_cov": noise})}


def ours(y, parameters, noise, backend="auto"):
    y, parameters, noise = _moved(y, parameters, noise)

    def posterior(values):
        return KalmanPosterior(y, **values, backend=backend)

    tasks = _gradient_tasks(lambda v: posterior(v).log_likelihood().sum(), parameters, noise)
    return tasks | {SMOOTHING: lambda: posterior(parameters).smooth()[:2]}


def pyro(y, parameters, noise):
    """It steps once before the first frame, so its prior is ours taken back by that step."""
    y, parameters, noise = _moved(y, parameters, noise)
    (_, frames, m), n = y.shape, len(parameters["initial_mean"])

    def total(values):
        mean, first, matrix, cov, sensor, noise = values.values()
        back = matrix.inverse()
        before = dist.MultivariateNormal(back @ mean, back @ (first - cov) @ back.T)
        steps = dist.MultivariateNormal(y.new_zeros(n), cov, validate_args=False)
        readings = dist.MultivariateNormal(y.new_zeros(m), noise, validate_args=False)
        model = dist.GaussianHMM(before, matrix.T, steps, sensor.T, readings, False, frames)
        return model.log_prob(y).sum()

    return _gradient_tasks(total, parameters, noise)


def dynamax(y, parameters, noise):
    """Under ``vmap``, covariances that the rows share are computed once.

    Its parallel scan is left out: on a CPU it is slower in batches, and hangs at T = 100,000.
    """
    place_jax()
    y, noise, *values = (jnp.asarray(part.numpy()) for part in (y, noise, *parameters.values()))

    def model(*values):
        return lgssm.make_lgssm_params(*values)

    def total(values, y):
        def one(noise, row):
            return lgssm.lgssm_filter(model(*values[:-1], noise), row).marginal_loglik

        return jax.vmap(one, (0 if values[-1].ndim == 4 else None, 0))(values[-1], y).sum()

    def smooth(values, y):
        found = jax.vmap(lambda row: lgssm.lgssm_smoother(model(*values), row))(y)
        return found.smoothed_means, found.smoothed_covariances

    def task(function, values, pick=lambda found: found):
        compiled = jax.jit(function)
        return lambda: pick(jax.block_until_ready(compiled(values, y)))

    def first_and_matrix(found):
        return found[0], found[1][2]

    return {
        SHARED: task(jax.value_and_grad(total), values, first_and_matrix),
        STEPWISE: task(jax.value_and_grad(total), [*values[:-1], noise], first_and_matrix),
        SMOOTHING: task(smooth, values),
    }


def statsmodels(y, parameters, noise):
    """It has no analytic gradient. Its numerical one takes a filter pass for each parameter."""
    mean, first, matrix, cov, sensor, noise = (part.numpy() for part in parameters.values())
    wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
    peers = []
    for row in y:
        peer = kalman_smoother.KalmanSmoother(len(sensor), len(mean), smoother_output=wanted)
        peer.bind(row.numpy())
        peer.initialize_known(mean, first)
        peer["transition"], peer["selection"], peer["state_cov"] = matrix, np.eye(len(mean)), cov
        peer["design"], peer["obs_cov"] = sensor, noise
        peers.append(peer)

    def smooth():
        # These are its compiled passes alone, without the copying into a results object.
        found = [(peer._filter(), peer._smooth())[1] for peer in peers]
        means = [np.asarray(row.smoothed_state).T for row in found]
        return means, [np.asarray(row.smoothed_state_cov).T for row in found]

    return {SMOOTHING: smooth}


def compare(title, sizes):
    rows, leads = [], []
    makers = {"torchseq": ours, "dynamax": dynamax, "Pyro": pyro, "statsmodels": statsmodels}
    for size in sizes:
        problem = draw(*size)
        tasks = {name: make(*problem) for name, make in makers.items()}
        for task in TASKS:
            runs = {name: own[task] for name, own in tasks.items() if task in own}
            expected = [on_cpu(part) for part in runs["torchseq"]()]
            for name, run in runs.items():
                for found, right in zip(map(on_cpu, run()), expected, strict=True):
                    np.testing.assert_allclose(found, right, rtol=1e-4, atol=1e-4, err_msg=name)
            times = race(runs)
            leads.append(min(times[n] for n in times if n != "torchseq") / times["torchseq"])
            cells = [milliseconds(times.get(name)) or "-" for name in makers]
            rows.append([task, str(size), *cells, f"{leads[-1]:.1f}×"])
    show(f"{title} (ms)", ["Task", "B, T, n, m", *map(label, makers), "Lead"], rows)
    print(f"\nLeast lead {min(leads):.1f}×, geometric mean {statistics.geometric_mean(leads):.1f}×")


def growth():
    rows = []
    for m in (10, 100, 1000, 10_000):
        y, parameters, _ = draw(1, 1000, 4, 1)
        del parameters["emission_cov"]
        parameters |= {"emission_matrix": torch.randn(m, 4), "emission_var": torch.rand(m) + 0.5}
        y = torch.randn(1, 1000, m).masked_fill(torch.rand(1, 1000, m) < 0.1, torch.nan)
        tasks = ours(y, parameters, torch.empty(0))
        times = [(tasks[task](), seconds(tasks[task], 0.5))[1] for task in (SHARED, SMOOTHING)]
        rows.append([m, *map(milliseconds, times)])
    show("Diagonal R with 10 % gaps at B, T, n = 1, 1000, 4, ms", ["m", SHARED, SMOOTHING], rows)


if __name__ == "__main__":
    suites = {
        "main": lambda: compare("Kalman filter", SIZES),
        "between": lambda: compare("Other sizes", OTHER_SIZES),
        "growth": growth,
    }
    parser = parser_for(__doc__)
    parser.add_argument("suites", nargs="*", help="main, between or growth; all by default")
    chosen = parser.parse_args().suites or suites
    torch.set_default_dtype(torch.float64)
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    for suite in chosen:
        torch.manual_seed(0)
        suites[suite]()
