"""Transitions that change from step to step."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchseq._core.calling import call, offer_inputs, prepare_input
from torchseq._core.checks import as_batch, check_count, is_among, refuse
from torchseq._core.padding import zero_padding
from torchseq._core.parts import Part, parameter_dtype, working_dtype
from torchseq._core.tables import ProbabilityTable, as_probabilities, uniform_table
from torchseq.kernels.logspace import finite_or_zero, logsumexp


class Driven(Part):
    """A table of transitions, tilted at each step by a network's logits."""

    _reads_raw_input = True
    _weights_per_logit = 0
    """In a network of its own making."""

    def __init__(self, num_states: int, network: nn.Module, probs: Any) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise TypeError(f"network must be an nn.Module, got {type(network).__name__}.")
        self.num_states, self.network = num_states, network
        shape, dtype = (num_states, num_states), parameter_dtype(network, probs)
        if probs is None:
            self.table = uniform_table(torch.ones(shape, dtype=torch.bool), dtype)
        else:
            self.table = ProbabilityTable(
                as_probabilities("probs", probs, shape, True), True, dtype
            )

    @property
    def probs(self) -> Tensor:
        """``[K, K]``: the transitions where the network gives 0, before any topology."""
        return self.table.probs

    def initialize(self, counts: Tensor) -> None:
        """Start the table from ``counts``, ``[K, K]``, unless it has values."""
        self.table.initialize(counts)

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}"

    def _idle(self, arcs: Tensor | None) -> int:
        """How many learned numbers have no effect: forbidden arcs', and one arc's in each row."""
        allowed = self.table.allowed if arcs is None else self.table.allowed & arcs
        free = int((allowed.sum(1) - 1).clamp(min=0).sum())
        in_table = (
            self.table._degrees_of_freedom("logits") - free
        ) * self.table.logits.requires_grad
        learned = any(weight.requires_grad for weight in self.network.parameters())
        return in_table + (allowed.numel() - free) * self._weights_per_logit * learned

    def _tilt(self, logits: Any, lengths: Tensor, frames: int, arcs: Tensor | None) -> Tensor:
        """``[B, T, K, K]``, from what the network returned."""
        size, lead = self.num_states, [lengths.shape[0], frames]
        forms = [[*lead, size, size], [*lead, size * size], [*lead, size]]
        if not isinstance(logits, Tensor) or not is_among(logits.shape, forms):
            found = (
                list(logits.shape) if isinstance(logits, Tensor) else f"a {type(logits).__name__}"
            )
            raise ValueError(
                f"The transition's network must return logits of shape {forms[0]}, {forms[1]} or "
                f"{forms[2]}, got {found}."
            )
        logits = zero_padding(logits, lengths).to(working_dtype(logits))
        rows = 1 if is_among(logits.shape, forms[2:]) else size
        scores = logits.reshape(*lead, rows, size) + self.table()
        scores = scores if arcs is None else scores.masked_fill(~arcs, -math.inf)
        return scores - finite_or_zero(logsumexp(scores, 3))[..., None]


class InputDriven(Driven):
    """Transitions that depend on known inputs: those of frame t act on the step into it.

    Row i of the matrix is ``softmax(log probs[i] + network(inputs)[i])``, as in the input-output
    HMM (Bengio and Frasconi, 1995).

    Args:
        num_states: K.
        input_dim: The size of an input.
        network: Maps inputs ``[B, T, input_dim]`` to logits ``[B, T, K, K]`` or ``[B, T, K * K]``,
            or to ``[B, T, K]`` for the next state alone. By default it is linear, and starts at 0.
        probs: ``[K, K]``. Zeros stay zero. By default they start from data.

    Attributes:
        network, table: The modules that hold the parameters. Both learn by gradient steps.
    """

    def __init__(
        self,
        num_states: int,
        input_dim: int,
        network: nn.Module | None = None,
        *,
        probs: Any = None,
    ) -> None:
        check_count("num_states", num_states)
        check_count("input_dim", input_dim)
        own = network
        if own is None:
            own = nn.Linear(input_dim, num_states**2, bias=False, dtype=parameter_dtype(probs))
            nn.init.zeros_(own.weight)
        super().__init__(num_states, own, probs)
        self.input_dim = input_dim
        self._weights_per_logit = input_dim * (network is None)

    def forward(
        self,
        inputs: Tensor,
        lengths: Any = None,
        *,
        arcs: Tensor | None = None,
        validate: bool = True,
    ) -> Tensor:
        """Return log-probabilities ``[B, T-1, K, K]`` for ``inputs``, ``[B, T, input_dim]``.

        They are normalised over the ``arcs``, ``[K, K]``, that are True.
        """
        inputs, lengths = as_batch(inputs, lengths, validate)
        inputs = inputs[..., None] if inputs.dim() == 2 and self.input_dim == 1 else inputs
        if inputs.shape[2:] != (self.input_dim,):
            raise ValueError(
                f"inputs must have shape [batch, time, {self.input_dim}], got {list(inputs.shape)}."
            )
        inputs = zero_padding(inputs, lengths).to(self.table.logits.dtype)
        if validate:
            expected = "finite, since only observations may be missing"
            refuse("inputs", inputs, ~inputs.isfinite(), expected)
        logits = call(self.network, inputs, lengths=lengths)
        return self._tilt(logits, lengths, inputs.shape[1], arcs)[:, 1:]


class Neural(Driven):
    """Transitions that depend on the observations: frame t acts on the step out of it.

    Row i of the matrix is ``softmax(log probs[i] + network(x)[i])``. The model stays normalised as
    long as the network's result for a frame reads no later frame.

    Args:
        num_states: K.
        network: Maps ``x``, ``[B, T, ...]``, with its gaps and padding zeroed, to logits
            ``[B, T, K, K]`` or ``[B, T, K * K]``, or to ``[B, T, K]`` for the next state alone.
            If its ``forward`` takes ``lengths`` or ``inputs``, it gets them.
        probs: ``[K, K]``. Zeros stay zero. By default they start from data.
        num_symbols: V, if frames are symbols. The network then gets integers, despite any gaps.

    Attributes:
        network, table: The modules that hold the parameters. Both learn by gradient steps.
    """

    _only_passes_inputs = True

    def __init__(
        self,
        num_states: int,
        network: nn.Module,
        *,
        probs: Any = None,
        num_symbols: int | None = None,
    ) -> None:
        super().__init__(check_count("num_states", num_states), network, probs)
        self.num_symbols = None if num_symbols is None else check_count("num_symbols", num_symbols)

    def forward(
        self, x: Tensor, lengths: Any = None, *, inputs: Any = None, arcs: Tensor | None = None
    ) -> Tensor:
        """Return log-probabilities ``[B, T-1, K, K]``, normalised over the ``arcs``, ``[K, K]``."""
        x, lengths = as_batch(x, lengths, False)
        x = x.masked_fill(x.isnan(), 0)
        x = prepare_input(self.network, x if self.num_symbols is None else x.long(), lengths)
        inputs = offer_inputs("emission", self.network, inputs, lengths)
        logits = call(self.network, x, lengths=lengths, inputs=inputs)
        return self._tilt(logits, lengths, x.shape[1], arcs)[:, :-1]
