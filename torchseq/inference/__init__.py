"""Posteriors: objects that hold scores and answer every query, and approximate methods."""

from torchseq.inference.approximate.nonlinear.adf import ADF
from torchseq.inference.approximate.nonlinear.kalman import EKF, UKF
from torchseq.inference.approximate.nonlinear.particle import Particle
from torchseq.inference.approximate.nonlinear.posterior import NonlinearPosterior
from torchseq.inference.approximate.switching.ep import EP
from torchseq.inference.approximate.switching.gibbs import Gibbs
from torchseq.inference.approximate.switching.hypotheses import RBPF, Viterbi
from torchseq.inference.approximate.switching.mixtures import GPB2, IMM
from torchseq.inference.approximate.switching.posterior import SwitchingPosterior
from torchseq.inference.approximate.switching.variational import Variational
from torchseq.inference.dynamic.methods import BoyenKoller, Exact, FactoredParticle, MeanField
from torchseq.inference.dynamic.posterior import DBNPosterior
from torchseq.inference.graph import GraphPosterior
from torchseq.inference.hmm import HMMPosterior
from torchseq.inference.hsmm import HSMMPosterior
from torchseq.inference.junction.canonical import GaussianFactor
from torchseq.inference.junction.tables import Factor
from torchseq.inference.junction.tree import JunctionTree
from torchseq.inference.kalman.posterior import KalmanPosterior
from torchseq.inference.masked import MaskedPosterior
from torchseq.inference.posterior import Posterior
from torchseq.inference.results import (
    Boundaries,
    Configuration,
    Counts,
    Gaussians,
    Information,
    Marginals,
    NodeMarginals,
    NodePaths,
    Particles,
    Paths,
    SegmentCounts,
    Segments,
    SwitchingMarginals,
    SwitchingPaths,
    Trajectories,
)

__all__ = [
    "ADF",
    "EKF",
    "EP",
    "GPB2",
    "IMM",
    "RBPF",
    "UKF",
    "Boundaries",
    "BoyenKoller",
    "Configuration",
    "Counts",
    "DBNPosterior",
    "Exact",
    "Factor",
    "FactoredParticle",
    "GaussianFactor",
    "Gaussians",
    "Gibbs",
    "GraphPosterior",
    "HMMPosterior",
    "HSMMPosterior",
    "Information",
    "JunctionTree",
    "KalmanPosterior",
    "Marginals",
    "MaskedPosterior",
    "MeanField",
    "NodeMarginals",
    "NodePaths",
    "NonlinearPosterior",
    "Particle",
    "Particles",
    "Paths",
    "Posterior",
    "SegmentCounts",
    "Segments",
    "SwitchingMarginals",
    "SwitchingPaths",
    "SwitchingPosterior",
    "Trajectories",
    "Variational",
    "Viterbi",
]
