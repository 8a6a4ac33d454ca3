"""One EM step on one sequence of ten million frames, in chunks and whole.

python benchmarks/long.py [--device cuda]

Each run has a process of its own, and its memory is that process's peak resident size: Python,
the libraries, the data, and the start from data are all in it. The time is that of ``fit``.
On a GPU, torchseq's memory is the most that the process's tensors take there.
"""

import multiprocessing
import time

import torch
from scaling import kilobytes
from timing import (
    BACKENDS,
    DEVICE,
    ON_GPU,
    clock,
    describe_machine,
    label,
    noting_backends,
    parser_for,
    show,
)

import torchseq
from torchseq import HMM, HSMM, LinearGaussianSSM, emissions

FRAMES, STATES = 10_000_000, 16
MODELS = {
    "HMM": lambda: HMM(STATES, emissions.Gaussian(STATES, 1)),
    "HSMM": lambda: HSMM(
        4, emissions.Gaussian(4, 1), torch.full((4, 10), 0.1), self_transitions=True
    ),
    "Linear-Gaussian": lambda: LinearGaussianSSM(2, 1),
}


def series(frames):
    levels = torch.randint(STATES, (frames // 50, 1))
    return torch.randn(frames // 50, 50).add_(3 * levels).flatten()


def ours(name, frames, chunk_size):
    def step(frames):
        torch.manual_seed(0)
        model, x = MODELS[name]().to(DEVICE), series(frames).to(DEVICE)
        model.initialize([x[:200_000]])
        began = clock()
        history = torchseq.fit(model, [x], max_epochs=1, chunk_size=chunk_size, progress=False)
        return clock() - began, history.log_likelihood[0] / frames

    step(5000)  # Import Lightning, and load the kernels.
    with noting_backends():
        seconds, score = step(frames)
    peak = torch.cuda.max_memory_allocated(DEVICE) if ON_GPU else 1024 * kilobytes("VmHWM")
    return seconds, score, peak, BACKENDS


def hmmlearn(frames):
    from hmmlearn.hmm import GaussianHMM

    torch.manual_seed(0)
    x, model = (
        series(frames).double().numpy()[:, None],
        GaussianHMM(STATES, n_iter=1, implementation="scaling"),
    )
    model.fit(x[:200_000]).set_params(init_params="")
    began = time.perf_counter()
    model.fit(x)
    return time.perf_counter() - began, None, 1024 * kilobytes("VmHWM"), set()


def main():
    runs = [("HMM", "chunks", FRAMES // 10, ours, ("HMM", FRAMES // 10, "auto"))]
    for name in MODELS:
        runs += [
            (name, way, FRAMES, ours, (name, FRAMES, size))
            for way, size in (("chunks", "auto"), ("whole", None))
        ]
    runs.insert(3, ("HMM", label("hmmlearn"), FRAMES, hmmlearn, (FRAMES,)))
    rows = []
    for name, way, frames, function, arguments in runs:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, score, peak, backends = pool.apply(function, arguments)
        BACKENDS.update(backends)
        shown = "" if score is None else f"{score:.4f}"
        rows.append([name, way, f"{frames:,}", f"{peak / 1e9:.2f}", f"{seconds:.1f}", shown])
    show(
        "One EM step",
        ["Model", "Way", "Frames", "Peak (GB)", "Time (s)", "Log-likelihood a frame"],
        rows,
    )


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    describe_machine()
    main()
