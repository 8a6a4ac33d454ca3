"""The files of speech work: lists of recordings, lexicons, language models and alignments."""

from torchseq.data.speech.arpa import read_arpa
from torchseq.data.speech.corpora import Utterance, read_corpus
from torchseq.data.speech.lexicons import read_lexicon
from torchseq.data.speech.timings import write_ctm, write_textgrid

__all__ = ["Utterance", "read_arpa", "read_corpus", "read_lexicon", "write_ctm", "write_textgrid"]
