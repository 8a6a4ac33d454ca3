"""Uniform numbers from seeds, the same on every backend and device."""

import torch
from torch import Tensor

from torchseq._core.sampling import from_source, source_device
from torchseq.kernels.logspace import wide_dtype


def draw_seeds(
    shape: tuple[int, ...], device: torch.device, generator: torch.Generator | None
) -> Tensor:
    """One seed for each stream of numbers, on ``device`` wherever the generator lives."""
    source = source_device(device, generator)
    return torch.randint(2**63 - 1, shape, device=source, **from_source(generator)).to(device)


def _mix(bits: Tensor, shift: int) -> Tensor:
    return bits ^ ((bits >> shift) & ((1 << (64 - shift)) - 1))


def uniform(seeds: Tensor, count: int) -> Tensor:
    """The first ``count`` numbers in [0, 1) of each SplitMix64 stream, in a new dimension."""
    index = torch.arange(1, count + 1, device=seeds.device)
    bits = seeds[..., None] + index * (0x9E3779B97F4A7C15 - 2**64)
    bits = _mix(bits, 30) * (0xBF58476D1CE4E5B9 - 2**64)
    bits = _mix(bits, 27) * (0x94D049BB133111EB - 2**64)
    return ((_mix(bits, 31) >> 11) & (2**53 - 1)).to(wide_dtype(seeds.device)) * 2.0**-53
