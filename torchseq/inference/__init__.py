"""Posteriors: objects that hold scores and answer every query about the hidden states."""

from torchseq.inference.hmm import HMMPosterior
from torchseq.inference.posterior import Posterior
from torchseq.inference.results import Counts, Marginals, Paths

__all__ = ["Counts", "HMMPosterior", "Marginals", "Paths", "Posterior"]
