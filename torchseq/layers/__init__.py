"""Layers: modules that own parameters and turn observations into a posterior."""

from torchseq.layers.base import Expectation, Layer, Sample
from torchseq.layers.hmm import HMM

__all__ = ["HMM", "Expectation", "Layer", "Sample"]
