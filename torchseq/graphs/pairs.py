"""Phone bigrams, which weigh both sides of the lattice-free MMI objective (Povey et al., 2016).

A table is ``[P + 1, P + 1]``, indexed ``[before, next]``. Its last places are the start and end.
"""

import itertools
import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchseq.graphs.graph import Graph
from torchseq.graphs.lexicon import Lexicon
from torchseq.graphs.phones import Network, PhoneModels, expand


def count_pairs(
    transcripts: Iterable[list[str]], lexicon: Lexicon, models: PhoneModels, silence_prob: float
) -> Tensor:
    """The expected count of each pair, over the pronunciations and silences of the words."""
    edge = len(models.phones)
    counts, every = np.zeros((edge + 1, edge + 1)), np.eye(edge + 1)

    def pause(before: np.ndarray) -> np.ndarray:
        if lexicon.silence is None or not silence_prob:
            return before
        counts[:, (silence := models._place(lexicon.silence))] += silence_prob * before
        return (1 - silence_prob) * before + silence_prob * every[silence]

    for words in transcripts:
        before = pause(every[edge])
        for word in words:
            ways = [[*map(models._place, way)] for way in lexicon[word]]
            for phones in ways:
                counts[:, phones[0]] += before / len(ways)
                for pair in itertools.pairwise(phones):
                    counts[pair] += 1 / len(ways)
            before = pause(every[[phones[-1] for phones in ways]].mean(0))
        counts[:, edge] += before
    return torch.from_numpy(counts)


def phone_loop(models: PhoneModels) -> Graph:
    """The graph in which each string of phones has one run of nodes."""
    network, size = Network(), len(models.phones)
    firsts = [network.add([phone], -1)[0] for phone in range(size)]
    # A phone of one state is repeated by way of a twin, since an arc to itself is a stay.
    twins = {node: network.add([node], -1)[0] for node in firsts if models._sizes[node] == 1}
    for source, target in itertools.product(range(len(network.nodes)), firsts):
        network.edges.append((source, twins.get(target, target) if source == target else target, 0))
    network.initial = dict.fromkeys(firsts, 0.0)
    network.final = dict.fromkeys(range(len(network.nodes)), 0.0)
    return expand([network], models, [], is_loop=True)


def weigh_pairs(graph: Graph, table: Tensor) -> Graph:
    """The same paths, each with the weight that ``table`` gives its phones, and no other."""
    assert graph._phones is not None
    phones, opens = graph._phones.ids.to(table.device), graph._phones.starts.to(table.device)
    sources, targets = graph.sources.clamp(min=0), graph.targets.clamp(min=0)
    pairs = table[phones.gather(1, sources), phones.gather(1, targets)]
    return graph.with_weights(
        pairs.where(opens.gather(1, targets) & (sources != targets), 0.0),
        log_initial=table[-1, phones].masked_fill(graph.log_initial.isneginf(), -math.inf),
        log_final=table[phones, -1].masked_fill(graph.log_final.isneginf(), -math.inf),
    )
