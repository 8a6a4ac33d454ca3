"""A made-up language whose phones are tones, so that the true times are known."""

import numpy as np
import soundfile

PITCHES = {"L": 400, "M": 1100, "H": 2600}
WORDS = {"café": "L M", 'hi"ho': "H L", "ME": "M H"}


def speak(path, words, seed=0, rate=16000, channels=1):
    """Write a recording, and return each word's start and end in seconds."""
    random, plan, times = np.random.default_rng(seed), [(0, 0.15)], []
    for word in words:
        start = sum(seconds for _, seconds in plan)
        plan += [(PITCHES[phone], random.uniform(0.08, 0.16)) for phone in WORDS[word].split()]
        times.append((start, sum(seconds for _, seconds in plan)))
        plan.append((0, random.uniform(0.08, 0.2)))
    pitches = np.concatenate([np.full(round(seconds * rate), own) for own, seconds in plan])
    samples = 0.3 * np.sin(2 * np.pi * pitches * np.arange(len(pitches)) / rate)
    samples += 0.01 * (rate / 16000) ** 0.5 * random.standard_normal(len(samples))
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.tile(samples[:, None], channels), rate)
    return times


def write_corpus(folder, count=30):
    """``lexicon.txt``, and the manifest ``train.tsv`` with its audio."""
    random, lines = np.random.default_rng(0), ["audio\ttext\tspeaker"]
    for index in range(count):
        words = random.choice(list(WORDS), 1 + index % 3)
        speak(folder / f"u{index}.wav", words, index)
        lines.append(f"u{index}.wav\t{' '.join(words)}\ts{index % 10}")
    (folder / "train.tsv").write_text("\n".join(lines), encoding="utf-8")
    entries = (f"{word} {phones}\n" for word, phones in WORDS.items())
    (folder / "lexicon.txt").write_text("".join(entries), encoding="utf-8")
