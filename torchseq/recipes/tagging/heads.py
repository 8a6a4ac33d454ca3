"""The layers that taggers use, and how each one's states stand for tags."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchseq import emissions
from torchseq._core.schemes import OUTSIDE, Span, allowed_moves, spans_of, split_tag
from torchseq.layers import CRF, HMM, HSMM, Layer
from torchseq.layers.crf import ScoreTable
from torchseq.recipes.tagging.encoder import WordEncoder
from torchseq.recipes.tagging.tagset import Tags, Tagset
from torchseq.segments import SpanScorer


class Head:
    """A ``model`` with one state for each tag."""

    def __init__(self, model: Layer, tagset: Tagset) -> None:
        self.model, self.tagset = model, tagset

    def labels(self, tags: Tags) -> Tensor:
        """``[T, K]``: the states that each token may have. An unknown tag allows all."""
        places = torch.tensor([self.tagset.index.get(tag or "", -1) for tag in tags])[:, None]
        return (places == torch.arange(len(self.tagset.names))) | (places < 0)

    def tags(self, states: list[int]) -> list[str]:
        """What a path stands for."""
        return [self.tagset.names[state] for state in states]

    def tag_probs(self, posterior: Any) -> Tensor:
        """``[B, T, tags]``."""
        return posterior.smooth().probs


def hmm_head(tagset: Tagset, num_symbols: int) -> Head:
    """A table of symbols for each tag. The scheme's rules are structural zeros."""
    size, limits = len(tagset.names), dict[str, Any]()
    if tagset.scheme is not None:
        first, arcs, last = allowed_moves(tagset.names, tagset.scheme)
        limits = {"initial": first / first.sum(), "topology": arcs, "final": last}
    return Head(HMM(size, emissions.Categorical(size, num_symbols), **limits), tagset)


class _TagScores(nn.Module):
    def __init__(self, encoder: WordEncoder, size: int) -> None:
        super().__init__()
        self.encoder, self.output = encoder, nn.Linear(encoder.features, size)

    def forward(self, x: Tensor, lengths: Tensor) -> Tensor:
        return self.output(self.encoder(x, lengths))


def chain_head(tagset: Tagset, encoder: WordEncoder, independent: bool) -> Head:
    """A CRF, or if tags are ``independent`` a softmax: a CRF whose own scores stay 0."""
    size = len(tagset.names)
    scheme: Any = None if independent else tagset.scheme
    model = CRF(size, _TagScores(encoder, size), tag_names=tagset.names, scheme=scheme)
    for part in (model.initial, model.transition, model.final):
        part.requires_grad_(not independent)
    return Head(model, tagset)


class _SharedScores(ScoreTable):
    """Scores by kind of span, of which each state takes its own kind's."""

    owners: Tensor

    def __init__(self, owners: Tensor, allowed: Tensor, axes: int) -> None:
        super().__init__(allowed, torch.get_default_dtype())
        self.weight = nn.Parameter(
            torch.zeros(*[int(owners.max()) + 1] * axes, *allowed.shape[axes:])
        )
        self.register_buffer("owners", owners)
        self._axes = axes

    def forward(self) -> Tensor:
        scores = self.weight[self.owners]
        scores = scores[:, self.owners] if self._axes == 2 else scores
        return scores.where(self.allowed, -torch.inf)


class _SharedSpans(nn.Module):
    owners: Tensor

    def __init__(self, owners: Tensor, encoder: WordEncoder) -> None:
        super().__init__()
        self.spans = SpanScorer(int(owners.max()) + 1, encoder.features, encoder)
        self.register_buffer("owners", owners)

    def forward(self, x: Tensor, lengths: Tensor, *, max_duration: int) -> Tensor:
        return self.spans(x, lengths, max_duration=max_duration).index_select(3, self.owners)


