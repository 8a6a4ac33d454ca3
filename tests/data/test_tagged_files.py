"""Reading, tokenising and scoring tagged text."""

import random

import conllu
import pytest
from seqeval import metrics

from tests.data.saving import SAVINGS
from tests.data.tagged import COLUMN_TAGS, COLUMN_WORDS, COLUMNS, CONLLU, CONLLU_TAGS, CONLLU_WORDS
from torchseq.data.tagging import count_tags, read_tagged
from torchseq.data.tagging.plain import Tokenizer

pytestmark = pytest.mark.filterwarnings("ignore::torchseq.data.text.EncodingGuessWarning")


@pytest.fixture
def read(tmp_path):
    def read(data, *arguments, name="a.txt", **options):
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        found = read_tagged(tmp_path / name, *arguments, **options)
        return [own.words for own in found], [own.tags for own in found]

    return read


@pytest.mark.parametrize("saving", SAVINGS)
def test_any_saving_gives_the_clean_result(saving, read):
    assert read(SAVINGS[saving](CONLLU)) == (CONLLU_WORDS, CONLLU_TAGS)
    for text in (COLUMNS, COLUMNS.replace("\t", " "), COLUMNS.replace("\tN\t", "\t\tN\t")):
        assert read(SAVINGS[saving](text)) == (COLUMN_WORDS, COLUMN_TAGS)


def test_joined_files_and_tabs_turned_to_spaces(read):
    assert read(2 * CONLLU.encode("utf-8-sig"))[0] == 2 * CONLLU_WORDS
    assert read(CONLLU.replace("\t", "    ")) == (CONLLU_WORDS, CONLLU_TAGS)


@pytest.mark.parametrize(
    ("text", "options", "words", "tags"),
    [
        ("東\tB\n\u3000\tO\n \tO\n\u200b\tO\n", {}, ["東", "\u3000", " ", "\u200b"], [*"BOOO"]),
        ("1 Он PRON\n2 спит _\n", {}, ["Он", "спит"], ["PRON", None]),
        ("Token\tTag\nword\tPOS\n", {"tag_column": "tag"}, ["word"], ["POS"]),
        ("word\tPOS\n", {}, ["word"], ["POS"]),
        ("O a\nO b\n", {"tag_column": 1, "token_column": 2}, ["a", "b"], ["O", "O"]),
        ("# note\n# O\n#1 O\na O\n", {}, ["#", "#1", "a"], [*"OOO"]),
        ("#begin document\na O\n# checked\n#1 HT\n#end document\n", {}, ["a", "#1"], ["O", "HT"]),
        ("# doc_id\t17\na\tO\n", {}, ["a"], ["O"]),
        ("# id = 1\n# SYM 2 1\na X 2 1\n", {"tag_column": 2}, ["#", "a"], ["SYM", "X"]),
        ("token ner note\na O x\n", {}, ["a"], ["O"]),
        ("a\tO\tcheck\nb\t\t\nc\tO\t\n", {"tag_column": 2}, [*"abc"], ["O", None, "O"]),
        ("a\tO\nb O\nc\tO\n", {}, [*"abc"], [*"OOO"]),
        ("a\u2028b\tO\nc\tO\n", {}, ["a\u2028b", "c"], [*"OO"]),
        ("# global.columns = ID FORM NE\n1\ta\tB-X\n", {"tag_column": "NE"}, ["a"], ["B-X"]),
        (CONLLU.split("\n\n")[1], {"tag_column": "xpos"}, CONLLU_WORDS[1], [*"FZN"]),
    ],
)
def test_layouts(text, options, words, tags, read):
    assert read(text, **options) == ([words], [tags])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a\tO\nb\nc\tO\n", {}, r"Line 2 of .*a.txt .*1 column, but most lines have 2"),
        ("a\tO\nNew York\nc\tO\n", {}, "Line 2 .*1 column"),
        ("a O\nb O c O\nd O\n", {}, "Line 2 .*4 columns"),
        ("a\tO\n#b\nc\tO\n", {}, "Line 2 .*1 column"),
        ("a\tO\n\tO\nc\tO\n", {}, "Line 2 .*no token"),
        ("\na\nb\n", {}, "Line 2 .*a token but no tag"),
        ("a O\n", {"tag_column": 3}, "no column 3"),
        ("# only a comment\n\n", {}, "has no sentences"),
        ("", {}, "has no sentences"),
        (CONLLU, {"tag_column": "pos"}, "no column named 'pos'.*upos"),
        (CONLLU.replace("\n\n#", "\n#"), {}, "Line 12 .*A blank line may be missing"),
        (CONLLU.replace("\tMood=Imp", ""), {}, "Line 4 .*9 columns, but CoNLL-U has 10"),
        (CONLLU.replace("3-4", "3-9"), {}, "Line 6 .*range"),
        (CONLLU.replace("2.1", "x"), {}, "Line 15 .*'x'"),
        ("a O\n" + "b" * 1_000_001, {}, "Line 2 .*limit of 1,000,000 characters"),
        ("a O\n\n" + "b O\n" * 100_001, {}, "Line 3 .*limit of 100,000 lines"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_broken_files_are_named_with_their_line(text, options, message, read):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_the_public_files(public_data):
    path = public_data("ud_english_ewt") / "en_ewt-ud-dev.conllu"
    theirs = [own.filter(id=lambda i: isinstance(i, int)) for own in conllu.parse(path.read_text())]
    for ours, tokens in zip(read_tagged(path), theirs, strict=True):
        assert (ours.words, ours.tags) == tuple(
            [t[key] for t in tokens] for key in ("form", "upos")
        )
    names = "wnut17train.conll", "emerging.dev.conll", "emerging.test.annotated"
    assert [len(read_tagged(public_data("wnut17") / name)) for name in names] == [3394, 1009, 1287]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("«Vámonos», Sr. Pérez...", "« Vamos nos » , Sr. Pérez ..."),
        ("(#tag @me) 3.14, a.b/c.", "( #tag @me ) 3.14 , a.b/c ."),
        ("我爱北京天安门。OK", "我 爱 北京 天安门 。 OK"),
        ("नमस्ते, दुनिया। 👍🏽👍", "नमस्ते , दुनिया । 👍🏽 👍"),
    ],
)
def test_plain_text_is_split_by_what_training_saw(text, words):
    tokenize = Tokenizer(["Sr.", "...", "北京", "天安", "天安门"], {"Vámonos": ["Vamos", "nos"]})
    assert [word for piece in tokenize(text) for word in piece.words] == words.split()


@pytest.mark.parametrize("letters", ["BI", "BIES"])
def test_spans_are_counted_as_seqeval_does(letters):
    """Random tags, of which most sequences are invalid."""
    draw, names = random.Random(0), ["O", *(f"{a}-{b}" for a in letters for b in ("x", "y-z"))]
    truths = [draw.choices(names, k=draw.randint(1, 9)) for _ in range(300)]
    found = [[tag if draw.random() < 0.8 else draw.choice(names) for tag in own] for own in truths]
    counts = count_tags(truths, found)
    for name in ("accuracy", "precision", "recall", "f1"):
        assert getattr(counts, name) == pytest.approx(
            getattr(metrics, f"{name}_score")(truths, found)
        )
    assert count_tags([["B-x", None]], [["B-x", "B-x"]]) == (1, 1, 1, 1, 1)
