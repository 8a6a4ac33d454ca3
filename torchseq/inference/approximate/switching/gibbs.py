"""Gibbs sampling of the modes, with the states integrated out."""

import dataclasses
import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchseq._core.checks import check_count
from torchseq.inference.approximate.filtering import Frames, Method, choose, stack
from torchseq.inference.approximate.gaussian import Normal, collapse
from torchseq.inference.approximate.resampling import draw_indices, pick
from torchseq.inference.approximate.switching.messages import Message
from torchseq.inference.approximate.switching.mixtures import shares
from torchseq.inference.approximate.switching.model import Model, Slices, weigh
from torchseq.kernels.logspace import softmax


@dataclasses.dataclass(frozen=True)
class Gibbs(Method):
    """Rao-Blackwellised Gibbs sampling (Gerlach, Carter and Kohn, 2000), at O(T K) a sweep.

    It is a smoother. Chains start from paths of ``GPB2``'s smoother, whose log-likelihood it
    reports. One mode changes at a time, so it mixes slowly if switches are rare or forbidden. The
    emission's noise must be positive definite, and the results have no gradient.

    Args:
        num_samples: At least so many paths of modes are kept.
        burn_in: The sweeps before any is.
        chains: How many run side by side.
    """

    num_samples: int
    burn_in: int = 10
    chains: int = 16

    def __post_init__(self) -> None:
        check_count("num_samples", self.num_samples)
        check_count("burn_in", self.burn_in, 0)
        check_count("chains", self.chains)

    @torch.no_grad()
    def _sample(self, model: Model, start: Slices, frames: Frames) -> tuple[Slices, Tensor]:
        """The averaged beliefs, and the paths ``[B, T, S]``."""
        model.require_noisy(self, "emission_cov")
        chains, batch = min(self.chains, self.num_samples), len(frames.lengths)
        modes, many = draw_chain(start, chains).mT.flatten(0, 1), frames.repeated(chains)
        total, paths = None, []
        for sweep in range(-self.burn_in, math.ceil(self.num_samples / chains)):
            modes, found = _sweep(model, modes, many)
            if sweep >= 0:
                found = _merged(Slices(*(own.unflatten(0, (batch, chains)) for own in found)))
                total = found if total is None else _merged(stack([total, found]))
                paths.append(modes.unflatten(0, (batch, chains)).mT)
        assert total is not None
        count = chains * len(paths)
        return total._replace(probs=total.probs / count, pairs=total.pairs / count), torch.cat(
            paths, 2
        )


def draw_chain(slices: Slices, count: int) -> Tensor:
    """``[B, T, count]``: paths of the Markov chain that has the same pairs of modes."""
    found = [draw_indices(slices.probs[:, 0], count)]
    for pairs in slices.pairs.unbind(1)[1:]:
        found.append(draw_indices(pick(pairs, found[-1]), 1)[..., 0])
    return torch.stack(found, 1)


def _merged(parts: Slices) -> Slices:
    """The sum along the second axis."""
    beliefs = Normal(parts.mean.movedim(1, 3), parts.cov.movedim(1, 3))
    merged = collapse(shares(parts.probs.movedim(1, 3)), beliefs)
    return Slices(parts.probs.sum(1), *merged, parts.pairs.sum(1))


def _sweep(model: Model, modes: Tensor, frames: Frames) -> tuple[Tensor, Slices]:
    """Draw each mode given the others: the new ones before it, and the old ones after."""
    (count, size), last = model.sizes, modes.shape[1] - 1
    precisions, pulls = model.given(modes, frames).backward_information_filter()
    belief, before, drawn, found = model.blank(len(modes), 1), modes[:, :1], [], []
    for time, frame in enumerate(frames.steps()):
        prior = model.log_moves(before, frame)[:, 0]
        if time < last:
            prior = choose(
                frames.lengths > time + 1, prior + model.log_transition.T[modes[:, time + 1]], prior
            )
        filtered, score = model.advance_both(belief, frame)
        pull, precision = pulls[:, time, None], precisions[:, time, None]
        # About the first mode's mean the message is of moderate size, and its scale is shared.
        later = Message(0 * pull[..., 0], pull, precision, 0 * pull).about(
            filtered.mean[:, :1, size:]
        )
        joint, mass = later._replace(log_scale=0 * pull[..., 0]).meet(filtered)
        probs = softmax(weigh(prior, score + mass), 1)
        found.append(Slices(probs, *joint, one_hot(before, count).mT * probs[:, None]))
        drawn.append(before := draw_indices(probs, 1))
        own = Normal(filtered.mean[..., size:], filtered.cov[..., size:, size:])
        belief = choose(
            frames.lengths > time, Normal(*(pick(part, before) for part in own)), belief
        )
    return torch.cat(drawn, 1), stack(found)
