"""A temperature that falls from pass to pass."""

from typing import Any

from torchseq._core.checks import check_count, check_non_negative


def check_annealing(passes: int, temperature: float) -> None:
    """Raise about a bad setting."""
    check_count("passes", passes)
    if check_non_negative("temperature", temperature) < 1:
        raise ValueError(f"temperature must be at least 1, got {temperature}.")


def temperature_at(method: Any, sweep: int) -> float:
    """It reaches 1 after half of the method's ``passes``."""
    cooling = method.passes // 2
    return method.temperature ** max(1 - sweep / cooling, 0) if cooling else 1.0
