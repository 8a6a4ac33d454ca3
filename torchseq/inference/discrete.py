"""What posteriors over K discrete states share: the queries that need no kernel of their own."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchseq._core.checks import check_count, is_integer
from torchseq._core.padding import take_frames, zero_padding
from torchseq._core.parts import widen
from torchseq._core.tracing import holds
from torchseq.inference import nbest
from torchseq.inference.extension import extend_frames, refuse_steps
from torchseq.inference.labels import check_states, read_labels
from torchseq.inference.posterior import Posterior
from torchseq.inference.results import Marginals, Paths
from torchseq.kernels.backends import Backend, Problem, choose_backend
from torchseq.kernels.hmm.chain import Chain
from torchseq.kernels.random import draw_seeds
from torchseq.kernels.sweep import autograd as sweeps
from torchseq.kernels.sweep.trellis import Trellis
from torchseq.kernels.sweep.windows import best_through


class DiscretePosterior(Posterior):
    """A posterior whose labels are barriers in the emission scores of its ``Chain``."""

    _path_advice = ""
    """Ends the error about paths of the wrong shape, if ``log_prob`` takes another form too."""

    def __init__(
        self,
        family: str,
        chain: Any,
        frames: int,
        backend: Backend,
        validate: bool,
        states: int = 0,
    ) -> None:
        self._chain: Chain = chain
        self._frames, self._validate = frames, validate
        self.lengths, self._num_states = chain.lengths, states or chain.emission.shape[2]
        self._stepwise: list[str] = []
        """The names of the scores, other than the emissions, that are given for each step."""
        like = chain.emission
        problem = Problem(family, like.shape[0], frames, self._num_states, like.dtype, like.device)
        self.backend = choose_backend(backend, problem)
        self._cache: tuple[Any, Any] | None = None

    @abstractmethod
    def _total(self, dtype: torch.dtype | None) -> Tensor:
        """The log-likelihood in ``dtype``, or with None as precisely as it is known."""

    @abstractmethod
    def _joint_scores(self, paths: Tensor) -> Tensor:
        """``[S, B]``: as ``_total(None)``, for each of the valid ``paths``, ``[S, B, T]``."""

    @abstractmethod
    def _explain_nan(self, totals: Tensor) -> None:
        """If any of ``totals``, ``[B]``, is NaN, raise about the score that made it so."""

    @abstractmethod
    def _usage(self) -> list[tuple[Tensor, Tensor]]:
        """Pairs of scores ``[B, ...]`` and their expected counts, for all but the two ends."""

    def log_likelihood(self) -> Tensor:
        """Return the log of the summed weight of all paths, ``[B]``.

        For normalised scores that is log p(observations).
        """
        return self._total(self._chain.emission.dtype)

    def log_prob(self, states: Any) -> Tensor:
        """Return log p(states | observations).

        Args:
            states: Integer paths ``[B, T]`` or ``[S, B, T]``, or boolean sets ``[B, T, K]`` for the
                probability that the path stays within them. Padding is not read.

        Returns:
            ``[B]``, or ``[S, B]``. It is -inf, with no gradient, for a path that is forbidden.
        """
        total = self._total(None)
        return self._ratio(self._joint(states, total > -math.inf), total)

    def entropy(self) -> Tensor:
        """Return the entropy of the whole state sequence in nats, ``[B]``; 0 if there is none."""
        wide = self._converted(widen)
        # What all of a frame's states share has no part in it, and would cancel only roughly.
        emission = wide._chain.emission
        shared = emission.detach().amax(2, keepdim=True).nan_to_num(0.0, 0.0, 0.0)
        wide = wide._with(emission=emission - shared)
        chain, total, usage = wide._chain, wide._total(None), wide._usage()
        states = usage[0][1]
        usage += [(chain.initial, states[:, 0]), (chain.final, states[chain.last_frames()])]
        mean = sum((s.where(used > 0, 0.0) * used).flatten(1).sum(1) for s, used in usage)
        entropy = total.masked_fill(total == -math.inf, 0.0) - mean
        return (entropy - entropy.detach().clamp(max=0.0)).to(self._chain.emission.dtype)

    def nbest(self, n: int) -> Paths:
        """Return the ``n`` most probable state sequences of each row, best first.

        They are exact and distinct. Each takes several passes like ``viterbi``'s.

        Returns:
            ``states`` of shape ``[n, B, T]`` and ``score`` of shape ``[n, B]``. Where a row has
            fewer than ``n`` paths, the rest have states of -1 and a score of -inf.
        """
        states, score = nbest.search(self._converted(widen), check_count("n", n))
        if torch.is_grad_enabled() and any(part.requires_grad for part in self._sources()):
            again = self._best_scores(self._indices(states)).where(score > -math.inf, 0.0)
            score = score + (again - again.detach())
        return Paths(states, score.to(self._chain.emission.dtype))

    def max_marginals(self) -> Tensor:
        """Return the score of the best path through each state at each frame, ``[B, T, K]``.

        It is -inf where there is no such path, and in padding.
        """
        return self._logarithms(self._max_marginals())

    def posterior_decode(self, *, possible: bool = False) -> Paths:
        """Return the states with the most frames right on average, each frame's likeliest.

        Args:
            possible: Whether to choose among the paths that are not forbidden. Otherwise
                neighbouring states may be a forbidden pair.

        Returns:
            ``states`` of shape ``[B, T]``, -1 in padding, and ``score`` of shape ``[B]``, the joint
            log score of that path and the observations.
        """
        with torch.no_grad():
            probs = self.smooth().probs
            best, states = probs.max(2)
            if possible and self._frames:
                free = self._converted(
                    lambda scores: scores.clamp(max=0.0).where(scores.isinf(), 0)
                )
                states = free._with(emission=free._chain.emission + self._spread(probs))._rewarded()
            states = states.masked_fill(best == 0, -1)
        score = self._joint_scores(self._indices(states[None]))[0]
        score = score.masked_fill(
            (self._total(None) == -math.inf) | (score == -math.inf), -math.inf
        )
        return Paths(states, score.to(probs.dtype))

    def forecast(self, horizon: int) -> Marginals:
        """Return p(state | all frames) for the ``horizon`` frames after each row's own end.

        That is what ``filter`` would give if the row went on with nothing observed. So final scores
        play no part, and from a frame that no path can reach the probabilities are 0.

        Returns:
            ``probs`` of shape ``[B, horizon, K]`` and ``log_likelihood`` of shape ``[B]``.
        """
        if self._stepwise:
            refuse_steps(self._stepwise[0])
        probs = self._reaching(check_count("horizon", horizon, 0), self).filter().probs
        return Marginals(take_frames(probs, self.lengths, horizon), self.log_likelihood())

    def forward_messages(self) -> Tensor:
        """Return log alpha, ``[B, T, K]``: log p(frames up to t, state at t). Padding is -inf.

        In an HSMM, that is for a stay in the state that ends at t.
        """
        trellis = self._trellis()
        ahead = sweeps.sweep(trellis, sweeps.nothing_known(trellis), self.backend)
        return self._logarithms(ahead.left + ahead.shifts.cumsum(1)[..., None])

    def backward_messages(self) -> Tensor:
        """Return log beta, ``[B, T, K]``: log p(frames after t | state at t). Padding is -inf.

        It includes the final scores. In an HSMM, it is given that a stay in the state ends at t.
        """
        ahead, back = sweeps.both_ways(self._trellis(), self.backend)
        later = torch.nn.functional.pad(ahead.shifts[:, 1:], (0, 1)).flip(1).cumsum(1).flip(1)
        return self._logarithms(back.entered + later[..., None])

    def _check_scores(self) -> None:
        """Raise as a query would, before a sweep. Only a doubtful score costs a forward pass."""
        if self._validate and not all(s.detach().sum() < math.inf for s in self._sources()):
            self._total(None)

    def _logarithms(self, scores: Tensor) -> Tensor:
        """Scores ``[B, T, K]`` from a sweep, which checks nothing, as a query returns them."""
        with torch.no_grad():
            spoilt = self._total(None).isnan()[:, None, None]
        scores = scores.masked_fill(scores == -math.inf, -math.inf).masked_fill(spoilt, math.nan)
        return self._trim(scores).to(self._chain.emission.dtype)

    def _max_marginals(self) -> Tensor:
        trellis = self._trellis()
        ahead, back = sweeps.both_ways(trellis, self.backend, best=True)
        return best_through(trellis, ahead, back) + ahead.shifts.sum(1)[:, None, None]

    def _trellis(self) -> Trellis:
        initial, transition, emission, final = map(widen, self._chain[:4])
        emission = zero_padding(emission, self.lengths)
        return Trellis(initial, transition, emission, final, self.lengths, None, None)

    def _unfinished(self) -> Tensor | None:
        """A table like a trellis's, if it has any, for stays that last at least so long."""
        return None

    def _lasting(self) -> Tensor | None:
        """As ``_unfinished``, by the durations alone."""
        return None

    def _sources(self) -> list[Tensor]:
        """Every tensor of scores."""
        return list(self._chain[:4])

    def _by_state(self, probs: Tensor) -> Tensor:
        """Probabilities ``[..., K]`` of the chain's states as those of the user's."""
        return probs

    def _latest(self, states: Tensor) -> Tensor:
        """The chain's states as the user's."""
        return states

    def _spread(self, by_state: Tensor) -> Tensor:
        """A value ``[..., K]`` for each of the user's states as one for each of the chain's."""
        return by_state

    def _best_scores(self, paths: Tensor) -> Tensor:
        """As ``_joint_scores``, but what ``viterbi`` maximises."""
        return self._joint_scores(paths)

    def _rewarded(self) -> Tensor:
        """The path that gains most from the emissions, where all other scores are 0 or -inf."""
        return self.viterbi().states

    def _with(self, **fields: Tensor) -> Self:
        """A copy in which some fields of the chain are replaced."""
        changed = copy.copy(self)
        changed._chain, changed._cache = self._chain._replace(**fields), None
        changed.lengths = changed._chain.lengths
        return changed

    def _converted(self, function: Callable[[Tensor], Tensor]) -> Self:
        """A copy with ``function`` applied to every tensor of scores."""
        return self._with(**dict(zip(Chain._fields, map(function, self._chain[:4]), strict=False)))

    def _extended(self, horizon: int, future: Any) -> Self:
        """A copy whose rows go on unobserved, with the other scores of the posterior ``future``."""
        frames = max(self._frames + horizon, 1)
        longer = self._with(
            transition=future._chain.transition.to(self._chain.emission.dtype),
            emission=extend_frames(self._chain.emission, self.lengths, frames),
            final=torch.zeros_like(self._chain.final),
            lengths=self.lengths + horizon,
        )
        longer._frames = frames
        return longer

    def _reaching(self, horizon: int, future: Any) -> Self:
        """As ``_extended``, but each row stops where no path can go on."""
        longer = self._extended(horizon, future)
        with torch.no_grad():
            low, high = self.lengths, longer.lengths
            ended = longer._total(None) == -math.inf
            if not holds(~ended):  # Find how far each row can go on.
                for _ in range(horizon.bit_length()):
                    middle = (low + high + 1) // 2
                    fits = longer._with(lengths=middle)._total(None) > -math.inf
                    low, high = middle.where(fits, low), high.where(fits, (middle - 1).maximum(low))
                longer = longer._with(lengths=low)
        return longer

    def _ratio(self, joint: Tensor, total: Tensor) -> Tensor:
        # The two terms grow with T while their difference need not, so both come in float64.
        forbidden = (joint == -math.inf) | (total == -math.inf)
        ratio = (joint - total).masked_fill(forbidden, -math.inf)
        # Rounding must not make a probability exceed 1.
        return (ratio - ratio.detach().clamp(min=0.0)).to(self._chain.emission.dtype)

    def given(self, labels: Any) -> Self:
        """Return the posterior over only those paths that agree with ``labels``.

        Its ``log_likelihood`` is log p(labels, observations).

        Args:
            labels: Integer states ``[B, T]``, or boolean sets of allowed states ``[B, T, K]``.
                Padding is not read.
        """
        return self._given("labels", labels)

    def _given(self, name: str, labels: Any) -> Self:
        live, size = self._trim(self._chain.live()), self._num_states
        return self._within(read_labels(name, labels, live, size, self._validate).allowed)

    def _within(self, allowed: Tensor) -> Self:
        emission = self._chain.emission
        if not self._frames:
            return self._with()
        # Adding, unlike filling, lets a NaN in a state that is ruled out still be reported.
        barrier = torch.zeros_like(emission).masked_fill(~self._spread(allowed), -math.inf)
        return self._with(emission=emission + barrier)

    def _joint(self, states: Any, possible: Tensor) -> Tensor:
        states = torch.as_tensor(states, device=self.lengths.device)
        if states.dtype == torch.bool:
            return self._given("states", states)._total(None)
        joint = self._joint_scores(self._as_paths(states, possible))
        return joint if states.dim() == 3 else joint[0]

    def _as_paths(self, states: Tensor, possible: Tensor) -> Tensor:
        """``[S, B, T]``: checked ``states`` that can index the chain, padding included."""
        live, size = self._chain.live(), self._num_states
        shape = (live.shape[0], self._frames)
        if not is_integer(states) or states.dim() > 3 or states.shape[-2:] != shape:
            raise ValueError(
                f"states must be integers of shape {list(shape)} or [samples, {shape[0]}, "
                f"{shape[1]}], or boolean sets of shape {[*shape, size]}, got {states.dtype} of "
                f"shape {list(states.shape)}.{self._path_advice}"
            )
        if self._validate:
            # An impossible row's own Viterbi path and samples are all -1.
            check_states("states", states, self._trim(live) & possible[:, None], size)
        return self._indices(states if states.dim() == 3 else states[None])

    def _indices(self, paths: Tensor) -> Tensor:
        more = self._chain.emission.shape[1] - self._frames
        return torch.nn.functional.pad(paths.long(), (0, more)).clamp(0, self._num_states - 1)

    def _trim(self, frames: Tensor) -> Tensor:
        """Drop the frame that stands in for an empty time dimension."""
        return frames if self._frames else frames[:, :0]

    def _seeds(self, num_samples: int, generator: torch.Generator | None) -> Tensor:
        shape = (check_count("num_samples", num_samples, 0), self.lengths.shape[0])
        return draw_seeds(shape, self.lengths.device, generator)

    def _checked(self, totals: Tensor) -> Tensor:
        if self._validate:
            self._explain_nan(totals)
        return totals

    def _cached(self, forward: Any, chain: Any, *sources: Tensor) -> Any:
        """``forward(chain)``, which is kept while the chain and its other ``sources`` are."""
        # An optimiser may have changed the scores in place, and autograd cannot save tensors
        # that were made in inference mode. Neither can be traced.
        key = None
        if not torch.compiler.is_compiling():
            versions = [0 if s.is_inference() else s._version for s in (*self._chain, *sources)]
            key = (versions, torch.is_inference_mode_enabled())
        if self._cache is None or self._cache[0] != key:
            messages = forward(detached(chain))
            self._checked(messages.log_likelihood)
            self._cache = key, messages
        return self._cache[1]


def detached(chain: Any) -> Any:
    """A named tuple of tensors, cut from their graphs."""
    return type(chain)(*[part if part is None else part.detach() for part in chain])
