"""Run every kernel on a small problem, so that two backends can be compared on a device."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchseq.kernels.gpu.shapes import MANY
from torchseq.kernels.hmm.chain import COUNTS_LIKE_TRANSITION, COUNTS_PER_STEP, Chain

Results = dict[str, Sequence[Tensor]]


def random_source(dtype: torch.dtype, device: torch.device) -> Callable[..., Tensor]:
    """A function from sizes to normal numbers, which are the same each time and on any device."""
    generator = torch.Generator().manual_seed(0)
    return lambda *sizes: torch.randn(sizes, generator=generator, dtype=dtype).to(device)


def awkward_chain(draw: Callable[..., Tensor], frames: int, states: int) -> Chain:
    """Four rows: a whole one, one with NaN in its padding, an empty one and an impossible one."""
    emission, transition = 3 * draw(4, frames, states), draw(1, 1, states, states)
    emission[1, 2:], emission[3, 1] = math.nan, -math.inf
    emission[0, 1, 0] -= 1000
    transition[..., 1:, 0] = -math.inf
    lengths = torch.tensor([frames, 2, 0, 2], device=emission.device)
    return Chain(draw(1, states), transition, emission, draw(4, states), lengths)


def some_seeds(count: int, chain: Any) -> Tensor:
    """``[count, 4]``."""
    return torch.arange(4 * count, device=chain.lengths.device).view(count, 4) * 2**55 + 1


def centred(values: Tensor, probs: Tensor) -> Tensor:
    """Seeds for a backward pass: they sum to 0 at each frame, and are 0 where ``probs`` are."""
    return probs * (values - (probs * values).sum(2, keepdim=True))


def trial(kernels: Any, width: int, dtype: torch.dtype, device: torch.device) -> Results:
    """What ``kernels`` give for one state fewer than ``width``."""
    draw = random_source(dtype, device)
    chain = awkward_chain(draw, 4, width - 1)
    messages = kernels.forward(chain)
    probs = kernels.filtered(chain, messages)
    seeds = centred(draw(*probs.shape), probs)
    return {
        "forward pass": (messages.log_likelihood, probs),
        "gradient": kernels.backward(chain, messages, draw(4), None, COUNTS_LIKE_TRANSITION),
        "filter's gradient": kernels.backward(chain, messages, None, seeds, COUNTS_PER_STEP),
        "best path": kernels.viterbi(chain),
        "samples": [kernels.sample(chain, messages, some_seeds(n, chain)) for n in (1, MANY)],
    }
