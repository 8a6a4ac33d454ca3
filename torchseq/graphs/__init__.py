"""Sparse graphs of states: phone models, transcripts, word loops and CTC."""

from torchseq.graphs.ctc import ctc_graph
from torchseq.graphs.graph import Graph
from torchseq.graphs.language import LanguageModel
from torchseq.graphs.lexicon import Lexicon, UnknownWordError
from torchseq.graphs.loops import word_loop
from torchseq.graphs.phones import PhoneModels
from torchseq.graphs.spans import Alignment, Span
from torchseq.graphs.transcripts import transcript_graph

__all__ = [
    "Alignment",
    "Graph",
    "LanguageModel",
    "Lexicon",
    "PhoneModels",
    "Span",
    "UnknownWordError",
    "ctc_graph",
    "transcript_graph",
    "word_loop",
]
