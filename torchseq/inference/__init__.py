"""Posteriors: objects that hold scores and answer every query about the hidden states."""

from torchseq.inference.graph import GraphPosterior
from torchseq.inference.hmm import HMMPosterior
from torchseq.inference.hsmm import HSMMPosterior
from torchseq.inference.kalman.posterior import KalmanPosterior
from torchseq.inference.masked import MaskedPosterior
from torchseq.inference.posterior import Posterior
from torchseq.inference.results import (
    Boundaries,
    Counts,
    Gaussians,
    Information,
    Marginals,
    Paths,
    SegmentCounts,
    Segments,
)

__all__ = [
    "Boundaries",
    "Counts",
    "Gaussians",
    "GraphPosterior",
    "HMMPosterior",
    "HSMMPosterior",
    "Information",
    "KalmanPosterior",
    "Marginals",
    "MaskedPosterior",
    "Paths",
    "Posterior",
    "SegmentCounts",
    "Segments",
]
