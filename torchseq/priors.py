"""Conjugate priors, for ``model.set_priors``."""

from torchseq._core.priors import Dirichlet, Gamma, NormalInverseWishart

__all__ = ["Dirichlet", "Gamma", "NormalInverseWishart"]
