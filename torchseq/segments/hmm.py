"""Segments that are each a small HMM."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchseq._core.calling import frame_scores, prepare_input
from torchseq._core.checks import as_batch, check_count
from torchseq._core.composite import Composite, as_leaf
from torchseq._core.emitting import draw_frames
from torchseq._core.padding import zero_padding
from torchseq._core.parts import Statistics, parameter_dtype, widen, working_dtype
from torchseq._core.tables import ProbabilityTable
from torchseq.inference import HMMPosterior
from torchseq.kernels.logspace import finite_or_zero, logsumexp
from torchseq.layers.markov import as_part
from torchseq.layers.numbering import Moves, transition_counts
from torchseq.layers.start import first_alignment, initialize_emission
from torchseq.layers.topology import as_arcs, first_states

_PARTS = ("initial", "transition", "emission")


class SegmentHMM(Composite):
    """Each state's segments come from an HMM of its own, which starts afresh in every segment.

    A segment may end in any substate, so its score is a normalised likelihood given its length
    (Ostendorf et al., 1996). Time, and memory for a gradient, are O(B T D K M²).

    Args:
        num_states: K.
        num_substates: M, the states of each small HMM.
        emission: Any emission that an ``HMM`` takes, over K M states. Substate m of state k is its
            state ``k * M + m``.
        initial: Probabilities ``[K, M]``. By default they start from data.
        transition: Probabilities ``[K, M, M]``. By default they start from data.
        topology: Of each small HMM: ``"left_to_right"``, ``"ergodic"``, or a mask ``[M, M]``.

    Attributes:
        emission, initial, transition: The parts.
    """

    _reads_raw_input = _only_passes_inputs = True
    initial: ProbabilityTable
    transition: ProbabilityTable

    def __init__(
        self,
        num_states: int,
        num_substates: int,
        emission: nn.Module,
        *,
        initial: Any = None,
        transition: Any = None,
        topology: Any = "left_to_right",
    ) -> None:
        super().__init__()
        self.num_states = check_count("num_states", num_states)
        self.num_substates = check_count("num_substates", num_substates)
        self._size = size = num_states * num_substates
        if not isinstance(emission, nn.Module):
            raise TypeError(f"emission must be an nn.Module, got {type(emission).__name__}.")
        if (own := getattr(emission, "num_states", size)) != size:
            raise ValueError(
                f"The emission must have num_states * num_substates = {size} states, got {own}."
            )
        if isinstance(initial, nn.Module) or isinstance(transition, nn.Module):
            raise TypeError("A SegmentHMM's initial and transition must be probabilities.")
        dtype, self.emission = parameter_dtype(emission, initial, transition), emission
        firsts = first_states(topology if initial is None else None, num_substates)
        arcs = as_arcs(topology, num_substates).repeat(num_states, 1, 1)
        self.add_module("initial", as_part("initial", initial, firsts.repeat(num_states, 1), dtype))
        self.add_module("transition", as_part("transition", transition, arcs, dtype))

    @property
    def initial_probs(self) -> Tensor:
        """``[K, M]``: the distribution of a segment's first substate."""
        return self.initial.probs

    @property
    def transition_matrix(self) -> Tensor:
        """``[K, M, M]``: p(next substate | substate), indexed ``[state, from, to]``."""
        return self.transition.probs

    @property
    def m_step_under_sgd(self) -> bool:
        """Whether the emission needs an M-step even under gradient descent."""
        return getattr(self.emission, "m_step_under_sgd", False)

    def forward(
        self,
        x: Tensor,
        lengths: Any = None,
        *,
        max_duration: int,
        inputs: Tensor | None = None,
        validate: bool = True,
        e_step_memo: dict[str, Any] | None = None,
    ) -> Tensor:
        """Return ``[B, T, D, K]``: log p(frames t to t + d | they are a segment of state k).

        The scores of segments that reach past a row's end mean nothing.
        """
        x, lengths = as_batch(x, lengths, validate)
        frames = self._frame_scores(x, lengths, inputs, validate, e_step_memo)
        longest = check_count("max_duration", max_duration)
        return _segment_scores(self.initial(), self.transition(), frames, longest)

    def statistics(
        self,
        x: Tensor,
        weights: Tensor,
        lengths: Any = None,
        *,
        inputs: Tensor | None = None,
        e_step_memo: dict[str, Any] | None = None,
        under_sgd: bool = False,
    ) -> Statistics:
        """Return the sums that ``m_step`` needs, from each segment's weight, ``[B, T, D, K]``.

        With ``under_sgd`` they are only the emission's, since the optimiser trains the tables.
        """
        x, lengths = as_batch(x, lengths, False)
        memo = e_step_memo or {}
        with torch.no_grad():
            frames = memo["frames"] if memo else self._frame_scores(x, lengths, inputs, False, memo)
            scores = self.initial(), self.transition(), frames
        with torch.inference_mode(False), torch.enable_grad():
            initial, transition, frames = leaves = [as_leaf(score) for score in scores]
            segments = _segment_scores(initial, transition, frames, weights.shape[2])
            counts = torch.autograd.grad(segments, leaves, weights, materialize_grads=True)
        statistics: Statistics = {}
        for name, count in zip(_PARTS, counts, strict=True):
            if name == "emission" or not under_sgd:
                offered = {"inputs": inputs, "e_step_memo": memo["inner"], "under_sgd": under_sgd}
                statistics |= self._statistics(name, x, count, lengths, **offered)
        return statistics

    def features(self, frames: Tensor) -> Tensor | None:
        """Return the points ``[N, F]`` by which k-means groups ``frames``, ``[N, ...]``."""
        emission: Any = self.emission
        return emission.features(frames) if hasattr(emission, "features") else None

    def affinities(self, frames: Tensor) -> Tensor | None:
        """Return how well ``frames`` fit each state, ``[N, K]``, or None if nothing says yet."""
        emission: Any = self.emission
        known = emission.affinities(frames) if hasattr(emission, "affinities") else None
        return None if known is None else known.unflatten(1, (self.num_states, -1)).amax(2)

    @torch.no_grad()
    def initialize(
        self,
        frames: Tensor,
        weights: Tensor,
        starts: Tensor,
        generator: torch.Generator | None = None,
    ) -> None:
        """Start what has no value, as an HMM would within each state's segments.

        Args:
            frames: ``[N, ...]``: sequences joined end to end.
            weights: ``[N, K]``: which state each frame is in.
            starts: ``[N]``, boolean: the first frame of each segment.
            generator: The source of randomness.
        """
        if not self.needs_data():
            return
        owners = torch.arange(self._size, device=frames.device) // self.num_substates
        allowed = weights.argmax(1, keepdim=True) == owners
        moves = Moves(self.initial_probs.flatten(), torch.block_diag(*self.transition_matrix))
        states = first_alignment(self.emission, frames, starts, allowed, moves, generator)
        assert states is not None
        initialize_emission(self.emission, frames, states, starts, self._size, generator)
        shape = (self.num_states, self.num_substates)
        self.initial.initialize(states[starts].bincount(minlength=self._size).view(shape))
        pairs = transition_counts(states, starts, self._size).view(*shape, *shape)
        self.transition.initialize(pairs.diagonal(0, 0, 2).permute(2, 0, 1))

    @torch.no_grad()
    def sample(
        self,
        states: Tensor,
        starts: Tensor,
        generator: torch.Generator | None = None,
        *,
        inputs: Tensor | None = None,
    ) -> Tensor:
        """Draw frames ``[B, T, ...]`` for ``states`` in segments from ``starts``, ``[B, T]``."""
        initial, later = self.initial()[states], states[:, 1:]
        steps = torch.where(
            starts[:, 1:, None, None], initial[:, 1:, None], self.transition()[later]
        )
        first = initial[:, 0] if states.shape[1] else self.initial()[0]
        inner = HMMPosterior(first, steps, torch.zeros_like(initial)).ffbs(generator=generator)[0]
        return draw_frames(
            self.emission, states * self.num_substates + inner, generator=generator, inputs=inputs
        )

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}, num_substates={self.num_substates}"

    def _frame_scores(
        self, x: Tensor, lengths: Tensor, inputs: Any, validate: bool, memo: dict[str, Any] | None
    ) -> Tensor:
        inner: dict[str, Any] | None = None if memo is None else {}
        x = prepare_input(self.emission, x, lengths)
        scores = frame_scores(
            "emission",
            self.emission,
            x,
            lengths,
            self._size,
            inputs=inputs,
            validate=validate,
            e_step_memo=inner,
        )
        scores = zero_padding(scores, lengths).to(working_dtype(scores))
        if memo is not None:
            memo.update(frames=scores, inner=inner)
        return scores


def _segment_scores(initial: Tensor, transition: Tensor, frames: Tensor, longest: int) -> Tensor:
    """``[B, T, D, K]``: a forward pass from every frame at once, one frame longer at each step."""
    (batch, length, _), (states, substates) = frames.shape, initial.shape
    # With substates first and time last, each operation runs along whole rows of memory.
    emitted = frames.view(batch, length, states, substates).permute(3, 2, 0, 1)
    reach = longest if torch.compiler.is_compiling() else min(longest, length)
    emitted = pad(emitted, (0, reach)).contiguous()
    moves, belief = transition.permute(1, 2, 0)[..., None, None], initial.T[..., None, None]
    total, found = widen(frames.new_zeros(())), []
    for age in range(max(1, reach)):
        if age:
            belief = logsumexp(belief[:, None] + moves, 0)
        belief = belief + emitted[..., age : age + length]
        gained = logsumexp(belief, 0)
        belief, total = belief - finite_or_zero(gained), total + widen(gained)
        found.append(total.to(gained.dtype).permute(1, 2, 0))
    return pad(torch.stack(found, 2), (0, 0, 0, longest - len(found)))
