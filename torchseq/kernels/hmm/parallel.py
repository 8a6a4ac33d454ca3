"""The torch backend in parallel over time (Hassan et al., 2021), for few states.

A stretch of frames is a K x K matrix of scores, and two are joined by a product in log space. That
is O(T K³) work in O(log T) rounds. The signatures and results are those of ``reference``.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq.kernels.hmm import reference
from torchseq.kernels.hmm.chain import NO_COUNTS, Chain, Messages, counts_shape
from torchseq.kernels.logspace import finite_or_zero, logsumexp, softmax, wide_dtype
from torchseq.kernels.prefixes import Element, prefixes, suffixes
from torchseq.kernels.random import uniform

_MOST_CHOICES = 2**26
filtered = reference.filtered


def _recurse(chain: Chain, combine: Callable[[Tensor, int], Tensor]) -> tuple[Tensor, Tensor]:
    (batch, frames, states), live = chain.emission.shape, chain.live()
    emission = chain.emission.to(wide_dtype(chain.emission.device))
    shared = emission.amax(-1).nan_to_num(0.0, 0.0, 0.0)
    # Every row of the first matrix is the first message, and so is every row of a product with it.
    first = chain.initial[:, None, None].expand(batch, 1, states, states)
    steps = torch.cat([first, chain.transition.expand(batch, frames - 1, -1, -1)], 1)
    steps = steps + (emission - shared[..., None])[:, :, None]

    def lowered(scores: Tensor, offsets: Tensor) -> Element:
        peaks = finite_or_zero(scores.amax((2, 3)))
        return scores - peaks[..., None, None], offsets + peaks

    def join(earlier: Element, later: Element) -> Element:
        return lowered(
            combine(earlier[0][..., None] + later[0][:, :, None], 3), earlier[1] + later[1]
        )

    products, offsets = prefixes(join, lowered(steps, shared))
    values = products[:, :, 0].masked_fill(~live[..., None], -math.inf)
    total = offsets[chain.last_frames()] + combine(reference.endings(chain, values), 1)
    total = total.masked_fill(chain.lengths <= 0, 0.0)
    return total.masked_fill(total == math.inf, math.nan), values


def forward(chain: Chain) -> Messages:
    """See ``reference.forward``."""
    return reference.as_messages(*_recurse(chain, logsumexp))


def _arrivals(chain: Chain, values: Tensor) -> Tensor:
    """``[B, T-1, from, to]``, and -inf in padding."""
    scores = values[:, :-1, :, None] + chain.transition
    return scores.masked_fill(~chain.live()[:, 1:, None, None], -math.inf)


def _is_last(chain: Chain) -> Tensor:
    """``[B, T, 1]``."""
    live = chain.live()
    return (live & ~pad(live[:, 1:], (0, 1)))[..., None]


def backward(
    chain: Chain, messages: Messages, weight: Tensor | None, seeds: Tensor | None, counts: int
) -> tuple[Tensor, Tensor]:
    """See ``reference.backward``. A frame's mass is an affine function of the next one's."""
    shares, dtype = softmax(_arrivals(chain, messages.values), 2), chain.emission.dtype
    if seeds is None:
        ending = reference.ending(chain, messages.values, messages.log_likelihood, weight)
        sources = torch.where(_is_last(chain), ending[:, None], 0.0)
    else:
        sources = reference.cancel_total(seeds.to(shares.dtype))

    def join(earlier: Element, later: Element) -> Element:
        return earlier[0] @ later[0], earlier[1] + earlier[0] @ later[1]

    mass = suffixes(join, (pad(shares, (0, 0, 0, 0, 0, 1)), sources[..., None]))[1][..., 0]
    shape = counts_shape(chain, counts)
    if counts == NO_COUNTS:
        return mass.to(dtype), chain.emission.new_empty(shape)
    return mass.to(dtype), (shares * mass[:, 1:, None]).sum_to_size(shape).to(dtype)


def _options(chain: Chain, values: Tensor) -> Tensor:
    """``[B, T, next, K]``: the score of each state, given the state that follows it."""
    onward = pad(_arrivals(chain, values), (0, 0, 0, 0, 0, 1)).mT
    return torch.where(
        _is_last(chain)[..., None], (values + chain.final[:, None])[:, :, None], onward
    )


def _follow(chain: Chain, choices: Tensor, totals: Tensor) -> Tensor:
    """``[..., B, T]``, from each frame's choice for each next state, ``[..., B, T, K]``."""
    tables = choices.reshape(-1, *choices.shape[-2:])
    (tables,) = suffixes(lambda earlier, later: [earlier[0].gather(2, later[0])], [tables])
    wanted = chain.live() & (totals > -math.inf)[:, None]
    return tables[..., 0].view(choices.shape[:-1]).masked_fill(~wanted, -1)


def viterbi(chain: Chain) -> tuple[Tensor, Tensor]:
    """See ``reference.viterbi``."""
    score, values = _recurse(chain, torch.amax)
    return _follow(chain, _options(chain, values).argmax(3), score), score


def sample(chain: Chain, messages: Messages, seeds: Tensor) -> Tensor:
    """See ``reference.sample``."""
    options, paths = _options(chain, messages.values), []
    for some in seeds.split(max(1, _MOST_CHOICES // options.numel())):
        choices = reference.draw(options, uniform(some, options.shape[1])[..., None])
        paths.append(_follow(chain, choices, messages.log_likelihood))
    return torch.cat(paths)
