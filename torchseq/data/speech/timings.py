"""Write alignments as Praat's TextGrids, and in NIST's CTM format."""

from collections.abc import Mapping
from typing import Literal

from torchseq._core.checks import check_choice
from torchseq._core.files import replacing
from torchseq.data.audio import FRAME_SECONDS, require
from torchseq.data.text import File
from torchseq.graphs import Alignment, Span


def write_textgrid(
    path: File,
    alignment: Alignment,
    *,
    duration: float | None = None,
    frame_seconds: float = FRAME_SECONDS,
) -> None:
    """Write the tiers ``words`` and ``phones``, in UTF-8 and atomically.

    Args:
        path: The file.
        alignment: One recording's.
        duration: Its length in seconds. By default it ends with the last phone.
        frame_seconds: The time from one frame to the next.
    """
    textgrid = require("praatio.textgrid")
    frames = max((span.end for span in alignment.phones), default=1)
    end = max(duration or 0.0, _seconds(frames, frame_seconds))
    grid = textgrid.Textgrid(0.0, end)
    for name, spans in alignment._asdict().items():
        entries = [(*_times(span, frame_seconds), str(span.label)) for span in spans]
        if entries and end - entries[-1][1] < frame_seconds:
            entries[-1] = entries[-1][0], end, entries[-1][2]
        grid.addTier(textgrid.IntervalTier(name, entries, 0.0, end))
    with replacing(path) as draft:
        grid.save(str(draft), "long_textgrid", includeBlankSpaces=True)


def write_ctm(
    path: File,
    alignments: Mapping[str, Alignment],
    tier: Literal["words", "phones"] = "words",
    *,
    frame_seconds: float = FRAME_SECONDS,
) -> None:
    """Write a line ``name 1 start duration label confidence`` for each span, atomically.

    White space, which separates the fields, becomes ``_`` in a name or a label.

    Args:
        path: The file.
        alignments: By the name of each recording.
        tier: Which spans to write.
        frame_seconds: The time from one frame to the next.
    """
    check_choice("tier", tier, Alignment._fields)
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="\n") as file:
        for name, alignment in alignments.items():
            for span in getattr(alignment, tier):
                start, end = _times(span, frame_seconds)
                fields = name, 1, f"{start:.3f}", f"{end - start:.3f}", span.label
                sure = [f"{span.confidence:.3f}"] if span.confidence >= 0 else []
                print(*map(one_field, fields), *sure, file=file)


def one_field(value: object) -> str:
    """Text that stays one field of a line, and that begins no comment."""
    text = "_".join(str(value).split())
    return f"_{text}" if text.startswith(";;") or not text else text


def _seconds(frames: int, frame_seconds: float) -> float:
    return round(frames * frame_seconds, 6)


def _times(span: Span, frame_seconds: float) -> tuple[float, float]:
    return _seconds(span.start, frame_seconds), _seconds(span.end, frame_seconds)
