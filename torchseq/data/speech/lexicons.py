"""Read lexicons in the style of CMUdict."""

import collections
import itertools
import re

from torchseq.data.text import File, lines_of, read_text
from torchseq.graphs import Lexicon
from torchseq.graphs.lexicon import fold, without_variant

_NUMBER = re.compile(r"(\d*\.\d+|\d+)(e-?\d+)?")
_COMMENT = re.compile(r"^(;;;|##|#\s+(?![A-Z0-9\s]+$)).*|\s#.*")
_STRESSED = re.compile(r"(?<=^[AEIOU][A-Z])[012]$", re.IGNORECASE)


def read_lexicon(
    path: File,
    *,
    silence: str | None = "SIL",
    keep_stress: bool = False,
    encoding: str | None = None,
) -> Lexicon:
    """Return the lexicon in a file whose lines each have a word and then its phones.

    A word may have several lines, with or without ``(2)`` after it. Comments begin with ``;;;``,
    ``##`` or a lone ``#``, or after the word with any ``#``.
    Probabilities before the phones, as Kaldi's, are passed over.

    Args:
        path: The file.
        silence: The silence phone. One in the file that differs only in case is taken instead.
        keep_stress: Whether ARPAbet vowels such as ``AH0`` and ``AH1`` are different phones.
        encoding: See ``read_text``.
    """
    found = collections.defaultdict[str, list[list[str]]](list)
    has_number, whole = True, list[list[str]]()
    for line in lines_of(path, read_text(path, encoding)):
        if not (fields := _COMMENT.sub("", line.text).split()):
            continue
        word, *phones = fields
        # A whole number may be a phone, as in X-SAMPA, unless every line has a number there.
        numbers = [*itertools.takewhile(_NUMBER.fullmatch, phones)]
        has_number = has_number and 0 < len(numbers) < len(phones)
        del phones[: max((n for n, own in enumerate(numbers, 1) if not own.isdigit()), default=0)]
        whole += [phones] * (numbers[-1:] == ["1"])
        if not phones:
            raise line.fault(f"{word[:40]!r} has no phones, which must follow it after white space")
        found[without_variant(word)].append(phones)
    if not found:
        raise ValueError(f"{path} has no pronunciations.")
    for phones in whole if has_number else ():
        del phones[: len([*itertools.takewhile(_NUMBER.fullmatch, phones)])]
    phones_used = {phone for ways in found.values() for way in ways for phone in way}
    plain = {phone: phone if keep_stress else _STRESSED.sub("", phone) for phone in phones_used}
    if silence is not None and silence not in plain:
        silence = min((own for own in plain if fold(own) == fold(silence)), default=silence)
    entries = {word: [[plain[p] for p in way] for way in ways] for word, ways in found.items()}
    return Lexicon(entries, silence)
