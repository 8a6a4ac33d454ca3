"""The tags that a model can give."""

import collections
import itertools
import warnings
from collections.abc import Sequence
from typing import Any, Self

from torchseq._core.errors import TrainingWarning
from torchseq._core.schemes import OUTSIDE, Span, roles_of, scheme_of, spans_of, split_tag
from torchseq.data.tagging import Sentence

MOST_TAGS = 4096

Tags = Sequence[str | None]


class Tagset:
    """The ``names`` of the tags, and the ``scheme`` in which they mark spans, if they do."""

    def __init__(self, names: Sequence[str], scheme: str | None) -> None:
        self.names, self.scheme = list(names), scheme
        self.index = {name: place for place, name in enumerate(names)}
        self._by_role: dict[Any, str] = {split_tag(name): name for name in names} if scheme else {}

    @classmethod
    def of(cls, sentences: Sequence[Sentence], path: object, scheme: str | None) -> Self:
        """Those of a training file. Each kind of span gets all of the scheme's tags."""
        counts = collections.Counter(tag for own in sentences for tag in own.tags if tag)
        if not counts:
            raise ValueError(f"{path} has no tags in its tag column, only '_'.")
        if len(counts) > MOST_TAGS:
            raise ValueError(
                f"{path} has {len(counts):,} different tags, and the limit is {MOST_TAGS:,}. "
                "Is tag_column the right one?"
            )
        found = _scheme(sentences, counts, path, scheme)
        if found is None:
            return cls(sorted(counts), None)
        tagset = cls(_complete(counts, found), found)
        if mended := [own.line for own in sentences if tagset.mend(own.tags) != own.tags]:
            warnings.warn(
                f"{path} has {len(mended)} sentences whose tags are not valid {found}, the first "
                f"at line {mended[0]}. A tag that cannot go on with a span was taken to begin one.",
                TrainingWarning,
                stacklevel=1,
            )
        return tagset

    def name_of(self, role: str, kind: str) -> str | None:
        """The tag with a role, such as B, in a kind of span."""
        return self._by_role.get((role, kind))

    def tags_of(self, spans: Sequence[Span], length: int) -> list[Any]:
        """Each token's tag, or None if there is no such tag."""
        assert self.scheme is not None
        return [self._by_role.get(own) for own in roles_of(spans, length, self.scheme)]

    def mend(self, tags: Tags) -> list[str | None]:
        """The valid tags that mark the same spans. A span may run on into a gap."""
        if self.scheme is None:
            return list(tags)
        found: list[str | None] = []
        for is_gap, run in itertools.groupby(tags, lambda tag: tag is None):
            own: Any = list(run)
            if not is_gap:
                first, last = (split_tag(own[end]) or (OUTSIDE, "") for end in (0, -1))
                goes_on = "B" if self.scheme == "IOB1" else "IE"
                before = [f"B-{first[1]}".rstrip("-")] * (bool(found) and first[0] in goes_on)
                is_cut = len(found) + len(own) < len(tags) and last[0] in "BI"
                whole = [*before, *own, *[f"I-{last[1]}".rstrip("-")] * is_cut]
                valid = self.tags_of(spans_of(whole), len(whole))[len(before) :]
                own = [new or old for new, old in zip(valid, own, strict=False)]
            found += own
        return found


def _scheme(
    sentences: Sequence[Sentence], counts: collections.Counter[str], path: object, asked: str | None
) -> str | None:
    if asked is None:
        return None
    formed = [name for name in counts if split_tag(name)]
    found = scheme_of(formed) if asked == "auto" else asked
    odd = {name for name in counts if (split_tag(name) or "E")[0] in "ES" and found != "BIOES"}
    odd |= counts.keys() - formed
    # Parts of speech may have names such as "I" or "B". A few odd tags among spans are slips.
    is_slip = 20 * sum(counts[name] for name in odd) < counts.total()
    if found is None or (odd and asked == "auto" and not is_slip):
        return None
    if odd:
        line, tag = next((own.line, tag) for own in sentences for tag in own.tags if tag in odd)
        raise ValueError(
            f"The sentence at line {line} of {path} has the tag {tag!r}, which is not a {found} "
            "tag. Correct it, or set scheme to null if the tags mark no spans."
        )
    if asked == "auto" and found == "BIO":
        tags = ([tag or OUTSIDE for tag in own.tags] for own in sentences if None not in own.tags)
        firsts = collections.Counter(own[span.start][0] for own in tags for span in spans_of(own))
        return "IOB1" if firsts["I"] > firsts["B"] else found
    return found


def _complete(counts: collections.Counter[str], scheme: str) -> list[str]:
    """O if it occurs, and every role for each kind, spelt as the file most often does."""
    spelt, letters, joint = dict[Any, str](), dict[str, str](), "-"
    for name, _ in reversed(counts.most_common()):
        part: Any = split_tag(name)
        spelt[part], letters[part[0]], joint = name, name[0], name[1:2] or joint
    kinds = sorted({kind for role, kind in spelt if role != OUTSIDE})
    return [OUTSIDE] * (OUTSIDE in counts) + [
        spelt.get((role, kind), letters.get(role, role) + (kind and joint + kind))
        for kind in kinds
        for role in ("BIES" if scheme == "BIOES" else "BI")
    ]
