"""The hybrid's network, and the changes to its input that keep it from learning by rote."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchseq._core.padding import live_frames

_STRIDE, _PIECE, _MAPS = 3, 3 * 4096, 32
_WARP, _WIDEST_BAND, _LONGEST_GAP, _FRAMES_A_GAP = 0.1, 8, 12, 100


class AcousticNet(nn.Module):
    """Residual convolutions at a third of the frame rate, ``[B, T, bands]`` to ``[B, T, outputs]``.

    Two convolutions over time and frequency come first. In training mode it warps and masks its
    input, which should be ``log_mel``'s.

    Args:
        bands: The size of a frame.
        outputs: The number of scores for each frame.
        channels: The width of the hidden layers.
        dilations: One for each layer, whose kernel spans three steps that far apart.
        dropout: The rate after each layer.
    """

    def __init__(
        self,
        bands: int,
        outputs: int,
        channels: int = 256,
        dilations: Sequence[int] = (1, 1, 2, 2),
        dropout: float = 0.1,
    ) -> None:
        super().__init__()
        self.dilations = tuple(dilations)
        self.first = nn.Conv2d(1, _MAPS, (2 * _STRIDE + 1, 5), (_STRIDE, 2), 2)
        self.second = nn.Conv2d(_MAPS, _MAPS, 3, (1, 2), 1)
        self.entry = nn.Linear(_MAPS * math.ceil(bands / 4), channels)
        self.norms = nn.ModuleList(nn.LayerNorm(channels) for _ in self.dilations)
        self.layers = nn.ModuleList(nn.Linear(3 * channels, channels) for _ in self.dilations)
        self.dropout = nn.Dropout(dropout)
        self.output = nn.Sequential(nn.LayerNorm(channels), nn.Linear(channels, _STRIDE * outputs))

    def forward(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Return logits ``[B, T, outputs]``. A row's do not depend on how much padding it has."""
        x = _mask(_warp(x)) if self.training else x
        margin, pieces = _STRIDE * (2 + sum(self.dilations)), []
        for start in range(0, max(x.shape[1], 1), _PIECE):  # A long recording takes little memory.
            first = max(start - margin, 0)
            logits = self._logits(x[:, first : start + _PIECE + margin], lengths - first)
            pieces.append(logits[:, start - first :][:, :_PIECE])
        return torch.cat(pieces, 1)

    def _logits(self, x: Tensor, lengths: Tensor) -> Tensor:
        live = live_frames(lengths, frames := x.shape[1])[..., None]
        image, live = pad(x * live / 2, (0, 0, 0, -frames % _STRIDE))[:, None], live[:, ::_STRIDE]
        maps = self.first(image).relu() * live[:, None]
        maps = self.second(maps.contiguous(memory_format=torch.channels_last)).relu()
        hidden = self.entry(maps.permute(0, 2, 3, 1).flatten(2))
        for norm, layer, dilation in zip(self.norms, self.layers, self.dilations, strict=True):
            more = layer(_with_neighbours(norm(hidden) * live, dilation)).relu()
            hidden = hidden + self.dropout(more)
        return self.output(hidden).unflatten(2, (_STRIDE, -1)).flatten(1, 2)[:, :frames]


def _with_neighbours(steps: Tensor, distance: int) -> Tensor:
    padded = pad(steps, (0, 0, distance, distance))
    return torch.cat([padded[:, : steps.shape[1]], steps, padded[:, 2 * distance :]], 2)


def stretch(x: Tensor, lengths: Tensor, factor: float) -> tuple[Tensor, Tensor]:
    """The frames and lengths of speech that takes ``factor`` times as long."""
    longer = (lengths * factor).ceil().long()
    places = torch.arange(int(longer.max()), device=x.device) / factor
    return _between(x, places.minimum(lengths[:, None] - 1).clamp(min=0)), longer


def _warp(x: Tensor) -> Tensor:
    """Move each row's bands as a longer or shorter vocal tract would (Jaitly and Hinton, 2013)."""
    bands = torch.arange(size := x.shape[2], device=x.device)
    scales = 1 + _WARP * (2 * torch.rand(len(x), 1, device=x.device) - 1)
    # A mel band b lies at the frequency exp(b / 16) - 1, in units of 700 Hz.
    places = 16 * torch.log1p(scales * torch.expm1((bands + 1) / 16)) - 1
    return _between(x.mT, places.clamp(0, size - 1)).mT


def _mask(x: Tensor) -> Tensor:
    """Zero two runs of bands in each row, and a run of frames each second (Park et al., 2019)."""
    gaps = _runs(x, x.shape[1], max(round(x.shape[1] / _FRAMES_A_GAP), 1), _LONGEST_GAP)
    return x.masked_fill(gaps[..., None] | _runs(x, x.shape[2], 2, _WIDEST_BAND)[:, None], 0.0)


def _runs(like: Tensor, size: int, count: int, longest: int) -> Tensor:
    centres, widths = torch.rand(2, len(like), count, 1, device=like.device)
    distances = (torch.arange(size, device=like.device) + 0.5 - centres * size).abs()
    return (distances < widths * longest / 2).any(1)


def _between(values: Tensor, places: Tensor) -> Tensor:
    """``values``, ``[B, N, F]``, at the fractional ``places``, ``[B, M]``."""
    rows = torch.arange(len(values), device=values.device)[:, None]
    low, high = values[rows, places.floor().long()], values[rows, places.ceil().long()]
    return low.lerp(high, places.frac()[..., None].to(values))
