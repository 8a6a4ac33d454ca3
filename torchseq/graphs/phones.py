"""Left-to-right phone models, and the graph of states that a network of phones stands for."""

import collections
import copy
import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torchseq._core.checks import check_count
from torchseq.graphs.graph import Graph
from torchseq.graphs.lexicon import fold
from torchseq.graphs.spans import Tier


class PhoneModels:
    """A chain of states for each phone. A state stays or moves on, and has its own emission column.

    Args:
        phones: Their names, such as a lexicon's ``phones``.
        states: How many each phone has; or that for some phones, while the others have 3.
        stay: The probability of staying in a state. With None, staying and leaving weigh 1.

    Attributes:
        phones: The names. Their columns follow each other in this order.
        num_columns: C, the number of scores that the emission must give for each frame.
    """

    def __init__(
        self,
        phones: Iterable[str],
        states: int | Mapping[str, int] = 3,
        *,
        stay: float | None = 0.5,
    ) -> None:
        self.phones, self.stay = tuple(phones), stay
        if not self.phones or len(set(self.phones)) < len(self.phones):
            raise ValueError(f"phones must be one or more different names, got {self.phones}.")
        if stay is not None and not 0 < stay < 1:
            raise ValueError(f"stay must be a probability between 0 and 1, or None, got {stay}.")
        counts = collections.Counter(map(fold, self.phones))
        self._places = {fold(p): i for i, p in enumerate(self.phones) if counts[fold(p)] == 1}
        self._places |= {phone: place for place, phone in enumerate(self.phones)}
        usual = 3 if isinstance(states, Mapping) else check_count("states", states)
        self._sizes = np.full(len(self.phones), usual)
        for phone, count in states.items() if isinstance(states, Mapping) else ():
            self._sizes[self._place(phone)] = check_count(f"states[{phone!r}]", count)
        self._firsts = self._sizes.cumsum() - self._sizes
        self.num_columns = int(self._sizes.sum())

    def columns(self, phone: str) -> range:
        """Return the columns of a phone's states, first to last."""
        place = self._place(phone)
        return range(self._firsts[place], self._firsts[place] + self._sizes[place])

    def __repr__(self) -> str:
        return f"PhoneModels({len(self.phones)} phones, num_columns={self.num_columns})"

    def _unweighted(self) -> "PhoneModels":
        bare = copy.copy(self)
        bare.stay = None
        return bare

    def _place(self, phone: str) -> int:
        """A phone that is not there may be in another case, or without its mark of stress."""
        if (place := self._places.get(phone)) is not None:
            return place
        for form in (fold(phone), phone.rstrip("012"), fold(phone).rstrip("012")):
            if form in self._places:
                return self._places[form]
        raise ValueError(
            f"There is no model of the phone {phone!r}, only of {' '.join(self.phones)}."
        )


@dataclasses.dataclass
class Network:
    """A graph whose nodes are whole phones. No edge leads from a node of one state to itself."""

    nodes: list[tuple[int, int, bool]] = dataclasses.field(default_factory=list)
    """The phone; the word, or -1; and whether the word begins here"""
    edges: Any = dataclasses.field(default_factory=list)
    """From, to, and a log weight"""
    initial: dict[int, float] = dataclasses.field(default_factory=dict)
    final: dict[int, float] = dataclasses.field(default_factory=dict)

    def add(self, phones: Sequence[int], word: int) -> tuple[int, int]:
        """Add a run of phones, and return its first node and its last."""
        first = len(self.nodes)
        self.nodes += [(phone, word, not index) for index, phone in enumerate(phones)]
        self.edges += [(node, node + 1, 0.0) for node in range(first, len(self.nodes) - 1)]
        return first, len(self.nodes) - 1


def silence_weights(silence: str | None, probability: float) -> tuple[float, float]:
    """The log weights of taking an optional silence, and of passing it by."""
    if not 0 <= probability < 1:
        raise ValueError(f"silence_prob must be at least 0 and below 1, got {probability}.")
    if silence is None or probability == 0:
        return -math.inf, 0.0
    return math.log(probability), math.log1p(-probability)


def _states(network: Network, models: PhoneModels, entries_first: bool) -> list[np.ndarray]:
    """One graph's columns, arcs, weights and tiers."""
    phones, words, begins = np.array(network.nodes or [(0, -1, False)], np.int64).T
    sizes = models._sizes[phones]
    lasts, node = sizes.cumsum() - 1, np.repeat(np.arange(len(sizes)), sizes)
    firsts, every = lasts + 1 - sizes, np.arange(len(node))
    depth, edges = every - firsts[node], np.asarray(network.edges, np.float64).reshape(-1, 3)
    inner, (starts, stops) = every[depth > 0], edges[:, :2].T.astype(np.int64)
    stay, leave = (0, 0) if models.stay is None else np.log([models.stay, 1 - models.stay])
    sources = np.concatenate([every, inner - 1, lasts[starts]])
    targets = np.concatenate([every, inner, firsts[stops]])
    weights = np.concatenate([0.0 * every + stay, 0.0 * inner + leave, edges[:, 2] + leave])
    initial, final = np.full((2, len(node)), -math.inf)
    initial[firsts[list(network.initial)]] = list(network.initial.values())
    final[lasts[list(network.final)]] = np.add(list(network.final.values()), leave)
    opens = (depth == 0) & (begins[node] > 0)
    by_state = [models._firsts[phones][node] + depth, initial, final, phones[node], depth == 0]
    by_state += [words[node], opens]
    if entries_first:  # The kernels take states in groups, each as slow as its busiest member.
        order = np.argsort(~opens, kind="stable")
        by_state, places = [part[order] for part in by_state], np.argsort(order)
        sources, targets = places[sources], places[targets]
    return [sources, targets, weights, *by_state]


def expand(
    networks: Sequence[Network], models: PhoneModels, words: Sequence[str], is_loop: bool = False
) -> Graph:
    """The batch of graphs in which each phone has become its states."""
    rows, fields = [_states(network, models, is_loop) for network in networks], []
    fillers = -1, -1, -math.inf, -1, -math.inf, -math.inf, -1, False, -1, False
    for place, filler in enumerate(fillers):
        padded = np.full((len(rows), max((len(row[place]) for row in rows), default=1)), filler)
        for into, row in zip(padded, rows, strict=True):
            into[: len(row[place])] = row[place]
        fields.append(torch.from_numpy(padded))
    sources, targets, weights, columns, initial, final, *tiers = fields
    graph = Graph(
        columns, sources, targets, weights, log_initial=initial, log_final=final, validate=False
    )
    graph._phones, graph._words = (
        Tier(tiers[0], tiers[1], models.phones),
        Tier(tiers[2], tiers[3], words),
    )
    return graph
