"""Nonlinear and switching filters beside filterpy and dynamax, on 64 sequences of 500 frames.

python benchmarks/nonlinear.py [--device cuda]
"""

import jax
import jax.numpy as jnp
import numpy as np
import torch
from dynamax.nonlinear_gaussian_ssm import (
    ParamsNLGSSM,
    UKFHyperParams,
    extended_kalman_filter,
    unscented_kalman_filter,
)
from filterpy import kalman
from timing import DEVICE, describe_machine, milliseconds, parser_for, place_jax, race, show

from torchseq import NonlinearSSM, SwitchingSSM
from torchseq.inference import EKF, IMM, UKF

BATCH, FRAMES = 64, 500
STEP = np.eye(4) + 0.1 * np.eye(4, k=2) - 0.02 * np.diag([0, 0, 1, 1])
START, Q, R = np.array([60.0, 20, 0, 0]), np.diag([1e-3, 1e-3, 1e-2, 1e-2]), np.diag([0.25, 1e-4])


def radar(library, stack, z):
    """The range and bearing of a point whose state is its position and velocity."""
    return stack([library.hypot(z[..., 0], z[..., 1]), library.arctan2(z[..., 1], z[..., 0])], -1)


def filterpy_ukf(x):
    def read(z):
        return np.array([np.hypot(z[0], z[1]), np.arctan2(z[1], z[0])])

    points, means = kalman.MerweScaledSigmaPoints(4, 1.0, 2.0, 0.0), []
    for row in x:
        own = kalman.UnscentedKalmanFilter(4, 2, 1, read, lambda z, dt: STEP @ z, points)
        own.x, own.Q, own.R = np.linalg.solve(STEP, START), Q, R
        means.append(own.batch_filter(row)[0])
    return np.array(means)


def dynamax_filter(function, x, *settings):
    arrays = map(jnp.asarray, (START, np.eye(4), STEP, Q, R))
    start, first, step, noise, sensor = arrays
    model = ParamsNLGSSM(
        start, first, lambda z: step @ z, noise, lambda z: radar(jnp, jnp.stack, z), sensor
    )
    run, data = jax.jit(jax.vmap(lambda own: function(model, own, *settings))), jnp.asarray(x)
    return lambda: jax.block_until_ready(run(data)).filtered_means


def nonlinear_rows():
    step = torch.tensor(STEP.T.copy(), device=DEVICE)
    noises = {"initial_cov": np.eye(4), "transition_cov": Q, "emission_cov": R}
    model = NonlinearSSM(
        lambda z: z @ step, lambda z: radar(torch, torch.stack, z), initial_mean=START, **noises
    )
    x = model.to(DEVICE).sample(BATCH, FRAMES).observations
    data = x.cpu().numpy()
    unscented = {
        "torchseq": lambda: model.filter(x, method=UKF()).mean.cpu(),
        "filterpy": lambda: filterpy_ukf(data),
        "dynamax": dynamax_filter(unscented_kalman_filter, data, UKFHyperParams(1.0, 2.0, 0.0)),
    }
    extended = {
        "torchseq": lambda: model.filter(x, method=EKF()).mean.cpu(),
        "dynamax": dynamax_filter(extended_kalman_filter, data),
    }
    # filterpy begins one step earlier, which the first frames forget.
    return [row("UKF", unscented, 1e-3), row("EKF", extended, 1e-4)]


def imm_row():
    noises, sensor = np.stack([0.1 * Q, Q, 30 * Q]), np.eye(2, 4)
    chain = 0.01 + 0.97 * np.eye(3)
    model = SwitchingSSM.from_parameters(
        initial=np.ones(3) / 3,
        transition=chain,
        initial_mean=START,
        initial_cov=1.0,
        transition_matrix=STEP,
        transition_cov=noises,
        emission_matrix=sensor,
        emission_cov=1.0,
    ).to(DEVICE)
    x = model.sample(BATCH, FRAMES).observations
    data = x.cpu().numpy()

    def theirs():
        means = np.empty((BATCH, FRAMES, 4))
        for index, readings in enumerate(data):
            filters = [kalman.KalmanFilter(4, 2) for _ in noises]
            for own, noise in zip(filters, noises, strict=True):
                own.x, own.F, own.Q, own.H = START.copy(), STEP, noise, sensor
            bank = kalman.IMMEstimator(filters, np.ones(3) / 3, chain)
            for frame, reading in enumerate(readings):
                bank.update(reading)
                means[index, frame] = bank.x
                bank.predict()
        return means

    return row(
        "IMM, 3 modes",
        {"torchseq": lambda: model.filter(x, method=IMM()).mean.cpu(), "filterpy": theirs},
        1e-6,
    )


def row(name, contenders, tolerance):
    ours, *others = (np.asarray(own()) for own in contenders.values())
    assert all(np.abs(own - ours)[:, 50:].mean() < tolerance for own in others)
    times = race(contenders, rounds=3)
    peers = [times.get(peer) for peer in ("filterpy", "dynamax")]
    leads = [f"{own / times['torchseq']:.3g}×" if own else "" for own in peers]
    return [name, milliseconds(times["torchseq"]), *map(milliseconds, peers), *leads]


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    describe_machine()
    place_jax()
    jax.config.update("jax_enable_x64", True)
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    torch.set_grad_enabled(False)
    headers = ["Filter", "torchseq", "filterpy", "dynamax", "Lead over filterpy", "Over dynamax"]
    show("Filters (ms)", headers, [*nonlinear_rows(), imm_row()])
