"""Decode text files, however they were saved. Every reader of text goes through here."""

import codecs
import contextlib
import os
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

__all__ = ["EncodingGuessWarning", "read_text"]

File = str | os.PathLike[str]
MOST_BYTES, LONGEST_LINE = 2**30, 1_000_000

# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_LEGACY = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("gb18030", "cp932", "cp949", "big5", "koi8_r", "iso8859_2", "mac_roman", "cp850", "cp866"),
)
_SAMPLE_LINES, _SAMPLE_BYTES = 200, 1 << 16
_BREAK = re.compile("\r\n?|[\x85\u2028\u2029]")
_JOINED = re.compile("\n\ufeff(?![ \t])")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
# Marks that joined files leave in mid-text, zero-width spaces, soft hyphens, and DOS's end of file.
_INVISIBLE = re.compile("[\ufeff\u200b\u00ad\x1a]")


class EncodingGuessWarning(UserWarning):
    """A file is not Unicode, and its code page had to be guessed."""


class Line(NamedTuple):
    """A line of a file, without the white space around it."""

    path: File
    number: int
    text: str

    def fault(self, cause: str) -> ValueError:
        """The error to raise about it."""
        return ValueError(f"Line {self.number} of {self.path} cannot be read: {cause}.")


def read_text(
    path: File, encoding: str | None = None, *, knows: Callable[[str], object] | None = None
) -> str:
    """Return a file's text, of at most 1 GiB, with composed accents and ``"\\n"`` ending lines.

    Args:
        path: A file in UTF-8, UTF-16 or UTF-32, or in a legacy code page.
        encoding: The code page, in case the file is not Unicode. By default it is guessed, with an
            ``EncodingGuessWarning``.
        knows: Says whether a word is one to expect. A code page in which all the words with
            accents or other scripts are known needs no warning.
    """
    return tidy(_BREAK.sub("\n", _as_text(path, _decode(path, encoding, knows))))


def read_lines(
    path: File,
    encoding: str | None = None,
    *,
    knows: Callable[[str], object] | None = None,
    most: int | None = None,
) -> list[str]:
    """Up to ``most`` lines as they were written, for a file that is to be written again."""
    text = _decode(path, encoding, knows).removesuffix("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Where there are ordinary line ends, Unicode's rare ones belong to the text.
    text = text if "\n" in text.rstrip("\n") or len(text) > LONGEST_LINE else _BREAK.sub("\n", text)
    start = 0
    while len(text) - start > LONGEST_LINE:
        if (end := text.rfind("\n", start, start + LONGEST_LINE + 1)) < 0:
            line = Line(path, text.count("\n", 0, start) + 1, "")
            raise line.fault(f"it is over the limit of {LONGEST_LINE:,} characters")
        start = end + 1
    if most is not None and text.count("\n", 0, len(text) - 1) >= most:
        raise Line(path, most + 1, "").fault(f"the file is over the limit of {most:,} lines")
    # Files that were joined have their marks at the starts of lines.
    return _JOINED.sub("\n", _as_text(path, text).removeprefix("\ufeff")).split("\n")


def tidy(text: str) -> str:
    """With composed accents, and without the marks that cannot be seen."""
    if text.isascii() and "\x1a" not in text:
        return text
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text))


def is_blank(line: str) -> bool:
    """Whether a line shows nothing."""
    return not tidy(line).strip()


def _as_text(path: File, text: str) -> str:
    if found := _CONTROL.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise ValueError(
            f"{path} is not a text file: line {line} has the control character {found[0]!r}."
        )
    return text


def _decode(path: File, encoding: str | None, knows: Callable[[str], object] | None) -> str:
    if encoding is not None:
        try:
            b"a".decode(encoding, "replace")
        except LookupError:
            raise ValueError(f"There is no text encoding named {encoding!r}.") from None
    if (size := Path(path).stat().st_size) > MOST_BYTES:
        raise ValueError(f"{path} has {size:,} bytes, and the limit for text is 1 GiB.")
    data = Path(path).read_bytes()
    name = _unicode_form(data) or encoding or _guess(path, data, knows)
    try:
        return data.decode(name)
    except UnicodeDecodeError as error:
        if name.endswith(("-le", "-be")) and name != encoding:
            raise ValueError(f"{path} is not a text file.") from None
        line = data[: error.start].decode(name, "replace").count("\n") + 1
        raise Line(path, line, "").fault(f"it is not {name} text") from None


def lines_of(path: File, text: str) -> Iterator[Line]:
    """The lines that are not blank."""
    lines = (Line(path, number, own.strip()) for number, own in enumerate(text.split("\n"), 1))
    return (line for line in lines if line.text)


def _unicode_form(data: bytes) -> str | None:
    if marked := next((name for mark, name in _MARKS.items() if data.startswith(mark)), None):
        return marked
    head = data[:_SAMPLE_BYTES]
    for name, top, plane in (("utf-32-le", 3, 2), ("utf-32-be", 0, 1)):
        # Most characters lie in Unicode's first plane.
        if head[top::4] and not any(head[top::4]) and 2 * head[plane::4].count(0) > len(head) // 4:
            return name
    # Without a mark, the zeros in spaces and line ends show UTF-16 and its byte order.
    if 2 * head.count(0) > head.count(b" ") + head.count(b"\n"):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _guess(path: File, data: bytes, knows: Callable[[str], object] | None) -> str:
    from charset_normalizer import from_bytes

    lines = [line[:_SAMPLE_BYTES] for line in data.splitlines() if not line.isascii()]
    sample, readings = b"\n".join(lines[:: -(-len(lines) // _SAMPLE_LINES)]), {}
    for name in _LEGACY:
        with contextlib.suppress(UnicodeDecodeError):
            readings[name] = sample.decode(name)
    known = dict.fromkeys(readings, 0.0)
    for name, text in readings.items() if knows else ():
        words = {word for word in re.split(r"[\s,;]+", text) if not word.isascii()}
        known[name] = sum(bool(knows(word)) for word in words) / max(len(words), 1)  # type: ignore[misc]
    names = [name for name in readings if known[name] == max(known.values())]
    if known[names[0]] == 1 and len({readings[name] for name in names}) == 1:
        return names[0]
    if names[0] != "cp1252" or not _looks_western(readings["cp1252"]):
        match = from_bytes(sample, cp_isolation=names).best()
        names = [match.encoding] if match else names
    warnings.warn(
        f"{path} is not Unicode, so it was read as {names[0]}. If that is wrong, name its "
        "encoding, or save it as UTF-8.",
        EncodingGuessWarning,
        stacklevel=4,
    )
    return names[0]


def _looks_western(text: str) -> bool:
    """Other code pages, read as Windows-1252, give runs of accents, or symbols within words."""
    odd = r"[^\x00-\x7f]{3}|[A-Za-z][\x80-\x9f¢-©¬¯-³µ-¹¼-¾×÷†‡‰ˆ˜™ŽƒŸ]|[¢-©¬¯±-³¶-¹¼-¾][a-z]"
    return len(re.findall(odd, text)) * 20 < len(re.findall(r"[^\x00-\x7f]", text))
