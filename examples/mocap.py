"""Cut motion capture into exercises with an HSMM and an HMM, one recording held out at a time.

python examples/mocap.py path/to/mocap6dataset

The data is at https://github.com/michaelchughes/mocap6dataset (Fox, Hughes, Sudderth and Jordan,
2014, from mocap.cs.cmu.edu).
"""

import argparse
import warnings

import torch

import torchseq
from torchseq import HMM, HSMM, durations, emissions
from torchseq.recipes.mocap import EXERCISES, MotionCapture, report

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("root", help="the folder that holds mocap6.mat or mocap6.csv")
recordings = list(MotionCapture(parser.parse_args().root).split())
states = len(EXERCISES)

# Five exercises occur in one recording only, so the models that leave it out never see them.
warnings.filterwarnings("ignore", "No counts reached", torchseq.TrainingWarning)


def gaussians():
    return emissions.Gaussian(states, dim=24, covariance="full", variance_floor=0.01)


paths = {}
for held_out in recordings:
    others = [recording for recording in recordings if recording is not held_out]
    shown = torch.cat([other["labels"] for other in others]).bincount(minlength=states) > 0
    x = held_out["observations"][None]

    # An exercise lasts at least a second. Its few stays can give a mean but not a dispersion.
    law = durations.NegativeBinomial(states, 400, dispersions=[0.25] * states, min_duration=10)
    law.log_dispersion.requires_grad_(False)
    hsmm = HSMM(states, gaussians(), law, right_censored=False)

    paths[held_out["name"]] = found = {"labels": held_out["labels"]}
    for model in (hsmm, HMM(states, gaussians())):
        torchseq.fit(model, others, pseudocount=0.1, progress=False)
        best = model.viterbi(x, labels=shown.expand(*x.shape[:2], states))
        found[type(model).__name__] = best.states[0]

report(paths, "mocap.png")
