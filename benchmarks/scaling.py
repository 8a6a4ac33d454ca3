"""Show how time and memory grow with length, up to ten times the main benchmark's.

python benchmarks/scaling.py [--device cuda]

Memory is the rise in the process's peak resident size during one call, as Linux reports it.
On a GPU it is the rise in the peak size of the tensors there.
"""

import multiprocessing
import os
import re
from pathlib import Path

import torch
from timing import DEVICE, ON_GPU, describe_machine, milliseconds, parser_for, seconds, show

import torchseq
from torchseq.inference import HMMPosterior

SIZES = [(64, 128, 17), (32, 500, 64), (16, 500, 256), (1, 200_000, 4)]
FACTORS = (1, 3, 10)


def prepare(task, batch, frames, states):
    if task == "EM step":
        model = torchseq.HMM(states, torchseq.emissions.Gaussian(states, 2)).to(DEVICE)
        x = torch.randn(batch, frames, 2).to(DEVICE)
        return lambda: model.m_step(model.e_step(x).statistics)
    scores = [
        torch.randn(shape).log_softmax(-1).to(DEVICE)
        for shape in (states, (states, states), (batch, frames, states))
    ]
    if task == "gradient":
        leaves = [part.requires_grad_() for part in scores]
        return lambda: torch.autograd.grad(HMMPosterior(*leaves).log_likelihood().sum(), leaves)
    return lambda: getattr(HMMPosterior(*scores), task)()


def kilobytes(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def peak_bytes(make, arguments):
    function = make(*arguments)
    function()
    if ON_GPU:
        torch.cuda.reset_peak_memory_stats(DEVICE)
        before = torch.cuda.memory_allocated(DEVICE)
        function()
        return torch.cuda.max_memory_allocated(DEVICE) - before
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak so far.
    before = kilobytes("VmRSS")
    function()
    return 1024 * (kilobytes("VmHWM") - before)


def peaks_of(make, runs):
    """The peak memory of the function that ``make`` returns for each of ``runs``."""
    # In the measuring process freed memory goes back to the system, and so is counted again.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.starmap(peak_bytes, [(make, run) for run in runs])


def main():
    cases = [(task, size) for task in ("gradient", "viterbi", "ffbs", "EM step") for size in SIZES]
    runs = [(task, b, t * factor, k) for task, (b, t, k) in cases for factor in FACTORS]
    times = {run: min(seconds(prepare(*run), 0.3) for _ in range(3)) for run in runs}
    peaks = dict(zip(runs, peaks_of(prepare, runs), strict=True))
    rows = []
    for task, (batch, frames, states) in cases:
        own = [(task, batch, frames * factor, states) for factor in FACTORS]
        arrays = [f"{peaks[run] / (4 * batch * run[2] * states):.1f}" for run in own]
        durations = [milliseconds(times[run]) for run in own]
        rows.append([task, str((batch, frames, states)), " / ".join(durations), " / ".join(arrays)])
    headers = ["Task", "B, T, K", "Time (ms)", "Peak memory (float32 B×T×K arrays)"]
    show("At T, 3T and 10T", headers, rows)


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    describe_machine()
    main()
