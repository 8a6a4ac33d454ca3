"""Run every kernel on a small problem, so that two backends can be compared on a device."""

import math
from typing import Any

import torch

from torchseq.kernels.graph.net import Net, index_arcs
from torchseq.kernels.hmm.chain import COUNTS_LIKE_TRANSITION, COUNTS_PER_STEP
from torchseq.kernels.hmm.trial import Results, awkward_chain, centred, random_source, some_seeds


def trial(kernels: Any, width: int, dtype: torch.dtype, device: torch.device) -> Results:
    """What ``kernels`` give, under a beam, for a graph whose arcs cross between two tiles."""
    draw, states = random_source(dtype, device), torch.arange(width + 3, device=device)
    size, (_, _, emission, _, lengths) = len(states), awkward_chain(draw, 3, 5)
    sources = torch.cat([states, states[1:], states[:3]])[None]
    targets = torch.cat([states, states[:-1], states[-3:]])[None]
    final = draw(1, size).masked_fill(states >= 2, -math.inf)
    scores = draw(1, size), draw(1, 1, sources.shape[1]), emission, final.flip(1)
    arcs, beam = index_arcs(sources, targets, size), emission.new_full((1,), 12.0)
    net = Net(*scores, lengths, states[None] % 5, *arcs, beam)
    messages = kernels.forward(net)
    probs = kernels.filtered(net, messages)
    seeds = centred(draw(*probs.shape), probs)
    return {
        "forward pass": (messages.log_likelihood, probs),
        "gradient": kernels.gradient(net, messages, draw(4), COUNTS_LIKE_TRANSITION),
        "filter's gradient": kernels.backward(net, messages, None, seeds, COUNTS_PER_STEP),
        "best path": kernels.viterbi(net),
        "samples": [kernels.sample(net, messages, some_seeds(3, net))],
    }
