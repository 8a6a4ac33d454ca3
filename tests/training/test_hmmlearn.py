"""EM against hmmlearn from the same start, and against published fits."""

import numpy as np
import pytest
import torch
from hmmlearn import hmm as peer

import torchseq
from torchseq import HMM, emissions

K, D, M = 3, 2, 2
LENGTHS = [70, 1, 45, 90]
THEIR_NAME = {"spherical": "spherical", "diagonal": "diag", "full": "full", "tied": "tied"}

pytestmark = pytest.mark.usefixtures("float64")


def numpy(tensor):
    return tensor.detach().numpy().copy()


def compare(emission, theirs, names, backend, pseudocount=0.0, steps=6):
    """Check the objective and every parameter after each iteration."""
    transition = (torch.rand(K, K) + torch.eye(K)).softmax(1)
    ours = HMM(
        K, emission, initial=torch.rand(K).softmax(0), transition=transition, backend=backend
    )
    sequences = [ours.sample(1, length).observations[0] for length in LENGTHS]
    with torch.no_grad():
        for parameter in ours.parameters():
            parameter += 0.2 * torch.randn_like(parameter)

    def values():
        own = {theirs: getattr(emission, name) for name, theirs in names.items()}
        return {"startprob_": ours.initial_probs, "transmat_": ours.transition_matrix, **own}

    theirs.set_params(init_params="", n_iter=1)
    for name, value in values().items():
        setattr(theirs, name, numpy(value))
    frames = numpy(torch.cat(sequences)).reshape(sum(LENGTHS), -1)
    if isinstance(theirs, peer.PoissonHMM):
        frames = frames.astype(int)
    for _ in range(steps):
        history = torchseq.fit(
            ours, sequences, max_epochs=1, batch_size=3, pseudocount=pseudocount, progress=False
        )
        theirs.fit(frames, LENGTHS)
        assert history.log_likelihood[0] == pytest.approx(theirs.monitor_.history[-1], rel=1e-10)
        for name, value in values().items():
            # The public form of hmmlearn's covariances is always full.
            expected = getattr(
                theirs, "_covars_" if hasattr(theirs, "_covars_") and name == "covars_" else name
            )
            if name == "covars_" and expected.ndim > value.dim():
                expected = expected[..., 0]
            np.testing.assert_allclose(numpy(value), expected, rtol=1e-8, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("form", THEIR_NAME)
def test_gaussian(form, backend):
    emission = emissions.Gaussian(K, D, form, 2 * torch.eye(K, D))
    theirs = peer.GaussianHMM(K, THEIR_NAME[form], covars_prior=0.0, covars_weight=0.0)
    compare(emission, theirs, {"means": "means_", "covariances": "covars_"}, backend)


@pytest.mark.parametrize("pseudocount", [0.0, 1.5])
def test_categorical(pseudocount, backend):
    priors = dict.fromkeys(
        ("startprob_prior", "transmat_prior", "emissionprob_prior"), 1 + pseudocount
    )
    theirs = peer.CategoricalHMM(K, n_features=5, **priors)
    compare(emissions.Categorical(K, 5), theirs, {"probs": "emissionprob_"}, backend, pseudocount)


def test_poisson(backend):
    emission = emissions.Poisson(K, D, 1 + 9 * torch.rand(K, D))
    compare(emission, peer.PoissonHMM(K), {"rates": "lambdas_"}, backend)


@pytest.mark.parametrize("form", THEIR_NAME)
@pytest.mark.parametrize(("frozen", "learned"), [("means", "stwc"), ("log_scale", "stwm")])
def test_mixture(form, frozen, learned):
    """hmmlearn takes variances about the old means, so the two are compared one at a time."""
    emission = emissions.GaussianMixture(K, D, M, form, 2 * torch.randn(K, M, D))
    emission.get_parameter(frozen).requires_grad_(False)
    theirs = peer.GMMHMM(K, M, covariance_type=THEIR_NAME[form], params=learned)
    names = {"weights": "weights_", "means": "means_", "covariances": "covars_"}
    compare(emission, theirs, names, "auto", steps=3)


@pytest.mark.parametrize(("states", "expected"), [(2, -341.8787), (3, -328.5275)])
def test_earthquakes(states, expected, public_data):
    """Zucchini and MacDonald's fits to the yearly counts of major earthquakes."""
    path = public_data("earthquakes") / "earthquakes.csv"
    counts = np.loadtxt(path, delimiter=",", skiprows=1, usecols=1)
    model = HMM(states, emissions.Poisson(states))
    assert torchseq.fit(model, [counts], tolerance=1e-9, progress=False).converged
    assert model(counts[None]).item() == pytest.approx(expected, abs=5e-5)
    if states == 3:
        rates = sorted(model.emission.rates.flatten().tolist())
        assert rates == pytest.approx([13.13, 19.71, 29.71], abs=5e-3)
