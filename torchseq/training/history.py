"""The record of a run."""

import dataclasses

from torch import Tensor


@dataclasses.dataclass
class History:
    """Totals over all the data, in nats. Higher is better.

    An epoch's figure is gathered as it runs, so under EM it is that of the parameters before the
    epoch's M-step. Validation follows the M-step.

    Attributes:
        log_likelihood: For each epoch: marginal, joint or conditional, as training chose.
        objective: The same, plus the log-density of any priors and pseudocounts. Under variational
            Bayes it is the lower bound, and ``log_likelihood`` is that bound's term for the data.
        frames: How many frames each epoch saw.
        validation: The log-likelihood of the validation data, each time that it was run.
        converged: Whether EM stopped because the objective had stopped rising.
        restarts: If there were any, each run's last validation figure, or else its last objective.
            The other fields are those of the best run.
        parameter_posteriors: Under variational Bayes, by the name of a part of the model, the
            fields of its ``Dirichlet`` or ``NormalInverseWishart``, and as ``prior_...`` its
            prior's.
        splits: How many epochs had run, each time that EM split mixture components.
    """

    log_likelihood: list[float] = dataclasses.field(default_factory=list)
    objective: list[float] = dataclasses.field(default_factory=list)
    frames: list[int] = dataclasses.field(default_factory=list)
    validation: list[float] = dataclasses.field(default_factory=list)
    converged: bool = False
    restarts: list[float] = dataclasses.field(default_factory=list)
    parameter_posteriors: dict[str, dict[str, Tensor]] = dataclasses.field(default_factory=dict)
    splits: list[int] = dataclasses.field(default_factory=list)
