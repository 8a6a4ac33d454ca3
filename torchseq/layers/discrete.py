"""What layers over K discrete states share: an emission, labels, and an E-step by counting."""

import contextlib
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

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
from torchseq._core.checks import as_batch, as_lengths, check_choice, check_count
from torchseq._core.composite import as_leaf, check_part, weighted_sum
from torchseq._core.emitting import draw_frames
from torchseq._core.parts import Statistics
from torchseq.inference import Posterior
from torchseq.kernels.backends import BACKEND_NAMES, Backend
from torchseq.layers.base import Expectation, Layer, Sample
from torchseq.layers.chunked.discrete import DiscretePasses
from torchseq.layers.chunked.passes import ChunkSize
from torchseq.layers.chunked.posterior import ChunkedPosterior
from torchseq.layers.context import Context, as_inputs, refuse_whole
from torchseq.layers.futures import DiscreteFuture
from torchseq.layers.numbering import Moves
from torchseq.layers.start import first_alignment, initialize_emission, join_sequences
from torchseq.layers.streams.base import Stream
from torchseq.layers.streams.discrete import DiscreteStream
from torchseq.layers.streams.viterbi import ViterbiStream

Memos = dict[str, dict[str, Any]]


class DiscreteLayer(Layer):
    """A layer whose parts each give a tensor of log scores, named after the part.

    The expected number of times that a score is used is the log-likelihood's gradient by it. So a
    family only has to build its posterior, and the E-step follows.
    """

    _chain_parts: tuple[str, ...]
    """The names of the parts other than the emission."""
    _takes_boundaries = False
    """Whether labels may say where stays begin."""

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
    def _posterior(self, scores: dict[str, Tensor], lengths: Tensor | None) -> Posterior: ...

    @abstractmethod
    def _moves(self) -> Moves:
        """How the chain begins and moves, as far as that is known without observations."""

    @abstractmethod
    def _initialize_chain(self, states: Tensor, firsts: Tensor, starts: Tensor) -> None:
        """Start the chain's parts from the ``states``, ``[N]``, of sequences joined end to end.

        ``firsts`` marks the first frame of each sequence, and ``starts`` that of each stay.
        """

    def _longest(self, scores: dict[str, Tensor]) -> int | None:
        """The longest segment that the emission may score, or None if it has to score frames."""
        return None

    def _emission_counts(self, posterior: Any) -> Tensor:
        """How often each of the emission's scores is used, in their shape."""
        return posterior.smooth().probs

    def _emitting_beliefs(self, posterior: Any) -> Tensor:
        """What ``filter`` gives, over the emission's states."""
        return posterior.filter().probs

    def _emitting(self, states: Tensor, firsts: Tensor | None = None) -> Tensor:
        """The emission's states along paths ``[..., T]``, which begin anew at ``firsts``."""
        return states

    def _draw_states(
        self, prior: Any, count: int, length: int, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor | None]:
        """``[count B, length]``: states from a posterior, and where any stays begin."""
        return prior.ffbs(count, generator=generator).flatten(0, 1), None

    def posterior(
        self,
        x: Tensor,
        lengths: Any = None,
        *,
        inputs: Any = None,
        labels: Any = None,
        chunk_size: ChunkSize = None,
    ) -> Posterior:
        """Run the emission once, and return the distribution of the states.

        Args:
            x: Observations ``[B, T, ...]``, or log scores ``[B, T, K]`` if there is no emission.
            lengths: ``[B]``, or None if there is no padding.
            inputs: ``[B, T, ...]``, for the modules whose ``forward`` names them.
            labels: Integer states ``[B, T]``, or boolean sets of allowed states ``[B, T, K]``.
                Only the paths that agree with them are kept.
            chunk_size: For a long sequence: score so many frames at a time, or with ``"auto"``
                about √T, and again when they are needed. See ``ChunkedPosterior``.
        """
        context = self._read(x, lengths, inputs)
        if chunk_size is not None:
            return ChunkedPosterior(DiscretePasses(self, context, labels, chunk_size))
        return self._labelled(self._scores(context), context.lengths, labels)

    def e_step(
        self,
        x: Tensor,
        lengths: Any = None,
        *,
        inputs: Any = None,
        labels: Any = None,
        viterbi: bool = False,
        chunk_size: ChunkSize = None,
    ) -> Expectation:
        """Return one batch's statistics: over the posterior, or with ``viterbi`` its best path."""
        context = self._read(x, lengths, inputs)
        if chunk_size is not None:
            if viterbi:
                raise ValueError(
                    "Viterbi training needs whole sequences, so it takes no chunk_size."
                )
            return DiscretePasses(self, context, labels, chunk_size).e_step()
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

    def sgd_statistics(self, x: Tensor, posterior: Posterior, *, inputs: Any = None) -> Statistics:
        """Return the emission's statistics, if it needs an M-step even under gradient descent."""
        if not getattr(self.emission, "m_step_under_sgd", False):
            return {}
        with torch.no_grad():
            if isinstance(posterior, ChunkedPosterior):
                return posterior._passes.sgd_statistics()
            counts = {"emission": self._emission_counts(posterior)}
            return self._gather(
                self._read(x, posterior.lengths, inputs), counts, {}, under_sgd=True
            )

    def stream(self, batch_size: int = 1, lag: int = 0) -> Stream:
        """See ``Layer.stream``."""
        return DiscreteStream(self, batch_size, lag)

    def viterbi_stream(self, batch_size: int = 1, max_delay: int | None = None) -> ViterbiStream:
        """Return a decoder for ``batch_size`` rows that arrive chunk by chunk.

        It gives out the best path's frames once no later frame can change them. With ``max_delay``
        it never holds back more frames than that, at the risk of a path that is not the best.
        """
        return ViterbiStream(self, batch_size, max_delay)

    @torch.no_grad()
    def initialize(
        self,
        sequences: Sequence[Any],
        labels: Sequence[Any] | None = None,
        *,
        inputs: Sequence[Any] | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        """Start from data those parameters that were neither given, changed, frozen nor loaded.

        Frames are assigned to states by their labels, by equal shares of time in a left-to-right
        model, or else by k-means. Each part then starts from that assignment.

        Args:
            sequences: Unpadded observations, each ``[T, ...]``.
            labels: For each sequence, states ``[T]`` or boolean sets of states ``[T, K]``.
            inputs: Not used.
            generator: The source of randomness.
        """
        if not self.needs_data():
            return
        moves = self._moves()
        frames, firsts, known = join_sequences(
            sequences, labels, self.num_states, moves.initial.device, self._takes_boundaries
        )
        allowed, flags = known or (None, None)
        states = first_alignment(self.emission, frames, firsts, allowed, moves, generator)
        if states is None:
            return
        starts = firsts | (states != states.roll(1) if flags is None else flags)
        emitting = self._emitting(states, firsts)
        initialize_emission(self.emission, frames, emitting, starts, self._emission_size, generator)
        self._initialize_chain(states, firsts, starts)

    @torch.no_grad()
    def sample(
        self,
        batch_size: int,
        length: int,
        *,
        inputs: Any = None,
        generator: torch.Generator | None = None,
    ) -> Sample:
        """Draw sequences from the model, given that they end where it lets them.

        ``inputs`` are ``[batch_size, length, ...]``, for a model that takes any.

        Returns:
            ``states`` of shape ``[batch_size, length]`` and ``observations`` of shape
            ``[batch_size, length, ...]``.
        """
        check_count("batch_size", batch_size, 0)
        check_count("length", length, 0)
        lengths = as_lengths(None, batch_size, length, self._device(), False)
        context = Context(None, lengths, length, self._read_inputs(inputs, lengths, length))
        return self._sample(context, generator)

    def _sample(self, context: Context, generator: torch.Generator | None) -> Sample:
        batch_size, length, inputs = len(context.lengths), context.frames, context.inputs
        scores: dict[str, Tensor] = {}
        for name in self._names()[:-1]:
            scores[name] = self._score(name, context, scores)
        # With nothing observed the posterior is the prior, and one forward pass serves equal rows.
        rows = 1 if inputs is None else batch_size
        scores["emission"] = scores["transition"].new_zeros(rows, length, self._emission_size)
        prior = self._posterior(scores, None)
        if prior.log_likelihood().isneginf().any():
            raise ValueError(f"The model allows no sequence of length {length}.")
        states, starts = self._draw_states(
            prior, batch_size if inputs is None else 1, length, generator
        )
        offered = {"starts": starts, "inputs": context.inputs, "generator": generator}
        return Sample(states, draw_frames(self.emission, self._emitting(states), **offered))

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

    def _future(
        self,
        x: Tensor,
        lengths: Any,
        horizon: int,
        future_inputs: Any,
        *,
        inputs: Any = None,
        labels: Any = None,
    ) -> DiscreteFuture:
        context = self._read(x, lengths, inputs)
        longer = context.extended(horizon, future_inputs, self.validate)
        return DiscreteFuture(self, context, longer, labels)

    def _labelled(self, scores: dict[str, Tensor], lengths: Tensor, labels: Any) -> Any:
        posterior = self._posterior(scores, lengths)
        return posterior if labels is None else posterior.given(labels)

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

    def _window_scores(self, window: Context, *options: Any) -> dict[str, Tensor]:
        """As ``_scores``, for a window of a longer sequence."""
        scores = self._scores(window, *options)
        for name in self._chain_parts:
            if takes_input(part := getattr(self, name)) and scores[name].dim() != 4:
                refuse_whole(name, part)
        return scores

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

    def _fixed_score(self, name: str) -> Tensor:
        part = getattr(self, name)
        if takes_input(part):
            source = "observations" if reads_observations(part) else "inputs"
            raise TypeError(
                f"The {name} module ({type(part).__name__}) depends on the {source}, "
                "so it has no value without them."
            )
        return part()
