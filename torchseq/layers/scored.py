"""Layers whose parts give log scores: how those are called, and an E-step by counting."""

import contextlib
import math
from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchseq._core.calling import (
    call,
    frame_scores,
    offer_inputs,
    prepare_input,
    reads_inputs,
    reads_observations,
    takes_input,
)
from torchseq._core.checks import as_batch, check_choice, check_count, is_integer
from torchseq._core.composite import as_leaf, check_part, weighted_sum
from torchseq._core.padding import live_frames, zero_padding
from torchseq._core.parts import Statistics
from torchseq.inference import Posterior
from torchseq.inference.labels import check_states
from torchseq.kernels.backends import BACKEND_NAMES, Backend
from torchseq.layers.base import Expectation, Layer
from torchseq.layers.context import Context, as_inputs

Memos = dict[str, dict[str, Any]]


class ScoredLayer(Layer):
    """A layer whose parts each give a tensor of log scores, named after the part.

    The expected number of times that a score is used is the log-likelihood's gradient by it. So a
    family only has to build its posterior, and the E-step follows.
    """

    _chain_parts: tuple[str, ...]
    """The names of the parts other than the emission."""

    def __init__(
        self,
        num_states: int,
        emission: nn.Module | None,
        backend: Backend,
        validate: bool,
        emission_size: int | None = None,
    ) -> None:
        super().__init__()
        self.num_states = check_count("num_states", num_states)
        check_choice("backend", backend, BACKEND_NAMES)
        if emission is not None and not isinstance(emission, nn.Module):
            raise TypeError(f"emission must be an nn.Module or None, got {emission!r}.")
        self._emission_size = emission_size or num_states
        if (own := getattr(emission, "num_states", emission_size)) != (emission_size or own):
            raise ValueError(f"The emission must have {emission_size} states, got {own}.")
        check_part("emission", emission, self._emission_size)
        self.emission, self.backend, self.validate = emission, backend, validate

    @abstractmethod
    def _labelled(self, scores: dict[str, Tensor], lengths: Tensor, labels: Any) -> Any:
        """The posterior under the parts' scores, given any labels."""

    @abstractmethod
    def _best_states(self, context: Context, labels: Any) -> Tensor:
        """``[B, T]``: the best path that agrees with ``labels``, as integer labels."""

    def _longest(self, scores: dict[str, Tensor]) -> int | None:
        """The longest segment that the emission may score, or None if it has to score frames."""
        return None

    def _emission_counts(self, posterior: Any) -> Tensor:
        """How often each of the emission's scores is used, in their shape."""
        return posterior.smooth().probs

    def _emitting(self, states: Tensor, firsts: Tensor | None = None) -> Tensor:
        """The emission's states along paths ``[..., T]``, which begin anew at ``firsts``."""
        return states

    def sgd_statistics(self, x: Tensor, posterior: Posterior, *, inputs: Any = None) -> Statistics:
        """Return the emission's statistics, if it needs an M-step even under gradient descent."""
        if not self._steps_under_sgd():
            return {}
        with torch.no_grad():
            counts = {"emission": self._emission_counts(posterior)}
            return self._gather(
                self._read(x, posterior.lengths, inputs), counts, {}, under_sgd=True
            )

    def _steps_under_sgd(self) -> bool:
        return getattr(self.emission, "m_step_under_sgd", False)

    def _expect(self, context: Context, labels: Any, viterbi: bool) -> Expectation:
        memos: Memos = {}
        scores = self._scores(context, memos, set(self.gradient_parameters()))
        with torch.inference_mode(False), torch.enable_grad():
            leaves = {name: as_leaf(score) for name, score in scores.items()}
            posterior = self._labelled(leaves, context.lengths.clone(), labels)
            total = posterior.viterbi().score if viterbi else posterior.log_likelihood()
            found = torch.autograd.grad(total.sum(), [*leaves.values()], materialize_grads=True)
        counts = dict(zip(scores, found, strict=True))
        scores = {name: score for name, score in scores.items() if getattr(self, name) is not None}
        surrogate = total.new_zeros(()) + weighted_sum(scores, counts)
        return Expectation(self._gather(context, counts, memos), total.detach(), surrogate)

    def _alignment(self, x: Tensor, lengths: Tensor, labels: Any, inputs: Any = None) -> Tensor:
        """``[B, T]``: the emission's state at each frame, and -1 where there is none."""
        live = live_frames(lengths, x.shape[1])
        if isinstance(labels, Tensor) and is_integer(labels) and labels.shape == live.shape:
            check_states("labels", labels, live, self.num_states)
            states = labels.long().masked_fill(~live, -1)
        else:
            states = self._best_states(self._read(x, lengths, inputs), labels)
        return self._emitting(states.clamp(min=0)).masked_fill(states < 0, -1)

    def _frame_score(
        self, x: Tensor, lengths: Tensor, alignment: Tensor, inputs: Any = None
    ) -> tuple[Tensor, Statistics]:
        """The classifier's log p(alignment | x), ``[B]``, and the statistics for its priors."""
        context, emission = self._read(x, lengths, inputs), cast(Any, self.emission)
        found = call(emission.classify, context.x, lengths=lengths, inputs=context.inputs)
        chosen, lost = alignment.clamp(min=0)[..., None], alignment < 0
        scores = found.gather(2, chosen)[..., 0].masked_fill(lost, -math.inf)
        counts = torch.zeros_like(found).scatter(2, chosen, (~lost[..., None]).to(found))
        statistics = self._gather(context, {"emission": counts}, {}, under_sgd=True)
        # DDP waits for a gradient of every parameter.
        others = (p for name in self._chain_parts for p in self._parameters_behind(name))
        return zero_padding(scores, lengths).sum(1) + sum(0 * p.sum() for p in others), statistics

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}"

    def _names(self) -> list[str]:
        return [*self._chain_parts, "emission"]

    def _read(self, x: Any, lengths: Any, inputs: Any) -> Context:
        x, lengths = as_batch(x, lengths, self.validate)
        return Context(x, lengths, x.shape[1], self._read_inputs(inputs, lengths, x.shape[1]))

    def _read_inputs(self, inputs: Any, lengths: Tensor, frames: int) -> Tensor | None:
        if inputs is None:
            return None
        modules = (m for m in self.modules() if not getattr(m, "_only_passes_inputs", m is self))
        if not any(map(reads_inputs, modules)):
            raise ValueError("There are inputs, but no module's forward names 'inputs'.")
        return as_inputs(inputs, 0, lengths, frames, self.validate)

    def _scores(
        self, context: Context, memos: Memos | None = None, learned: set[Any] | None = None
    ) -> dict[str, Tensor]:
        """Each part's scores. An E-step keeps ``memos``, and only tracks what is ``learned``."""
        scores: dict[str, Tensor] = {}
        for name in self._names():
            offered = {} if memos is None else {"e_step_memo": memos.setdefault(name, {})}
            stepped = learned is None or not learned.isdisjoint(self._parameters_behind(name))
            with contextlib.nullcontext() if stepped else torch.no_grad():
                scores[name] = self._score(name, context, scores, **offered)
        return scores

    def _parameters_behind(self, name: str) -> Iterable[nn.Parameter]:
        part = getattr(self, name)
        return () if part is None else part.parameters()

    def _gather(
        self, context: Context, counts: dict[str, Tensor], memos: Memos, **offered: Any
    ) -> Statistics:
        """The parts' statistics, from the expected ``counts`` of their scores."""
        assert context.x is not None
        statistics: Statistics = {}
        for name, own in counts.items():
            offered |= {"inputs": context.inputs, "e_step_memo": memos.get(name)}
            statistics |= self._statistics(name, context.x, own, context.lengths, **offered)
        return statistics

    def _score(
        self, name: str, context: Context, earlier: dict[str, Tensor], **offered: Any
    ) -> Tensor:
        part, (x, lengths, _, inputs) = getattr(self, name), context
        if part is None and x is not None:
            return x
        if not takes_input(part):
            return part()
        offered["validate"], first = self.validate, []
        if name == "emission" or reads_observations(part):
            if x is None:
                raise TypeError(
                    f"The {name} module ({type(part).__name__}) depends on the observations, "
                    "so it has no value without them."
                )
            first = [prepare_input(part, x, lengths)]
        if name == "emission":
            size, longest = self._emission_size, self._longest(earlier)
            return frame_scores(
                name, part, first[0], lengths, size, longest, inputs=inputs, **offered
            )
        if (inputs := offer_inputs(name, part, inputs, lengths)) is not None:
            offered["inputs"] = inputs
        return call(part, *first, lengths=lengths, **offered)
