"""The graph of any sequence of words."""

import math

import numpy as np

from torchseq._core.checks import check_non_negative
from torchseq.graphs.graph import Graph
from torchseq.graphs.language import END, START, LanguageModel
from torchseq.graphs.lexicon import MARKERS, Lexicon
from torchseq.graphs.phones import Network, PhoneModels, expand, silence_weights

MOST_PRONUNCIATIONS = 3000


def within_lexicon(language_model: LanguageModel | None, lexicon: Lexicon) -> LanguageModel:
    """The part of a model that ``lexicon`` has, in its spelling. With None all words are alike."""
    if language_model is not None:
        return language_model._respelled(lexicon.find)
    words = [*(word for word in lexicon if word.lower() not in MARKERS), END]
    return LanguageModel(dict.fromkeys(words, -math.log(len(words))))


def word_loop(
    lexicon: Lexicon,
    models: PhoneModels,
    language_model: LanguageModel | None = None,
    *,
    lm_scale: float = 1.0,
    word_penalty: float = 0.0,
    silence_prob: float = 0.5,
) -> Graph:
    """Return one graph, for all rows, in which any word may follow any other.

    A path weighs what it does in its ``transcript_graph``, times the weight of its words. There is
    an arc for each pair of pronunciations, of which there may be 3,000.

    Args:
        lexicon: The pronunciations, and the silence phone.
        models: The states of each phone.
        language_model: The loop has the words that both it and the lexicon have. By default all
            the lexicon's are equally likely.
        lm_scale: The factor on the language model's log-probabilities.
        word_penalty: What each word takes from the log score.
        silence_prob: The probability of silence before, between and after the words.
    """
    pause, straight = silence_weights(lexicon.silence, silence_prob)
    if not math.isfinite(word_penalty):
        raise ValueError(f"word_penalty must be finite, got {word_penalty}.")
    model = within_lexicon(language_model, lexicon)
    words = loop_words(model, lexicon)
    table = model._table(words)
    finite, start = table > -math.inf, len(words)
    table[finite] *= check_non_negative("lm_scale", lm_scale)
    table[:, :start] -= word_penalty

    # An exit is a node, the word that it follows, and a weight. An entry names the word it begins.
    network, exits, entries, twins = Network(), [], [], {}
    pauses: dict[int, int] = {}

    def silence_after(word: int) -> int:
        word = word if model.bigrams or model.backoffs else start
        if word not in pauses:
            pauses[word] = network.add([models._place(lexicon.silence or "")], -1)[0]
            exits.append((pauses[word], word, 0.0))
        return pauses[word]

    for word, ways in enumerate(map(lexicon.__getitem__, words)):
        for phones in ([*map(models._place, way)] for way in ways):
            first, *ends = network.add(phones, word)
            entries.append((first, word, -math.log(len(ways))))
            if models._sizes[phones].sum() == 1:  # Saying it again would look like staying.
                twins[first] = network.add(phones, word)[0]
                ends.append(twins[first])
            exits += [(last, word, straight) for last in ends]
            if pause > -math.inf:
                network.edges += [(last, silence_after(word), pause) for last in ends]
    if pause > -math.inf:
        network.initial[silence_after(start)] = pause
    network.initial |= {node: straight + table[start, word] + own for node, word, own in entries}
    network.final = {node: own + table[word, start] for node, word, own in exits}
    network.edges = np.concatenate(
        [np.reshape(network.edges, (-1, 3)), _pairs(exits, entries, table, twins)]
    )
    return expand([network], models, words, is_loop=True)


def loop_words(model: LanguageModel, lexicon: Lexicon) -> list[str]:
    """The words of a loop, given what ``within_lexicon`` does. It raises if they are too many."""
    words = [word for word in lexicon if word in model.unigrams and word not in (START, END)]
    if not (pronunciations := sum(len(lexicon[word]) for word in words)):
        raise ValueError("The lexicon and the language model have no word in common.")
    if pronunciations > MOST_PRONUNCIATIONS:
        raise ValueError(
            f"A word loop may have {MOST_PRONUNCIATIONS:,} pronunciations, and this one would have "
            f"{pronunciations:,}. Give a language model or a lexicon with fewer words."
        )
    return words


def _pairs(exits: list, entries: list, table: np.ndarray, twins: dict[int, int]) -> np.ndarray:
    """The edges from each exit to each entry that the language model allows."""
    (sources, before, leaving), (targets, after, entering) = (
        map(np.array, zip(*listed, strict=True)) for listed in (exits, entries)
    )
    weights = leaving[:, None] + table[np.ix_(before, after)] + entering
    rows, columns = (weights > -math.inf).nonzero()
    sources, targets = sources[rows], targets[columns]
    again = sources == targets
    targets[again] = [twins.get(node, node) for node in targets[again]]
    return np.stack([sources, targets, weights[rows, columns]], 1)
