"""A converted hmmlearn model scores and decodes as it did."""

import numpy as np
import pytest
import torch
from hmmlearn import hmm, vhmm

from torchseq.data import collate
from torchseq.interop import from_hmmlearn

FORMS = ("spherical", "diag", "full", "tied")
LENGTHS = [50, 1, 39]
SETTINGS = {"n_components": 3, "n_iter": 3, "random_state": 0}
MODELS = {
    **{
        f"gaussian {form}": lambda form=form: hmm.GaussianHMM(covariance_type=form, **SETTINGS)
        for form in FORMS
    },
    **{
        f"mixture {form}": lambda form=form: hmm.GMMHMM(n_mix=2, covariance_type=form, **SETTINGS)
        for form in FORMS
    },
    **{
        f"variational {form}": lambda form=form: vhmm.VariationalGaussianHMM(
            covariance_type=form, **SETTINGS
        )
        for form in FORMS
    },
    "symbols": lambda: hmm.CategoricalHMM(**SETTINGS),
    "symbols variational": lambda: vhmm.VariationalCategoricalHMM(**SETTINGS),
    "counts poisson": lambda: hmm.PoissonHMM(**SETTINGS),
    "counts multinomial": lambda: hmm.MultinomialHMM(**SETTINGS),
}


@pytest.mark.parametrize("name", MODELS)
def test_scores_and_paths(name):
    random, levels = np.random.default_rng(0), np.arange(90)[:, None] // 10 % 3
    if name.startswith("symbols"):
        frames = random.integers(2, size=(90, 1)) + levels
    elif name.startswith("counts"):
        frames = random.poisson(1 + levels * [3, 1])
    else:
        frames = random.normal(3 * levels, [1, 2])
    theirs = MODELS[name]().fit(frames, LENGTHS)
    model, batch = from_hmmlearn(theirs), collate(np.split(frames, np.cumsum(LENGTHS)[:-1]))
    x, lengths = batch.observations, batch.lengths
    posterior, live = model.posterior(x, lengths), torch.arange(50) < lengths[:, None]
    (score, path), best = theirs.decode(frames, LENGTHS), posterior.viterbi()
    assert posterior.log_likelihood().sum().item() == pytest.approx(
        theirs.score(frames, LENGTHS), rel=1e-10
    )
    assert best.score.sum().item() == pytest.approx(score, rel=1e-10)
    if name.startswith("symbols"):  # A run of one symbol may have several best paths.
        padded = torch.zeros(3, 50).long().masked_scatter(live, torch.from_numpy(path))
        torch.testing.assert_close(model(x, lengths, labels=padded), best.score, rtol=1e-13, atol=0)
    else:
        assert best.states[live].tolist() == path.tolist()
    assert (
        posterior.posterior_decode().states[live].tolist()
        == theirs.decode(frames, LENGTHS, "map")[1].tolist()
    )
    np.testing.assert_allclose(
        posterior.smooth().probs[live].detach(), theirs.predict_proba(frames, LENGTHS), atol=1e-9
    )
    assert all(parameter.requires_grad for parameter in model.parameters())


def test_a_model_that_was_written_down():
    theirs, frames = hmm.GaussianHMM(2, "spherical", params="tm"), np.array([[0.0, 1], [3, 2]])
    with pytest.raises(ValueError, match="has no means_"):
        from_hmmlearn(theirs)
    theirs.startprob_, theirs.transmat_ = [0.4, 0.6], [[0.5, 0.5], [0.1, 0.9]]
    theirs.means_, theirs.covars_ = frames, [1.0, 2.0]
    model = from_hmmlearn(theirs)
    assert model(frames[None]).item() == pytest.approx(theirs.score(frames))
    learned = [name for name, parameter in model.named_parameters() if parameter.requires_grad]
    assert learned == ["emission.means", "transition.logits"]
    criteria = model.requires_grad_().aic(frames[None]), model.bic(frames[None])
    assert criteria == pytest.approx((theirs.aic(frames), theirs.bic(frames)))


def test_other_models_are_refused():
    class Custom(hmm.GaussianHMM):
        def _compute_log_likelihood(self, frames):
            return 2 * super()._compute_log_likelihood(frames)

    with pytest.raises(TypeError, match="a way of its own"):
        from_hmmlearn(Custom())
    with pytest.raises(TypeError, match="one of hmmlearn's"):
        from_hmmlearn(object())
