"""From audio to a checkpoint, and ``torchseq align`` and ``transcribe`` with that alone."""

import json
import re
import shutil
from pathlib import Path

import pytest
import soundfile
import torch
from praatio import textgrid
from torch.testing import assert_close

from tests.conftest import ROOT
from tests.recipes.tones import speak, write_corpus
from torchseq import PhoneHMM, TrainingWarning
from torchseq.cli import main
from torchseq.graphs import Lexicon, PhoneModels
from torchseq.recipes.speech import (
    AcousticNet,
    MixtureRecognizer,
    SpeechData,
    load_model,
    network,
    search,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*smaller than the logging interval")
SAID = ["ME", "café", 'hi"ho', "ME"]


def run(command, config, *more):
    quiet = "--trainer.enable_progress_bar=false"
    main([command, "--config", str(ROOT / "configs" / f"speech_{config}.yaml"), quiet, *more])


def own_data(folder):
    lists = [f"--data.{name}={folder / 'train.tsv'}" for name in ("train", "test")]
    return [*lists, f"--model.lexicon={folder / 'lexicon.txt'}"]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A mixture's run, whose lexicon and corpus are gone."""
    corpus, runs = tmp_path_factory.mktemp("corpus"), tmp_path_factory.mktemp("runs")
    write_corpus(corpus)
    small = ["--model.components=2", "--trainer.max_epochs=10"]
    run("fit", "mixture", *own_data(corpus), *small, f"--trainer.default_root_dir={runs}")
    shutil.rmtree(corpus)
    return str(runs)


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.syspath_prepend("")


def words_in(path):
    return textgrid.openTextgrid(str(path), False).getTier("words").entries


def failing(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    return stop.value.code


@pytest.mark.parametrize(("name", "rate", "channels"), [("a.wav", 16000, 1), ("a.flac", 44100, 2)])
def test_alignments_have_the_true_times(name, rate, channels, trained):
    times = speak(Path(name), SAID, 100, rate, channels)
    Path("a.txt").write_bytes('me, CAFÉ\r\nHi"Ho me.\r\n'.encode("cp1252"))
    main(["align", trained, name])
    grid = words_in("alignments/a.TextGrid")
    assert [word.label for word in grid] == SAID
    assert_close([word[:2] for word in grid], times, atol=0.04, rtol=0, check_dtype=False)
    words, phones = (
        [line.split() for line in Path(f"alignments/{tier}.ctm").read_text("utf-8").splitlines()]
        for tier in ("words", "phones")
    )
    assert [(float(row[2]), row[4]) for row in words] == [(own.start, own.label) for own in grid]
    assert "".join(row[4] for row in phones if row[4] != "SIL") == "MHLMHLMH"
    assert min(float(row[5]) for row in words) > 0.8


def test_a_long_recording_gets_a_beam_that_widens_until_it_fits(trained, monkeypatch):
    speak(Path("a.wav"), SAID * 10, 100)
    Path("a.txt").write_text(" ".join(SAID * 10 + ["café"]), encoding="utf-8")
    main(["align", trained, "a.wav", "--output", "exact"])
    monkeypatch.setattr(search, "_EXACT_CELLS", 0)
    main(["align", trained, "a.wav"])
    assert words_in("alignments/a.TextGrid")[:38] == words_in("exact/a.TextGrid")[:38]
    assert failing("align", trained, "a.wav", "--beam", "0") == 1


def test_a_beam_gets_past_speech_that_the_transcript_lacks():
    lexicon = Lexicon.of_phones("abcdefgh")
    model = PhoneHMM(lexicon, PhoneModels(lexicon.phones, 1))
    said = torch.randint(8, (120,)).unique_consecutive()
    scores = 6 * torch.eye(9)[said.repeat_interleave(8) + 1]
    text = " ".join("abcdefgh"[place] for place in said[20:])
    [plain] = model.align(scores[None], labels=[text], beam=60)
    found, truth = search.best_alignment(model, scores, text, 60), range(168, len(scores), 8)
    assert plain.words[10].start < 160
    assert [word.start for word in found.words[10:]] == list(truth[9:])


def test_a_transcript_that_fits_badly_gets_a_warning(trained, capsys, monkeypatch):
    monkeypatch.setattr(search, "_DOUBTFUL", 0.7)  # With three phones, chance is a third.
    speak(Path("a.wav"), ["ME"] * 22)
    for word, warned in (("ME ", False), ("café ", True)):
        Path("a.txt").write_text(word * 22, encoding="utf-8")
        main(["align", trained, "a.wav"])
        assert ("transcript of a fits badly from 0 s" in capsys.readouterr().err) == warned


def test_recordings_of_one_name_in_two_inputs_are_both_done(trained, capsys):
    speak(Path("x/a.wav"), ["ME"])
    speak(Path("y/a.wav"), ["café"])
    main(["transcribe", trained, "x", "y"])
    assert capsys.readouterr().out == "x/a ME\ny/a café\n"


def test_a_language_model_of_other_words_is_refused_before_training(tmp_path):
    write_corpus(tmp_path, 1)
    Path("a.lm").write_text("\\data\\\nngram 1=2\n\\1-grams:\n-1 you\n-1 </s>\n\\end\\")
    with pytest.raises(ValueError, match=r"a\.lm has no word of the lexicon"):
        MixtureRecognizer("lexicon.txt", "a.lm")


def test_each_fault_is_named_and_the_rest_get_done(trained, capsys):
    speak(Path("good.wav"), ["ME"])
    soundfile.write("short.wav", [0.0] * 500, 16000)
    Path("text.wav").write_text("no audio")
    entries = {
        "unknown": ("good.wav", "ME you them", "lacks 'you', 'them'"),
        "short": ("short.wav", "ME", "too short: it lasts 0.03 s, .* needs 0.06 s"),
        "broken": ("text.wav", "ME", "text.wav is not readable audio"),
        "absent": ("no.wav", "ME", "no.wav cannot be opened"),
        "pipe": ("touch ran |", "ME", "shell pipe"),
        "../../out": ("good.wav", "ME", None),
        "good": ("good.wav", "ME", None),
        "GOOD": ("good.wav", "ME", "replace that of good"),
    }
    for file, place in (("wav.scp", 0), ("text", 1)):
        Path(file).write_text("".join(f"{name} {own[place]}\n" for name, own in entries.items()))
    assert failing("align", trained, "wav.scp") == 1
    messages = capsys.readouterr().err
    for name, (*_, cause) in entries.items():
        assert bool(re.search(f"skipped {name}: .*{cause or ''}", messages)) == bool(cause), name
    written = {str(path) for path in Path().rglob("*.TextGrid")}
    assert written == {"alignments/good.TextGrid", "alignments/_/_/out.TextGrid"}
    assert not Path("ran").exists()


def test_transcription_and_its_error_rate(trained, capsys):
    speak(Path("in/a b.wav"), SAID, 100)
    speak(Path("in/c.wav"), ["café"], 101)
    main(["transcribe", trained, "in"])
    expected = f"a_b {' '.join(SAID)}\nc café\n"
    assert capsys.readouterr() == (expected, "")
    Path("in/d.wav").write_text("no audio")
    Path("truth").write_text("a_b me Café, oops me\nc\nd ME ME\n", encoding="utf-16")
    assert failing("transcribe", trained, "in", "--references", "truth", "--output", "o/t") == 1
    assert Path("o/t").read_text(encoding="utf-8") == expected
    assert "66.67 % (1 substituted, 2 deleted and 1 inserted, of 6 words" in capsys.readouterr().err


def test_more_words_and_another_language_model(trained, capsys):
    speak(Path("a.wav"), ["ME", "café"], 100)
    Path("more.dic").write_text("MAY m h\nQUEUE Q\n")
    unigrams = "\n".join(f"-1 {word}" for word in ("may", "CAFÉ", "</s>"))
    Path("a.lm").write_text(f"\\data\\\nngram 1=3\n\\1-grams:\n{unigrams}\n\\end\\", "utf-8")
    main(["transcribe", trained, "a.wav", "--lexicon", "more.dic", "--language-model", "a.lm"])
    warning = "torchseq: warning: the model lacks the phones Q, and so the words QUEUE.\n"
    assert capsys.readouterr() == ("a MAY café\n", warning)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["align", "nowhere", "a.wav"], "no checkpoint at nowhere"),
        (["align", "a.wav", "a.wav"], "a.wav is no readable checkpoint"),
        (["align", str(ROOT / "tests/formats/1/em.ckpt"), "a.wav"], "not written by a Mixture"),
        (["align", None, "b.wav"], "no file or folder b.wav"),
        (["align", None, "a.wav", "--output", "a.wav"], "Nothing can be written"),
        (["align", None, "a.wav", "--text", "x"], "names none of the recordings"),
        (["transcribe", None, "a.wav", "--beam", "-1"], "beam must be"),
        (["transcribe", None, "a.wav", "--lm-scale", "-1"], "lm_scale must be"),
        (["transcribe", None, "a.wav", "--device", "moon"], "no device 'moon'"),
        (["transcribe", None, "a.wav", "--output", "."], "is a folder"),
    ],
)
def test_errors_of_a_whole_command(arguments, message, trained):
    speak(Path("a.wav"), ["ME"])
    Path("x").write_text("x Q")
    assert re.match(f"torchseq: error: .*{message}", failing(*(a or trained for a in arguments)))


