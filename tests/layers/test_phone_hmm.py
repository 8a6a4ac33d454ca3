"""``PhoneHMM``: the contract over its loop, and each way of training from transcripts."""

import copy
import itertools
import math
import pickle

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchseq
from tests.graphs.strings import (
    LANGUAGE,
    LEXICON,
    MODELS,
    string_score,
    strings_of,
    total,
    words_score,
)
from tests.layers.contract import LayerContract
from torchseq import HMM, PhoneHMM, SequenceError, emissions
from torchseq.data import Batch, collate
from torchseq.graphs import Lexicon, PhoneModels
from torchseq.training import EM, SGD
from torchseq.training.objectives import evaluate

WORDS = Lexicon({"x": "P Q", "y": "Q R", "z": "R"})
CHAINS = PhoneModels(WORDS.phones, 2, stay=0.7)
MEANS = 3.0 * torch.eye(8)


class TestPhoneHMM(LayerContract):
    """The loop's words have one state each, so that any length is possible."""

    lexicon = Lexicon.of_phones("ab", silence=None)

    def make(self, backend="auto", **values):
        models = PhoneModels(self.lexicon.phones, 1, stay=0.8)
        emission = emissions.Gaussian(2, 2, **values)
        return PhoneHMM(self.lexicon, models, emission, backend=backend)

    def build(self, backend="auto"):
        model = self.make(backend, means=[[0, 0], [3, 1]], covariances=[[1, 0.5], [0.7, 1]])
        model.initialize([])
        return model

    def build_unset(self):
        return self.make(means=[[0, 1], [2, 0]])

    def test_a_sequence_of_gaps_scores_zero(self, float64):
        """Here paths of all lengths share the probability, so it scores that of its length."""
        model = self.build()
        lengths = torch.arange(1, 400)
        found = model(torch.full((399, 399, 2), math.nan), lengths).exp().sum()
        assert found.item() == pytest.approx(2 / 3)  # The rest is the empty transcript's.


def corpus(count=60):
    """Transcripts, frames, and the column behind each frame."""
    truth = PhoneHMM(
        WORDS, CHAINS, emissions.Gaussian(8, 8, means=MEANS, covariances=MEANS * 0 + 1)
    )
    texts = [" ".join("xyz"[i] for i in torch.randint(3, (1 + n % 4,))) for n in range(count)]
    rows = []
    for text in texts:
        states, x = truth.sample(1, 10 + 7 * len(text), labels=[text])
        rows.append((x[0], truth._graph([text], 1).columns_of(states)[0]))
    return texts, *map(list, zip(*rows, strict=True))


def words_right(model, texts, frames):
    batch = collate(frames)
    heard = model.eval().transcribe(batch.observations, batch.lengths)
    return np.mean([own.text == text for own, text in zip(heard, texts, strict=True)])


def hybrid():
    return PhoneHMM(WORDS, CHAINS, emissions.Hybrid(8, torch.nn.Linear(8, 8)))


@pytest.fixture
def scored(float64):
    model = PhoneHMM(LEXICON, MODELS, language_model=LANGUAGE, lm_scale=2, word_penalty=0.5)
    model.initialize([], ["ab a", "b"])
    with torch.no_grad():
        model.transition.logits.normal_()
    return model, torch.randn(4, 5, requires_grad=True), model.transition.probs[:, 0]


def require_objective(name, model, scores, expected):
    batch = Batch(scores[None], torch.tensor([4]), ["a b"])
    found, leaves = evaluate(name, model, batch, {}).scores[0], [scores, model.transition.logits]
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(own, leaves) for own in (found, expected)))


def test_the_full_sum_likelihood(scored):
    model, scores, stay = scored
    require_objective("joint", model, scores, words_score(["a", "b"], scores, 0.5, stay))


def test_the_conditional_likelihood(scored):
    model, scores, stay = scored
    terms = {
        words: words_score(words, scores, 0.5, stay) + 2 * LANGUAGE.log_prob(words) - len(words) / 2
        for words in strings_of(LEXICON, 4)
    }
    require_objective("conditional", model, scores, terms["a", "b"] - total(terms.values()))


