"""Random linear-Gaussian problems, and one row of them as a single joint Gaussian."""

import math

import torch
from torch.distributions import MultivariateNormal

from torchseq.inference import KalmanPosterior

RANKS = {
    "initial_mean": 1,
    "initial_cov": 2,
    "initial_precision": 2,
    "transition_matrix": 2,
    "transition_offset": 1,
    "transition_cov": 2,
    "emission_matrix": 2,
    "emission_offset": 1,
    "emission_cov": 2,
    "emission_var": 1,
}
SHARINGS = ("shared", "one row", "rows", "steps", "steps of one row")


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def covariances(*shape, rank=None):
    factor = normal(*shape, shape[-1] + 2 if rank is None else rank)
    return factor @ factor.mT / max(factor.shape[-1], 1) + (rank is None) * torch.eye(shape[-1]) / 8


def problem(batch, frames, n, m, sharing="shared", diagonal=False, gaps=0.0):
    """Arguments by name. ``sharing`` is one of ``SHARINGS``, or a function that picks one."""

    def lead(name):
        steps = max(frames - name.startswith("transition"), 0)
        forms = dict(zip(SHARINGS, [(), (1,), (batch,), (batch, steps), (1, steps)], strict=True))
        form = forms[sharing() if callable(sharing) else sharing]
        return form[:1] if name.startswith("initial") else form

    y = 2 * normal(batch, frames, m)
    found = {
        "observations": y.masked_fill(torch.rand(y.shape) < gaps, math.nan),
        "initial_mean": 3 * normal(*lead("initial"), n),
        "initial_cov": covariances(*lead("initial"), n),
        "transition_matrix": 0.8 * normal(*lead("transition"), n, n) / n**0.5,
        "transition_offset": normal(*lead("transition"), n),
        "transition_cov": covariances(*lead("transition"), n),
        "emission_matrix": normal(*lead("emission"), m, n),
        "emission_offset": normal(*lead("emission"), m),
    }
    if diagonal:
        return found | {"emission_var": normal(*lead("emission"), m).square() + 0.2}
    return found | {"emission_cov": covariances(*lead("emission"), m)}


def posterior_of(arguments, lengths=None, backend="auto", **options):
    return KalmanPosterior(lengths=lengths, backend=backend, **arguments, **options)


def spoil_padding(arguments, lengths):
    """A copy with NaN or infinity wherever nothing may be read."""
    spoilt = {}
    for name, part in arguments.items():
        if name == "observations" or (part.dim() == RANKS[name] + 2 and len(part) == len(lengths)):
            frames = torch.arange(part.shape[1]) + name.startswith("transition")
            padding = (frames >= lengths[:, None]).view(*part.shape[:2], *[1] * (part.dim() - 2))
            part = part.masked_fill(padding, math.inf if name == "observations" else math.nan)
        spoilt[name] = part
    return spoilt


class Dense:
    """All the states of one row, and its observed readings, by plain linear algebra."""

    def __init__(self, arguments, row, length):
        def at(name, step=0):
            part, rank = arguments[name], RANKS[name]
            part = part if part.dim() == rank else part[row % len(part)]
            part = part if part.dim() == rank else part[step]
            return (part + part.mT) / 2 if name.endswith(("cov", "precision")) else part

        self.n, self.length = arguments["initial_mean"].shape[-1], length
        self.at, frames, later = at, range(length), range(length - 1)
        # The states are ``mixing`` times the first state and each step's offset and noise.
        picks = torch.eye(length * self.n, dtype=torch.float64).split(self.n)
        mixing = [picks[0]]
        for step in later:
            mixing.append(at("transition_matrix", step) @ mixing[-1] + picks[step + 1])
        self.mixing = torch.cat(mixing)
        self.drive = torch.cat([at("initial_mean"), *(at("transition_offset", t) for t in later)])
        self.step_covs = [at("transition_cov", t) for t in later]
        if "emission_var" in arguments:
            noise = [at("emission_var", t).diag() for t in frames]
        else:
            noise = [at("emission_cov", t) for t in frames]
        y = arguments["observations"][row, :length]
        seen = ~y.flatten().isnan()
        self.frame_of = torch.arange(length).repeat_interleave(y.shape[1])[seen]
        self.y = (y.flatten() - torch.cat([at("emission_offset", t) for t in frames]))[seen]
        self.sensor = torch.block_diag(*(at("emission_matrix", t) for t in frames))[seen]
        self.noise = torch.block_diag(*noise)[seen][:, seen]

    def prior(self):
        cov = torch.block_diag(self.at("initial_cov"), *self.step_covs)
        return self.mixing @ self.drive, self.mixing @ cov @ self.mixing.T

    def given(self, last=math.inf):
        """The log-likelihood, and the states' mean and covariance, from frames up to ``last``."""
        used, (mean, cov) = self.frame_of <= last, self.prior()
        sensor, error = self.sensor[used], self.y[used] - self.sensor[used] @ mean
        spread = sensor @ cov @ sensor.T + self.noise[used][:, used]
        gain, cost = cov @ sensor.T @ spread.inverse(), error @ spread.inverse() @ error
        total = -(cost + spread.logdet() + len(error) * math.log(2 * math.pi)) / 2
        return total, mean + gain @ error, cov - gain @ sensor @ cov

    def block(self, cov, first, second):
        return cov.view(self.length, self.n, self.length, self.n)[first, :, second]

    def smoothed(self, given=None):
        """The log-likelihood, means, covariances and lag-one covariances."""
        (total, mean, cov), frames = given or self.given(), torch.arange(self.length)
        cross = self.block(cov, frames[:-1], frames[1:])
        return total, mean.view(self.length, self.n), self.block(cov, frames, frames), cross

    def filtered(self):
        found = [self.smoothed(self.given(frame)) for frame in range(self.length)]
        return [torch.stack([each[i][t] for t, each in enumerate(found)]) for i in (1, 2)]

    def distribution(self):
        _, mean, cov = self.given()
        return MultivariateNormal(mean, (cov + cov.T) / 2)

    def canonical(self, last=math.inf):
        """With an ``initial_precision``: J, h and c of p(states, frames up to ``last``)."""
        first, used = self.at("initial_precision"), self.frame_of <= last
        weights = torch.block_diag(
            first, *(q.inverse() for q in self.step_covs), self.noise[used][:, used].inverse()
        )
        design = torch.cat([self.mixing.inverse(), self.sensor[used]])
        target, values = torch.cat([self.drive, self.y[used]]), torch.linalg.eigvalsh(weights)
        height = (values[values > 1e-9] / (2 * math.pi)).log().sum() - target @ weights @ target
        return design.T @ weights @ design, design.T @ weights @ target, height / 2

    def given_flat(self):
        """As ``given``, with an ``initial_precision``."""
        precision, information, height = self.canonical()
        cov = precision.inverse()
        volume = information @ cov @ information + (2 * math.pi * cov).logdet()
        return height + volume / 2, cov @ information, cov
