"""The hidden semi-Markov layer."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchseq._core.calling import call, takes_input
from torchseq._core.checks import as_tensor, as_values, require
from torchseq._core.composite import check_part
from torchseq._core.parts import parameter_dtype, working_dtype
from torchseq._core.tables import as_probabilities
from torchseq.durations import Table
from torchseq.durations.laws import Law
from torchseq.inference import Boundaries, HSMMPosterior, Segments
from torchseq.inference.segments import to_frames
from torchseq.kernels.backends import Backend
from torchseq.kernels.logspace import finite_or_zero, logsumexp
from torchseq.layers.context import Context
from torchseq.layers.markov import MarkovLayer
from torchseq.layers.numbering import Moves
from torchseq.layers.topology import as_arcs


class HSMM(MarkovLayer):
    """A hidden semi-Markov model. Calling it returns each sequence's log-likelihood, ``[B]``.

    Each state stays for a duration of its own, of up to D frames, and then another follows.

    Args:
        num_states: K.
        emission: As for ``HMM``; or a module that scores whole segments, ``[B, T, D, K]``, such
            as those in ``torchseq.segments``. If its ``forward`` takes ``max_duration`` it gets D.
            With None, ``x`` is the scores.
        duration: A model from ``torchseq.durations``; probabilities ``[K, D]``, where entry d is
            for d + 1 frames; or a module that returns log scores ``[K, D]``, ``[B, K, D]`` or, by
            a stay's first frame, ``[B, T, K, D]``.
        initial: Probabilities ``[K]``; ``"stationary"``, for each state's long-run share of the
            stays; or a module that returns log scores ``[K]`` or ``[B, K]``.
        transition: Between stays: probabilities ``[K, K]``, indexed ``[from, to]``, or a module
            that returns log scores ``[K, K]``, ``[B, K, K]`` or ``[B, T-1, K, K]``. Nothing
            follows a state whose row is all zero.
        topology: ``"ergodic"``, ``"left_to_right"``, or a boolean mask ``[K, K]``.
        final: Fixed weights ``[K]`` for ending in each state, where 0 or False forbids it.
        self_transitions: Whether a state may follow itself, with a new duration. If not, a
            transition module loses its diagonal, and the rest of each row is rescaled to keep the
            row's total. A ``topology`` then masks it without rescaling.
        right_censored: Whether the last stay may go on after the sequence ends, as it does when a
            recording is cut off. Otherwise it ends with the sequence, as a sentence's does.
        backend: ``"numba"``, ``"triton"``, ``"torch"``, or ``"auto"`` to choose by the device.
        validate: Whether to check the values of lengths, labels, observations and scores.

    Labels may be those of an ``HMM``, or carry boundaries too: integers ``[B, T, 2]``, with each
    frame's state and then 1 if a stay begins there or else 0.

    Attributes:
        emission, duration, initial, transition: The parts. ``part.requires_grad_(False)`` freezes
            one.
    """

    _chain_parts = ("initial", "transition", "duration")
    _takes_boundaries = True

    def __init__(
        self,
        num_states: int,
        emission: nn.Module | None,
        duration: nn.Module | Any,
        *,
        initial: Any = None,
        transition: Any = None,
        topology: Any = "ergodic",
        final: Any = None,
        self_transitions: bool = False,
        right_censored: bool = True,
        backend: Backend = "auto",
        validate: bool = True,
    ) -> None:
        super().__init__(num_states, emission, backend, validate)
        dtype = parameter_dtype(emission, duration, initial, transition, final)
        arcs = as_arcs(topology, num_states, dead_ends=True)
        if not self_transitions:
            _refuse_loops(transition, num_states)
            arcs.fill_diagonal_(False)
        self._add_chain(initial, transition, final, topology, arcs, dtype, dead_ends=True)
        self.duration = _as_duration(duration, num_states, dtype)
        self.right_censored = right_censored
        self._drops_loops = isinstance(transition, nn.Module) and not self_transitions

    @property
    def duration_probs(self) -> Tensor:
        """``[K, D]``: the probability that each state stays for d + 1 frames."""
        return self._fixed_score("duration").exp()

    def boundaries(self, x: Tensor, lengths: Any = None, **options: Any) -> Boundaries:
        """Return the probability that a stay ``starts``, and ``ends``, at each of ``[B, T, K]``."""
        return self.posterior(x, lengths, **options).boundaries()

    def viterbi_segments(self, x: Tensor, lengths: Any = None, **options: Any) -> Segments:
        """Return the most probable stays' ``states``, ``starts`` and ``lengths``, ``[B, N]``."""
        return self.posterior(x, lengths, **options).viterbi_segments()

    def ffbs_segments(
        self,
        x: Tensor,
        lengths: Any = None,
        num_samples: int = 1,
        *,
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> Segments:
        """Draw stays given ``x``: ``states``, ``starts`` and ``lengths``, ``[S, B, N]``."""
        return self.posterior(x, lengths, **options).ffbs_segments(num_samples, generator=generator)

    if TYPE_CHECKING:

        def posterior(self, x: Tensor, lengths: Any = None, **options: Any) -> HSMMPosterior:
            """See ``DiscreteLayer.posterior``."""

    def _score(
        self, name: str, context: Context, earlier: dict[str, Tensor], **offered: Any
    ) -> Tensor:
        return self._as_used(name, super()._score(name, context, earlier, **offered))

    def _fixed_score(self, name: str) -> Tensor:
        return self._as_used(name, super()._fixed_score(name))

    def _as_used(self, name: str, score: Tensor) -> Tensor:
        # In ``_posterior`` this would come after the E-step's leaves, whose gradients would then
        # no longer be counts. A score of the wrong shape is left for the posterior to report.
        if name != "transition" or not self._drops_loops or not isinstance(score, Tensor):
            return score
        return _drop_loops(score) if score.shape[-2:] == (self.num_states,) * 2 else score

    def _longest(self, scores: dict[str, Tensor]) -> int:
        found = scores["duration"]
        if not isinstance(found, Tensor) or found.shape[-2:-1] != (self.num_states,):
            kind = list(found.shape) if isinstance(found, Tensor) else f"a {type(found).__name__}"
            raise ValueError(
                f"The duration ({type(self.duration).__name__}) must return a tensor that ends in "
                f"[states, longest duration] = [{self.num_states}, D], got {kind}."
            )
        return found.shape[-1]

    def _posterior(self, scores: dict[str, Tensor], lengths: Tensor | None) -> HSMMPosterior:
        if self.validate and isinstance(self.duration, Law):
            self.duration._review()
        return HSMMPosterior(
            scores["initial"],
            self._masked(scores["transition"]),
            scores["duration"],
            scores["emission"],
            lengths,
            log_final=self.log_final,
            right_censored=self.right_censored,
            backend=self.backend,
            validate=self.validate,
        )

    def _emission_counts(self, posterior: HSMMPosterior) -> Tensor:
        return posterior._emission_counts()

    def _draw_states(
        self, prior: Any, count: int, length: int, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        drawn = prior.ffbs_segments(count, generator=generator)
        states, starts = to_frames("segments", drawn, prior.lengths, length, False)
        return states.flatten(0, 1), starts.flatten(0, 1)

    def _moves(self) -> Moves:
        """The moves from frame to frame of an HMM with the same mean stays."""
        initial, transition = super()._moves()
        leaving = torch.full_like(initial, 0.5)
        if not takes_input(self.duration):
            shape = (-1, self.num_states, self._fixed_longest())
            probs = self._fixed_score("duration").reshape(shape)[0].softmax(1)
            leaving = 1 / (probs * torch.arange(1, probs.shape[1] + 1, device=probs.device)).sum(1)
        return Moves(initial, leaving[:, None] * transition + (1 - leaving).diag())

    def _fixed_longest(self) -> int:
        return self._longest({"duration": self._fixed_score("duration")})

    def _initialize_chain(self, states: Tensor, firsts: Tensor, starts: Tensor) -> None:
        super()._initialize_chain(states[starts], firsts[starts], starts[starts])
        duration: Any = self.duration
        if hasattr(duration, "initialize") and not takes_input(duration):
            longest, sizes = self._fixed_longest(), (starts.cumsum(0) - 1).bincount()
            places = states[starts] * longest + sizes.clamp(max=longest) - 1
            counts = places.bincount(minlength=self.num_states * longest)
            call(duration.initialize, counts.view(self.num_states, longest))


def _refuse_loops(transition: Any, size: int) -> None:
    if transition is not None and not isinstance(transition, nn.Module):
        loops = as_values("transition", transition, (size, size)) * torch.eye(size, device="cpu")
        expected = "0 unless self_transitions=True, since it is the duration that keeps a state"
        require("transition", loops, loops <= 0, expected)


def _drop_loops(scores: Tensor) -> Tensor:
    """``scores``, ``[..., K, K]``, with each row's diagonal shared out over the rest, if any."""
    scores = scores.to(working_dtype(scores))
    loops = torch.eye(scores.shape[-1], dtype=torch.bool, device=scores.device)
    # A NaN, which padding may hold, must spread neither along its row nor into gradients.
    finite = scores.masked_fill(~scores.isfinite(), -torch.inf)
    total, rest = (
        finite_or_zero(logsumexp(part, -1))
        for part in (finite, finite.masked_fill(loops, -torch.inf))
    )
    return (scores + (total - rest)[..., None]).masked_fill(loops, -torch.inf)


def _as_duration(duration: Any, size: int, dtype: torch.dtype) -> nn.Module:
    if isinstance(duration, nn.Module):
        check_part("duration", duration, size)
        return duration
    shape = [] if duration is None else list(as_tensor("duration", duration).shape)
    if len(shape) != 2 or shape[0] != size or shape[1] == 0:
        raise ValueError(
            f"duration must be a module, such as torchseq.durations.NegativeBinomial({size}, "
            f"max_duration=50), or probabilities of shape [{size}, D], got "
            + (f"shape {shape}." if shape else f"{duration!r}.")
        )
    return Table(size, shape[1], as_probabilities("duration", duration, tuple(shape))).to(dtype)
