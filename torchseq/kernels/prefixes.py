"""All running results of an associative operation, in O(log T) rounds and O(T) work."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Element = Sequence[Tensor]
"""Tensors whose dimension 1 is time."""


def prefixes(combine: Callable[[Element, Element], Element], elements: Element) -> list[Tensor]:
    """Entry t combines entries 0 to t. ``combine`` takes the earlier ones first."""
    frames = elements[0].shape[1]
    if frames < 2:
        return [part.clone() for part in elements]
    pairs = combine([part[:, :-1:2] for part in elements], [part[:, 1::2] for part in elements])
    odd = prefixes(combine, pairs)
    even = combine([part[:, : (frames - 1) // 2] for part in odd], [p[:, 2::2] for p in elements])
    found = [part.clone(memory_format=torch.contiguous_format) for part in elements]
    for whole, at_odd, at_even in zip(found, odd, even, strict=True):
        whole[:, 1::2], whole[:, 2::2] = at_odd, at_even
    return found


def suffixes(combine: Callable[[Element, Element], Element], elements: Element) -> list[Tensor]:
    """Entry t combines entries t to the last. ``combine`` takes the earlier ones first."""
    found = prefixes(lambda later, earlier: combine(earlier, later), [p.flip(1) for p in elements])
    return [part.flip(1) for part in found]
