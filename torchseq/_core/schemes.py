"""Tags that mark spans, such as ``B-PER``: how they are read, written and constrained."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

SCHEMES = ("BIO", "BIOES", "IOB1")
OUTSIDE = "O"

# BILOU and BMES are BIOES in other letters.
_ROLES = {"B": "B", "I": "I", "M": "I", "E": "E", "L": "E", "S": "S", "U": "S"}
_TAG = re.compile(r"([BIMELSU])(?:[-_](.+))?", re.S)


class Span(NamedTuple):
    """The tokens from ``start`` to before ``stop``."""

    start: int
    stop: int
    kind: str


def split_tag(tag: str) -> tuple[str, str] | None:
    """A tag's role, one of B, I, E, S and O, and its kind of span. None if it has no such form."""
    if tag == OUTSIDE:
        return OUTSIDE, ""
    match = _TAG.fullmatch(tag)
    return (_ROLES[match[1]], match[2] or "") if match else None


def scheme_of(names: Iterable[str]) -> str | None:
    """``"BIO"`` or ``"BIOES"`` if all of the tags have that form, and some mark a span."""
    parts = [split_tag(name) for name in names]
    roles = {part[0] for part in parts if part}
    if not all(parts) or not roles & {"B", "I"}:
        return None
    return "BIOES" if roles & {"E", "S"} else "BIO"


def spans_of(tags: Sequence[str]) -> list[Span]:
    """The spans as conlleval counts them: a tag that cannot go on with a span begins one."""
    spans: list[Span] = []
    is_open = False
    for place, tag in enumerate(tags):
        role, kind = split_tag(tag) or (OUTSIDE, "")
        if role in "IE" and is_open and spans[-1].kind == kind:
            spans[-1] = spans[-1]._replace(stop=place + 1)
        elif role != OUTSIDE:
            spans.append(Span(place, place + 1, kind))
        is_open = role in "BI"
    return spans


def roles_of(spans: Iterable[Span], length: int, scheme: str) -> list[tuple[str, str]]:
    """Each token's role and kind under ``scheme``."""
    found = [(OUTSIDE, "")] * length
    for start, stop, kind in spans:
        roles = ["B", *"I" * (stop - start - 1)]
        if scheme == "BIOES":
            roles[-1] = "E" if len(roles) > 1 else "S"
        elif scheme == "IOB1" and not (start and found[start - 1] in (("B", kind), ("I", kind))):
            roles[0] = "I"
        found[start:stop] = [(role, kind) for role in roles]
    return found


def allowed_moves(names: Sequence[str], scheme: str) -> tuple[Tensor, Tensor, Tensor]:
    """Which tags may come first, ``[K]``, follow each other, ``[K, K]``, and come last, ``[K]``."""
    parts = [(OUTSIDE, "")]  # It stands for both ends of the sequence.
    for name in names:
        part = split_tag(name)
        if part is None or (part[0] in "ES" and scheme != "BIOES"):
            prefixes = "B-, I-, E- or S-" if scheme == "BIOES" else "B- or I-"
            raise ValueError(f"A {scheme} tag is O or begins with {prefixes}, got {name!r}.")
        parts.append(part)
    pairs = itertools.product(parts, repeat=2)
    table = torch.tensor([_may_follow(a, b, scheme) for a, b in pairs], device="cpu")
    table = table.view(len(parts), len(parts))
    return table[0, 1:].clone(), table[1:, 1:].clone(), table[1:, 0].clone()


def _may_follow(before: tuple[str, str], after: tuple[str, str], scheme: str) -> bool:
    is_open = before[0] in "BI"
    goes_on = is_open and before[1] == after[1]
    if scheme == "BIOES":
        return goes_on if after[0] in "IE" else not is_open
    return goes_on or after[0] != ("I" if scheme == "BIO" else "B")
