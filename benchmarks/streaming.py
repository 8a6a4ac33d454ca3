"""Time one frame of one row through a stream, emission included.

python benchmarks/streaming.py [--device cuda]
"""

import jax
import numpy as np
import torch
from dynamax.hidden_markov_model import hmm_filter
from hmmlearn.hmm import GaussianHMM
from timing import DEVICE, describe_machine, label, parser_for, place_jax, race, show

from torchseq import HMM, HSMM, LinearGaussianSSM, durations, emissions

STATES, DIM = 16, 8


def peers(model, frame):
    """Neither has a stream, so each filters one frame from the last prediction."""
    parts = (
        model.initial_probs,
        model.transition_matrix,
        model.emission.means,
        model.emission.covariances,
    )
    initial, matrix, means, variances = (part.detach().cpu().numpy() for part in parts)
    x, expected = frame[0].numpy(), model.filter(frame.to(DEVICE)).probs[0, 0].detach().cpu()

    @jax.jit
    def step(predicted, x):
        scores = jax.scipy.stats.norm.logpdf(x[:, None], means, variances**0.5).sum(2)
        found = hmm_filter(predicted, matrix, scores)
        return found.filtered_probs[0], found.filtered_probs[0] @ matrix, found.marginal_loglik

    theirs = GaussianHMM(STATES, "diag")
    theirs.startprob_, theirs.transmat_, theirs.means_, theirs.covars_ = (
        initial,
        matrix,
        means,
        variances,
    )
    # On a GPU, as for the streams, the frame is there already and the answer stays there.
    put, wait = (jax.numpy.asarray, jax.block_until_ready) if place_jax() else (np.asarray,) * 2
    carried, given = jax.numpy.asarray(initial), put(x)
    found = {
        "dynamax, one `jit` step": lambda: wait(step(carried, given)[0]),
        "hmmlearn, `score_samples`": lambda: theirs.score_samples(x)[1][0],
    }
    for function in found.values():
        np.testing.assert_allclose(function(), expected, atol=1e-5)
    return found


def updating(stream, frame):
    frame = frame.to(DEVICE)
    for _ in range(50):
        stream.update(frame)
    return lambda: stream.update(frame)


def main():
    torch.manual_seed(0)
    frame, matrix = torch.randn(1, 1, DIM), torch.randn(STATES, STATES).softmax(1)

    def hmm(emission):
        return HMM(STATES, emission, transition=matrix).to(DEVICE)

    gaussian, semi = hmm(emissions.Gaussian(STATES, DIM)), durations.Table(STATES, 20)
    contenders = {
        "HMM, diagonal Gaussian": updating(gaussian.stream(), frame),
        **peers(gaussian, frame),
        "HMM, full Gaussian": updating(
            hmm(emissions.Gaussian(STATES, DIM, "full")).stream(), frame
        ),
        "HMM, mixtures of 4": updating(
            hmm(emissions.GaussianMixture(STATES, DIM, 4)).stream(), frame
        ),
        "HMM, categorical": updating(
            hmm(emissions.Categorical(STATES, 50)).stream(), torch.tensor([[7]])
        ),
        "HMM, given scores": updating(hmm(None).stream(), torch.randn(1, 1, STATES)),
        "HMM, a linear network": updating(hmm(torch.nn.Linear(DIM, STATES)).stream(), frame),
        "HMM, lag 10": updating(gaussian.stream(lag=10), frame),
        "HMM, online Viterbi": updating(gaussian.viterbi_stream(max_delay=50), frame),
        "HSMM, 20 durations": updating(
            HSMM(STATES, gaussian.emission, semi).to(DEVICE).stream(), frame
        ),
        "Linear-Gaussian, n = 4": updating(LinearGaussianSSM(4, DIM).to(DEVICE).stream(), frame),
    }
    times = race(contenders)
    ours = times["HMM, diagonal Gaussian"]
    rows = [
        [label(name), f"{time * 1e6:.0f}", f"{time / ours:.1f}×"] for name, time in times.items()
    ]
    show("One frame", ["Update", "Time (µs)", "Against the first"], rows)


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    describe_machine()
    main()
