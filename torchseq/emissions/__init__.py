"""Observation models. Any module that maps ``[B, T, ...]`` to ``[B, T, K]`` log scores is one."""

from torchseq.emissions.bernoulli import Bernoulli
from torchseq.emissions.categorical import Categorical
from torchseq.emissions.gaussian import Gaussian
from torchseq.emissions.hybrid import Hybrid
from torchseq.emissions.mixture import GaussianMixture
from torchseq.emissions.poisson import Poisson

__all__ = ["Bernoulli", "Categorical", "Gaussian", "GaussianMixture", "Hybrid", "Poisson"]
