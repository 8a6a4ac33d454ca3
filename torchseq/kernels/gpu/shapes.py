"""The sizes that the kernels are compiled for. This needs no Triton."""

MOST_STATES = {"hmm": 1024, "hsmm": 1024, "kalman": 16, "graph": 2**31 - 1}
"""Beyond these, and in any other family, the torch backend runs."""

MANY = 32
"""From this many samples on, a program draws several at once."""


def width_for(family: str, states: int) -> int:
    """The lanes in a vector of states: a power of two. A graph has as many tiles as it needs."""
    if family == "graph":
        return 256
    return max(4 if family == "kalman" else 8, 1 << (states - 1).bit_length())


def depth_for(width: int) -> int:
    """The durations in one tile."""
    return min(8, 1024 // width)


def group_for(samples: int, most: int) -> int:
    """How many samples one program takes, if there is room for ``most``."""
    return most if samples >= MANY else 1
