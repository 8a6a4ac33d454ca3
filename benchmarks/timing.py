"""How every benchmark measures and reports, and on which device."""

import argparse
import contextlib
import functools
import os
import platform
import statistics
import sys
import time
from pathlib import Path

import torch
from tabulate import tabulate

import torchseq
from torchseq.inference import HMMPosterior

_OPTIONS = argparse.ArgumentParser(add_help=False)
_OPTIONS.add_argument("--device", default="cpu", help="cpu (the default), cuda or cuda:N")


def _chosen_device():
    name = _OPTIONS.parse_known_args()[0].device
    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    names = ["cpu", "cuda", *gpus] if gpus else ["cpu"]
    if name not in names:
        sys.exit(f"--device {name} is not available here. Choose from: {', '.join(names)}.")
    return torch.device(name)


# It is read on import so that spawned processes, which inherit the arguments, have it too.
DEVICE = _chosen_device()
ON_GPU = DEVICE.type != "cpu"
BACKENDS = set()
"""The backends that have been timed on a GPU since the last table."""


def parser_for(description):
    """A script's parser, with the options that all share."""
    return argparse.ArgumentParser(description=description, parents=[_OPTIONS])


def on_device(tensors):
    return [part.to(DEVICE) for part in tensors]


def on_cpu(answer):
    """Any contender's answer, in a form that NumPy can read."""
    return answer.cpu() if isinstance(answer, torch.Tensor) else answer


@functools.cache
def place_jax():
    """Make JAX use the chosen device if it can, or else the CPU. Return whether that is a GPU."""
    import jax

    # It would otherwise take most of the GPU's memory from torch.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    has_gpu = ON_GPU and jax.default_backend() == "gpu"
    device = jax.devices("gpu")[DEVICE.index or 0] if has_gpu else jax.devices("cpu")[0]
    jax.config.update("jax_default_device", device)
    if has_gpu:  # Its float32 products are otherwise TF32, and torch's are not.
        jax.config.update("jax_default_matmul_precision", "highest")
    return has_gpu


def label(name):
    """A contender's name in a table, which says if it stays on the CPU while others do not."""
    stays = name.startswith(("hmmlearn", "statsmodels"))
    if ON_GPU and (stays or (name.startswith("dynamax") and not place_jax())):
        return f"{name} (CPU)"
    return name


def clock():
    """The time in seconds, once the device has finished its work."""
    if ON_GPU:
        torch.cuda.synchronize(DEVICE)
    return time.perf_counter()


def _backend_names(runs):
    return {f"{run.backend} (scan)" if run.parallel else run.backend for run in runs}


@contextlib.contextmanager
def noting_backends():
    """On a GPU, where the backend depends on the size, keep those that run for the next table."""
    with torchseq.record_backends() if ON_GPU else contextlib.nullcontext([]) as runs:
        yield
    BACKENDS.update(_backend_names(runs))


def seconds(function, budget):
    """The median time of calls made for about ``budget`` seconds, and of at least one."""
    # The last contender's worker threads spin for a while before they sleep.
    time.sleep(0.05)
    times, deadline = [], time.perf_counter() + budget
    with noting_backends():
        while not times or time.perf_counter() < deadline:
            start = clock()
            function()
            times.append(clock() - start)
    return statistics.median(times)


def race(contenders, rounds=5, budget=0.2):
    """Each contender's best median over several rounds, in seconds.

    They take turns, so a slow spell of the machine falls on all alike. One that is twenty times
    slower than the second fastest sits out the later rounds.
    """
    best = {name: seconds(function, budget) for name, function in contenders.items()}
    for _ in range(rounds - 1):
        limit = 20 * sorted(best.values())[:2][-1]
        for name, function in contenders.items():
            if best[name] <= limit:
                best[name] = min(best[name], seconds(function, budget))
    return best


def milliseconds(duration):
    """A time to three significant digits."""
    return "" if duration is None else f"{float(f'{duration * 1e3:.3g}'):g}"


def show(title, headers, rows):
    """Print a Markdown table."""
    print(
        f"\n### {title}\n\n{tabulate(rows, headers, 'github', disable_numparse=True)}", flush=True
    )
    if BACKENDS:
        print(f"\nBackends timed: {', '.join(sorted(BACKENDS))}", flush=True)
        BACKENDS.clear()


def describe_machine():
    """Print what the figures were measured on."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    print(
        f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores, "
        f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads, "
        f"Python {platform.python_version()}, torch {torch.__version__}"
    )
    if ON_GPU:
        scores = on_device(torch.zeros(shape) for shape in (17, (17, 17), (64, 128, 17)))
        with torchseq.record_backends() as runs:
            HMMPosterior(*scores).log_likelihood()
        print(
            f"{torch.cuda.get_device_name(DEVICE)}, CUDA {torch.version.cuda}, "
            f"backend {', '.join(sorted(_backend_names(runs)))} for an HMM at (64, 128, 17)"
        )
