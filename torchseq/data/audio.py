"""Read audio, and turn it into speech features."""

import functools
import importlib
import math
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchseq._core.checks import check_count
from torchseq._core.padding import zero_padding

__all__ = ["Cepstra", "log_mel", "mfcc", "read_audio"]

FRAME_SECONDS = 0.010
MOST_HOURS = 10
_WINDOW_SECONDS = 0.025
_BANDS, _CEPSTRA = 26, 13
_PRE_EMPHASIS = 0.97
# The quietest band, as a share of the recording's loudest.
_DYNAMIC_RANGE = 1e-10
_BLOCK_VALUES, _BLOCK_FRAMES = 1 << 20, 1 << 12
_MEAN_REACH = 500
_UNKNOWN_LENGTH = 2**62


def require(module: str) -> Any:
    """A module of the ``audio`` extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(f"Work with audio needs {package}: pip install {package}") from error


def read_audio(
    path: str | os.PathLike[str],
    rate: int | None = None,
    *,
    start: float = 0.0,
    end: float | None = None,
) -> tuple[Tensor, int]:
    """Return a file's samples ``[N]``, with its channels averaged, and their rate in Hz.

    Args:
        path: A WAV or FLAC file of any depth, or another that libsndfile reads.
        rate: The rate to resample to. By default it stays the file's.
        start, end: The part to read, in seconds, and at most 10 hours.
    """
    soundfile = require("soundfile")
    with open(path, "rb") as file:
        try:
            with soundfile.SoundFile(file) as sound:
                rate = sound.samplerate if rate is None else check_count("rate", rate)
                samples = _read_mono(path, sound, rate, start, end)
        except soundfile.LibsndfileError as error:
            raise ValueError(f"{path} is not readable audio: {error.error_string}") from None
    if not np.isfinite(samples.sum(dtype=np.float64)):
        raise ValueError(f"{path} has samples that are not finite.")
    return torch.from_numpy(samples), rate


def _read_mono(path: object, sound: Any, rate: int, start: float, end: float | None) -> np.ndarray:
    """Block by block, since an hour of studio audio takes many times the room of the result."""
    own, first = sound.samplerate, round(start * sound.samplerate)
    count = (sound.frames if end is None else min(round(end * own), sound.frames)) - first
    if first < 0 or count < 0:
        raise ValueError(
            f"{path} lasts {sound.frames / own:g} s, and has no part from {start:g} s to "
            f"{'its end' if end is None else f'{end:g} s'}."
        )
    most, is_streamed = MOST_HOURS * 3600 * own, sound.frames > _UNKNOWN_LENGTH
    too_long = ValueError(f"{path} lasts over {MOST_HOURS} hours, which is the limit.")
    if count > most and not is_streamed:
        raise too_long
    if first:
        sound.seek(first)
    if is_streamed:  # soundfile would seek after each read, which then fails at the end.
        sound.seekable = lambda: False
    stream = None if own == rate else require("soxr").ResampleStream(own, rate, 1)
    size = max(min(_BLOCK_VALUES // sound.channels, _BLOCK_VALUES * own // rate), 1)
    blocks, done = [np.empty(0, np.float32)], 0
    while done < count:
        block = sound.read(min(size, count - done), "float32", always_2d=True).mean(1)
        done, count = done + len(block), count if len(block) else done
        if done > most:
            raise too_long
        blocks.append(stream.resample_chunk(block, last=done == count) if stream else block)
    return np.concatenate(blocks)


def log_mel(samples: Tensor, rate: int, bands: int = 40) -> Tensor:
    """Return log energies in mel bands, less their mean over the speech around, ``[T, bands]``.

    Frame t is a window of 25 ms about the time from t to t + 1 hundredths of a second. The mean is
    that of the louder frames within 5 s, so neither the gain nor the length of a pause matters.

    Args:
        samples: ``[N]``, at least 10 ms long.
        rate: Their rate in Hz, a multiple of 100.
        bands: How many bands lie between 0 and half the rate.
    """
    if check_count("rate", rate) % 100:
        raise ValueError(f"rate must be a multiple of 100, got {rate}. read_audio can resample.")
    window, hop = round(_WINDOW_SECONDS * rate), rate // 100
    if samples.dim() != 1 or len(samples) < hop:
        raise ValueError(
            f"samples must have shape [N] and last at least 10 ms, got {list(samples.shape)} "
            f"at {rate} Hz."
        )
    frames, margin, pieces = len(samples) // hop, (window - hop) // 2 + 1, []
    for first in range(0, frames, _BLOCK_FRAMES):
        begin, size = first * hop - margin, (min(_BLOCK_FRAMES, frames - first) - 1) * hop + window
        places = torch.arange(begin, begin + size + 1, device=samples.device)
        some = samples[places.clamp(0, len(samples) - 1)].float()
        pieces.append(_mel_power(some[1:] - _PRE_EMPHASIS * some[:-1], rate, bands))
    logs = _floored_log(torch.cat(pieces))
    return logs - _speech_mean(logs)


def _speech_mean(logs: Tensor) -> Tensor:
    """``[T, bands]``. Where little is said nearby, it leans on that of the whole recording."""
    level = logs.logsumexp(1)
    quiet, loud = (level.kthvalue(math.ceil(q * len(level))).values for q in (0.1, 0.98))
    is_loud = level >= ((quiet + loud) / 2).maximum(loud - 6)
    sums = nn.functional.pad(logs * is_loud[:, None], (0, 0, 1, 0)).cumsum(0, dtype=torch.float64)
    counts = nn.functional.pad(is_loud, (1, 0)).cumsum(0)[:, None]
    places = torch.arange(len(logs), device=logs.device)
    low, high = (places - _MEAN_REACH).clamp(min=0), (places + _MEAN_REACH).clamp(max=len(logs))
    near = (sums[high] - sums[low] + 10 * sums[-1] / counts[-1]).float()
    return near / (counts[high] - counts[low] + 10)


class Cepstra(nn.Module):
    """Turns ``log_mel``'s ``[B, T, bands]`` into 13 cepstra and two differences, ``[B, T, 39]``."""

    size = 3 * _CEPSTRA

    def forward(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Return the features, with 0 in the padding beyond ``lengths``, ``[B]``."""
        with torch.autocast(x.device.type, enabled=False):
            cepstra = x @ _cosines(x.shape[2]).to(x)
        slopes = _slope(cepstra, lengths)
        return zero_padding(torch.cat([cepstra, slopes, _slope(slopes, lengths)], 2), lengths)


def mfcc(samples: Tensor, rate: int) -> Tensor:
    """Return 13 mel cepstra and their first and second differences, ``[T, 39]``.

    Frames are 25 ms long and 10 ms apart (Davis and Mermelstein, 1980).

    Args:
        samples: ``[N]``, at least one frame long.
        rate: Their rate in Hz.
    """
    window, hop = round(_WINDOW_SECONDS * rate), round(FRAME_SECONDS * rate)
    if samples.dim() != 1 or len(samples) < window or hop < 1:
        raise ValueError(
            f"samples must have shape [N] and last at least 25 ms, got {list(samples.shape)} "
            f"at {rate} Hz."
        )
    samples = samples.float()
    samples = torch.cat([samples[:1], samples[1:] - _PRE_EMPHASIS * samples[:-1]])
    cepstra = _floored_log(_mel_power(samples, rate, _BANDS))
    return Cepstra()(cepstra[None], torch.tensor([len(cepstra)], device=samples.device))[0]


def _mel_power(samples: Tensor, rate: int, bands: int) -> Tensor:
    window, hop = round(_WINDOW_SECONDS * rate), round(FRAME_SECONDS * rate)
    size = 1 << (window - 1).bit_length()
    taper, filters = (part.to(samples.device) for part in _transforms(window, size, rate, bands))
    return torch.fft.rfft(samples.unfold(0, window, hop) * taper, size).abs().square() @ filters


def _floored_log(power: Tensor) -> Tensor:
    floor = (_DYNAMIC_RANGE * power.max()).clamp(min=torch.finfo(power.dtype).tiny)
    return power.maximum(floor).log()


@functools.lru_cache(maxsize=8)
def _transforms(window: int, size: int, rate: int, bands: int) -> tuple[Tensor, Tensor]:
    """The window, and triangular mel filters ``[bins, bands]``."""
    mels = torch.log1p(torch.fft.rfftfreq(size, 1 / rate) / 700)
    place = mels / mels[-1] * (check_count("bands", bands) + 1)
    filters = (1 - (place[:, None] - torch.arange(1, bands + 1)).abs()).clamp(min=0)
    return torch.hamming_window(window, periodic=False).float(), filters.float()


def _cosines(bands: int) -> Tensor:
    """``[bands, 13]``: the orthonormal DCT-II."""
    angles = (torch.arange(bands)[:, None] + 0.5) * torch.arange(_CEPSTRA) * math.pi / bands
    return angles.cos() / angles.cos().norm(dim=0)


def _slope(frames: Tensor, lengths: Tensor) -> Tensor:
    """The least-squares slope over five frames, with each row's ends repeated."""
    places = torch.arange(-2, frames.shape[1] + 2, device=frames.device)
    places = places.minimum(lengths[:, None] - 1).clamp(min=0)
    if not frames.shape[1]:
        return frames
    padded = frames.gather(1, places[..., None].expand(-1, -1, frames.shape[2]))
    return (padded[:, 3:-1] - padded[:, 1:-3] + 2 * (padded[:, 4:] - padded[:, :-4])) / 10
