"""Read lists of recordings: manifests, Kaldi's and Sphinx's files, and folders of audio."""

import collections
import dataclasses
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from torchseq.data.speech.manifests import read_manifest
from torchseq.data.speech.timings import one_field
from torchseq.data.speech.utterances import AUDIO_SUFFIXES, Source, Utterance, seconds
from torchseq.data.text import File

__all__ = ["Utterance", "read_corpus"]

_SPHINX_LINE = re.compile(r"(?P<text>.*)\((?P<name>[^()\s]+)(\s+-?\d+)?\)")


def read_corpus(
    path: File,
    *,
    audio_root: File | None = None,
    encoding: str | None = None,
    knows: Callable[[str], object] | None = None,
) -> list[Utterance]:
    """Return the utterances that a file or folder lists. No audio is read, and nothing is run.

    Args:
        path: One of these. docs/speech.md gives each format.

            - A WAV or FLAC file, or a folder of them, with transcripts in ``.txt`` or ``.lab``.
            - Kaldi's ``wav.scp``, or its folder.
            - Sphinx's ``.fileids`` or ``.transcription``.
            - Any other file, as a manifest.
        audio_root: Where relative paths start. By default they are sought beside the list.
        encoding, knows: See ``read_text``.
    """
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    path = path / "wav.scp" if (path / "wav.scp").is_file() else path
    source, suffix = Source(path, audio_root, encoding, knows), path.suffix.lower()
    if path.is_dir() or suffix in AUDIO_SUFFIXES:
        found = list(_from_audio(source))
    elif suffix == ".scp":
        found = list(_from_kaldi(source))
    elif suffix in (".fileids", ".transcription"):
        found = list(_from_sphinx(source))
    else:
        found = read_manifest(source)
    if not found:
        raise ValueError(f"There are no recordings in {path}.")
    return mark_repeats(found)


def mark_repeats(utterances: list[Utterance]) -> list[Utterance]:
    """Give a fault to each whose name an earlier one has."""
    seen, found = set[str](), []
    for own in utterances:
        fault = own.fault or (
            "an earlier one has the same name" if one_field(own.name) in seen else None
        )
        found.append(dataclasses.replace(own, fault=fault))
        seen.add(one_field(own.name))
    return found


def read_texts(source: Source, path: Path) -> dict[str, str]:
    """Transcripts by name, from lines ``name words`` or, as in Sphinx, ``words (name)``."""
    if path.suffix.lower() not in (".transcription", ".trn"):
        return {name: rest for name, (_, rest) in source.table(path).items()}
    found: dict[str, str] = {}
    for line in source.lines(path):
        if not (match := _SPHINX_LINE.fullmatch(line.text)):
            raise line.fault("it must end with the recording's name in brackets")
        if found.setdefault(match["name"], match["text"].strip()) != match["text"].strip():
            raise line.fault(f"{match['name']} has had another transcript")
    return found


def printable(path: Path) -> Path:
    """``path``, with escapes for bytes that are not UTF-8."""
    return Path(re.sub("[\udc80-\udcff]", lambda odd: f"%{ord(odd[0]) & 0xFF:02X}", str(path)))


def _from_audio(source: Source) -> Iterator[Utterance]:
    root = source.path if source.path.is_dir() else source.path.parent
    for audio in sorted(root.rglob("*")) if source.path.is_dir() else [source.path]:
        name = printable(audio.relative_to(root))
        is_hidden = source.path.is_dir() and any(part.startswith(".") for part in name.parts)
        if audio.suffix.lower() not in AUDIO_SUFFIXES or is_hidden or audio.is_dir():
            continue
        beside = (audio.with_suffix(own) for own in (".txt", ".lab", ".TXT", ".LAB"))
        text = fault = None
        try:
            text = next((source.text(own) for own in beside if own.is_file()), "").strip() or None
        except (ValueError, OSError) as error:
            fault = str(error)
        speaker = name.parent.as_posix() if name.parent.name else None
        yield Utterance(name.with_suffix("").as_posix(), audio, text, speaker, fault=fault)


def _from_kaldi(source: Source) -> Iterator[Utterance]:
    folder, recordings = source.path.parent, {}
    for name, (line, entry) in source.table(source.path).items():
        fault = None
        if entry.startswith("|") or entry.endswith("|") or entry == "-":
            fault = f"line {line.number} of {source.path} is a shell pipe, which is never run"
        elif not entry:
            fault = f"line {line.number} of {source.path} names no file"
        audio = Path() if fault else source.find(entry.strip('"'))
        recordings[name] = Utterance(name, audio, fault=fault)
    if (folder / "segments").is_file():
        whole, recordings = recordings, {}
        for name, (line, entry) in source.table(folder / "segments").items():
            if len(fields := entry.split()) != 3:
                raise line.fault("it must have a name, a recording, a start and an end")
            absent = Utterance(name, Path(), fault=f"{source.path} lacks {fields[0]}")
            end = None if fields[2] == "-1" else seconds(line, fields[2])
            times = {"start": seconds(line, fields[1]), "end": end}
            recordings[name] = dataclasses.replace(whole.get(fields[0], absent), name=name, **times)  # type: ignore[arg-type]
    texts, speakers = (
        read_texts(source, folder / own) if (folder / own).is_file() else {}
        for own in ("text", "utt2spk")
    )
    for name, own in recordings.items():
        yield dataclasses.replace(own, text=texts.pop(name, None), speaker=speakers.get(name))
    for name, text in texts.items():
        yield Utterance(name, Path(), text, fault=f"it has a transcript, but no audio in {folder}")


def _from_sphinx(source: Source) -> Iterator[Utterance]:
    listed, written = (source.path.with_suffix(own) for own in (".fileids", ".transcription"))
    listed = source.path if source.path.suffix.lower() == ".fileids" else listed
    texts = read_texts(source, written) if written.is_file() else {}
    entries = [Path(line.text.replace("\\", "/")) for line in source.lines(listed)]
    counts = collections.Counter(entry.name for entry in entries)
    for entry in entries:
        name = entry.name if counts[entry.name] == 1 else entry.as_posix()
        audio = source.find(str(entry), listed.resolve().parent.parent / "wav")
        text = texts.get(entry.as_posix(), texts.get(entry.name))
        yield Utterance(name, audio, text, entry.parent.as_posix() if entry.parent.name else None)
