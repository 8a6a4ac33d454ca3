"""Read audio, and turn it into speech features."""

import functools
import math
import os

import torch
from torch import Tensor

__all__ = ["mfcc", "read_audio"]

_WINDOW_SECONDS, _HOP_SECONDS = 0.025, 0.010
_BANDS, _CEPSTRA = 26, 13
_PRE_EMPHASIS = 0.97
# The quietest band, as a share of the recording's loudest.
_DYNAMIC_RANGE = 1e-10


def read_audio(path: str | os.PathLike[str]) -> tuple[Tensor, int]:
    """Return a file's samples ``[N]``, with its channels averaged, and their rate in Hz."""
    try:
        import soundfile
    except ImportError as error:
        raise ImportError("Reading audio needs soundfile: pip install soundfile") from error
    with open(path, "rb") as file:
        try:
            samples, rate = soundfile.read(file, dtype="float32", always_2d=True)
        except soundfile.LibsndfileError as error:
            raise ValueError(f"{path} is not readable audio: {error.error_string}") from None
    return torch.from_numpy(samples).mean(1), rate


def mfcc(samples: Tensor, rate: int) -> Tensor:
    """Return 13 mel cepstra and their first and second differences, ``[T, 39]``.

    Frames are 25 ms long and 10 ms apart (Davis and Mermelstein, 1980).

    Args:
        samples: ``[N]``, at least one frame long.
        rate: Their rate in Hz.
    """
    window, hop = round(_WINDOW_SECONDS * rate), round(_HOP_SECONDS * rate)
    if samples.dim() != 1 or len(samples) < window or hop < 1:
        raise ValueError(
            f"samples must have shape [N] and last at least 25 ms, got {list(samples.shape)} "
            f"at {rate} Hz."
        )
    samples = samples.float()
    samples = torch.cat([samples[:1], samples[1:] - _PRE_EMPHASIS * samples[:-1]])
    size = 1 << (window - 1).bit_length()
    taper, bands, cosines = (part.to(samples.device) for part in _transforms(window, size, rate))
    power = torch.fft.rfft(samples.unfold(0, window, hop) * taper, size).abs().square() @ bands
    floor = (_DYNAMIC_RANGE * power.max()).clamp(min=torch.finfo(power.dtype).tiny)
    cepstra = power.maximum(floor).log() @ cosines
    slopes = _slope(cepstra)
    return torch.cat([cepstra, slopes, _slope(slopes)], 1)


@functools.lru_cache(maxsize=8)
def _transforms(window: int, size: int, rate: int) -> tuple[Tensor, Tensor, Tensor]:
    """The window, triangular mel filters ``[bins, bands]`` and the orthonormal DCT-II."""
    mels = torch.log1p(torch.fft.rfftfreq(size, 1 / rate) / 700)
    place = mels / mels[-1] * (_BANDS + 1)
    bands = (1 - (place[:, None] - torch.arange(1, _BANDS + 1)).abs()).clamp(min=0)
    angles = (torch.arange(_BANDS)[:, None] + 0.5) * torch.arange(_CEPSTRA) * math.pi / _BANDS
    cosines = angles.cos() / angles.cos().norm(dim=0)
    return torch.hamming_window(window, periodic=False).float(), bands.float(), cosines.float()


def _slope(frames: Tensor) -> Tensor:
    """The least-squares slope over five frames, with the ends repeated."""
    padded = torch.cat([frames[:1], frames[:1], frames, frames[-1:], frames[-1:]])
    return (padded[3:-1] - padded[1:-3] + 2 * (padded[4:] - padded[:-4])) / 10
