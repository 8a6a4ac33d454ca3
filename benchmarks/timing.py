"""How every benchmark measures and reports."""

import os
import platform
import statistics
import time
from pathlib import Path

import torch
from tabulate import tabulate


def seconds(function, budget):
    """The median time of calls made for about ``budget`` seconds, and of at least one."""
    # The last contender's worker threads spin for a while before they sleep.
    time.sleep(0.05)
    times, deadline = [], time.perf_counter() + budget
    while not times or time.perf_counter() < deadline:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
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
