"""A small problem, and a quiet trainer."""

import torch
from pytorch_lightning import Trainer

from torchseq import HMM, emissions


def truth():
    emission = emissions.Gaussian(3, 2, means=3 * torch.eye(3, 2), covariances=torch.ones(3, 2))
    return HMM(3, emission, transition=0.1 + 0.7 * torch.eye(3), initial=[0.5, 0.3, 0.2])


def labelled(count=12, longest=40):
    """Sequences of different lengths, and their states."""
    states, x = truth().sample(count, longest)
    lengths = torch.randint(longest // 2, longest + 1, (count,)).tolist()
    return [x[i, :n] for i, n in enumerate(lengths)], [states[i, :n] for i, n in enumerate(lengths)]


def gaussian_hmm():
    return HMM(3, emissions.Gaussian(3, 2))


def trainer(**settings):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return Trainer(**{**dict.fromkeys(quiet, False), "accelerator": "cpu", **settings})
