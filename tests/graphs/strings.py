"""What graphs of phones should score: a sum over strings of phones, each a dense chain."""

import itertools
import math

import torch

from torchseq.graphs import LanguageModel, Lexicon, PhoneModels
from torchseq.inference import HMMPosterior

LEXICON = Lexicon({"a": "A", "ab": ["A B", "B B"], "b": [["B"]]})
MODELS = PhoneModels(LEXICON.phones, {"SIL": 2, "A": 1, "B": 2}, stay=0.3)
LANGUAGE = LanguageModel.estimate(["a a b", "ab", "b a", ""])


def spoken(words, silence_prob):
    """Each string of phones for the words, and its log-probability."""
    pause = [(("SIL",), math.log(silence_prob))] if silence_prob else []
    choices = [gap := [((), math.log1p(-silence_prob)), *pause]]
    for word in words:
        choices += [[(way, -math.log(len(LEXICON[word]))) for way in LEXICON[word]], gap]
    for parts in itertools.product(*choices):
        if phones := [phone for way, _ in parts for phone in way]:
            yield phones, sum(weight for _, weight in parts)


def string_score(phones, scores, stay=None):
    """log p(scores [T, C] | phones), where ``stay`` is ``[C]``."""
    columns = [column for phone in phones for column in MODELS.columns(phone)]
    if len(columns) > len(scores):
        return scores.new_tensor(-math.inf)
    stay = (scores.new_full((MODELS.num_columns,), 0.3) if stay is None else stay)[columns]
    first = torch.eye(len(columns), dtype=scores.dtype)[0]
    moves = stay.diag() + (1 - stay[:-1]).diag(1)
    moves = moves.where(moves > 0, 1.0).log().masked_fill(moves == 0, -math.inf)
    ends = {"log_final": first.flip(0).log() + (1 - stay[-1]).log()}
    chain = HMMPosterior(first.log(), moves, scores[None, :, columns], **ends, backend="torch")
    return chain.log_likelihood()[0]


def total(terms):
    terms = [term for term in terms if term > -math.inf]
    return torch.stack(terms).logsumexp(0) if terms else torch.tensor(-math.inf)


def words_score(words, scores, silence_prob=0.5, stay=None):
    ways = spoken(words, silence_prob)
    return total(string_score(phones, scores, stay) + weight for phones, weight in ways)


def strings_of(symbols, most):
    return [own for size in range(most + 1) for own in itertools.product(symbols, repeat=size)]
