import numpy as np
import pytest
import soundfile
import torch
from scipy import fft, signal

from torchseq.data import audio
from torchseq.data.audio import Cepstra, log_mel, mfcc, read_audio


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


def tones(rate, seconds=1.0):
    times = np.arange(round(rate * seconds)) / rate
    return 0.3 * np.sin(2 * np.pi * 440 * times) + 0.2 * np.sin(2 * np.pi * 2500 * times)


@pytest.mark.parametrize(
    ("name", "rate", "depth", "channels", "tolerance"),
    [
        ("a.wav", 8000, "PCM_U8", 1, 2e-2),
        ("a.wav", 44100, "PCM_24", 6, 1e-3),
        ("a.wav", 11025, "DOUBLE", 2, 1e-3),
        ("a.flac", 96000, "PCM_16", 2, 1e-3),
    ],
)
def test_any_rate_depth_and_channels(name, rate, depth, channels, tolerance, tmp_path, monkeypatch):
    monkeypatch.setattr(audio, "_BLOCK_VALUES", 5000)
    soundfile.write(tmp_path / name, np.tile(tones(rate)[:, None], channels), rate, depth)
    whole, part = (
        read_audio(tmp_path / name, 16000, **o)[0] for o in ({}, {"start": 0.2, "end": 0.6})
    )
    assert (len(whole), len(part)) == (16000, 6400)
    np.testing.assert_allclose(whole[200:-200], tones(16000)[200:-200], atol=tolerance)
    np.testing.assert_allclose(part[200:-200], tones(16000)[3400:9400], atol=tolerance)


def test_a_flac_stream_whose_header_has_no_length(tmp_path):
    soundfile.write(path := tmp_path / "a.flac", tones(8000), 8000)
    expected, data = read_audio(path, 16000), path.read_bytes()
    path.write_bytes(data[:22] + bytes(4) + data[26:])
    torch.testing.assert_close(read_audio(path, 16000), expected)


def test_bad_samples_and_limits(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", [0.0, np.nan], 8000, "FLOAT")
    with pytest.raises(ValueError, match="not finite"):
        read_audio(path)
    with pytest.raises(ValueError, match="no part from 2 s"):
        read_audio(path, start=2)
    soundfile.write(path, np.zeros(40000), 1)
    with pytest.raises(ValueError, match="over 10 hours"):
        read_audio(path, 16000)


def test_log_mel_frames_are_centred_whatever_the_gain_pauses_and_blocks(monkeypatch):
    samples = 1e-3 * torch.randn(16000)
    samples[8000:8160] += torch.randn(160)
    assert log_mel(samples, 16000).sum(1).argmax() == 50
    samples[3200:9600] += torch.randn(6400)
    expected = log_mel(samples, 16000)
    monkeypatch.setattr(audio, "_BLOCK_FRAMES", 7)
    found = log_mel(30 * torch.cat([samples, 1e-3 * torch.randn(48000)]), 16000)
    torch.testing.assert_close(found[:99], expected[:99], atol=1e-3, rtol=0)
    assert log_mel(torch.zeros(160), 16000).abs().max() < 1e-4


def test_cepstra_do_not_read_padding():
    x = torch.randn(2, 9, 40)
    x[1, 5:] = torch.nan
    found = Cepstra()(x, torch.tensor([9, 5]))
    torch.testing.assert_close(found[1, :5], Cepstra()(x[1:, :5], torch.tensor([5]))[0])
    assert not found[1, 5:].any()
