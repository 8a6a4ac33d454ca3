"""Variational Bayes, against hmmlearn and against the exact evidence."""

import math

import numpy as np
import pytest
import torch
from hmmlearn import vhmm
from scipy import stats
from torch import nn

import torchseq
from tests.layers import zoo
from tests.training.common import truth
from tests.training.test_hmmlearn import numpy
from torchseq import HMM, HSMM, HigherOrderHMM, LinearGaussianSSM, durations, emissions
from torchseq.priors import Dirichlet, NormalInverseWishart

pytestmark = pytest.mark.usefixtures("float64")
RUN = {"method": "vb", "tolerance": 0, "progress": False}


@pytest.mark.parametrize(
    ("form", "dim"), [("symbols", 1), ("full", 2), ("diagonal", 1), ("spherical", 1), ("tied", 2)]
)
def test_bounds_and_posteriors_are_hmmlearns(form, dim):
    """It starts from our first posterior. Its variances are only ours in one dimension."""

    def train(epochs):
        torch.manual_seed(0)
        if form == "symbols":
            emission, prior = emissions.Categorical(3, 4, zoo.rows(3, 4)), Dirichlet(0.7)
        else:
            emission = emissions.Gaussian(3, dim, form, 2 * torch.randn(3, dim))
            prior = NormalInverseWishart(0.5, 2.0, 1.5, 4.0)
        model = zoo.hmm(emission).set_priors(
            initial=Dirichlet(0.4), transition=Dirichlet(1.3), emission=prior
        )
        x = model.sample(3, 40).observations
        return x.flatten(0, 1).numpy().reshape(120, -1), torchseq.fit(
            model, x, max_epochs=epochs, **RUN
        )

    def fields(history):
        found = history.parameter_posteriors
        tables = {"startprob": "initial", "transmat": "transition"} | (
            {"emissionprob": "emission.table"} if form == "symbols" else {}
        )
        pairs = [(theirs, found[ours], "concentration") for theirs, ours in tables.items()]
        if form != "symbols":
            names = {"means": "mean", "beta": "mean_count", "dof": "dof", "scale": "scale"}
            pairs += [(theirs, found["emission"], ours) for theirs, ours in names.items()]
        for theirs, belief, ours in pairs:
            for suffix, key in (("posterior_", ours), ("prior_", f"prior_{ours}")):
                value = numpy(belief[key].expand_as(belief[ours]))
                if theirs == "beta" or (theirs, form) == ("dof", "diagonal"):
                    value = value[:, 0]
                yield f"{theirs}_{suffix}", value if value.ndim else float(value)

    (x, first), (_, history) = train(1), train(7)
    options = {"init_params": "", "n_iter": 6, "tol": -np.inf}
    if form == "symbols":
        theirs = vhmm.VariationalCategoricalHMM(3, **options)
    else:
        theirs = vhmm.VariationalGaussianHMM(3, form.replace("diagonal", "diag"), **options)
    for name, value in fields(first):
        setattr(theirs, name, value)
    if form != "symbols":
        dof = np.asarray(theirs.dof_posterior_)
        theirs._covars_ = (theirs.scale_posterior_.T / dof).T
    theirs.fit(x, [40] * 3)
    constant = 0 if form == "symbols" else x.size * math.log(2 * math.pi) / 2  # It leaves this out.
    assert history.objective[0] == -math.inf
    assert history.objective[1:] == pytest.approx(
        [b - constant for b in theirs.monitor_.history], rel=1e-9
    )
    for name, value in fields(history):
        np.testing.assert_allclose(value, getattr(theirs, name), rtol=1e-7, err_msg=name)


