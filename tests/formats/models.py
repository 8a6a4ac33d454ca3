"""The models whose saved files are kept, and how those that the format lacks are made.

python -m tests.formats.models
"""

import tempfile
from pathlib import Path

import torch
from torch import nn

import torchseq
from torchseq import (
    HMM,
    HSMM,
    HigherOrderHMM,
    LinearGaussianSSM,
    StructuredVAE,
    durations,
    emissions,
    segments,
    transitions,
)
from torchseq.training.base import CHECKPOINT_FORMAT

FOLDER = Path(__file__).parent
FORMS = ("spherical", "diagonal", "full", "tied")
TRAINING = {
    "em": {"tolerance": 0, "pseudocount": 0.5},
    "sgd": {"batch_size": 2},
    "stepwise": {"batch_size": 2},
    "vb": {"tolerance": 0},
}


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


class Ahead(nn.Linear):
    def forward(self, past):
        return torch.distributions.Normal(super().forward(past)[:, :, None], 1.0)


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


def richer_cases():
    wave, gaussians = waves(), lambda count=2: emissions.Gaussian(count, 2)
    symbols, driven = (wave[..., 0] + 1).long(), {"observations": wave, "inputs": wave[..., 1:]}
    streams = [emissions.Gaussian(2, 1), emissions.Autoregressive(2, 1)]
    mask = torch.eye(2).expand(2, 2, 2, 2).bool()
    settled = {"initial_mean": "stationary", "initial_cov": "stationary"}
    return {
        "autoregressive": (HMM(2, emissions.Autoregressive(2, 2, 2, "full", mask=mask)), wave),
        "tied": (HMM(2, emissions.TiedMixture(2, 2, 3), initial="stationary"), wave),
        "shared": (HMM(3, emissions.Shared(gaussians(), [0, 1, 0])), wave),
        "streams": (HMM(2, emissions.Independent(2, streams)), wave),
        "multinomial": (HMM(2, emissions.Multinomial(2, 2)), (3 * wave + 3).round()),
        "chain": (HMM(2, emissions.MarkovChain(2, 4, 2)), symbols),
        "mixed chain": (HMM(2, emissions.MarkovChain(2, 4, 2, mixed_memory=True)), symbols),
        "adapter": (HMM(1, emissions.FromDistribution(1, Ahead(2, 2))), wave),
        "driven": (HMM(2, gaussians(), transition=transitions.InputDriven(2, 1)), driven),
        "neural": (HMM(2, gaussians(), transition=transitions.Neural(2, nn.Linear(2, 4))), wave),
        "second order": (HigherOrderHMM(2, gaussians()), wave),
        "mixed memory": (
            HigherOrderHMM(2, gaussians(), transition=transitions.MixedMemory(2, 2)),
            wave,
        ),
        "stationary ssm": (LinearGaussianSSM(2, 2, **settled), wave),
    }


def streams():
    """By name: a stream over a model with fixed values."""
    emission = emissions.Gaussian(2, 2, means=[[0, 0], [1, 1]])
    hmm, hsmm = HMM(2, emission), HSMM(2, emission, [[0.2, 0.3, 0.5]] * 2)
    ssm = LinearGaussianSSM.local_level(2, level_var=1.0, noise_var=1.0, initial_cov=1.0)
    return {
        "filter": hmm.stream(4),
        "lag": hsmm.stream(4, 2),
        "viterbi": hsmm.viterbi_stream(4),
        "gaussian": ssm.stream(4, 2),
    }


def crf_cases():
    return {"crf": (torchseq.CRF(3, nn.Linear(2, 3), tag_names=["O", "B-X", "I-X"]), waves())}


def approximate_cases():
    start = {"initial_mean": [0, 0], "initial_cov": torch.eye(2), "transition_cov": 1.0}
    nonlinear = torchseq.NonlinearSSM(nn.Tanh(), nn.Linear(2, 2), **start, emission_cov=1.0)
    switching = torchseq.SwitchingSSM(2, 2, 2, emission_noise="diagonal")
    return {"nonlinear": (nonlinear, waves()), "switching": (switching, waves())}


def network_cases():
    nodes, sensors = torchseq.nodes, [emissions.Gaussian(2, 1) for _ in range(2)]
    first = {
        "kind": nodes.Static(2),
        "z": nodes.LinearGaussian(2),
        "x": nodes.LinearGaussian(2, ["kind", "z"], noise="diagonal"),
    }
    discrete = {"z": nodes.Table(2), "x": nodes.LinearGaussian(2, ["z"])}
    steps = nodes.Neural(nn.Linear(4, 2), ["z[t-1]", "x[t-1]"], num_states=2)
    inner = torchseq.SubModel([0, 1])
    root = torchseq.SubModel([inner, torchseq.SubModel([inner, 1])])
    found = {
        "gaussian": torchseq.DBN(first, {"z": nodes.LinearGaussian(2, ["z[t-1]"])}),
        "neural": torchseq.DBN(discrete, {"z": steps}, observed=["x"]),
        "factorial": torchseq.FactorialHMM(2, 2, 2),
        "coupled": torchseq.CoupledHMM(2, 2, sensors),
        "hierarchical": torchseq.HierarchicalHMM(root, emissions.Gaussian(2, 2)),
    }
    return {name: (model, waves()) for name, model in found.items()}


STATE_DICTS = {
    "network_state_dicts.pt": network_cases,
    "approximate_state_dicts.pt": approximate_cases,
    "crf_state_dicts.pt": crf_cases,
    "richer_state_dicts.pt": richer_cases,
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
            (x, options), method = unpack(data), "sgd" if name in ("autoencoder", "crf") else "em"
            options |= {"labels": (x[..., 0] > 0).long()} if name == "crf" else {}
            torchseq.fit(model, x, method=method, max_epochs=2, progress=False, **options)
            saved[name] = {"state": model.state_dict(), "scores": scores(model, data)}
        torch.save(saved, folder / file)
    if not (folder / "streams.pt").exists():
        for stream in (live := streams()).values():
            stream.update(waves()[:, :9])
        torch.save({name: s.state_dict() for name, s in live.items()}, folder / "streams.pt")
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
