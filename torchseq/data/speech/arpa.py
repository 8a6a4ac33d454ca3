"""Read language models in the ARPA format."""

import collections
import math
import re
import warnings
from collections.abc import Callable

from torchseq.data.text import File, Line, lines_of, read_text
from torchseq.graphs import LanguageModel

_COUNT = re.compile(r"ngram\s+(\d+)\s*=\s*(\d+)", re.IGNORECASE)
_SECTION = re.compile(r"\\(\d+)-grams:", re.IGNORECASE)
_NEVER = -99.0


def read_arpa(
    path: File, *, encoding: str | None = None, knows: Callable[[str], object] | None = None
) -> LanguageModel:
    """Return the unigrams and bigrams of an ARPA file. It warns that any higher orders are unused.

    A log-probability of -99 or less stands for a probability of 0. For ``encoding`` and
    ``knows``, see ``read_text``.
    """
    lines = lines_of(path, read_text(path, encoding, knows=knows))
    if not any(line.text.lower() == "\\data\\" for line in lines):
        raise ValueError(f"{path} is no ARPA file: it has no line \\data\\.")
    declared, seen, order = {}, collections.Counter[int](), 0
    unigrams, backoffs = dict[str, float](), dict[str, float]()
    bigrams = collections.defaultdict[str, dict[str, float]](dict)
    for line in lines:
        if line.text.lower() == "\\end\\":
            break
        if section := _SECTION.fullmatch(line.text):
            order = int(section[1])
        elif not order and (count := _COUNT.fullmatch(line.text)):
            declared[int(count[1])] = int(count[2])
        elif not order:
            raise line.fault("it must be like 'ngram 1=100' or '\\1-grams:'")
        elif order <= 2:
            seen[order] += 1
            score, words, backoff = _entry(line, order)
            if order == 2:
                bigrams[words[0]][words[1]] = score
            else:
                unigrams[words[0]], backoffs[words[0]] = score, backoff
    else:
        raise ValueError(f"{path} is cut short: it has no line \\end\\.")
    for own in (1, 2):
        if seen[own] != declared.get(own, 0):
            raise ValueError(
                f"{path} declares {declared.get(own, 0)} {own}-grams, but has {seen[own]}."
            )
    if any(count for own, count in declared.items() if own > 2):
        message = f"{path} has order {max(declared)}. Only its unigrams and bigrams are used."
        warnings.warn(message, stacklevel=2)
    backoffs = {word: value for word, value in backoffs.items() if value and bigrams}
    return LanguageModel(unigrams, dict(bigrams), backoffs)


def _entry(line: Line, order: int) -> tuple[float, list[str], float]:
    score, *rest = line.text.split()
    if len(rest) not in (order, order + 1):
        raise line.fault(
            f"a {order}-gram is a number, {order} words, and perhaps a back-off weight"
        )
    return _natural(line, score), rest[:order], _natural(line, [*rest, "0"][order])


def _natural(line: Line, field: str) -> float:
    try:
        value = float(field.replace("−", "-"))
    except ValueError:
        value = math.nan
    if not value < math.inf:
        raise line.fault(f"{field[:40]!r} is not the logarithm of a weight")
    return -math.inf if value <= _NEVER else value * math.log(10)
