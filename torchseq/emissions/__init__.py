"""Observation models. Any module that maps ``[B, T, ...]`` to ``[B, T, K]`` log scores is one."""

from torchseq.emissions.adapter import FromDistribution
from torchseq.emissions.autoregressive import Autoregressive
from torchseq.emissions.bernoulli import Bernoulli
from torchseq.emissions.categorical import Categorical
from torchseq.emissions.gaussian import Gaussian
from torchseq.emissions.hybrid import Hybrid
from torchseq.emissions.independent import Independent
from torchseq.emissions.markov import MarkovChain
from torchseq.emissions.mixture import GaussianMixture
from torchseq.emissions.multinomial import Multinomial
from torchseq.emissions.poisson import Poisson
from torchseq.emissions.shared import Shared
from torchseq.emissions.tied import TiedMixture

__all__ = [
    "Autoregressive",
    "Bernoulli",
    "Categorical",
    "FromDistribution",
    "Gaussian",
    "GaussianMixture",
    "Hybrid",
    "Independent",
    "MarkovChain",
    "Multinomial",
    "Poisson",
    "Shared",
    "TiedMixture",
]
