"""A classifier as an emission model."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from torchseq._core.calling import frame_scores, prepare_input
from torchseq._core.checks import as_batch, check_count, check_non_negative, require
from torchseq._core.padding import zero_padding
from torchseq._core.parts import Part, Statistics, parameter_dtype, widen, working_dtype
from torchseq._core.tables import as_probabilities


class Hybrid(Part):
    """Scores frames by p(state | frames) / p(state), with a network for the numerator.

    By Bayes' rule that is the likelihood, up to a factor that no state can change (Bourlard and
    Morgan, 1994). ``EM`` and ``SGD`` both train the network by gradient steps, and set the priors
    once an epoch to each state's share of the frames, counting one more frame for each.

    Args:
        num_states: K.
        network: Maps ``[B, T, ...]`` to ``[B, T, K]`` logits or log-probabilities. If its
            ``forward`` takes ``lengths`` or ``inputs``, it gets them.
        priors: ``[K]``, all positive. By default they start from data.
        prior_scale: The power to which the priors are raised before dividing by them.
        estimate_priors: Whether training changes the priors.
    """

    log_priors: Tensor
    m_step_under_sgd = True
    _reads_raw_input = _only_passes_inputs = _is_no_density = True

    def __init__(
        self,
        num_states: int,
        network: nn.Module,
        priors: Any = None,
        *,
        prior_scale: float = 1.0,
        estimate_priors: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise TypeError(f"network must be an nn.Module, got {type(network).__name__}.")
        self.num_states = check_count("num_states", num_states)
        self.network = network
        self.prior_scale = check_non_negative("prior_scale", prior_scale)
        self.estimate_priors = estimate_priors
        shares = [1 / num_states] * num_states if priors is None else priors
        values = as_probabilities("priors", shares, (num_states,))
        require("priors", values, values > 0, "positive, since scores are divided by it")
        self.register_buffer("log_priors", values.log().to(parameter_dtype(network, priors)))
        if priors is None:
            self._placeholders["log_priors"] = self.log_priors.clone()

    @property
    def priors(self) -> Tensor:
        """``[K]``: p(state)."""
        return self.log_priors.exp()

    def classify(
        self, x: Tensor, lengths: Any = None, *, inputs: Any = None, validate: bool = True
    ) -> Tensor:
        """Return the network's own log p(state | frames), ``[B, T, K]``, for ``[B, T, ...]``."""
        x, lengths = as_batch(x, lengths, validate)
        x = prepare_input(self.network, x, lengths)
        logits = frame_scores("network", self.network, x, lengths, self.num_states, inputs=inputs)
        # A NaN in the network's padding would come back through the softmax's gradient.
        return zero_padding(logits, lengths).to(working_dtype(logits)).log_softmax(-1)

    def forward(
        self, x: Tensor, lengths: Any = None, *, inputs: Any = None, validate: bool = True
    ) -> Tensor:
        """Return scaled log-likelihoods, ``[B, T, K]``, for ``x`` of shape ``[B, T, ...]``."""
        found = self.classify(x, lengths, inputs=inputs, validate=validate)
        return found - self.prior_scale * self.log_priors

    def statistics(self, x: Tensor, weights: Tensor) -> Statistics:
        """Return each state's total of ``weights``, ``[B, T, K]``, which are 0 in padding."""
        return {"frames": widen(weights.detach()).sum((0, 1))}

    def m_step(self, statistics: Statistics) -> None:
        """Set the priors."""
        if self.estimate_priors:
            frames = statistics["frames"] + 1
            self._set("log_priors", (frames / frames.sum()).log())

    def gradient_parameters(self) -> Iterator[nn.Parameter]:
        """Return the parameters that ``m_step`` leaves to an optimiser."""
        return self.network.parameters()

    def needs_data(self) -> bool:
        """Whether the priors are still to be estimated for the first time."""
        return bool(self._unset_names())

    def initialize(self, frames: Tensor, weights: Tensor) -> None:
        """Start the priors from ``weights``, ``[N, K]``, unless they have values."""
        if self.needs_data():
            self.m_step(self.statistics(frames[None], weights[None]))

    def _is_frozen(self, name: str) -> bool:
        return not self.estimate_priors
