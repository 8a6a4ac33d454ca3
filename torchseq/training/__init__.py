"""Lightning modules that train any layer, and ``fit``, which runs one."""

from torchseq.training.em import EM
from torchseq.training.fitting import fit
from torchseq.training.history import History
from torchseq.training.sgd import SGD
from torchseq.training.stepwise import StepwiseEM
from torchseq.training.variational import VariationalBayes

__all__ = ["EM", "SGD", "History", "StepwiseEM", "VariationalBayes", "fit"]