def test_the_hybrids_config(trained, tmp_path, capsys):
    write_corpus(tmp_path)
    with Path("train.tsv").open("a") as file:
        file.write("\nu0.wav\tyou\ts0\nno.wav\tME\ts0\nno.wav\tME\ts1")
    small = ["--model.channels=32", "--model.dilations=[1]", "--data.batch_size=4"]
    options = [*own_data(tmp_path), *small, f"--model.aligner={trained}"]
    stages = ["--model.aligned_epochs=3", "--model.realigned_epochs=2", "--trainer.max_epochs=10"]
    with pytest.warns(TrainingWarning, match=r"(?s)left out of the \w+ set.*no\.wav"):
        run("fit", "hybrid", *options, *stages, "--model.lr=0.01")
    write_corpus(tmp_path)
    run("test", "hybrid", *options)
    assert float(re.search(r"test_word_error\W+([\d.]+)", capsys.readouterr().out)[1]) < 0.1
    run("predict", "hybrid", *options)
    first = json.loads(Path("runs/speech_hybrid/predictions.jsonl").read_text().splitlines()[0])
    assert first == {"name": "u0", "text": "ME"}
    assert load_model("runs/speech_hybrid").language_model.bigrams


def test_held_out_speakers_are_not_trained_on(tmp_path):
    write_corpus(tmp_path)
    data = SpeechData("train.tsv", held_out=0.2)
    train, held = ({item["name"][-1] for item in data.split(s)} for s in ("train", "validation"))
    assert (len(train), len(held), train & held) == (8, 2, set())
    assert SpeechData("train.tsv", held_out=0).val_dataloader() == []


def test_the_network_reads_no_padding_and_pieces_equal_the_whole(monkeypatch):
    model, x = AcousticNet(40, 5, 16, (1, 2)).eval(), torch.randn(2, 100, 40)
    whole = model(x, torch.tensor([100, 50]))
    assert_close(whole[1, :50], model(x[1:, :50], torch.tensor([50]))[0])
    monkeypatch.setattr(network, "_PIECE", 12)
    pieces = model(x, torch.tensor([100, 50]))
    assert_close((pieces[0], pieces[1, :50]), (whole[0], whole[1, :50]))


@pytest.mark.long
def test_an4(public_data, capsys):
    Path("an4").symlink_to(public_data("an4"))
    for config, most in (("mixture", 20), ("hybrid", 10)):
        run("fit", config)
        main(["transcribe", f"runs/speech_{config}", "an4/etc/an4_test.fileids"])
        assert float(re.search(r"rate: ([\d.]+) %.* 773 words", capsys.readouterr().err)[1]) <= most
