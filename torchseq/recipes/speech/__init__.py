"""From audio and transcripts to a checkpoint that aligns and recognises. See docs/speech.md."""

from torchseq.recipes.speech.corpus import SpeechData, speech_features
from torchseq.recipes.speech.models import load_model
from torchseq.recipes.speech.network import AcousticNet
from torchseq.recipes.speech.recognizers import HybridRecognizer, MixtureRecognizer

__all__ = [
    "AcousticNet",
    "HybridRecognizer",
    "MixtureRecognizer",
    "SpeechData",
    "load_model",
    "speech_features",
]
