"""The nodes of a ``DBN``: each is a distribution given its parents."""

from torchseq.layers.dbn.linear import LinearGaussian
from torchseq.layers.dbn.nodes import Emission, Neural, Static, Table

__all__ = ["Emission", "LinearGaussian", "Neural", "Static", "Table"]
