"""Layers: modules that own parameters and turn observations into a posterior."""

from torchseq.layers.base import Expectation, Layer, Sample
from torchseq.layers.gaussian.ssm import LinearGaussianSSM, Moments
from torchseq.layers.gaussian.vae import StructuredVAE
from torchseq.layers.hmm import HMM
from torchseq.layers.hsmm import HSMM

__all__ = [
    "HMM",
    "HSMM",
    "Expectation",
    "Layer",
    "LinearGaussianSSM",
    "Moments",
    "Sample",
    "StructuredVAE",
]
