"""Layers: modules that own parameters and turn observations into a posterior."""

from torchseq.layers.approximate.nonlinear import NonlinearSSM
from torchseq.layers.approximate.switching import SwitchingSample, SwitchingSSM
from torchseq.layers.base import Expectation, Layer, Sample
from torchseq.layers.chunked.posterior import ChunkedPosterior
from torchseq.layers.crf import CRF
from torchseq.layers.dbn.chains import CoupledHMM, FactorialHMM
from torchseq.layers.dbn.layer import DBN
from torchseq.layers.gaussian.ssm import LinearGaussianSSM, Moments
from torchseq.layers.gaussian.vae import StructuredVAE
from torchseq.layers.hierarchical import HierarchicalHMM, Parses, SubModel
from torchseq.layers.higher_order import HigherOrderHMM
from torchseq.layers.hmm import HMM
from torchseq.layers.hsmm import HSMM
from torchseq.layers.phone_hmm import PhoneHMM
from torchseq.layers.selection import classify
from torchseq.layers.streams.base import Stream
from torchseq.layers.streams.viterbi import Decided, ViterbiStream

__all__ = [
    "CRF",
    "DBN",
    "HMM",
    "HSMM",
    "ChunkedPosterior",
    "CoupledHMM",
    "Decided",
    "Expectation",
    "FactorialHMM",
    "HierarchicalHMM",
    "HigherOrderHMM",
    "Layer",
    "LinearGaussianSSM",
    "Moments",
    "NonlinearSSM",
    "Parses",
    "PhoneHMM",
    "Sample",
    "Stream",
    "StructuredVAE",
    "SubModel",
    "SwitchingSSM",
    "SwitchingSample",
    "ViterbiStream",
    "classify",
]
