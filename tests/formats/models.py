"""The models whose saved files are kept, and how those that the format lacks are made.

python -m tests.formats.models
"""

import tempfile
from pathlib import Path

import torch
from torch import nn

import torchseq
from torchseq import HMM, HSMM, LinearGaussianSSM, StructuredVAE, durations, emissions, segments
from torchseq.training.base import CHECKPOINT_FORMAT

FOLDER = Path(__file__).parent
FORMS = ("spherical", "diagonal", "full", "tied")
TRAINING = {"em": {"tolerance": 0, "pseudocount": 0.5}, "sgd": {"batch_size": 2}}


def waves():
    return (torch.arange(160.0) ** 1.5).sin().view(4, 20, 2) + torch.arange(20)[:, None] // 10


def cases():
    """By name: an untrained model, and data for it."""
    wave = waves()
    found = {
        "categorical": (emissions.Categorical(2, 4), (wave[..., 0] + 1).long()),
        "bernoulli": (emissions.Bernoulli(2, 2), wave > 0.5),
        "poisson": (emissions.Poisson(2, 2), (3 * wave + 3).round()),
        "hybrid": (emissions.Hybrid(2, nn.Linear(2, 2)), wave),
        **{f"gaussian {form}": (emissions.Gaussian(2, 2, form), wave) for form in FORMS},
        **{f"mixture {form}": (emissions.GaussianMixture(2, 2, 2, form), wave) for form in FORMS},
    }
    return {
        name: (HMM(2, emission, topology="left_to_right", final=[0.5, 1]), x)
        for name, (emission, x) in found.items()
    }


def semi_markov_cases():
    def hsmm(duration, emission=None, **options):
        return HSMM(2, emission or emissions.Gaussian(2, 2), duration, **options), waves()

    laws = (
        durations.Table,
        durations.Geometric,
        durations.ShiftedPoisson,
        durations.NegativeBinomial,
    )
    inner = segments.SegmentHMM(2, 2, emissions.Gaussian(4, 2))
    return {
        **{law.__name__: hsmm(law(2, 60, min_duration=[1, 2]), final=[0.5, 1]) for law in laws},
        "small HMMs": hsmm(durations.Table(2, 12), inner),
        "spans": hsmm(
            durations.Table(2, 3), segments.SpanScorer(2, 2, hidden=3), self_transitions=True
        ),
    }


class Encoder(nn.Linear):
    def forward(self, x):
        return torch.ones_like(x), super().forward(x)


class Decoder(nn.Linear):
    def forward(self, states):
        return torch.distributions.Normal(super().forward(states), 1.0)


def gaussian_cases():
    wave, ssm = waves(), LinearGaussianSSM
    driven = {"observations": wave[..., :1], "inputs": wave[..., 1:]}
    return {
        **{
            form: (ssm(3, 2, transition_noise=form, emission_noise=form), wave)
            for form in ("full", "diagonal", "scaled")
        },
        "inputs": (ssm(2, 1, input_dim=1), driven),
        "network": (ssm(2, 2, emission_offset=nn.Linear(2, 2)), wave),
        "local level": (ssm.local_level(2), wave),
        "local trend": (ssm.local_trend(3), wave[..., 0]),
        "constant velocity": (ssm.constant_velocity(2), wave),
        "autoregression": (ssm.autoregression(2, 2), wave),
        "least squares": (ssm.recursive_least_squares(1), driven),
        "autoencoder": (StructuredVAE(2, Encoder(2, 2), Decoder(2, 2)), wave),
    }


STATE_DICTS = {
    "state_dicts.pt": cases,
    "hsmm_state_dicts.pt": semi_markov_cases,
    "gaussian_state_dicts.pt": gaussian_cases,
}


def unpack(data):
    """The observations of a case, and the keywords that go with them."""
    return (
        (data["observations"], {"inputs": data["inputs"]}) if isinstance(data, dict) else (data, {})
    )


def scores(model, data):
    x, options = unpack(data)
    return model.posterior(x, **options).log_likelihood().tolist()


def save(folder):
    folder.mkdir(exist_ok=True)
    for file, make in STATE_DICTS.items():
        if (folder / file).exists():
            continue
        saved = {}
        for name, (model, data) in make().items():
            (x, options), method = unpack(data), "sgd" if name == "autoencoder" else "em"
            torchseq.fit(model, x, method=method, max_epochs=2, progress=False, **options)
            saved[name] = {"state": model.state_dict(), "scores": scores(model, data)}
        torch.save(saved, folder / file)
    for method, options in TRAINING.items():
        if (folder / f"{method}.ckpt").exists():
            continue
        model, x = cases()["gaussian full"]
        with tempfile.TemporaryDirectory() as logs:
            torchseq.fit(model, x, method=method, max_epochs=2, log_dir=logs, **options)
            [path] = Path(logs).rglob("*.ckpt")
            checkpoint = torch.load(path, weights_only=True)
        callbacks = checkpoint["callbacks"]  # One of them records the temporary folder.
        checkpoint["callbacks"] = {k: v for k, v in callbacks.items() if "Checkpoint" not in k}
        torch.save(checkpoint, folder / f"{method}.ckpt")


if __name__ == "__main__":
    torch.manual_seed(0)
    save(FOLDER / str(CHECKPOINT_FORMAT))
