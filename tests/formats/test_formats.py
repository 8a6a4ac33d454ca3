"""Files saved in every format version still load whole."""

import json
import math

import pytest
import torch

import torchseq
from tests.formats import pipelines
from tests.formats.models import FOLDER, STATE_DICTS, TRAINING, cases, scores, streams, waves
from tests.recipes.tones import speak
from torchseq.recipes.speech import load_model, speech_features
from torchseq.recipes.speech.models import FORMAT as SPEECH_FORMAT
from torchseq.training.base import CHECKPOINT_FORMAT

each_version = pytest.mark.parametrize("version", range(1, CHECKPOINT_FORMAT + 1))


@each_version
@pytest.mark.parametrize("file", STATE_DICTS)
def test_state_dicts(version, file):
    saved, fresh = torch.load(FOLDER / str(version) / file, weights_only=True), STATE_DICTS[file]()
    assert saved.keys() == fresh.keys()
    for name, entry in saved.items():
        model, x = fresh[name]
        model.load_state_dict(entry["state"])
        assert scores(model, x) == pytest.approx(entry["scores"], rel=1e-4), name


@each_version
@pytest.mark.parametrize("method", TRAINING)
def test_checkpoints_resume(version, method):
    (model, x), path = cases()["gaussian full"], FOLDER / str(version) / f"{method}.ckpt"
    history = torchseq.fit(model, x, method=method, max_epochs=4, resume=path, **TRAINING[method])
    assert history.objective[:2] == torch.load(path)["torchseq"]["history"]["objective"]
    assert len(history.objective) == 4
    assert math.isfinite(history.objective[-1])
    if method != "stepwise":  # That scores each batch under a model which has just left it.
        assert history.objective == sorted(history.objective)


@each_version
def test_streams_carry_on(version):
    saved, (early, late) = (
        torch.load(FOLDER / str(version) / "streams.pt"),
        waves().split([9, 11], 1),
    )
    for (name, restored), unbroken in zip(streams().items(), streams().values(), strict=True):
        restored.load_state_dict(saved[name])
        unbroken.update(early)
        torch.testing.assert_close(restored.update(late), unbroken.update(late))


@pytest.mark.parametrize("version", range(1, SPEECH_FORMAT + 1))
@pytest.mark.parametrize("kind", ["mixture", "hybrid"])
def test_recognisers_still_hear(version, kind, tmp_path):
    speak(tmp_path / "a.wav", said := ["ME", "café", 'hi"ho'], 100)
    model = load_model(FOLDER / str(version) / f"speech_{kind}.ckpt")
    assert model.transcribe(speech_features(tmp_path / "a.wav")[None])[0].text.split() == said


@pytest.mark.parametrize(
    ("version", "name", "answers"),
    [
        (version, f"{kind}_{name}.ckpt", answers)
        for kind, names, newest, answers in (
            ("tagging", pipelines.HEADS, pipelines.TAGGING_FORMAT, pipelines.tagger_answers),
            ("series", pipelines.FAMILIES, pipelines.SERIES_FORMAT, pipelines.series_answers),
        )
        for name in names
        for version in range(1, newest + 1)
    ],
)
def test_taggers_and_series_models_answer_as_they_did(version, name, answers):
    expected = json.loads((FOLDER / str(version) / "pipelines.json").read_text())[name]
    assert answers(FOLDER / str(version) / name) == pytest.approx(expected, rel=1e-4)