class SpanHead(Head):
    """A semi-Markov CRF whose segments are the spans, or without a scheme the runs of one tag.

    O lasts one token. A kind of span has two states with the same scores, which take turns while
    such spans touch. Paths of states and sequences of tags then match one to one.
    """

    def __init__(self, tagset: Tagset, encoder: WordEncoder, longest: int) -> None:
        self.tagset = tagset
        kinds = list(dict.fromkeys(map(self._kind, tagset.names)))
        turns = 2 if tagset.scheme else 1
        self._states = [(k, turn) for k in kinds for turn in range(1 if k is None else turns)]
        self._index = {state: place for place, state in enumerate(self._states)}
        owners = torch.tensor([kinds.index(kind) for kind, _ in self._states])
        is_second = torch.tensor([turn == 1 for _, turn in self._states])
        outside = torch.tensor([kind is None for kind, _ in self._states])
        differs = is_second[:, None] != is_second
        arcs = torch.where(owners[:, None] == owners, differs | outside, ~is_second)
        arcs |= len(owners) == 1
        stays = (torch.arange(longest) == 0) | ~outside[:, None]
        self.model = HSMM(
            len(owners),
            _SharedSpans(owners, encoder),
            _SharedScores(owners, stays, 1),
            initial=_SharedScores(owners, ~is_second, 1),
            transition=_SharedScores(owners, arcs, 2),
            self_transitions=True,
            right_censored=False,
        )

    def _kind(self, tag: str) -> str | None:
        part = split_tag(tag) if self.tagset.scheme else None
        return None if tag == OUTSIDE else part[1] if part else tag

    def labels(self, tags: Tags) -> Tensor:
        """``[T, K]``. In a sentence with unknown tags, the others only give their kind."""
        size = len(self._states)
        if self.tagset.scheme and all(tag in self.tagset.index for tag in tags):
            known: Any = tags
            states: list[tuple[str | None, int]] = [(None, 0)] * len(tags)
            for start, stop, kind in spans_of(known):
                turn = int(start > 0 and states[start - 1] == (kind, 0))
                states[start:stop] = [(kind, turn)] * (stop - start)
            return torch.tensor([self._index[own] for own in states])[:, None] == torch.arange(size)
        kinds = [self._kind(tag) if tag and tag in self.tagset.index else ... for tag in tags]
        return torch.tensor([[own in (kind, ...) for kind, _ in self._states] for own in kinds])

    def tags(self, states: list[int]) -> list[str]:
        if self.tagset.scheme is None:
            return [self._states[state][0] or OUTSIDE for state in states]
        starts = [
            place for place, own in enumerate(states) if not place or own != states[place - 1]
        ]
        runs = zip(starts, [*starts[1:], len(states)], strict=True)
        kinds = (self._states[states[start]][0] for start in starts)
        spans = [
            Span(*run, kind) for run, kind in zip(runs, kinds, strict=True) if kind is not None
        ]
        return self.tagset.tags_of(spans, len(states))

    def tag_probs(self, posterior: Any) -> Tensor:
        probs, scheme = posterior.smooth().probs, self.tagset.scheme
        if scheme is None:
            return probs
        starts, ends, _ = posterior.boundaries()
        if scheme == "IOB1":  # B marks only a span that follows one of its own kind.
            kinds = [kind for kind, _ in self._states]
            twins = [self._index.get((kind, 1 - turn), 0) for kind, turn in self._states]
            starts = pad(posterior.pairwise()[:, :, twins, range(len(kinds))], (0, 0, 1, 0))
        roles = {"B": starts, "I": probs - starts}
        if scheme == "BIOES":
            single = posterior._emission_counts()[:, :, 0]
            inner = probs - starts - ends + single
            roles = {"B": starts - single, "I": inner, "E": ends - single, "S": single}
        found = probs.new_zeros(*probs.shape[:2], len(self.tagset.names))
        for state, (kind, _) in enumerate(self._states):
            for role, share in ({OUTSIDE: probs} if kind is None else roles).items():
                name: Any = self.tagset.name_of(role, kind or "")
                found[..., self.tagset.index[name]] += share[..., state]
        return found.clamp(0, 1)


def longest_segment(tagset: Tagset, tags: Tags) -> int:
    """The most tokens in one segment of a ``SpanHead``."""
    # Without a scheme, a run of one tag is a span of that kind.
    known = [tag or OUTSIDE for tag in tags]
    marked = known if tagset.scheme else [tag if tag == OUTSIDE else f"I-{tag}" for tag in known]
    return max((span.stop - span.start for span in spans_of(marked)), default=1)
