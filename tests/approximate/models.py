"""Random models, and exact answers for them that use none of the approximate methods."""

import itertools
import math

import torch
from torch import nn
from torch.distributions import MultivariateNormal

from torchseq import LinearGaussianSSM, NonlinearSSM, SwitchingSSM

LENGTHS = [6, 0, 4, 1]


def covariance(*shape):
    root = torch.randn(*shape, shape[-1]) / 2
    return root @ root.mT + 0.2 * torch.eye(shape[-1])


def linear_values(*modes, n=2, m=2):
    """The arguments of a linear-Gaussian model, with an axis of ``modes`` if there is one."""
    return {
        "initial_mean": 1 + torch.randn(*modes, n),
        "initial_cov": covariance(*modes, n),
        "transition_matrix": 0.5 * torch.eye(n) + 0.35 * torch.randn(*modes, n, n),
        "transition_offset": torch.randn(*modes, n) / 2,
        "transition_cov": covariance(*modes, n),
        "emission_matrix": torch.eye(m, n) + torch.randn(*modes, m, n) / 2,
        "emission_offset": torch.randn(*modes, m) / 2,
        "emission_cov": covariance(*modes, m),
    }


def kalman(values, **options):
    return LinearGaussianSSM(*values["emission_matrix"].shape[::-1], **values, **options)


def affine(values, part, kind=nn.Linear):
    layer = kind(*values[f"{part}_matrix"].shape[::-1])
    layer.load_state_dict({"weight": values[f"{part}_matrix"], "bias": values[f"{part}_offset"]})
    return layer


def nonlinear(values, **options):
    """The same model, with modules for its equations."""
    kept = {name: own for name, own in values.items() if name.endswith(("mean", "cov"))}
    return NonlinearSSM(affine(values, "transition"), affine(values, "emission"), **kept, **options)


def switching(modes=2, values=None, **options):
    chain = {
        "initial": torch.rand(modes).softmax(0),
        "transition": (torch.rand(modes, modes) + torch.eye(modes)).softmax(1),
    }
    return SwitchingSSM.from_parameters(**chain | (values or linear_values(modes)) | options)


def batch(model):
    """With a partial gap, a whole one, a missing first frame, and rubbish in the padding."""
    x = model.sample(len(LENGTHS), max(LENGTHS)).observations
    x[0, 1, 0] = x[0, 3] = x[2, 0] = math.nan
    for row, length in enumerate(LENGTHS):
        x[row, length:] = math.inf
    return x


def enumerated(model, x):
    """For one sequence ``[T, m]``: each path of modes as one dense Gaussian, and their mixture."""
    count, (frames, size) = model.num_modes, (len(x), model.state_dim)
    paths = torch.tensor(list(itertools.product(range(count), repeat=frames)))
    # The states solve (I - shifted A) z = offsets + noise.
    links = torch.eye(frames * size).repeat(len(paths), 1, 1)
    for t in range(1, frames):
        block = slice(t * size, (t + 1) * size), slice((t - 1) * size, t * size)
        links[:, *block] = -model.transition_matrix[paths[:, t]]

    def blocks(each):
        return torch.einsum("st,psij->psitj", torch.eye(frames), each).flatten(3).flatten(1, 2)

    offsets = torch.cat(
        [model.initial_mean[paths[:, :1]], model.transition_offset[paths[:, 1:]]], 1
    )
    noises = torch.cat([model.initial_cov[paths[:, :1]], model.transition_cov[paths[:, 1:]]], 1)
    spread, seen = links.inverse(), ~x.flatten().isnan()
    mean, cov = spread @ offsets.flatten(1)[..., None], spread @ blocks(noises) @ spread.mT
    sensor = blocks(model.emission_matrix[paths])[:, seen]
    error = (x - model.emission_offset[paths]).flatten(1)[:, seen, None] - sensor @ mean
    total = sensor @ cov @ sensor.mT + blocks(model.emission_cov[paths])[:, seen][:, :, seen]
    gain = cov @ sensor.mT @ total.inverse()
    means = (mean + gain @ error).view(-1, frames, size)
    covs = (
        (cov - gain @ sensor @ cov)
        .view(-1, frames, size, frames, size)
        .diagonal(0, 1, 3)
        .movedim(3, 1)
    )
    scores = model.initial_probs[paths[:, 0]].log() + model.transition_probs[
        paths[:, :-1], paths[:, 1:]
    ].log().sum(1)
    scores = scores + MultivariateNormal(0 * error[..., 0], total, validate_args=False).log_prob(
        error[..., 0]
    )
    weights, marks = scores.softmax(0), nn.functional.one_hot(paths, count).to(x)
    centre = torch.einsum("p,pti->ti", weights, means)
    gaps = means - centre
    return {
        "paths": paths,
        "scores": scores,
        "means": means,
        "log_likelihood": scores.logsumexp(0),
        "probs": torch.einsum("p,ptk->tk", weights, marks),
        "pairs": torch.einsum("p,pti,ptj->tij", weights, marks[:, :-1], marks[:, 1:]),
        "mean": centre,
        "cov": torch.einsum("p,ptij->tij", weights, covs + gaps[..., None] * gaps[:, :, None]),
    }
