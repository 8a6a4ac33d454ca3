"""What layers over K discrete states share: labels, a start from data, samples and streams."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchseq._core.calling import (
    reads_observations,
    takes_input,
)
from torchseq._core.checks import as_lengths, check_count
from torchseq._core.emitting import draw_frames
from torchseq._core.parts import Statistics
from torchseq.inference import HMMPosterior, Posterior
from torchseq.layers.base import Expectation, Sample
from torchseq.layers.chunked.discrete import DiscretePasses
from torchseq.layers.chunked.passes import ChunkSize
from torchseq.layers.chunked.posterior import ChunkedPosterior
from torchseq.layers.context import Context, refuse_whole
from torchseq.layers.futures import DiscreteFuture
from torchseq.layers.numbering import Moves
from torchseq.layers.scored import ScoredLayer
from torchseq.layers.start import first_alignment, initialize_emission, join_sequences
from torchseq.layers.streams.base import Stream
from torchseq.layers.streams.discrete import DiscreteStream
from torchseq.layers.streams.viterbi import ViterbiStream


class DiscreteLayer(ScoredLayer):
    """A layer whose K states are the same for every sequence."""

    _takes_boundaries = False
    """Whether labels may say where stays begin."""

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

    def _emitting_beliefs(self, posterior: Any) -> Tensor:
        """What ``filter`` gives, over the emission's states."""
        return posterior.filter().probs

    def _aligned_emission(self) -> Any:
        """The emission as the first alignment of frames to the layer's states should see it."""
        return self.emission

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
        return self._expect(context, labels, viterbi)

    def sgd_statistics(self, x: Tensor, posterior: Posterior, *, inputs: Any = None) -> Statistics:
        """See ``ScoredLayer.sgd_statistics``."""
        if isinstance(posterior, ChunkedPosterior) and self._steps_under_sgd():
            with torch.no_grad():
                return posterior._passes.sgd_statistics()
        return super().sgd_statistics(x, posterior, inputs=inputs)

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
        states = first_alignment(
            self._aligned_emission(), frames, firsts, allowed, moves, generator
        )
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

    def _best_states(self, context: Context, labels: Any) -> Tensor:
        return self._labelled(self._scores(context), context.lengths, labels).viterbi().states

    def _window_scores(self, window: Context, *options: Any) -> dict[str, Tensor]:
        """As ``_scores``, for a window of a longer sequence."""
        scores = self._scores(window, *options)
        for name in self._chain_parts:
            if takes_input(part := getattr(self, name)) and scores[name].dim() != 4:
                refuse_whole(name, part)
        return scores

    def _fixed_score(self, name: str) -> Tensor:
        part = getattr(self, name)
        if takes_input(part):
            source = "observations" if reads_observations(part) else "inputs"
            raise TypeError(
                f"The {name} module ({type(part).__name__}) depends on the {source}, "
                "so it has no value without them."
            )
        return part()


class MappedLayer(DiscreteLayer):
    """One that runs as an HMM over more states than its emission has."""

    @abstractmethod
    def _emitters(self) -> Tensor:
        """``[S]``: the emission's state for each of that HMM's."""

    def _spread(self, emission: Tensor) -> Tensor:
        """The emission's scores, as those of the HMM's states."""
        if emission.dim() != 3 or emission.shape[2] != self._emission_size:
            raise ValueError(
                f"The scores must have shape [batch, time, {self._emission_size}], got "
                f"{list(emission.shape)}."
            )
        return emission.index_select(2, self._emitters())

    def _by_emitter(self, probs: Tensor) -> Tensor:
        merged = probs.new_zeros(*probs.shape[:-1], self._emission_size)
        return merged.index_add(-1, self._emitters(), probs)

    def _emission_counts(self, posterior: Any) -> Tensor:
        return self._by_emitter(HMMPosterior.smooth(posterior).probs)

    def _emitting_beliefs(self, posterior: Any) -> Tensor:
        return self._by_emitter(HMMPosterior.filter(posterior).probs)
