"""Forecasts and predictions, against the likelihood of longer sequences. Also model choice."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchseq
from tests.inference.contract import TIGHT
from tests.layers import zoo
from tests.layers.test_streams import going_on
from tests.layers.zoo import LENGTHS, build, rows
from torchseq import HMM, HSMM, LinearGaussianSSM, SequenceError, emissions
from torchseq._core.padding import append_frames, take_frames

pytestmark = pytest.mark.usefixtures("float64")

READ_THE_PAST = ("autoregressive", "neural", "driven", "hsmm", "driven ssm")
# The last of these has an offset that reads its own frame, and so is no model of that frame.
PREDICTORS = [name for name in zoo.MODELS if name not in ("segments", "driven ssm")]


def continued(name, horizon, shortest=0):
    """A model, its arguments for the future, and a function that appends frames to the batch."""
    (model, x, options), lengths = build(name), torch.tensor(LENGTHS)
    if name in ("autoregressive", "hsmm"):
        lengths, x[:, :shortest] = lengths.clamp(min=shortest), torch.randn(len(x), shortest, 2)
    more, ahead = torch.randn(len(x), horizon, 1), {"lengths": lengths, "horizon": horizon}
    ahead |= options | ({"future_inputs": more} if options else {})

    def longer(frames):
        inputs = {key: append_frames(value, lengths, more) for key, value in options.items()}
        return going_on(model).posterior(
            append_frames(x, lengths, frames), lengths + horizon, **inputs
        )

    return model, x, ahead, longer


@pytest.mark.parametrize("name", zoo.MODELS)
def test_a_forecast_is_the_filter_through_a_gap(name):
    horizon = 1 if name == "neural" else 5
    model, x, ahead, longer = continued(name, horizon)
    filtered = longer(torch.full((len(x), horizon, 2), math.nan)).filter()
    expected = [take_frames(field, torch.tensor(LENGTHS), horizon) for field in filtered[:-1]]
    assert_close(list(model.forecast(x, **ahead)[:-1]), expected, **TIGHT)


@pytest.mark.parametrize("name", PREDICTORS)
def test_a_predictive_density_is_a_ratio_of_likelihoods(name):
    horizon = 1 if name in READ_THE_PAST else 3
    model, x, ahead, longer = continued(name, horizon, 2)
    values, gaps = torch.randn(2, len(x), horizon, 2), torch.full((len(x), horizon, 2), math.nan)
    found = model.predictive(x, **ahead).log_prob(values)
    for step in range(horizon):
        frames = gaps.clone()
        frames[:, step] = values[1, :, step]
        expected = longer(frames).log_likelihood() - longer(gaps).log_likelihood()
        assert_close(found[1, :, step], expected, **TIGHT)


@pytest.mark.parametrize("name", PREDICTORS)
def test_draws_have_the_predicted_moments(name):
    model, x, ahead, _ = continued(name, 1 if name in READ_THE_PAST else 2, 2)
    predicted, count = model.predictive(x, **ahead), 2000
    simulated = model.simulate(x, num_samples=count, **ahead)
    for drawn in (simulated.observations, predicted.sample([count])):
        assert ((drawn.mean(0) - predicted.mean) / predicted.stddev).abs().max() < 4.5 / count**0.5
        assert (drawn.var(0) / predicted.variance - 1).abs().max() < 0.2
    if name in zoo.DISCRETE:
        shares = nn.functional.one_hot(simulated.states, model.num_states).double().mean(0)
        assert_close(shares, model.forecast(x, **ahead).probs, rtol=0, atol=0.05)


def test_an_autoregression_is_simulated_far_ahead():
    given = {"coefficients": [[0.5, 0.3]], "offsets": [1.0], "covariances": [1e-20]}
    model, x = (
        HMM(1, emissions.Autoregressive(1, 1, 2, **given)),
        torch.tensor([[9.0, 2, 4], [1, 3, 0]]),
    )
    drawn = model.simulate(x, [3, 2], horizon=2).observations
    assert_close(drawn, torch.tensor([[[3.6, 4.0], [2.8, 3.3]]]))
    with pytest.raises(ValueError, match=r"horizon must be 1. simulate\(\)"):
        model.predictive(x, horizon=2)


@pytest.mark.parametrize("order", [0, 2])
def test_symbols_are_predicted_as_a_categorical(order):
    emission = emissions.MarkovChain(3, 4, order) if order else emissions.Categorical(3, 4)
    model, x = zoo.hmm(emission), torch.randint(4, (2, 5))
    longer = [model(nn.functional.pad(x, (0, 1), value=symbol)) for symbol in range(4)]
    assert_close(
        model.predictive(x).probs[:, 0], (torch.stack(longer, 1) - model(x)[:, None]).exp()
    )


@pytest.mark.parametrize(
    "emission",
    [
        lambda: emissions.Autoregressive(2, 1, 2),
        lambda: emissions.MarkovChain(2, 3, 2),
        lambda: emissions.Shared(emissions.Autoregressive(1, 1, 2), [0, 0]),
        lambda: emissions.Independent(2, [emissions.MarkovChain(2, 3, 2)]),
    ],
)
def test_what_lacks_its_lags_is_neither_predicted_nor_counted(emission):
    model, x = HMM(2, emission()), torch.tensor([[0, 1, 2, 1.0], [1, math.nan, 2, 0]])[..., None]
    assert model.predictive(x).log_prob(torch.ones(1)).lt(0).all()
    for short in (0, 1, 2, 3):
        with pytest.raises(SequenceError, match=r"last 2 frames.*row 1"):
            model.predictive(x, [4, short])
    penalty = model.num_free_parameters() * (math.log(2) - 2)
    assert model.bic(x) - model.aic(x) == pytest.approx(penalty)


def test_forbidden_arcs_of_driven_transitions_are_not_counted():
    driven = torchseq.transitions.InputDriven
    assert HMM(3, transition=driven(3, 1), topology="left_to_right").num_free_parameters() == 2 + 2
    assert HMM(2, transition=driven(2, 3, probs=[[1, 0], [0.5, 0.5]])).num_free_parameters() == 5


def test_queries_that_do_not_apply_say_why():
    model, x = zoo.MODELS["hmm"](), torch.randn(1, 9, 2)
    with pytest.raises(TypeError, match="With a chunk_size"):
        model.forecast(x, horizon=1, chunk_size=3)
    with pytest.raises(TypeError, match="With a chunk_size"):
        model.posterior(x, chunk_size=3).backward_messages()
    with pytest.raises(TypeError, match="discrete states"):
        zoo.ssm().viterbi_stream()
    assert zoo.ssm().predictive(x[:0]).mean.shape == (0, 1, 2)


def test_one_series_is_predicted_as_a_normal():
    model = LinearGaussianSSM.local_level(
        level_var=2.0, noise_var=1.0, initial_mean=0.0, initial_cov=1.0
    )
    found = model.predictive(torch.tensor([[2.0]]), horizon=2)
    assert_close((found.mean, found.variance), (torch.ones(1, 2), torch.tensor([[3.5, 5.5]])))


def test_what_has_no_prediction_is_refused():
    x = torch.randn(1, 3, 2)
    with pytest.raises(TypeError, match="Hybrid"):
        zoo.hmm(emissions.Hybrid(3, nn.Linear(2, 3))).predictive(x)
    with pytest.raises(TypeError, match="scores frames"):
        zoo.MODELS["segments"]().predictive(x)
    with pytest.raises(ValueError, match=r"transition \(Neural\).*horizon must be 1"):
        zoo.MODELS["neural"]().forecast(x, horizon=2)
    with pytest.raises(ValueError, match="future_inputs"):
        zoo.MODELS["driven"]().forecast(x, horizon=1, inputs=x[..., :1])
    finite = HSMM(3, zoo.gaussians(), [[0, 1]] * 3, topology="left_to_right")
    with pytest.raises(SequenceError, match="reaches 4 frames past its end"):
        finite.predictive(x, horizon=5)


def test_classify_applies_bayes_rule():
    models, x = [zoo.MODELS[name]() for name in ("hmm", "uncensored", "ssm")], torch.randn(4, 6, 2)
    joint = torch.stack([model(x, [6, 5, 1, 0]) for model in models], 1).exp() * (priors := rows(3))
    found = torchseq.classify(models, x, [6, 5, 1, 0], priors=priors)
    assert_close(found.exp(), joint / joint.sum(1, keepdim=True))
    found[:, 0].sum().backward()
    assert all(p.grad.isfinite().all() for model in models for p in model.parameters())
    assert torchseq.classify(models[1:2], x, [1] * 4)[0].isfinite().all()
    assert torchseq.classify([HMM(2)] * 2, torch.full((1, 1, 2), -math.inf)).isneginf().all()


def test_free_parameters_are_counted():
    onward = HMM(3, emissions.Gaussian(3, 2, "full"), topology="left_to_right")
    assert onward.num_free_parameters() == 0 + 2 + 6 + 9
    onward.emission.means.requires_grad_(False)
    assert onward.num_free_parameters() == 11
    mask = torch.tensor([[True, False], [True, True]])
    assert (
        HMM(
            2, emissions.Autoregressive(2, 1, 2, mask=mask), initial="stationary"
        ).num_free_parameters()
        == 2 + 3 + 2 + 2
    )
    driven = HMM(3, transition=torchseq.transitions.InputDriven(3, 4))
    assert driven.num_free_parameters() == 2 + 6 + 4 * 6
    assert (
        HSMM(3, None, torchseq.durations.NegativeBinomial(3, 9)).num_free_parameters() == 2 + 3 + 6
    )
    assert LinearGaussianSSM.local_trend(4).num_free_parameters() == 4
    assert LinearGaussianSSM.autoregression(2, 3).num_free_parameters() == 12 + 2 + 3


def test_bic_counts_observed_frames():
    model, x = LinearGaussianSSM.local_level(), torch.tensor([[1, math.nan, 2, 4, 9.0]])
    deviance = -2 * model(x, [4]).item()
    assert (model.aic(x, [4]), model.bic(x, [4])) == pytest.approx(
        (deviance + 4, deviance + 2 * math.log(3))
    )
