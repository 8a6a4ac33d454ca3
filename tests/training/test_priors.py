"""MAP estimates, against ``torch.distributions`` and hmmlearn."""

import copy
import math

import numpy as np
import pytest
import torch
from hmmlearn import hmm as peer
from torch import distributions as law

import torchseq
from tests.layers import zoo
from tests.training.test_hmmlearn import numpy
from torchseq import HMM, HSMM, LinearGaussianSSM, durations, emissions
from torchseq._core.parts import prior_density
from torchseq.priors import Dirichlet, Gamma, NormalInverseWishart

pytestmark = pytest.mark.usefixtures("float64")

NORMAL = NormalInverseWishart([1.0, -1.0], 3.0, 2.0, 6.0)
REGRESSION = NormalInverseWishart(
    [1.0, -1.0], 3.0, 2.0, 6.0, coefficients=0.1, coefficient_count=4.0
)
FORMS = ["spherical", "diagonal", "full", "tied"]


def log_normal_wishart(columns, cov, form):
    """``columns`` are triples of values ``[..., 2]``, their centre and its count."""
    if form in ("full", "tied"):
        spread = (
            law.Wishart(torch.tensor(6.0), precision_matrix=2 * torch.eye(2)).log_prob(
                cov.inverse()
            )
            - 3 * cov.logdet()
        )
    else:
        spread = law.InverseGamma(3.0, 1.0).log_prob(cov)
        cov = (cov[..., None] if form == "spherical" else cov) * torch.ones(2)
        cov = cov.diag_embed()
    means = (
        law.MultivariateNormal(torch.ones(2) * centre, cov / count).log_prob(values).sum()
        for values, centre, count in columns
    )
    return spread.sum() + sum(means)


def cases(name):
    """A model with priors, and their log-density by definition."""
    kind, _, form = name.partition(" ")
    centre = torch.tensor([1.0, -1.0])
    if kind == "gaussian":
        model = zoo.hmm(zoo.gaussians(3, form)).set_priors(emission=NORMAL)
        own = model.emission
        return model, lambda: log_normal_wishart([(own.means, centre, 3)], own.covariances, form)
    if kind == "autoregressive":
        model = zoo.hmm(zoo.autoregressive(3, form)).set_priors(emission=REGRESSION)
        own = model.emission
        return model, lambda: log_normal_wishart(
            [(own.offsets, centre, 3), (own.coefficients.permute(1, 3, 0, 2), 0.1, 4)],
            own.covariances,
            form,
        )
    if kind == "mixture":
        own = emissions.GaussianMixture(
            3, 2, 2, "full", torch.randn(3, 2, 2), torch.eye(2).repeat(3, 2, 1, 1), zoo.rows(3, 2)
        )
        model = zoo.hmm(own).set_priors(emission=[NORMAL, Dirichlet(3.0)])
        return (
            model,
            lambda: (
                log_normal_wishart([(own.means, centre, 3)], own.covariances, "full")
                + law.Dirichlet(3 * torch.ones(2)).log_prob(own.weights).sum()
            ),
        )
    if kind == "poisson":
        model = zoo.hmm(emissions.Poisson(3, 2, 1 + 5 * torch.rand(3, 2))).set_priors(
            emission=Gamma(3.0, [1, 2])
        )
        return (
            model,
            lambda: law.Gamma(3.0, torch.tensor([1.0, 2])).log_prob(model.emission.rates).sum(),
        )
    if kind == "durations":
        own, counts = durations.ShiftedPoisson(3, 12, [2, 2, 3]), 1 + torch.eye(12)[2] * 4
        model = zoo.hsmm(zoo.gaussians().requires_grad_(False), own).set_priors(
            duration=Dirichlet(counts)
        )
        return model, lambda: law.Dirichlet(counts).log_prob(own.probs).sum()
    model = LinearGaussianSSM(
        2,
        2,
        transition_matrix=0.5 * torch.eye(2),
        transition_offset=[0, 0],
        transition_cov=1.0,
        emission_matrix=torch.eye(2),
        emission_cov=0.3,
        transition_noise=form,
        initial_mean=[0, 0],
        initial_cov=1.0,
    )
    model.freeze("emission_matrix", "emission_cov", "initial_mean", "initial_cov").set_priors(
        transition=REGRESSION
    )

    def density():
        columns, cov = (
            [(model.transition_offset, centre, 3), (model.transition_matrix.T, 0.1, 4)],
            model.transition_cov,
        )
        return log_normal_wishart(
            columns, *((cov.diag(), form) if form == "diagonal" else (cov, "full"))
        )

    return model, density


@pytest.mark.parametrize(
    "name",
    [
        *(f"{kind} {form}" for kind in ("gaussian", "autoregressive") for form in FORMS),
        *(f"ssm {form}" for form in ("full", "diagonal", "scaled")),
        "mixture",
        "poisson",
        "durations",
    ],
)
def test_em_climbs_to_the_most_probable_parameters(name):
    model, density = cases(name)
    states, x = model.sample(3, 25)
    x[0, 3, 0], values, constants = math.nan, [], []
    labels = None if name.startswith("ssm") else states
    if labels is not None:  # A prior keeps these inside, where the gradient can vanish.
        model.initial.requires_grad_(False)
        model.transition.requires_grad_(False)
    while len(values) < 2 or (values[-1] - values[-2] > 1e-11 and len(values) < 1000):
        statistics, scores, _ = model.e_step(x, labels=labels)
        values.append((scores.sum() + density()).item())
        constants.append(density().item() - model.log_prior())
        model.m_step(statistics)
    assert np.diff(values).min() > -1e-9
    assert np.ptp(constants) < 1e-9
    learned = [parameter for parameter in model.parameters() if parameter.requires_grad]
    slopes = torch.autograd.grad(model(x, labels=labels).sum() + density(), learned)
    assert max(slope.abs().max() for slope in slopes) < 1e-3


