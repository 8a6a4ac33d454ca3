"""The posterior of a hidden semi-Markov model, or of a semi-Markov conditional random field."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq._core.parts import widen
from torchseq.inference.discrete import DiscretePosterior, detached
from torchseq.inference.extension import extend_segments
from torchseq.inference.labels import read_labels
from torchseq.inference.results import Boundaries, Marginals, Paths, SegmentCounts, Segments
from torchseq.inference.segments import ages, to_frames, to_segments
from torchseq.inference.stays import Stays, as_stays, explain_nan
from torchseq.kernels.backends import Backend
from torchseq.kernels.hsmm import autograd
from torchseq.kernels.hsmm.chain import Flows, Messages, SemiChain, Wanted
from torchseq.kernels.hsmm.survival import complete
from torchseq.kernels.sweep.trellis import Trellis


class HSMMPosterior(DiscretePosterior):
    """The distribution over segmentations that is proportional to ``exp(their total score)``.

    A segmentation cuts a row into stays of 1 to D frames, each in one state. Scores are logarithms
    and need not be normalised; -inf forbids. Each query takes O(B T K (K + D)) time and, except for
    ``pairwise``, O(B T K) memory beyond the scores (Yu, 2010). An impossible row scores -inf, with
    probabilities and gradients of 0 and states of -1.

    Args:
        log_initial: ``[K]`` or ``[B, K]``: the score of the first stay's state.
        log_transition: ``[K, K]``, ``[B, K, K]`` or ``[B, T-1, K, K]``, indexed ``[from, to]``:
            the score between two stays. A diagonal of -inf keeps a state from following itself.
        log_duration: ``[K, D]``, ``[B, K, D]`` or, by the stay's first frame, ``[B, T, K, D]``.
            Entry d scores a stay of d + 1 frames.
        log_emission: ``[B, T, K]`` for frames, or ``[B, T, D, K]`` for whole segments, where
            ``[b, t, d, k]`` scores frames t to t + d.
        lengths: ``[B]``, or None if there is no padding. What reaches into padding is never read.
        log_final: ``[K]`` or ``[B, K]``: a further score for each row's last state.
        right_censored: Whether the last stay may go on past the row's end. It is then scored by
            the summed weight of all durations at least as long as the part that is seen.
        backend: ``"numba"``, ``"triton"``, ``"torch"``, or ``"auto"`` to choose by the device.
        validate: Whether to check values: lengths, labels, and that no live score is NaN or +inf.
            The checks wait for the device. Without them such a row scores NaN.

    In all but ``log_emission``, B may be 1. Where a state can follow itself, the states do not
    settle the boundaries, so ``given`` and ``log_prob`` also take ``Segments``. ``given`` takes
    integers ``[B, T, 2]`` too: each frame's state, and 1 if a stay begins there or else 0.
    ``entropy`` is that of the segmentation, and ``nbest`` and ``max_marginals`` score a path of
    states by its best segmentation, as ``viterbi`` does.

    Attributes:
        lengths: ``[B]``, int64.
        backend: The backend that runs, with ``"auto"`` resolved.
    """

    _path_advice = (
        " For a path with boundaries, pass Segments: given(labels).viterbi_segments() makes them "
        "from labels [batch, time, 2]."
    )

    def __init__(
        self,
        log_initial: Tensor,
        log_transition: Tensor,
        log_duration: Tensor,
        log_emission: Tensor,
        lengths: Tensor | Sequence[int] | None = None,
        *,
        log_final: Tensor | None = None,
        right_censored: bool = False,
        backend: Backend = "auto",
        validate: bool = True,
    ) -> None:
        scores = {
            "log_initial": log_initial,
            "log_transition": log_transition,
            "log_emission": log_emission,
        }
        if log_final is not None:
            scores["log_final"] = log_final
        chain, self._stays = as_stays(scores, log_duration, lengths, validate)
        super().__init__("hsmm", chain, log_emission.shape[1], backend, validate)
        self._censored = right_censored
        self._shapes = log_transition.shape, log_duration.shape
        self._ages: Tensor | None = None
        tables = {"log_transition": log_transition, "log_duration": log_duration}
        self._stepwise = [name for name, table in tables.items() if table.dim() == 4]

    def filter(self) -> Marginals:
        """Return p(state at t | frames up to t).

        That is what ``smooth`` would give at frame t if the row were right-censored there, and had
        no final scores.

        Returns:
            ``probs`` of shape ``[B, T, K]`` and ``log_likelihood`` of shape ``[B]``.
        """
        chain, messages = self._forward()
        ongoing = chain if self._censored else chain._replace(closing=self._stays.unfinished())
        probs = autograd.filtered(ongoing, messages, self.backend)
        self._checked(probs.detach().sum((1, 2)))
        return Marginals(self._trim(probs), self._likelihood(chain, messages))

    def smooth(self) -> Marginals:
        """Return p(state at t | all frames).

        Returns:
            ``probs`` of shape ``[B, T, K]`` and ``log_likelihood`` of shape ``[B]``.
        """
        flows, total = self._flows(Wanted())
        return Marginals(self._trim(flows.emission), total)

    def boundaries(self) -> Boundaries:
        """Return the probability that a stay in each state begins, and ends, at each frame.

        Returns:
            ``starts`` and ``ends`` of shape ``[B, T, K]`` and ``log_likelihood`` of shape ``[B]``.
        """
        flows, total = self._flows(Wanted(edges=True))
        starts, ends = (side.contiguous() for side in self._trim(flows.edges).unbind(2))
        return Boundaries(starts, ends, total)

    def pairwise(self) -> Tensor:
        """Return p(state i at t, state j at t+1 | all frames), ``[B, T-1, K, K]``.

        Its diagonal includes staying, which the transitions of ``expected_counts`` do not.
        """
        chain, messages = self._forward()
        batch, frames, _ = chain.emission.shape
        each_step = chain._replace(transition=chain.transition.expand(batch, frames - 1, -1, -1))
        flows = autograd.marginals(
            each_step, messages, self.backend, Wanted(True, edges=True), None
        )
        return flows.transition + (flows.emission - flows.edges[:, :, 0])[:, 1:].diag_embed()

    def expected_counts(self) -> SegmentCounts:
        """Return how often each state, transition and duration is used, over the posterior.

        Returns:
            ``states`` of shape ``[B, T, K]``, ``transitions`` and ``durations`` shaped like their
            scores, and ``log_likelihood`` of shape ``[B]``.
        """
        flows, total = self._flows(Wanted(transition=True, duration=True))
        durations = self._stays.gather(flows.duration)
        if self._censored:
            censored, scores = widen(self._stays.gather(flows.closing)), self._stays.live_duration()
            durations = durations + complete(censored, widen(scores)).to(durations.dtype)
        if len(self._shapes[1]) == 4:
            durations = self._trim(durations)
        return SegmentCounts(
            self._trim(flows.emission),
            flows.transition.reshape(self._shapes[0]),
            durations.mT.reshape(self._shapes[1]),
            total,
        )

    def viterbi(self) -> Paths:
        """Return the states of the most probable segmentation of each row.

        Ties go to the lowest state index and then the longest stay, from the last frame backwards.

        Returns:
            ``states`` of shape ``[B, T]``, -1 in padding, and ``score`` of shape ``[B]``,
            the joint log score of that segmentation and the observations.
        """
        chain = self._semi_chain()
        states, starts, score = self._best(chain)
        return Paths(self._trim(states), autograd.path_score(chain, states, starts, score))

    def viterbi_segments(self) -> Segments:
        """Return what ``viterbi`` finds as ``states``, ``starts`` and ``lengths``, ``[B, N]``."""
        return to_segments(*self._best(self._semi_chain())[:2])

    def ffbs(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Tensor:
        """Draw segmentations by forward filtering and backward sampling.

        Each sample costs at most O(B T (K + D)) beyond the forward pass.

        Returns:
            States of shape ``[num_samples, B, T]``, -1 in padding.
        """
        return self._draw(num_samples, generator)[0][..., : self._frames]

    def ffbs_segments(
        self, num_samples: int = 1, *, generator: torch.Generator | None = None
    ) -> Segments:
        """Return what ``ffbs`` draws as ``states``, ``starts`` and ``lengths``, ``[S, B, N]``."""
        return to_segments(*self._draw(num_samples, generator))

    def _semi_chain(self) -> SemiChain:
        # Built for each query, so that one's backward pass does not free another's graph.
        closing = self._stays.unfinished() if self._censored else None
        return SemiChain(*self._chain, self._stays.finished(), closing, self._ages)

    def _forward(self) -> tuple[SemiChain, Messages]:
        chain, forward = self._semi_chain(), autograd.BACKENDS[self.backend].forward
        return chain, self._cached(forward, chain, *self._stays.sources())

    def _likelihood(self, chain: SemiChain, messages: Messages) -> Tensor:
        return autograd.log_likelihood(chain, messages, self.backend, chain.emission.dtype)

    def _total(self, dtype: torch.dtype | None) -> Tensor:
        chain, messages = self._forward()
        return autograd.log_likelihood(chain, messages, self.backend, dtype or messages.left.dtype)

    def _flows(self, wanted: Wanted) -> tuple[Flows, Tensor]:
        both = self._forward()
        return autograd.marginals(*both, self.backend, wanted, None), self._likelihood(*both)

    def _usage(self) -> list[tuple[Tensor, Tensor]]:
        chain, batch = self._semi_chain(), self.lengths.shape[0]
        tables = {
            name: table.expand(batch, -1, -1, -1)
            for name in ("transition", "duration", "closing")
            if (table := getattr(chain, name)) is not None
        }
        chain = chain._replace(**tables)
        messages = autograd.BACKENDS[self.backend].forward(detached(chain))
        flows = autograd.marginals(chain, messages, self.backend, Wanted(True, True), None)
        return [(getattr(chain, name), getattr(flows, name)) for name in ("emission", *tables)]

    def _sources(self) -> list[Tensor]:
        return super()._sources() + self._stays.sources()

    def _with(self, **fields: Tensor) -> Self:
        changed = super()._with(**fields)
        changed._stays = self._stays._replace(lengths=changed.lengths)
        return changed

    def _converted(self, function: Callable[[Tensor], Tensor]) -> Self:
        changed = super()._converted(function)
        found = zip(("duration", "segments"), map(function, self._stays.sources()), strict=False)
        changed._stays = self._stays._replace(**dict(found))  # type: ignore[arg-type]
        return changed

    def _bounded_stays(self) -> Stays:
        """The stays, with any known boundaries as barriers among the segment scores."""
        if self._ages is None:
            return self._stays
        stays, longest = self._stays, self._stays.duration.shape[2]
        at_ends = pad(self._ages, (0, longest - 1)).unfold(1, longest, 1)
        barred = at_ends != torch.arange(1, longest + 1, device=at_ends.device)
        barrier = stays.duration.new_zeros(*barred.shape, stays.duration.shape[3])
        barrier = barrier.masked_fill(barred[..., None], -math.inf)
        segments = barrier if stays.segments is None else stays.segments + barrier
        return stays._replace(segments=segments)

    def _trellis(self) -> Trellis:
        stays = self._bounded_stays()
        duration = widen(stays.finished())
        closing = widen(stays.unfinished()) if self._censored else duration
        return super()._trellis()._replace(duration=duration, closing=closing)

    def _unfinished(self) -> Tensor:
        return widen(self._bounded_stays().unfinished())

    def _lasting(self) -> Tensor:
        return widen(self._stays._replace(segments=None).unfinished())

    def _extended(self, horizon: int, future: Any) -> Self:
        longer, segments = super()._extended(horizon, future), self._bounded_stays().segments
        if segments is not None:
            segments = extend_segments(segments, self.lengths, longer._frames)
        duration = future._stays.duration.to(self._stays.duration.dtype)
        longer._stays = Stays(duration, segments, longer.lengths, longer._frames)
        longer._censored, longer._ages = True, None
        return longer

    def _rewarded(self) -> Tensor:
        chain = self._semi_chain()
        if chain.closing is not None:  # Summing over the lengths to come would add a reward.
            chain = chain._replace(closing=chain.closing.clamp(max=0.0))
        return self._best(chain)[0]

    def _best_scores(self, paths: Tensor) -> Tensor:
        states = torch.arange(self._num_states, device=paths.device)
        return torch.stack([self._within(p[..., None] == states).viterbi().score for p in paths])

    def _emission_counts(self) -> Tensor:
        """How often each score of ``log_emission`` is used, in its shape."""
        if self._stays.segments is None:
            return self.smooth().probs
        flows, _ = self._flows(Wanted(duration=True))
        counts = flows.duration + flows.closing if self._censored else flows.duration
        return self._trim(pad(counts, (0, 0, 0, self._stays.segments.shape[2] - counts.shape[2])))

    def _best(self, chain: SemiChain) -> tuple[Tensor, Tensor, Tensor]:
        states, starts, score = autograd.BACKENDS[self.backend].viterbi(detached(chain))
        return states, starts, self._checked(score)

    def _draw(self, num_samples: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        seeds, (chain, messages) = self._seeds(num_samples, generator), self._forward()
        return autograd.BACKENDS[self.backend].sample(detached(chain), messages, seeds)

    def _explain_nan(self, totals: Tensor) -> None:
        explain_nan(totals, self._chain, self._stays)

    def _given(self, name: str, labels: Any) -> Self:
        if isinstance(labels, Segments):
            states, starts = to_frames(name, labels, self.lengths, self._frames, self._validate)
            labels = torch.stack([states, starts.long()], -1)
        live, size = self._trim(self._chain.live()), self._chain.emission.shape[2]
        allowed, flags = read_labels(name, labels, live, size, self._validate, flags=True)
        if flags is None or not self._frames:
            return self._within(allowed)
        return self._cut(allowed, flags)

    def _cut(self, allowed: Tensor, starts: Tensor) -> Self:
        """The posterior within ``allowed``, ``[B, T, K]``, whose stays begin at ``starts``."""
        places = ages(starts)
        if self._ages is not None:
            allowed = allowed & (places == self._ages)[..., None]
        restricted = self._within(allowed)
        restricted._ages = places
        return restricted

    def _joint(self, states: Any, possible: Tensor) -> Tensor:
        if not isinstance(states, Segments):
            return super()._joint(states, possible)
        path, starts = to_frames("states", states, self.lengths, self._frames, self._validate)
        paths = self._as_paths(path, possible)
        starts = pad(starts, (0, paths.shape[2] - self._frames)).reshape(paths.shape)
        joint = self._joint_scores(paths, starts)
        return joint if path.dim() == 3 else joint[0]

    def _label_log_prob(self, labels: Tensor) -> Tensor:
        return self._ratio(self.given(labels)._total(None), self._total(None))

    def _joint_scores(self, paths: Tensor, starts: Tensor | None = None) -> Tensor:
        states, scores = torch.arange(self._chain.emission.shape[2], device=paths.device), []
        for index, path in enumerate(paths):
            allowed = path[..., None] == states
            along = self._within(allowed) if starts is None else self._cut(allowed, starts[index])
            scores.append(along._total(None))
        return torch.stack(scores) if scores else widen(paths[..., 0])
