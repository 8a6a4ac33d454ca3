"""HMM, HSMM and linear-Gaussian layers for PyTorch, trained by EM or SGD."""

import importlib
from typing import TYPE_CHECKING, Any

from torchseq import (
    durations,
    emissions,
    graphs,
    inference,
    interop,
    layers,
    nodes,
    priors,
    segments,
    transitions,
)
from torchseq._core.errors import BackendWarning, SequenceError, TrainingWarning
from torchseq.kernels.backends import record_backends
from torchseq.layers import (
    CRF,
    DBN,
    HMM,
    HSMM,
    CoupledHMM,
    FactorialHMM,
    HierarchicalHMM,
    HigherOrderHMM,
    LinearGaussianSSM,
    NonlinearSSM,
    PhoneHMM,
    StructuredVAE,
    SubModel,
    SwitchingSSM,
    classify,
)

if TYPE_CHECKING:
    from torchseq import data, plot, training
    from torchseq.training import fit

__version__ = "0.1.0"

__all__ = [
    "CRF",
    "DBN",
    "HMM",
    "HSMM",
    "BackendWarning",
    "CoupledHMM",
    "FactorialHMM",
    "HierarchicalHMM",
    "HigherOrderHMM",
    "LinearGaussianSSM",
    "NonlinearSSM",
    "PhoneHMM",
    "SequenceError",
    "StructuredVAE",
    "SubModel",
    "SwitchingSSM",
    "TrainingWarning",
    "classify",
    "data",
    "durations",
    "emissions",
    "fit",
    "graphs",
    "inference",
    "interop",
    "layers",
    "nodes",
    "plot",
    "priors",
    "record_backends",
    "segments",
    "training",
    "transitions",
]


def __getattr__(name: str) -> Any:
    """Import Lightning and Matplotlib, which take seconds, only when they are needed."""
    if name == "fit":
        return importlib.import_module("torchseq.training").fit
    if name in __all__:
        return importlib.import_module(f"torchseq.{name}")
    raise AttributeError(f"module 'torchseq' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
