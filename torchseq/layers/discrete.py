"""What layers over K discrete states share: an emission, labels, and an E-step by counting."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchseq._core.calling import call, frame_scores, prepare_input, takes_input
from torchseq._core.checks import as_batch, check_choice, check_count
from torchseq._core.parts import Statistics
from torchseq.inference import Posterior
from torchseq.kernels.backends import BACKEND_NAMES, Backend
from torchseq.layers.base import Expectation, Layer, Sample
from torchseq.layers.numbering import Moves
from torchseq.layers.start import first_alignment, join_sequences


class DiscreteLayer(Layer):
    """A layer whose parts each give a tensor of log scores, named after the part.

    The expected number of times that a score is used is the log-likelihood's gradient by it. So a
    family only has to build its posterior, and the E-step follows.
    """

    def __init__(
        self, num_states: int, emission: nn.Module | None, backend: Backend, validate: bool
    ) -> None:
        super().__init__()
        self.num_states = check_count("num_states", num_states)
        check_choice("backend", backend, BACKEND_NAMES)
        if emission is not None and not isinstance(emission, nn.Module):
            raise TypeError(f"emission must be an nn.Module or None, got {emission!r}.")
        if getattr(emission, "num_states", num_states) != num_states:
            raise ValueError(
                f"num_states is {num_states}, but the emission has "
                f"{getattr(emission, 'num_states', None)} states."
            )
        self.emission, self.backend, self.validate = emission, backend, validate

    @abstractmethod
    def _chain_parts(self) -> dict[str, nn.Module]:
        """The parts other than the emission."""

    @abstractmethod
    def _posterior(self, scores: dict[str, Tensor], lengths: Tensor | None) -> Posterior: ...

    @abstractmethod
    def _moves(self) -> Moves:
        """How the chain begins and moves, as far as that is known without observations."""

    @abstractmethod
    def _initialize_chain(self, states: Tensor, lengths: Tensor) -> None:
        """Start the chain's parts from the ``states``, ``[N]``, of sequences joined end to end."""

    def posterior(self, x: Tensor, lengths: Any = None, *, labels: Any = None) -> Posterior:
        """Run the emission once, and return the distribution of the states.

        Args:
            x: Observations ``[B, T, ...]``, or log scores ``[B, T, K]`` if there is no emission.
            lengths: ``[B]``, or None if there is no padding.
            labels: Integer states ``[B, T]``, or boolean sets of allowed states ``[B, T, K]``.
                Only the paths that agree with them are kept.
        """
        x, lengths = as_batch(x, lengths, self.validate)
        scores = {name: self._score(name, x, lengths) for name in self._names()}
        posterior = self._posterior(scores, lengths)
        return posterior if labels is None else posterior.given(labels)

    def e_step(
        self, x: Tensor, lengths: Any = None, *, labels: Any = None, viterbi: bool = False
    ) -> Expectation:
        """Return one batch's statistics: over the posterior, or with ``viterbi`` its best path."""
        x, lengths = as_batch(x, lengths, self.validate)
        learned, scores = set(self.gradient_parameters()), {}
        memos: dict[str, dict[str, Any]] = {name: {} for name in self._names()}
        for name in self._names():
            part = getattr(self, name)
            stepped = part is not None and not learned.isdisjoint(part.parameters())
            with torch.set_grad_enabled(stepped and torch.is_grad_enabled()):
                scores[name] = self._score(name, x, lengths, e_step_memo=memos[name])
        with torch.inference_mode(False), torch.enable_grad():
            leaves = {name: _leaf(score) for name, score in scores.items()}
            posterior = self._posterior(leaves, lengths.clone())
            posterior = posterior if labels is None else posterior.given(labels)
            total = posterior.viterbi().score if viterbi else posterior.log_likelihood()
            found = torch.autograd.grad(total.sum(), [*leaves.values()], materialize_grads=True)
        statistics: Statistics = {}
        surrogate = total.new_zeros(())
        for (name, score), counts in zip(scores.items(), found, strict=True):
            if name in self._closed_form_parts():
                statistics |= self._statistics(name, x, counts, lengths, e_step_memo=memos[name])
            if score.requires_grad and getattr(self, name) is not None:
                surrogate = surrogate + (score.masked_fill(counts == 0, 0.0) * counts).sum()
        return Expectation(statistics, total.detach(), surrogate)

    def sgd_statistics(self, x: Tensor, posterior: Posterior) -> Statistics:
        """Return the emission's statistics, if it needs an M-step even under gradient descent."""
        if not getattr(self.emission, "m_step_under_sgd", False):
            return {}
        with torch.no_grad():
            return self._statistics("emission", x, posterior.smooth().probs, posterior.lengths)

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
        frames, lengths, allowed = join_sequences(
            sequences, labels, self.num_states, moves.initial.device
        )
        states = first_alignment(self.emission, frames, lengths, allowed, moves, generator)
        if states is None:
            return
        if self.emission is not None and hasattr(self.emission, "initialize"):
            weights = torch.zeros(len(states), self.num_states, device=states.device)
            weights.scatter_(1, states[:, None], 1.0)
            # A state that got no frame starts from all of them.
            weights += (weights.sum(0) == 0) / len(states)
            call(self.emission.initialize, frames, weights, generator=generator)
        self._initialize_chain(states, lengths)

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
        scores = {name: self._fixed_score(name) for name in self._chain_parts()}
        # With nothing observed the posterior is the prior, and one forward pass serves all rows.
        scores["emission"] = scores["transition"].new_zeros(1, length, self.num_states)
        prior = self._posterior(scores, None)
        if prior.log_likelihood().isneginf().any():
            raise ValueError(f"The model allows no sequence of length {length}.")
        states = prior.ffbs(batch_size, generator=generator)[:, 0]
        return Sample(states, call(self.emission.sample, states, generator=generator))

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}"

    def _names(self) -> list[str]:
        return [*self._chain_parts(), "emission"]

    def _score(self, name: str, x: Tensor, lengths: Tensor, **offered: Any) -> Tensor:
        part = getattr(self, name)
        if part is None:
            return x
        if not takes_input(part):
            return part()
        x = prepare_input(part, x, lengths)
        offered["validate"] = self.validate
        if name == "emission":
            return frame_scores(name, part, x, lengths, self.num_states, **offered)
        return call(part, x, lengths=lengths, **offered)

    def _fixed_score(self, name: str) -> Tensor:
        part = getattr(self, name)
        if takes_input(part):
            raise TypeError(
                f"The {name} module ({type(part).__name__}) depends on the observations, "
                "so it has no value without them."
            )
        return part()

    @torch.no_grad()
    def _statistics(
        self, name: str, x: Tensor, counts: Tensor, lengths: Tensor, **offered: Any
    ) -> Statistics:
        part = getattr(self, name)
        inputs = [prepare_input(part, x, lengths)] if takes_input(part) else []
        found = call(part.statistics, *inputs, counts, lengths=lengths, **offered)
        return {f"{name}.{key}": value for key, value in found.items()}


def _leaf(score: Tensor) -> Tensor:
    """``score``, cut from its graph and in at least float32, to take a gradient by."""
    dtype = torch.promote_types(score.dtype, torch.float32)
    return score.detach().to(dtype, copy=score.is_inference()).requires_grad_()