def test_lattice_free_mmi(scored):
    model, scores, stay = scored

    def term(phones):
        pairs = itertools.pairwise([3, *map(MODELS.phones.index, phones), 3])
        return string_score(phones, scores, stay) + sum(
            model.phone_pairs.log_probs[p] for p in pairs
        )

    rivals = total(map(term, strings_of(MODELS.phones, 4)[1:]))
    require_objective("mmi", model, scores, term(["A", "B"]) - rivals)


def test_a_joint_weight_adds_that_gradient(scored):
    model, scores, _ = scored
    batch = Batch(scores[None], torch.tensor([4]), ["a b"])
    mixed, mmi, joint = (
        torch.autograd.grad(SGD(model, objective=name, joint_weight=w)._learn(batch)[1], scores)[0]
        for name, w in (("mmi", 0.3), ("mmi", 0), ("joint", 0))
    )
    assert_close(mixed, mmi + 0.3 * joint)


def test_the_cross_entropy_is_that_of_the_aligners_columns():
    texts, frames, _ = corpus(3)
    aligner, model = PhoneHMM(WORDS, CHAINS), hybrid()
    x, lengths = collate(frames).observations, collate(frames).lengths
    posterior = aligner.posterior(x, lengths, labels=texts)
    columns = posterior.graph.columns_of(posterior.viterbi().states)
    scores, statistics = model._frame_score(x, lengths, aligner._alignment(x, lengths, texts))
    logits = model.emission.network(x).mT
    losses = torch.nn.functional.cross_entropy(logits, columns, ignore_index=-1, reduction="none")
    assert_close(scores, -losses.sum(1))
    assert statistics["emission.frames"].tolist() == columns[columns >= 0].bincount().tolist()


def test_a_flat_start_finds_the_phones_and_splitting_goes_on_from_there():
    texts, frames, _ = corpus()
    model = PhoneHMM(WORDS, CHAINS, emissions.GaussianMixture(8, 8, 2, start_components=1))
    model.initialize(frames, texts)
    assert_close(model.emission.means[:, 0], torch.cat(frames).mean(0).expand(8, -1))
    history = torchseq.fit(model, frames, labels=texts, max_epochs=10, split_every=7)
    assert history.splits == [7]
    assert np.diff(history.objective[:7]).min() > 0
    assert (model.emission.moments()[0] - MEANS).abs().max() < 0.5
    assert (model.emission.weights > 0).all()
    assert words_right(model, *corpus()[:2]) > 0.9


@pytest.mark.parametrize("objective", ["joint", "conditional", "mmi"])
def test_hybrids_learn_from_transcripts_alone(objective):
    (texts, frames, _), model = corpus(), hybrid()
    options = {"method": "sgd", "lr": 0.1, "max_epochs": 20, "batch_size": 15, "progress": False}
    torchseq.fit(model, frames, labels=texts, objective=objective, **options)
    assert words_right(model, *corpus()[:2]) > 0.85


@pytest.mark.parametrize("source", ["columns", "aligner", "realignment"])
def test_hybrids_learn_by_cross_entropy(source):
    (texts, frames, columns), model = corpus(), hybrid()
    options = {"method": "sgd", "lr": 0.1, "max_epochs": 8, "batch_size": 15, "progress": False}
    aligner, calls = PhoneHMM(WORDS, CHAINS, front=torch.nn.Identity()), []
    aligner.initialize([])
    aligner.front.register_forward_hook(lambda *_: calls.append(1))
    if source != "columns":
        options |= {"aligner": aligner, "realign_from": 2 if source == "realignment" else None}
    labels = columns if source == "columns" else texts
    torchseq.fit(model, frames, labels=labels, objective="cross_entropy", **options)
    assert words_right(model, *corpus()[:2]) > 0.85
    shares = torch.cat(columns).bincount() / sum(map(len, columns))
    assert_close(model.emission.priors, shares, atol=0.02, rtol=0)
    # Two more batches show where training starts.
    assert len(calls) == {"columns": 0, "aligner": 2 + 8 * 4, "realignment": 2 + 2 * 4}[source]


