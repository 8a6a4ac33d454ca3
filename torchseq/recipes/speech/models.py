"""Build the recognisers' layers, and keep all that describes one in its checkpoint."""

import json
import os
from typing import Any

import torch

from torchseq import emissions
from torchseq._core.parts import within
from torchseq.data.audio import Cepstra
from torchseq.graphs import LanguageModel, Lexicon, PhoneModels
from torchseq.layers import PhoneHMM
from torchseq.recipes.saved import read_checkpoint, section_of
from torchseq.recipes.speech.corpus import BANDS
from torchseq.recipes.speech.network import AcousticNet

FORMAT = 1
_SETTINGS = ("lm_scale", "word_penalty", "silence_prob", "beam")


def build(lexicon: Lexicon, design: dict[str, Any], **settings: Any) -> PhoneHMM:
    """``design`` has the ``states`` of a phone, and a ``mixture``'s or a ``network``'s options."""
    models = PhoneModels(lexicon.phones, design["states"])
    size = models.num_columns
    if "network" in design:
        hybrid = emissions.Hybrid(size, AcousticNet(BANDS, size, **design["network"]))
        return PhoneHMM(lexicon, models, hybrid, **settings)
    mixture = emissions.GaussianMixture(size, Cepstra.size, start_components=1, **design["mixture"])
    return PhoneHMM(lexicon, models, mixture, front=Cepstra(), **settings)


def describe(model: PhoneHMM, design: dict[str, Any]) -> dict[str, Any]:
    """What a checkpoint keeps under ``"speech"``. Large tables load far sooner as JSON."""
    lexicon, language = model.lexicon, model.language_model
    return {
        "format": FORMAT,
        "design": design,
        "settings": {name: getattr(model, name) for name in _SETTINGS},
        "phones": list(model.models.phones),
        "silence": lexicon.silence,
        "lexicon": json.dumps(dict(lexicon.items())),
        "language_model": json.dumps(language and vars(language)),
    }


def read_description(checkpoint: Any, name: object) -> dict[str, Any]:
    """What ``describe`` gave, with a ``LanguageModel`` or None in place of its text."""
    saved = section_of(
        checkpoint, "speech", FORMAT, name, "a MixtureRecognizer or a HybridRecognizer"
    )
    tables = json.loads(saved["language_model"])
    return saved | {"language_model": tables and LanguageModel(**tables)}


def load_model(checkpoint: str | os.PathLike[str]) -> PhoneHMM:
    """Return the trained layer, with its lexicon and language model, in evaluation mode.

    Args:
        checkpoint: A recogniser's, or a folder, for the newest one in it. No code in it is run.
    """
    stored, path = read_checkpoint(checkpoint)
    saved = read_description(stored, path)
    lexicon = Lexicon(json.loads(saved["lexicon"]), saved["silence"])
    with torch.random.fork_rng([]):
        model = build(lexicon, saved["design"], **saved["settings"])
    model.language_model = saved["language_model"]
    model.load_state_dict(within(stored["state_dict"], "model"))
    return model.eval()
