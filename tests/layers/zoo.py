"""Small models of every kind that can run chunk by chunk, with random values, and data for them."""

import math

import torch
from torch import nn
from torch.distributions import StudentT

from tests.layers.test_ssm import parameters
from torchseq import HMM, HSMM, HigherOrderHMM, LinearGaussianSSM, emissions, segments, transitions

LENGTHS = [14, 0, 9, 1]


def rows(*shape):
    return (1.5 * torch.randn(shape)).softmax(-1)


def gaussians(count=3, form="diagonal"):
    emission = emissions.Gaussian(count, 2, form, torch.randn(count, 2))
    nn.init.normal_(emission.log_scale, 0.0, 0.2)
    return emission


def autoregressive(count=3, form="full", **options):
    emission = emissions.Autoregressive(count, 2, 2, form, **options)
    for parameter in emission.parameters():
        nn.init.normal_(parameter, 0.0, 0.25)
    return emission


class Causal(nn.Conv1d):
    """Reads a frame and the two before it."""

    lookback = 2

    def __init__(self, size):
        super().__init__(2, size, 3)

    def forward(self, x):
        return super().forward(nn.functional.pad(x.nan_to_num(0.0).mT, (2, 0))).mT


class Heavy(nn.Linear):
    def __init__(self, count=3):
        super().__init__(3, 2 * count)

    def forward(self, past, inputs):
        return StudentT(6.0, super().forward(torch.cat([past, inputs], 2)).unflatten(2, (-1, 2)))


class DrivenDurations(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs).unflatten(2, (3, 3)).log_softmax(3)


class Drift(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs)


def hmm(emission, **options):
    return HMM(3, emission, **{"initial": rows(3), "transition": rows(3, 3)} | options)


def hsmm(emission, duration=None, **options):
    chain = {"initial": rows(3), "transition": rows(3, 3), "self_transitions": True}
    return HSMM(3, emission, rows(3, 4) if duration is None else duration, **chain | options)


def driven():
    return transitions.InputDriven(3, 1, nn.Linear(1, 9), probs=rows(3, 3))


def pooled():
    given = torch.randn(4, 2), torch.rand(4, 2) + 0.5, rows(3, 4)
    return emissions.TiedMixture(3, 2, 4, "diagonal", *given)


def ssm(input_dim=0, **options):
    return LinearGaussianSSM(3, 2, input_dim=input_dim, **parameters(3, 2, input_dim) | options)


ONWARD = [[0.6, 0.4, 0], [0, 0.7, 0.3], [0, 0, 1]]
STABLE = [[0.5, 0.3, 0], [-0.3, 0.5, 0.1], [0, 0, 0.9]]
DISCRETE = {
    "hmm": lambda **o: hmm(gaussians(), **o),
    "left to right": lambda **o: hmm(
        gaussians(3, "full"), initial=[1, 0, 0], transition=ONWARD, final=[0, 1, 2], **o
    ),
    "stationary": lambda **o: hmm(
        emissions.Shared(gaussians(2), [0, 1, 0]), initial="stationary", **o
    ),
    "autoregressive": lambda **o: hmm(autoregressive(), **o),
    "neural": lambda **o: hmm(pooled(), transition=transitions.Neural(3, Causal(3)), **o),
    "driven": lambda **o: hmm(emissions.FromDistribution(3, Heavy(), 2), transition=driven(), **o),
    "second order": lambda **o: HigherOrderHMM(
        2, gaussians(4), transition=rows(2, 2, 2), joint_emission=True, initial="stationary", **o
    ),
    "hsmm": lambda **o: hsmm(autoregressive(3, "diagonal"), final=[1, 0.3, 2], **o),
    "uncensored": lambda **o: hsmm(
        gaussians(), [[0, 0.5, 0.5], [0.2, 0, 0.8], [0, 1, 0]], right_censored=False, **o
    ),
    "driven hsmm": lambda **o: hsmm(gaussians(), DrivenDurations(1, 9), transition=driven(), **o),
    "segments": lambda **o: hsmm(segments.SegmentHMM(3, 2, gaussians(6)), **o),
}
GAUSSIAN = {
    "ssm": ssm,
    "driven ssm": lambda **o: ssm(1, emission_offset=Causal(2), transition_offset=Drift(1, 3), **o),
    "stationary ssm": lambda **o: ssm(
        transition_matrix=STABLE,
        initial_mean="stationary",
        initial_cov="stationary",
        emission_noise="diagonal",
        emission_cov=[0.5, 1],
        **o,
    ),
    "noiseless": lambda **o: LinearGaussianSSM.autoregression(
        2, 2, coefficients=0.3 * torch.randn(2, 2, 2), cov=1.0, **o
    ),
}
MODELS = DISCRETE | GAUSSIAN


def build(name, backend="auto"):
    """A model, a padded batch with gaps, and the keywords that go with it."""
    model, shape = MODELS[name](backend=backend), (len(LENGTHS), max(LENGTHS))
    x, inputs = torch.randn(*shape, 2), torch.randn(*shape, 1)
    x[0, 4, 1] = x[0, 11] = math.nan
    for row, length in enumerate(LENGTHS):
        x[row, length:] = inputs[row, length:] = math.inf
    return model, x, {"inputs": inputs} if "driven" in name else {}


def cut(options, *index):
    return {name: value[index] for name, value in options.items()}
