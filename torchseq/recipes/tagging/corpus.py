"""The data module over tagged files."""

import warnings
from typing import Any

from torchseq._core.errors import TrainingWarning
from torchseq.data import Sequences
from torchseq.data.tagging import Sentence
from torchseq.data.tagging.document import UNTAGGED
from torchseq.data.tagging.reading import likeness, read_document, sentences_of
from torchseq.recipes.described import DescribedData
from torchseq.recipes.tagging.heads import longest_segment


class TaggingData(DescribedData):
    """Sentences from CoNLL-U or column files, for an ``HMMTagger`` or a ``NeuralTagger``.

    A token whose tag is ``_`` may have any tag in training, and is not scored.

    Args:
        train: A file for ``read_tagged``.
        validation: The same.
        test: The same.
        tag_column: A number from 1, or a name such as ``"xpos"``. By default it is CoNLL-U's UPOS,
            or else the last column.
        token_column: For column files, a number from 1. By default it is the first column, or the
            second if the first numbers the tokens.
        encoding: The files' code page, if they are not Unicode.
        batch_size: Sentences in a batch.
    """

    def __init__(
        self,
        train: str | None = None,
        validation: str | None = None,
        test: str | None = None,
        tag_column: int | str | None = None,
        token_column: int | None = None,
        encoding: str | None = None,
        batch_size: int = 32,
    ) -> None:
        super().__init__(train, validation, test, batch_size)
        self._tag_column, self._reading = tag_column, (token_column, encoding)
        self._read: dict[str, tuple[list[Sentence], dict[str, Any]]] = {}

    def split(self, name: str) -> Sequences:
        """Return the ``"train"``, ``"validation"`` or ``"test"`` sentences, encoded."""
        tagger, sentences = self._module().tagger, self._sentences(name)[0]
        tags = [tag for own in sentences for tag in own.tags if tag]
        if likeness(tags, tagger._tagset.index) < 0.5:
            message = f"Most tags of {self._paths[name]} are not the model's. Is tag_column right?"
            warnings.warn(message, TrainingWarning, stacklevel=1)
        if name == "train" and (most := tagger._description["design"].get("max_span")):
            sentences = self._within(sentences, tagger._tagset, most)
        return Sequences(
            [tagger._encode(own.words) for own in sentences],
            ["\t".join(tag or UNTAGGED for tag in own.tags) for own in sentences],
            [f"{self._paths[name]}:{own.line}" for own in sentences],
        )

    def _sentences(self, name: str) -> tuple[list[Sentence], dict[str, Any]]:
        """Also what a checkpoint keeps about the file."""
        path = self._path(name)
        if name not in self._read:
            saved = self._saved()
            token_column = self._reading[0] or saved.get("token_column")
            document = read_document(path, token_column, self._reading[1])
            asked = saved.get("asked_column") if self._tag_column is None else self._tag_column
            column = document.column(asked)
            layout = {
                "tag_column": document.names[column] if document.names else column + 1,
                "asked_column": asked,
                "token_column": token_column,
                "splits": document.splits,
            }
            self._read[name] = sentences_of(document, column), layout
        return self._read[name]

    def _within(self, sentences: list[Sentence], tagset: Any, most: int) -> list[Sentence]:
        long = {own.line for own in sentences if longest_segment(tagset, own.tags) > most}
        if long:
            message = (
                f"{len(long)} sentences of {self._paths['train']}, the first at line {min(long)}, "
                f"have a span of more than max_span={most} tokens."
            )
            if len(long) == len(sentences):
                raise ValueError(message)
            warnings.warn(f"{message} They are left out.", TrainingWarning, stacklevel=1)
        return [own for own in sentences if own.line not in long]