@pytest.mark.parametrize("form", ["spherical", "diagonal", "full", "tied"])
def test_with_known_states_the_bound_is_the_evidence(form):
    """Given the states, the data is multivariate t: frame by frame for a matrix, or all at once."""
    x, labels = torch.randn(1, 7, 2), torch.tensor([[0, 0, 1, 0, 1, 1, 0]])
    model = HMM(2, emissions.Gaussian(2, 2, form), initial=[0.5, 0.5], transition=[[0.5, 0.5]] * 2)
    model.set_priors(emission=NormalInverseWishart(0.5, 2.0, 1.5, 4.0))
    model.transition.requires_grad_(False)
    errors, same = x[0].numpy() - 0.5, (labels == labels.T).numpy()
    across, expected = np.eye(7) + same / 2, 7 * math.log(0.5)
    for rows in [np.ones(7, bool)] if form == "tied" else [same[0], same[2]]:
        own, kernel = errors[rows], across[rows][:, rows]
        if form in ("full", "tied"):
            white, scale = np.linalg.solve(np.linalg.cholesky(kernel), own), 1.5 * np.eye(2)
            for seen, frame in enumerate(white):
                expected += stats.multivariate_t.logpdf(
                    frame, shape=scale / (3 + seen), df=3 + seen
                )
                scale = scale + np.outer(frame, frame)
            expected -= np.linalg.slogdet(kernel)[1]
        elif form == "diagonal":
            expected += stats.multivariate_t.logpdf(own.T, shape=kernel * 1.5 / 4, df=4).sum()
        else:
            expected += stats.multivariate_t.logpdf(
                own.flatten(), shape=np.kron(kernel, np.eye(2)) * 1.5 / 4, df=4
            )
    assert torchseq.fit(model, x, labels=labels, max_epochs=2, **RUN).objective[1] == pytest.approx(
        expected
    )


MODELS = {
    **{
        form: lambda form=form: HMM(4, emissions.Gaussian(4, 2, form), stickiness=3)
        for form in ("spherical", "diagonal", "full", "tied")
    },
    "tied mixtures": lambda: HMM(
        3, emissions.GaussianMixture(3, 2, 2, "tied"), topology="left_to_right"
    ),
    "pool": lambda: HMM(3, emissions.TiedMixture(3, 2, 4)),
    "hsmm": lambda: HSMM(3, emissions.Gaussian(3, 2), durations.NegativeBinomial(3, 50)),
    "second order": lambda: HigherOrderHMM(
        3, emissions.Shared(emissions.Gaussian(2, 2), [0, 1, 1])
    ),
    "autoregressive": lambda: HMM(2, emissions.Autoregressive(2, 2)),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_bound_never_falls(name):
    x = truth().sample(5, 40).observations
    x[torch.rand_like(x) < 0.1] = math.nan
    history = torchseq.fit(MODELS[name](), x, max_epochs=12, batch_size=2, **RUN)
    assert np.diff(history.objective[1:]).min() > -1e-9
    assert history.objective[-1] > history.objective[1]


def test_the_bound_picks_the_number_of_states_at_any_scale():
    x = truth().sample(4, 100).observations

    def bound(count, unit=1.0):
        history = torchseq.fit(
            HMM(count, emissions.Gaussian(count, 2)),
            x * unit,
            method="vb",
            max_epochs=25,
            progress=False,
            generator=torch.Generator().manual_seed(0),
        )
        return history.objective[-1] + x.numel() * math.log(unit)

    assert bound(2) < bound(3) > bound(5)
    assert bound(3, 1e-6) == pytest.approx(bound(3))


@pytest.mark.parametrize("method", ["vb", "stepwise"])
def test_a_resumed_run_is_the_unbroken_one(method, tmp_path):
    x = truth().sample(6, 20).observations

    def train(epochs, **options):
        model, seed = HMM(3, emissions.Gaussian(3, 2)), torch.Generator().manual_seed(0)
        history = torchseq.fit(
            model,
            x,
            method=method,
            max_epochs=epochs,
            batch_size=2,
            generator=seed,
            progress=False,
            **options,
        )
        return history.objective, model.state_dict()

    train(2, log_dir=tmp_path, pictures=False)
    torch.testing.assert_close(train(4, resume=tmp_path), train(4), rtol=0, atol=0)


def test_what_has_no_conjugate_form_is_refused():
    for model in (LinearGaussianSSM(1, 2), HMM(2, initial="stationary"), HMM(2, nn.Linear(2, 2))):
        with pytest.raises(TypeError, match="Variational Bayes"):
            torchseq.fit(model, torch.randn(1, 5, 2), method="vb")
