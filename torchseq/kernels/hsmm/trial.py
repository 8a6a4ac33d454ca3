"""Run every kernel on a small problem, so that two backends can be compared on a device."""

from typing import Any

import torch

from torchseq.kernels.gpu.shapes import MANY, depth_for
from torchseq.kernels.hmm.trial import Results, awkward_chain, centred, random_source, some_seeds
from torchseq.kernels.hsmm.chain import SemiChain, Wanted
from torchseq.kernels.logspace import softmax


def trial(kernels: Any, width: int, dtype: torch.dtype, device: torch.device) -> Results:
    """What ``kernels`` give for one state fewer than ``width``, and two tiles of durations."""
    draw, longest, states = random_source(dtype, device), depth_for(width) + 1, width - 1
    duration, closing = draw(2, 1, 1, longest, states)
    duration[:, :, -1] += 3 * longest  # The last tile has to matter.
    chain = SemiChain(*awkward_chain(draw, longest + 2, states), duration, closing, None)
    messages, everything = kernels.forward(chain), Wanted(True, True, True)
    probs = softmax(kernels.ongoing(chain, messages), 2)
    seeds = centred(draw(*probs.shape), probs)
    few, many = (kernels.sample(chain, messages, some_seeds(n, chain)) for n in (1, MANY))
    return {
        "forward pass": (messages.log_likelihood, probs),
        "gradient": kernels.backward(chain, messages, draw(4), None, everything),
        "filter's gradient": kernels.backward(chain, messages, None, seeds, Wanted(True, True)),
        "best path": kernels.viterbi(chain),
        "samples": (*few, *many),
    }
