"""``torchseq tag``."""

import sys
from argparse import Namespace

from torchseq.data.tagging import count_tags
from torchseq.data.tagging.document import Document
from torchseq.data.tagging.plain import read_plain
from torchseq.data.tagging.reading import format_of, likeness, parse, require_sentences
from torchseq.data.tagging.writing import tagged_text
from torchseq.data.text import read_lines
from torchseq.recipes.console import check_output, device_named, text_output
from torchseq.recipes.tagging.tagger import MOST_RANKS, Tagger, load_tagger

_LIKE_ENOUGH = 0.5


def tag(options: Namespace) -> bool:
    """Write the file with the checkpoint's tags, and score those against any that it had."""
    if options.nbest is not None and not 1 <= options.nbest <= MOST_RANKS:
        raise ValueError(f"--nbest must be from 1 to {MOST_RANKS:,}, got {options.nbest}.")
    check_output("--output", options.output, options.checkpoint, options.file)
    tagger = load_tagger(options.checkpoint)
    tagger.model.to(device_named(options.device))
    document = require_sentences(_read(options, tagger))
    column = _tag_column(document, options.tag_column, tagger)
    found = tagger.nbest(document.words(), options.nbest or 1)
    text = tagged_text(
        document, column, found, options.confidence, options.nbest is not None, tagger._tagset.index
    )
    with text_output(options.output) as file:
        file.write(text)
    if column < document.width:
        counts = count_tags(document.tags(column), [own[0].tags for own in found])
        if counts.tokens:
            share = f"{counts.right_tokens} of {counts.tokens} tokens"
            print(f"Accuracy: {100 * counts.accuracy:.2f} % ({share})", file=sys.stderr)
        if counts.tokens and tagger.scheme:
            print(
                f"Span F1: {100 * counts.f1:.2f} % ({counts.right_spans} right of "
                f"{counts.found_spans} found and {counts.true_spans} true)",
                file=sys.stderr,
            )
    return True


def _read(options: Namespace, tagger: Tagger) -> Document:
    path, tokenizer, saved = options.file, tagger._tokenizer, tagger._description
    lines = read_lines(path, options.encoding, knows=tokenizer.knows)
    kind = options.format or format_of(path, lines, tagger._tagset.index, tokenizer)
    if kind in ("text", "tokens"):
        as_conllu = isinstance(saved["tag_column"], str)
        return read_plain(path, lines, tokenizer if kind == "text" else None, as_conllu)
    document = parse(path, lines, kind, options.token_column)
    if options.token_column is None and 0 < (saved["token_column"] or 0) <= document.width:
        return parse(path, lines, kind, saved["token_column"])
    return document


def _tag_column(document: Document, asked: str | None, tagger: Tagger) -> int:
    """Where the tags go. Unless it is ``asked`` for, no column of other data is overwritten."""
    saved = tagger._description["tag_column"]
    if asked is not None:
        is_new = not document.names and asked == str(document.width + 1)
        column = document.width if is_new else document.column(asked)
        if column == document.token_column or document.names[column : column + 1] == ("id",):
            raise ValueError(f"--tag-column {asked} would overwrite the tokens or their numbers.")
        return column
    if document.names and isinstance(saved, str):
        return document.column(saved)
    usual = [saved - 1] if isinstance(saved, int) and not document.names else []
    others = [own for own in reversed(range(document.width)) if own != document.token_column]
    scores = {}
    for column in [own for own in usual if own in others] + others:
        if cells := [tag for own in document.tags(column) for tag in own if tag]:
            scores[column] = likeness(cells, tagger._tagset.index)
        elif not document.names and column in (*usual, document.width - 1):
            scores[column] = _LIKE_ENOUGH
    if scores and max(scores.values()) >= _LIKE_ENOUGH:
        return max(scores, key=scores.__getitem__)
    if document.names:
        raise ValueError(
            f"The model was trained on a column file, and {document.path} is CoNLL-U. Say where "
            "the tags go, as in --tag-column xpos."
        )
    return document.width
