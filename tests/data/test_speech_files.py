"""Corpora, lexicons, ARPA files, TextGrids and CTM."""

import math
import sys
from pathlib import Path

import pytest

from torchseq.data.speech import read_arpa, read_corpus, read_lexicon, write_ctm, write_textgrid
from torchseq.graphs import Alignment, Span

ARPA = """A header, which mentions \\data\\ in passing.
\\data\\
ngram 1=4
ngram 2=2

\\1-grams:
-99 <s> -0.25
-0.5\tyes\t-1
-1 no
-0.75 </s>

\\2-grams:
-0.125 <s> yes
-99 yes yes
\\end\\
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(name, text=""):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text, encoding="utf-8")
        return name

    for name in ("c/wav/s1/a.wav", "c/wav/s2/b b.FLAC"):
        write(name)
    return write


def summary(path, **options):
    return [(u.name, u.audio.resolve().name, u.text) for u in read_corpus(path, **options)]


@pytest.mark.parametrize(
    "text",
    [
        'audio\ttext\nwav/s1/a.wav\t"yes, no\nwav/s2/b b.FLAC\tno',
        'wav/s1/a.wav\t"yes, no\n\nwav\\s2\\b b.FLAC\tno\n',
        'My corpus\n\n Sentence \tPath\t\n"""yes, no"\twav/s1/a\t\n\t\t\nno\twav/s2/b b\n',
        'text\taudio\n"""yes,\nno"\twav/s1/a\nno\twav/s2/b b\n',
        'path,transcript\nwav/s1/a.wav,"""yes, no"\npath,transcript\nwav/s2/b b.FLAC, no\n',
        '"ID";"File";"Text"\na;s1/a.wav;"""yes, no"\nb b;s2/b b.FLAC;no\n',
    ],
)
def test_manifests(text, write):
    expected = [("a", "a.wav", '"yes, no'), ("b b", "b b.FLAC", "no")]
    assert summary(write("c/list.tsv", text)) == expected


def test_files_of_one_name_keep_their_folders_and_parts_their_start(write):
    text = "audio\tstart\tend\nx/a.wav\t\t\ny/a.wav\t0,5\t2\ny/a.wav\t2\t\n"
    found = [(u.name, u.start, u.end) for u in read_corpus(write("l.tsv", text))]
    assert found == [("x/a", 0, None), ("y/a-0,5", 0.5, 2), ("y/a-2", 2, None)]


def test_no_transcript_is_taken_for_a_header(write):
    texts = ["yes, file, no", "Audio", "file"]
    path = write("l.tsv", "".join(f"{n}.wav\t{text}\n" for n, text in enumerate(texts)))
    assert [own.text for own in read_corpus(path)] == texts


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_file_name_that_is_not_utf_8(write):
    assert read_corpus(write("caf\udce9.wav"))[0].name == "caf%E9"


def test_whole_numbers_are_phones_unless_every_line_has_one(write):
    assert read_lexicon(write("a.dic", "a 1 AH #x\nb 1 0.5 1 B\nc 0.2 B")).phones == (
        "SIL",
        "AH",
        "B",
    )
    assert read_lexicon(write("a.dic", "eux 2\nil i l\ny 1 l")).phones == (
        "SIL",
        "1",
        "2",
        "i",
        "l",
    )


def test_a_folder_of_audio(write):
    write("c/wav/s1/a.lab", "yes")
    write("c/wav/s1/._a.wav")
    assert summary("c/wav") == [("s1/a", "a.wav", "yes"), ("s2/b b", "b b.FLAC", None)]
    assert summary("c/wav/s1/a.wav") == [("a", "a.wav", "yes")]


def test_kaldis_files_and_its_pipes(write):
    write("k/wav.scp", "a c/wav/s1/a.wav\nb\tc/wav/s2/b b.FLAC\np touch ran |\nq | touch ran\n")
    write("k/text", "b no  no\na\nlost yes\n")
    write("k/utt2spk", "a s\n")
    a, b, *bad = read_corpus("k")
    assert (a.text, a.speaker, b.text, b.audio.is_file()) == ("", "s", "no  no", True)
    assert [u.fault.split()[-2:] for u in bad] == [["never", "run"]] * 2 + [["in", "k"]]
    assert not list(Path().rglob("ran"))
    write("k/segments", "lost a 1.5 2\nlast p 0 -1\n")
    lost, last, *_ = read_corpus("k/wav.scp")
    assert (lost.audio, lost.start, lost.end, lost.text) == (a.audio, 1.5, 2, "yes")
    assert "shell pipe" in last.fault


