"""``torchseq align`` and ``torchseq transcribe``."""

import collections
import contextlib
import dataclasses
import itertools
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rapidfuzz.distance import Levenshtein

from torchseq.data.audio import require
from torchseq.data.speech import (
    Utterance,
    read_arpa,
    read_corpus,
    read_lexicon,
    write_ctm,
    write_textgrid,
)
from torchseq.data.speech.corpora import mark_repeats, printable, read_texts
from torchseq.data.speech.timings import one_field
from torchseq.data.speech.utterances import Source
from torchseq.graphs import Alignment, Lexicon
from torchseq.graphs.lexicon import fold
from torchseq.inference.graph import check_beam
from torchseq.layers import PhoneHMM
from torchseq.recipes.console import check_output, device_named, require_writable, text_output
from torchseq.recipes.speech.corpus import load
from torchseq.recipes.speech.models import load_model
from torchseq.recipes.speech.search import best_alignment, doubtful_stretch

_NOT_IN_A_NAME = re.compile(r'[\x00-\x1f<>:"|?*]|^\.+$')


def align(options: Namespace) -> bool:
    """Write a TextGrid for each utterance and two CTM files, and return whether all were done."""
    model, utterances = _prepare(options)
    folder, done, taken = Path(options.output), dict[str, Alignment](), dict[str, str]()
    require("praatio")
    require_writable(folder)

    def work(own: Utterance) -> None:
        parts = [_NOT_IN_A_NAME.sub("_", part) for part in re.split(r"[/\\]", own.name) if part]
        path = folder / f"{'/'.join(parts)}.TextGrid"
        if (other := taken.setdefault(fold(str(path)), own.name)) != own.name:
            raise ValueError(f"its TextGrid would replace that of {other}.")
        features, duration = load(own, model)
        found = best_alignment(model, features, own.text, options.beam)
        if stretch := doubtful_stretch(found):
            warnings.warn(
                f"the transcript of {own.name} fits badly from {stretch[0]:.0f} s to "
                f"{stretch[1]:.0f} s. Check it there, or give a wider --beam.",
                stacklevel=1,
            )
        write_textgrid(path, found, duration=duration)
        done[own.name] = found

    failures = _each(utterances, work)
    if done:
        write_ctm(folder / "words.ctm", done, "words")
        write_ctm(folder / "phones.ctm", done, "phones")
    print(f"Aligned {len(done)} of {len(utterances)} utterances into {folder}", file=sys.stderr)
    return not failures


def transcribe(options: Namespace) -> bool:
    """Write a line for each utterance, and any word error rate. Return whether all were done."""
    model, utterances = _prepare(options)
    if options.language_model is not None:
        reading = {"encoding": options.encoding, "knows": model.lexicon._knows}
        model.language_model = read_arpa(options.language_model, **reading)
    for name in ("lm_scale", "word_penalty"):
        if getattr(options, name) is not None:
            setattr(model, name, getattr(options, name))
    model._graph(None, 0)  # A fault in the loop is no fault of any recording.
    heard: dict[Utterance, str] = {}
    check_output("--output", options.output)
    with text_output(options.output) as file:

        def work(own: Utterance) -> None:
            heard[own] = best_alignment(model, load(own)[0], None, options.beam).text
            print(f"{one_field(own.name)} {heard[own]}".rstrip(), file=file, flush=True)

        failures = _each(utterances, work)
        if not heard:
            raise ValueError("No utterance could be transcribed.")
    if scored := [own for own in utterances if own.text is not None]:
        pairs = [(own.text or "", heard.get(own, "")) for own in scored]
        print(_error_report(pairs, model.lexicon), file=sys.stderr)
    if scored and len(scored) < len(utterances):
        print(f"Utterances without a reference: {len(utterances) - len(scored)}", file=sys.stderr)
    return not failures


def _prepare(options: Namespace) -> tuple[PhoneHMM, list[Utterance]]:
    check_beam(options.beam)
    model = load_model(options.checkpoint).to(device_named(options.device))
    if options.lexicon is not None:
        model.lexicon = _extended(model, read_lexicon(options.lexicon, encoding=options.encoding))
    reading = options.audio_root, options.encoding, model.lexicon._knows
    named: Any = dict(zip(Source._fields[1:], reading, strict=True))
    utterances = _joined([read_corpus(path, **named) for path in options.inputs])
    if options.text is None:
        return model, utterances
    source = Source(Path(options.text), *reading)
    texts = read_texts(source, source.path)
    found = [texts.get(own.name, texts.get(one_field(own.name))) for own in utterances]
    if found.count(None) == len(found):
        raise ValueError(
            f"{options.text} names none of the recordings. Each line must be a name, such as "
            f"{one_field(utterances[0].name)}, and then its words."
        )
    names = {name for own in utterances for name in (own.name, one_field(own.name))}
    if extra := [name for name in texts if name not in names]:
        warnings.warn(f"{options.text} has lines for no recording: {_some(extra)}.", stacklevel=1)
    return model, [dataclasses.replace(u, text=t) for u, t in zip(utterances, found, strict=True)]


def _joined(corpora: list[list[Utterance]]) -> list[Utterance]:
    """Where several corpora have a name, it gives way to the audio's path."""
    counts = collections.Counter(name for some in corpora for name in {own.name for own in some})
    found = []
    for own in itertools.chain(*corpora):
        if counts[own.name] > 1 and not own.fault:
            own = dataclasses.replace(own, name=printable(own.audio.with_suffix("")).as_posix())
        found.append(own)
    return mark_repeats(found)


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + f" and {len(names) - 5} more" * (len(names) > 5)


def _extended(model: PhoneHMM, more: Lexicon) -> Lexicon:
    """The model's lexicon, in which the words of ``more`` are added or replaced."""
    entries: dict[str, Any] = dict(model.lexicon.items())
    phones, lacking, unsaid = {}, list[str](), list[str]()
    for phone in more.phones:
        with contextlib.suppress(ValueError):
            phones[phone] = model.models.phones[model.models._place(phone)]
    for word, ways in more.items():
        if known := [[phones[own] for own in way] for way in ways if phones.keys() >= set(way)]:
            entries[model.lexicon.find(word) or word] = known
        else:
            unsaid.append(word)
            lacking += [own for own in ways[0] if own not in phones and own not in lacking]
    if unsaid:
        message = f"the model lacks the phones {_some(lacking)}, and so the words {_some(unsaid)}."
        warnings.warn(message, stacklevel=1)
    return Lexicon(entries, model.lexicon.silence)


def _each(utterances: list[Utterance], work: Callable[[Utterance], None]) -> int:
    """Name each utterance for which ``work`` fails, and return how many did."""
    failures = 0
    for own in utterances:
        try:
            work(own)
        except BrokenPipeError:
            raise
        except (ValueError, OSError) as error:
            print(f"torchseq: skipped {own.name}: {error}", file=sys.stderr)
            failures += 1
    return failures


def _error_report(pairs: list[tuple[str, str]], lexicon: Lexicon) -> str:
    """For references and what was heard. Words that the lexicon lacks count as errors."""
    edits, total = collections.Counter[str](), 0
    for reference, heard in pairs:
        words = [word for word, _ in lexicon._look_up(reference)]
        edits.update(edit.tag for edit in Levenshtein.editops(words, heard.split()))
        total += len(words)
    rate = f"{100 * edits.total() / total:.2f} %" if total else "undefined"
    return (
        f"Word error rate: {rate} ({edits['replace']} substituted, {edits['delete']} deleted and "
        f"{edits['insert']} inserted, of {total} words in {len(pairs)} utterances)"
    )