def test_any_discrete_layer_takes_the_cross_entropy():
    _, frames, columns = corpus(20)
    model = HMM(8, emissions.Hybrid(8, torch.nn.Linear(8, 8)))
    options = {"objective": "cross_entropy", "lr": 0.2, "max_epochs": 20, "progress": False}
    torchseq.fit(model, frames, labels=columns, method="sgd", **options)
    assert (model.viterbi(frames[3][None]).states[0] == columns[3]).float().mean() > 0.85


def test_validation_logs_word_errors_and_pictures_need_no_loop(tmp_path, monkeypatch):
    texts, frames, _ = corpus(4)
    model = PhoneHMM(
        WORDS, CHAINS, emissions.Gaussian(8, 8, means=MEANS, covariances=MEANS * 0 + 1)
    )
    model.initialize([])
    wrong = collate(zip(frames, ["x x", *texts[1:]], strict=True))
    trainer = Trainer(logger=False, enable_progress_bar=False)
    [found] = trainer.validate(EM(model), DataLoader([wrong], None), verbose=False)
    assert found["val_word_error"] == pytest.approx((1 + (texts[0] != "x")) / 11)
    monkeypatch.setattr("torchseq.graphs.loops.MOST_PRONUNCIATIONS", 2)
    model.silence_prob, data = 0.4, list(zip(frames, texts, strict=True))
    assert torchseq.fit(model, data, validation=data, max_epochs=1, log_dir=tmp_path).validation


def test_the_loop_follows_the_settings_and_survives_copies():
    model, x = PhoneHMM(LEXICON, MODELS), torch.randn(1, 6, 5)
    with torch.inference_mode():
        before = model(x)
    model(x).backward()
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(other(x), before)
    model.language_model = LANGUAGE
    assert_close(model(x), PhoneHMM(LEXICON, MODELS, language_model=LANGUAGE)(x))
    assert model(x) != before


@pytest.mark.parametrize(
    ("text", "message"), [("x w", "lexicon lacks 'w'"), ("x " * 40, "too short")]
)
def test_training_names_the_sequence_at_fault(text, message):
    texts, frames, _ = corpus(3)
    model = PhoneHMM(WORDS, CHAINS, emissions.Gaussian(8, 8))
    with pytest.raises(SequenceError, match=f"Sequence 1 .*{message}"):
        torchseq.fit(model, frames, labels=[texts[0], text, texts[2]], progress=False)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PhoneHMM(WORDS, CHAINS, emissions.Gaussian(3, 1)), "8, but the emission has 3"),
        (lambda: PhoneHMM(WORDS, MODELS), "no model of the phone 'P'"),
        (lambda: hybrid()(torch.zeros(2, 9, 8), labels=["x"]), "2 sequences, but 1 transcripts"),
        (lambda: SGD(PhoneHMM(WORDS, CHAINS), objective="cross_entropy"), "Hybrid emission"),
        (lambda: SGD(hybrid(), aligner=hybrid()), "need objective='cross_entropy'"),
        (lambda: SGD(hybrid(), objective="cross_entropy", aligner=hybrid()), "untrained"),
        (lambda: SGD(hybrid(), objective="cross_entropy", aligner=HMM(3)), "has 3 states"),
        (lambda: EM(hybrid(), split_every=2), "GaussianMixture"),
        (lambda: EM(hybrid(), chunk_size=10), "no chunk_size"),
        (lambda: collate([(torch.zeros(2), "x"), torch.zeros(2)]), "1 has no transcript"),
        (lambda: torchseq.fit(HMM(2), [torch.zeros(3, 2)], labels=["x"]), "PhoneHMM"),
        (lambda: torchseq.fit(HMM(2), [torch.zeros(1, 2)], labels=["x"], method="sgd"), "PhoneHMM"),
    ],
)
def test_errors_name_the_cause(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
