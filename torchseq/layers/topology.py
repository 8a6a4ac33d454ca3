"""Which transitions a chain allows."""

from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import as_values, check_choice, require

NAMES = ("ergodic", "left_to_right")


def as_arcs(topology: Any, size: int, dead_ends: bool = False) -> Tensor:
    """``[K, K]``, boolean: the arcs of a named topology, or a checked copy of a mask."""
    if isinstance(topology, str):
        check_choice("topology", topology, NAMES)
        everything = torch.ones(size, size, dtype=torch.bool, device="cpu")
        return everything if topology == "ergodic" else everything.triu().tril(1)
    mask = as_values("topology", topology, (size, size))
    require("topology", mask, (mask == 0) | (mask == 1), "True or False")
    stuck = (mask.sum(1) == 0).nonzero().flatten().tolist()
    if stuck and not dead_ends:
        raise ValueError(
            f"topology allows no transition from state {stuck[0]}. "
            "To make a state the end of the line, let it follow itself."
        )
    return mask.bool()


def first_states(topology: Any, size: int) -> Tensor:
    """``[K]``, boolean: where a chain of this topology may begin."""
    in_order = isinstance(topology, str) and topology == "left_to_right"
    return torch.arange(size, device="cpu") < (1 if in_order else size)