def test_sphinxs_lists(write):
    write("c/etc/t.fileids", "s1/a\ns2/b b\n")
    write("c/etc/t.transcription", "<s> READ(2) IT </s> (a)\n")
    expected = [("a", "a.wav", "<s> READ(2) IT </s>"), ("b b", "b b.FLAC", None)]
    assert summary("c/etc/t.fileids") == summary("c/etc/t.transcription") == expected
    assert summary(write("t.fileids", "s1/a"), audio_root="c/wav") == [("a", "a.wav", None)]
    assert read_corpus("c/etc/t.fileids")[1].speaker == "s2"


def test_a_lexicon(write):
    lines = [";;; a comment", "READ  R IY1 D", "Read(2)\tR EH1 D # past", "read 0.5 R IY0 D"]
    path = write("a.dic", "\n".join([*lines, "#HASH HH AE1 SH", "# a comment", "!sil sil"]))
    lexicon = read_lexicon(path)
    assert list(lexicon) == ["READ", "#HASH", "!sil"]
    assert lexicon["read"] == (("R", "IY", "D"), ("R", "EH", "D"))
    assert lexicon.silence == "sil"
    assert len(read_lexicon(path, keep_stress=True)["READ"]) == 3


def test_an_arpa_file(write):
    model = read_arpa(write("a.lm", ARPA))
    assert model.log_prob("yes no") / math.log(10) == pytest.approx(-0.125 - 1 - 1 - 0.75)
    assert model.log_prob("no") / math.log(10) == pytest.approx(-0.25 - 1 - 0.75)
    assert model.log_prob("yes yes") == -math.inf
    longer = ARPA.replace("2=2", "2=2\nngram 3=1").replace(
        "\\end", "\\3-grams:\n-1 no no no\n\\end"
    )
    with pytest.warns(UserWarning, match="has order 3"):
        assert read_arpa(write("a.lm", longer)) == model


@pytest.mark.parametrize(
    ("read", "name", "text", "message"),
    [
        (read_arpa, "a.lm", "yes", "no ARPA file"),
        (read_arpa, "a.lm", ARPA[:-6], "cut short"),
        (read_arpa, "a.lm", ARPA.replace("-1 no\n", ""), "declares 4 1-grams, but has 3"),
        (read_arpa, "a.lm", ARPA.replace("-1 no", "nan no"), "Line 9 of a.lm .*'nan'"),
        (read_lexicon, "a.dic", "A AH\n\nB\n", "Line 3 of a.dic .*'B' has no phones"),
        (read_lexicon, "a.dic", ";;;", "no pronunciations"),
        (read_corpus, "a.tsv", "\nhello there", "Line 2 of a.tsv .*neither a header"),
        (read_corpus, "a.tsv", "audio,text\na.wav,yes, no", "Line 2 .*3 cells"),
        (read_corpus, "a.tsv", 'audio,text\na.wav,"yes\nb.wav,no', "Line 2 .*quotes"),
        (read_corpus, "a.tsv", "audio\tstart\na.wav\tsoon", "'soon' is not a time"),
        (read_corpus, "a.tsv", "audio\ttext", "no recordings"),
        (read_corpus, "wav.scp", "a x.wav\na y.wav", "Line 2 .*on line 1 too"),
        (read_corpus, "t.transcription", "yes", "Line 1 .*name in brackets"),
    ],
)
def test_errors_give_the_file_the_line_and_the_cause(read, name, text, message, write):
    with pytest.raises(ValueError, match=message):
        read(write(name, text))


FOUND = Alignment(
    [Span('say "é"', 10, 30, 0.5)], [Span("SIL", 0, 10, math.nan), Span('"', 10, 30, 1.0)]
)


def test_a_textgrid_covers_the_recording_and_keeps_quotes_as_text(tmp_path):
    write_textgrid(tmp_path / "a.TextGrid", FOUND, duration=0.305)
    lines = (tmp_path / "a.TextGrid").read_text(encoding="utf-8").splitlines()
    fields = [line.strip().split(" = ") for line in lines]
    texts = [value for key, *value in fields if key in ("name", "text")]
    assert texts == [['"words"'], ['""'], ['"say ""é"""'], ['"phones"'], ['"SIL"'], ['""""']]
    ends = [float(value[0]) for key, *value in fields if key == "xmax"]
    assert ends == [0.305, 0.305, 0.1, 0.305, 0.305, 0.1, 0.305]


def test_ctm_keeps_its_fields_apart_and_a_failure_keeps_the_old_file(tmp_path):
    write_ctm(path := tmp_path / "a.ctm", {"a\nb": FOUND})
    with pytest.raises(AttributeError):
        write_ctm(path, {"c": FOUND, "d": None})
    assert path.read_text(encoding="utf-8") == 'a_b 1 0.100 0.200 say_"é" 0.500\n'
    assert list(tmp_path.iterdir()) == [path]
