"""Time the first call in a new process, with an empty and with a filled compilation cache.

python benchmarks/startup.py [--device cuda]

The clock starts after ``import torch``, and covers ``import torchseq`` and the call. On a GPU
it starts once the scores are there, and the cache is Triton's.
"""

import os
import statistics
import subprocess
import sys
import tempfile

from timing import DEVICE, ON_GPU, describe_machine, parser_for, show

PROGRAM = """
import time, torch
scores = [torch.randn(shape) for shape in (17, (17, 17), (64, 128, 17))]
if {sharp}:
    scores[1] = torch.ones(17, 17).triu().log()
    scores[2][::2] *= 100
    scores[2][1::2] = 0
scores = [part.to("{device}") for part in scores]
if {on_gpu}:
    torch.cuda.synchronize("{device}")
start = time.perf_counter()
from torchseq.inference import HMMPosterior
posterior = HMMPosterior(*(part.requires_grad_() for part in scores))
posterior.{call}
if {on_gpu}:
    torch.cuda.synchronize("{device}")
print(time.perf_counter() - start)
"""
CALLS = {
    "log-likelihood": ("log_likelihood()", False),
    "gradient": ("log_likelihood().sum().backward()", False),
    "viterbi": ("viterbi()", False),
    "ffbs": ("ffbs()", False),
    "gradient, some rows redone in log space": ("log_likelihood().sum().backward()", True),
}


def first_call(call, sharp, cache):
    program = PROGRAM.format(call=call, sharp=sharp, device=DEVICE, on_gpu=ON_GPU)
    command = [sys.executable, "-c", program]
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "TRITON_CACHE_DIR": cache}
    return float(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)


def main():
    rows = []
    for name, (call, sharp) in CALLS.items():
        if sharp and ON_GPU:  # Only Numba has further kernels to compile for such rows.
            continue
        cold, warm = [], []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as cache:
                cold.append(first_call(call, sharp, cache))
                warm.append(first_call(call, sharp, cache))
        rows.append([name, f"{statistics.median(cold):.1f}", f"{statistics.median(warm):.2f}"])
    show("First call (s, median of three)", ["Call", "Cold", "Warm"], rows)


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    describe_machine()
    main()
