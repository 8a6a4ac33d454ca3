"""How long each state of an HSMM stays. Calling a model returns log-probabilities ``[K, D]``."""

from torchseq.durations.laws import Geometric, NegativeBinomial, ShiftedPoisson
from torchseq.durations.table import Table

__all__ = ["Geometric", "NegativeBinomial", "ShiftedPoisson", "Table"]
