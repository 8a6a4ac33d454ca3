"""Random numbers from a generator that may live on another device than the result."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchseq._core.parts import widen

_VARIED = contextvars.ContextVar("varied", default=False)


@contextlib.contextmanager
def varied_starts() -> Iterator[None]:
    """For a while, have each start from data be a random one, in place of the best guess."""
    token = _VARIED.set(True)
    try:
        yield
    finally:
        _VARIED.reset(token)


def starts_vary() -> bool:
    """Whether this is within ``varied_starts``."""
    return _VARIED.get()


def source_device(device: torch.device, generator: torch.Generator | None) -> torch.device:
    """Where numbers meant for ``device`` have to be drawn."""
    return device if generator is None else generator.device


def from_source(generator: torch.Generator | None) -> dict[str, Any]:
    """Keywords for a random function. Even ``generator=None`` would rule out symbolic sizes."""
    return {} if generator is None else {"generator": generator}


def draw_seed(generator: torch.Generator | None) -> int:
    """A seed for a library with a generator of its own."""
    device = source_device(torch.device("cpu"), generator)
    return int(torch.randint(2**31 - 1, (), generator=generator, device=device))


@contextlib.contextmanager
def seeded(generator: torch.Generator | None, device: torch.device) -> Iterator[None]:
    """Have torch's own generators follow ``generator`` for a while, if there is one."""
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus, enabled=generator is not None):
        if generator is not None:
            seed = draw_seed(generator)
            for own in (
                torch.default_generator,
                *(torch.cuda.default_generators[g.index] for g in gpus),
            ):
                own.manual_seed(seed)
        yield


def draw_normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Standard normal numbers, in the type and on the device of ``like``."""
    device = source_device(like.device, generator)
    return torch.randn(shape, device=device, dtype=like.dtype, **from_source(generator)).to(
        like.device
    )


def draw_categories(probs: Tensor, rows: Tensor, generator: torch.Generator | None) -> Tensor:
    """``[N]``: for each of ``rows``, ``[N]``, a draw from that row of ``probs``, ``[K, V]``."""
    edges = widen(probs).cumsum(-1)
    device = source_device(probs.device, generator)
    levels = torch.rand(len(rows), generator=generator, device=device, dtype=edges.dtype)
    levels = levels.to(probs.device) * edges[rows, -1]
    drawn = torch.empty_like(rows)
    # Row by row, so that nothing of size N x V is built.
    for row in rows.unique().tolist():
        chosen = rows == row
        drawn[chosen] = torch.searchsorted(edges[row], levels[chosen], right=True)
    return drawn
