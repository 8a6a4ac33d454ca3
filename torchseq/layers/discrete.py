"""What layers over K discrete states share: an emission, labels, and an E-step by counting."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchseq._core.calling import call, frame_scores, prepare_input, takes_input
from torchseq._core.checks import as_batch, check_choice, check_count
from torchseq._core.composite import as_leaf, check_part
from torchseq._core.parts import Statistics
from torchseq.inference import Posterior
from torchseq.kernels.backends import BACKEND_NAMES, Backend
from torchseq.layers.base import Expectation, Layer, Sample
from torchseq.layers.numbering import Moves
from torchseq.layers.start import first_alignment, initialize_emission, join_sequences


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
        self, num_states: int, emission: nn.Module | None, backend: Backend, validate: bool
    ) -> None:
        super().__init__()
        self.num_states = check_count("num_states", num_states)
        check_choice("backend", backend, BACKEND_NAMES)
        if emission is not None and not isinstance(emission, nn.Module):
            raise TypeError(f"emission must be an nn.Module or None, got {emission!r}.")
        check_part("emission", emission, num_states)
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

    def _draw_states(
        self, prior: Any, count: int, length: int, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor | None]:
        """``[count, length]``: states from a posterior of one row, and where any stays begin."""
        return prior.ffbs(count, generator=generator)[:, 0], None

    def posterior(self, x: Tensor, lengths: Any = None, *, labels: Any = None) -> Posterior:
        """Run the emission once, and return the distribution of the states.

        Args:
            x: Observations ``[B, T, ...]``, or log scores ``[B, T, K]`` if there is no emission.
            lengths: ``[B]``, or None if there is no padding.
            labels: Integer states ``[B, T]``, or boolean sets of allowed states ``[B, T, K]``.
                Only the paths that agree with them are kept.
        """
        x, lengths = as_batch(x, lengths, self.validate)
        scores: dict[str, Tensor] = {}
        for name in self._names():
            scores[name] = self._score(name, x, lengths, scores)
        posterior = self._posterior(scores, lengths)
        return posterior if labels is None else posterior.given(labels)

    def e_step(
        self, x: Tensor, lengths: Any = None, *, labels: Any = None, viterbi: bool = False
    ) -> Expectation:
        """Return one batch's statistics: over the posterior, or with ``viterbi`` its best path."""
        x, lengths = as_batch(x, lengths, self.validate)
        learned, scores = set(self.gradient_parameters()), dict[str, Tensor]()
        memos: dict[str, dict[str, Any]] = {name: {} for name in self._names()}
        for name in self._names():
            part = getattr(self, name)
            stepped = part is not None and not learned.isdisjoint(part.parameters())
            with torch.set_grad_enabled(stepped and torch.is_grad_enabled()):
                scores[name] = self._score(name, x, lengths, scores, e_step_memo=memos[name])
        with torch.inference_mode(False), torch.enable_grad():
            leaves = {name: as_leaf(score) for name, score in scores.items()}
            posterior = self._posterior(leaves, lengths.clone())
            posterior = posterior if labels is None else posterior.given(labels)
            total = posterior.viterbi().score if viterbi else posterior.log_likelihood()
            found = torch.autograd.grad(total.sum(), [*leaves.values()], materialize_grads=True)
        statistics: Statistics = {}
        surrogate = total.new_zeros(())
        for (name, score), counts in zip(scores.items(), found, strict=True):
            statistics |= self._statistics(name, x, counts, lengths, e_step_memo=memos[name])
            if score.requires_grad and getattr(self, name) is not None:
                surrogate = surrogate + (score.masked_fill(counts == 0, 0.0) * counts).sum()
        return Expectation(statistics, total.detach(), surrogate)

    def sgd_statistics(self, x: Tensor, posterior: Posterior) -> Statistics:
        """Return the emission's statistics, if it needs an M-step even under gradient descent."""
        if not getattr(self.emission, "m_step_under_sgd", False):
            return {}
        with torch.no_grad():
            counts = self._emission_counts(posterior)
            return self._statistics("emission", x, counts, posterior.lengths, under_sgd=True)

    @torch.no_grad()
    def initialize(
        self,
        sequences: Sequence[Any],
        labels: Sequence[Any] | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> None:
        """Start from data those parameters that were neither given, changed, frozen nor loaded.

        Frames are assigned to states by their labels, by equal shares of time in a left-to-right
        model, or else by k-means. Each part then starts from that assignment.

        Args:
            sequences: Unpadded observations, each ``[T, ...]``.
            labels: For each sequence, states ``[T]`` or boolean sets of states ``[T, K]``.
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
        initialize_emission(self.emission, frames, states, starts, self.num_states, generator)
        self._initialize_chain(states, firsts, starts)

    @torch.no_grad()
    def sample(
        self, batch_size: int, length: int, *, generator: torch.Generator | None = None
    ) -> Sample:
        """Draw sequences from the model, given that they end where it lets them.

        Returns:
            ``states`` of shape ``[batch_size, length]`` and ``observations`` of shape
            ``[batch_size, length, ...]``.
        """
        check_count("batch_size", batch_size, 0)
        check_count("length", length, 0)
        if self.emission is None or not hasattr(self.emission, "sample"):
            raise TypeError(
                "Sampling needs an emission with a sample(states) method, and "
                f"{type(self.emission).__name__} has none."
            )
        scores = {name: self._fixed_score(name) for name in self._chain_parts}
        # With nothing observed the posterior is the prior, and one forward pass serves all rows.
        scores["emission"] = scores["transition"].new_zeros(1, length, self.num_states)
        prior = self._posterior(scores, None)
        if prior.log_likelihood().isneginf().any():
            raise ValueError(f"The model allows no sequence of length {length}.")
        states, starts = self._draw_states(prior, batch_size, length, generator)
        drawn = call(self.emission.sample, states, starts=starts, generator=generator)
        return Sample(states, drawn)

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}"

    def _names(self) -> list[str]:
        return [*self._chain_parts, "emission"]

    def _score(
        self, name: str, x: Tensor, lengths: Tensor, earlier: dict[str, Tensor], **offered: Any
    ) -> Tensor:
        part = getattr(self, name)
        if part is None:
            return x
        if not takes_input(part):
            return part()
        x = prepare_input(part, x, lengths)
        offered["validate"] = self.validate
        if name == "emission":
            longest = self._longest(earlier)
            return frame_scores(name, part, x, lengths, self.num_states, longest, **offered)
        return call(part, x, lengths=lengths, **offered)

    def _fixed_score(self, name: str) -> Tensor:
        part = getattr(self, name)
        if takes_input(part):
            raise TypeError(
                f"The {name} module ({type(part).__name__}) depends on the observations, "
                "so it has no value without them."
            )
        return part()