def test_a_step_is_hmmlearns():
    model, counts = zoo.hmm(zoo.gaussians(3, "full")), 1 + 3 * torch.rand(3, 3)
    model.set_priors(initial=Dirichlet(2.0), transition=Dirichlet(counts), emission=NORMAL)
    theirs = peer.GaussianHMM(
        3,
        "full",
        startprob_prior=2.0,
        transmat_prior=counts.numpy(),
        means_prior=np.array([1.0, -1]),
        means_weight=3.0,
        covars_prior=2 * np.eye(2),
        covars_weight=6 + 2 + 2 + 2,
        init_params="",
        n_iter=4,
        tol=-np.inf,
    )

    def values():
        found = (
            model.initial_probs,
            model.transition_matrix,
            model.emission.means,
            model.emission.covariances,
        )
        return zip(("startprob_", "transmat_", "means_", "covars_"), map(numpy, found), strict=True)

    for name, value in values():
        setattr(theirs, name, value)
    x = model.sample(1, 60).observations
    theirs.fit(x[0].numpy())
    torchseq.fit(model, x, max_epochs=4, tolerance=0, progress=False)
    for name, value in values():
        np.testing.assert_allclose(value, getattr(theirs, name), rtol=1e-8)


def test_gradient_descent_uses_the_same_priors():
    by_em = HMM(3, emissions.Gaussian(3, 2), stickiness=20).set_priors(
        emission=NORMAL, initial=Dirichlet(2.0), transition=Dirichlet(2.0)
    )
    states, x = zoo.hmm(zoo.gaussians()).sample(4, 10)
    by_sgd = copy.deepcopy(by_em)
    best = torchseq.fit(by_em, x, labels=states, progress=False).objective[-1]
    found = torchseq.fit(
        by_sgd, x, labels=states, method="sgd", batch_size=2, lr=0.05, max_epochs=50, progress=False
    )
    assert (by_sgd(x, labels=states).sum() + prior_density(by_sgd)).item() == pytest.approx(
        best, abs=0.1
    )
    assert found.objective[-1] == pytest.approx(best, abs=1)


def test_a_prior_shrinks_an_autoregression_to_its_ridge_estimate():
    x, model = (
        torch.randn(1, 20, 1),
        LinearGaussianSSM.autoregression(
            1,
            2,
            coefficients=[0, 0],
            offset=0.0,
            cov=1.0,
            initial_cov=[1.0, 0.0],
            initial_mean=[0, 0],
        ),
    )
    model.freeze("transition_offset").set_priors(
        transition=NormalInverseWishart(coefficient_count=7.0)
    )
    torchseq.fit(model, x, max_epochs=1, progress=False)
    lags = torch.stack([x[0, :-1, 0], torch.cat([torch.zeros(1), x[0, :-2, 0]])], 1)
    expected = torch.linalg.solve(lags.T @ lags + 7 * torch.eye(2), lags.T @ x[0, 1:, 0])
    torch.testing.assert_close(model.transition_matrix, torch.stack([expected, torch.eye(2)[0]]))


def test_zeros_stay_and_a_state_with_no_frames_takes_the_priors_mode():
    model = zoo.hmm(zoo.gaussians(), transition=zoo.ONWARD).set_priors(
        transition=Dirichlet(2.0), emission=NORMAL
    )
    torchseq.fit(
        model, torch.randn(1, 9, 2), labels=torch.zeros(1, 9).long(), max_epochs=1, progress=False
    )
    assert model.transition_matrix.flatten().tolist() == pytest.approx(
        [0.9, 0.1, 0, 0, 0.5, 0.5, 0, 0, 1]
    )
    assert model.emission.means[2].tolist() == pytest.approx([1, -1])
    assert model.emission.covariances[2].tolist() == pytest.approx([2 / 9] * 2)
    assert model.set_priors(transition=None, emission=None).log_prior() == 0


def test_bad_priors():
    model = HSMM(3, zoo.gaussians(3, "full"), zoo.rows(3, 4))
    for error, message, priors in [
        (TypeError, "Gaussian takes no Dirichlet", {"emission": Dirichlet()}),
        (ValueError, "A part's name must be one of", {"emissions": NORMAL}),
        (ValueError, r"broadcast to shape \[3, 4\]", {"duration": Dirichlet([1, 2])}),
        (ValueError, "must be positive", {"initial": Dirichlet(0)}),
        (
            ValueError,
            "positive definite",
            {"emission": NormalInverseWishart(scale=[[1, 2], [2, 1]])},
        ),
        (ValueError, "dof must be above 1", {"emission": NormalInverseWishart(scale=1, dof=1)}),
        (ValueError, "has no coefficients", {"emission": REGRESSION}),
    ]:
        with pytest.raises(error, match=message):
            model.set_priors(**priors)
    with pytest.raises(ValueError, match="below 1 has no most probable value"):
        torchseq.fit(model.set_priors(initial=Dirichlet(0.5)), torch.randn(1, 9, 2), progress=False)
