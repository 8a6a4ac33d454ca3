"""The record of a run."""

import dataclasses


@dataclasses.dataclass
class History:
    """Totals over all the data, in nats. Higher is better.

    An epoch's figure is gathered as it runs, so under EM it is that of the parameters before the
    epoch's M-step. Validation follows the M-step.

    Attributes:
        log_likelihood: For each epoch: marginal, joint or conditional, as training chose.
        objective: The same, plus the log-prior that pseudocounts stand for.
        frames: How many frames each epoch saw.
        validation: The log-likelihood of the validation data, each time that it was run.
        converged: Whether EM stopped because the objective had stopped rising.
    """

    log_likelihood: list[float] = dataclasses.field(default_factory=list)
    objective: list[float] = dataclasses.field(default_factory=list)
    frames: list[int] = dataclasses.field(default_factory=list)
    validation: list[float] = dataclasses.field(default_factory=list)
    converged: bool = False
