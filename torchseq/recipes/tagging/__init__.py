"""From CoNLL-U or column files to a checkpoint that tags. See docs/tagging.md."""

from torchseq.data.tagging.writing import Tagging
from torchseq.recipes.tagging.corpus import TaggingData
from torchseq.recipes.tagging.modules import HMMTagger, NeuralTagger
from torchseq.recipes.tagging.tagger import Tagger, load_tagger

__all__ = ["HMMTagger", "NeuralTagger", "Tagger", "Tagging", "TaggingData", "load_tagger"]
