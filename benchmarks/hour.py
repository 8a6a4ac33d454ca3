"""Align an hour of audio in one piece, and report the peak memory of the whole process.

python benchmarks/hour.py CHECKPOINT CORPUS

The recording is the corpus's utterances end to end, as often as it takes, at 48 kHz in stereo. Its
word boundaries are compared with those of the same utterances aligned one by one.
"""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
from timing import DEVICE, describe_machine, parser_for, show

from torchseq.data.audio import read_audio
from torchseq.data.speech import read_corpus

RATE, SECONDS = 48000, 3600


def join(utterances, path):
    """Write the recording and its transcript. Returns each utterance's name and start."""
    starts, texts = [], []
    with soundfile.SoundFile(path, "w", RATE, 2) as file:
        for own in itertools.takewhile(
            lambda _: file.tell() < RATE * SECONDS, itertools.cycle(utterances)
        ):
            starts.append((own.name, file.tell() / RATE))
            texts.append(own.text)
            file.write(read_audio(own.audio, RATE)[0][:, None].repeat(1, 2).numpy())
    path.with_suffix(".txt").write_text("\n".join(texts), encoding="utf-8")
    return starts


def align(checkpoint, source, folder):
    """The seconds and peak bytes that it took, and by name the start and end of each word."""
    # A child's peak includes what its parent held when it was forked, so this is an upper bound.
    command = ["align", checkpoint, source, "--output", folder, "--device", str(DEVICE)]
    began, child = (
        time.perf_counter(),
        subprocess.Popen([sys.executable, "-m", "torchseq", *command]),
    )
    _, status, usage = os.wait4(child.pid, 0)
    seconds, times = time.perf_counter() - began, {}
    assert status == 0, "the alignment failed"
    for name, _, start, length, *_ in map(
        str.split, (folder / "words.ctm").read_text().splitlines()
    ):
        times.setdefault(name, []).extend([float(start), float(start) + float(length)])
    return seconds, 1024 * usage.ru_maxrss, times


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("corpus")
    options = parser.parse_args()
    describe_machine()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        starts = join(read_corpus(options.corpus), folder / "hour.wav")
        apart = align(options.checkpoint, options.corpus, folder / "apart")[2]
        seconds, peak, whole = align(options.checkpoint, folder / "hour.wav", folder / "whole")
    expected = np.concatenate([np.add(apart[name], start) for name, start in starts])
    near = np.mean(np.abs(expected - whole["hour"]) <= 0.05)
    row = [f"{len(expected) // 2:,}", f"{seconds:.0f}", f"{peak / 1e9:.2f}", f"{near:.1%}"]
    show("An hour in one piece", ["Words", "Time (s)", "Peak (GB)", "Within 50 ms"], [row])
