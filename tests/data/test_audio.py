import numpy as np
import pytest
import soundfile
import torch
from scipy import fft, signal

from torchseq.data.audio import mfcc, read_audio


@pytest.mark.parametrize("rate", [8000, 16000])
def test_mfcc_matches_the_textbook_steps(rate):
    samples = np.random.default_rng(0).standard_normal(rate // 4)
    window, hop, size = rate // 40, rate // 100, 256 * rate // 8000
    frames = np.lib.stride_tricks.sliding_window_view(
        signal.lfilter([1, -0.97], 1, samples), window
    )
    power = np.abs(fft.rfft(frames[::hop] * np.hamming(window), size)) ** 2
    mels = 2595 * np.log10(1 + fft.rfftfreq(size, 1 / rate) / 700)
    corners = np.linspace(0, mels[-1], 28)
    filters = np.stack([np.interp(mels, corners[i : i + 3], [0, 1, 0]) for i in range(26)], 1)
    parts = [fft.dct(np.log(power @ filters), norm="ortho")[:, :13]]
    for _ in range(2):
        parts.append(signal.savgol_filter(parts[-1], 5, 1, deriv=1, axis=0, mode="nearest"))
    found = mfcc(torch.from_numpy(samples), rate)
    np.testing.assert_allclose(found.numpy(), np.hstack(parts), atol=1e-4)


def test_silence_is_finite_and_too_little_is_refused():
    assert mfcc(torch.zeros(200), 8000).isfinite().all()
    with pytest.raises(ValueError, match="at least 25 ms"):
        mfcc(torch.zeros(199), 8000)


def test_reading_averages_channels_and_names_a_bad_file(tmp_path):
    soundfile.write(tmp_path / "a.wav", [[0.5, 0.0], [-0.25, -0.25]], 22050)
    samples, rate = read_audio(tmp_path / "a.wav")
    assert (samples.tolist(), rate) == ([0.25, -0.25], 22050)
    (tmp_path / "b.wav").write_text("not audio")
    with pytest.raises(ValueError, match=r"b\.wav is not readable audio"):
        read_audio(tmp_path / "b.wav")
