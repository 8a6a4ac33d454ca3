"""Transcripts, loops and phone bigrams against sums over strings, and the way back to words."""

import itertools
import math

import pytest
import torch
from torch.testing import assert_close

from tests.graphs.strings import (
    LANGUAGE,
    LEXICON,
    MODELS,
    spoken,
    strings_of,
    total,
    words_score,
)
from torchseq.graphs import (
    Graph,
    LanguageModel,
    Lexicon,
    PhoneModels,
    UnknownWordError,
    transcript_graph,
    word_loop,
)
from torchseq.graphs.pairs import count_pairs
from torchseq.graphs.transcripts import fewest_frames
from torchseq.inference import GraphPosterior

pytestmark = pytest.mark.usefixtures("float64")
TEXTS = ["a a", "ab b a", "", "b"]


def sharp(columns):
    return 8.0 * torch.eye(MODELS.num_columns)[columns][None]


@pytest.mark.parametrize("silence_prob", [0.0, 0.2])
def test_transcripts_sum_over_pronunciations_and_silences(silence_prob, backend):
    scores, lengths = torch.randn(4, 9, 5), [9, 8, 4, 1]
    graph = transcript_graph(TEXTS, LEXICON, MODELS, silence_prob=silence_prob)
    rows = zip(TEXTS, scores, lengths, strict=True)
    expected = [words_score(text.split(), own[:n], silence_prob) for text, own, n in rows]
    found = GraphPosterior(graph, scores, lengths, backend=backend).log_likelihood()
    assert_close(found, torch.stack(expected))
    assert found[:2].isfinite().all()


@pytest.mark.parametrize("text", TEXTS)
def test_the_fewest_frames(text):
    least = fewest_frames(text.split(), LEXICON, MODELS)
    graph = transcript_graph([text], LEXICON, MODELS)
    found = GraphPosterior(graph, torch.zeros(2, least, 5), [least, least - 1]).log_likelihood()
    assert found.isfinite().tolist() == [True, False]


@pytest.mark.parametrize("silence_prob", [0.0, 0.4])
@pytest.mark.parametrize("model", [None, LANGUAGE, LanguageModel.estimate(["a b b"], order=1)])
def test_a_loop_sums_over_all_transcripts(model, silence_prob):
    scores, options = torch.randn(4, 5), {"lm_scale": 1.5, "word_penalty": 0.7}
    graph = word_loop(LEXICON, MODELS, model, silence_prob=silence_prob, **options)

    def weight(words):
        own = model.log_prob(words) if model else -math.log(4) * (len(words) + 1)
        return 1.5 * own - 0.7 * len(words)

    terms = (words_score(w, scores, silence_prob) + weight(w) for w in strings_of(LEXICON, 4))
    assert_close(GraphPosterior(graph, scores[None]).log_likelihood()[0], total(terms))


def test_an_estimated_bigram_is_a_distribution():
    for before in ("<s>", *LEXICON):
        after = [math.exp(LANGUAGE._next(before, word)) for word in (*LEXICON, "</s>")]
        assert sum(after) == pytest.approx(1)
    # "a" has three successors, each once, and "b" is 2 of the 10 tokens.
    assert LANGUAGE.bigrams["a"]["b"] == pytest.approx(math.log((1 + 3 * 0.2) / 6))


def test_pairs_of_phones_are_expected_counts():
    expected, transcripts = torch.zeros(4, 4), [["ab", "a"], ["b"]]
    for phones, weight in (way for words in transcripts for way in spoken(words, 0.2)):
        for pair in itertools.pairwise([3, *map(MODELS.phones.index, phones), 3]):
            expected[pair] += math.exp(weight)
    assert_close(count_pairs(transcripts, LEXICON, MODELS, 0.2), expected)


def test_paths_map_back_to_words_and_phones():
    scores = sharp([0, 1, 1, 3, 3, 4, 3, 4, 0, 1, 2, 2])
    graph = transcript_graph(["ab a"], LEXICON, MODELS)
    [found] = GraphPosterior(graph, scores).alignments()
    assert [span[:3] for span in found.words] == [("ab", 3, 8), ("a", 10, 12)]
    phones = [("SIL", 0, 3), ("B", 3, 6), ("B", 6, 8), ("SIL", 8, 10), ("A", 10, 12)]
    assert [span[:3] for span in found.phones] == phones
    peak = math.exp(8)
    sure = [(peak + 1) / (peak + 4), peak / (peak + 4)]
    assert [word.confidence for word in found.words] == pytest.approx(sure)


def test_a_word_of_one_state_can_be_said_twice():
    graph = word_loop(LEXICON, MODELS, word_penalty=-3.0)
    assert GraphPosterior(graph, sharp([2, 2, 2])).alignments()[0].text == "a a a"
    graph = word_loop(LEXICON, MODELS, word_penalty=3.0)
    assert GraphPosterior(graph, sharp([2, 2, 2])).alignments()[0].text == "a"


def test_batched_graphs_keep_their_words_and_an_impossible_row_has_none():
    parts = [transcript_graph(["b", "ab ab"], LEXICON, MODELS), word_loop(LEXICON, MODELS)]
    found = GraphPosterior(Graph.batch(parts), sharp([2, 3, 4]).expand(3, -1, -1)).alignments()
    assert [own and own.text for own in found] == ["b", None, "ab"]


def test_words_are_found_in_any_case_and_among_punctuation():
    lexicon = Lexicon({"STRASSE": "A", "café": "B", "it's": "A B", "'em": "B", "etc.": "A"})
    text = "<s> \"Straße, CAFE\u0301 — it’s(2) 'em! Etc., <SIL>"
    assert lexicon.words_of(text) == ["STRASSE", "café", "it's", "'em", "etc."]
    assert lexicon.words_of("café—Straße...café") == ["café", "STRASSE", "café"]
    assert Lexicon.of_phones(["s", "S"]).words_of("S s") == ["S", "s"]


def test_unknown_words_are_all_named_with_their_row():
    with pytest.raises(UnknownWordError, match="lacks 'c', 'Dd'") as caught:
        transcript_graph(["a", "c a Dd c"], LEXICON, MODELS)
    assert (caught.value.words, caught.value.row) == (["c", "Dd"], 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: transcript_graph("a b", LEXICON, MODELS), "a list with a string"),
        (lambda: transcript_graph(["a"], LEXICON, PhoneModels(["SIL"])), "no model of .* 'A'"),
        (lambda: transcript_graph(["a"], LEXICON, MODELS, silence_prob=1), "silence_prob"),
        (lambda: word_loop(LEXICON, MODELS, LanguageModel({"c": 0.0})), "no word in common"),
        (lambda: word_loop(Lexicon({f"w{i}": "A" for i in range(3001)}), MODELS), "3,001"),
        (lambda: word_loop(LEXICON, MODELS, word_penalty=math.nan), "word_penalty"),
        (lambda: Lexicon({"a": ["A", "B"]}), "may be the phones"),
        (lambda: Lexicon({"a": ""}), "at least one phone"),
        (lambda: Graph([0, 1], [0, 0], [1, 1]), "same source and target"),
        (lambda: Graph([0, -1], [0], [1]), "not padding"),
        (lambda: Graph([0, 1], [0], [1], [0.0, 1.0]), r"log_weights must have shape \[1\]"),
        (lambda: GraphPosterior(Graph([0, 5], [0], [1]), torch.zeros(1, 2, 5)), "below 5"),
    ],
)
def test_errors_name_the_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
