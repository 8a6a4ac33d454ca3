"""The examples and the manual's snippets run, and the manual's links lead somewhere."""

import random
import re
import runpy
from pathlib import Path

import pytest

from tests.conftest import ROOT
from tests.data.tagged import COLUMNS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The first runs beside its config, in tests/recipes. The others have their own tests below.
OTHERS = {"mocap.py", "tracking.py", "learned_noise.py", "hamilton.py"}
OTHERS |= {"phone_boundaries.py", "wav2vec2_alignment.py"}
OTHERS |= {"tag_induction.py", "transformer_crf.py"}
OTHERS |= {"manoeuvres.py", "clutter.py", "two_tanks.py", "radial_bases.py", "neural_decoder.py"}
OTHERS |= {"embedded_hmm.py"}
DECODERS = sorted(path for path in (ROOT / "examples").glob("*.py") if path.name not in OTHERS)


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


@pytest.mark.parametrize("path", DECODERS, ids=lambda p: p.name)
def test_examples_that_decode(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert float(re.search(r"decoded correctly: ([\d.]+)%", capsys.readouterr().out)[1]) > 90


def figures_printed_by(name, capsys):
    """The decimals in each line, by what stands before its colon."""
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert Path(f"{name}.png").stat().st_size
    lines = (line.split(":", 1) for line in capsys.readouterr().out.splitlines())
    return {key: list(map(float, re.findall(r"-?\d+\.\d+", rest))) for key, rest in lines}


def test_the_tracking_example_is_calibrated(capsys):
    found = figures_printed_by("tracking", capsys)
    assert found["learned noise variances"] == pytest.approx([4, 4], rel=0.1)
    assert found["smoother"][0] < found["filter"][0] / 2
    assert [found["filter"][1], found["smoother"][1]] == pytest.approx([95, 95], abs=2)


def test_learned_noise_beats_fixed_noise(capsys):
    found = figures_printed_by("learned_noise", capsys)
    assert found["network"][0] < 0.9 * found["fixed noise"][0]
    assert found["network"][1] > found["fixed noise"][1] + 0.3


def test_modes_and_smoothing_each_help_to_track_a_manoeuvre(capsys):
    [plain], [mixed], [smoothed] = figures_printed_by("manoeuvres", capsys).values()
    assert smoothed / 0.6 < mixed < 0.9 * plain


def test_targets_are_tracked_through_clutter(capsys):
    found = figures_printed_by("clutter", capsys)
    assert found["targets tracked"][0] > 80
    assert found["false tracks"][0] < 0.2


def test_faults_are_diagnosed(capsys):
    assert figures_printed_by("two_tanks", capsys)["diagnosed online"][0] > 90


def test_a_basis_comes_and_goes(capsys):
    counts, errors = zip(*figures_printed_by("radial_bases", capsys).values(), strict=True)
    assert counts[1] > max(counts[0], counts[2]) + 0.4
    assert max(errors) < 0.15


def test_a_neural_decoder_fits_better_than_a_linear_one(public_data, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["neural_decoder.py", str(public_data("mocap6")), "--epochs=3"])
    found = figures_printed_by("neural_decoder", capsys)
    assert found["neural"][0] > found["linear"][0] + 0.2


def test_embedded_hmms_tell_digits_apart(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["embedded_hmm.py", "--digits=2", "--epochs=2"])
    assert figures_printed_by("embedded_hmm", capsys)["digits right"][0] > 95


def test_hamiltons_model_is_reproduced(public_data, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["hamilton.py", str(public_data("hamilton_gnp") / "gnp.csv")])
    found = figures_printed_by("hamilton", capsys)
    for name in ("published", "fitted"):
        assert found[f"{name} log-likelihood"] == [-181.26339]
        assert found[f"{name} filter, largest difference"][0] < 5e-5
        assert found[f"{name} smooth, largest difference"][0] < 5e-5


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


def test_phone_boundaries_agree_with_arctics(public_data, capsys, monkeypatch):
    run_example("phone_boundaries", monkeypatch, public_data("arctic_slt"))
    assert float(re.search(r"within 25 ms: ([\d.]+)%", capsys.readouterr().out)[1]) >= 80


def download(name):
    try:
        pytest.importorskip("huggingface_hub").hf_hub_download(name, "model.safetensors")
    except OSError as error:
        pytest.skip(f"the network cannot be downloaded: {error}")


def test_a_crf_on_a_transformer_learns_a_small_file(monkeypatch, capsys):
    download("distilbert/distilbert-base-uncased")
    Path("a").write_text(COLUMNS)
    run_example("transformer_crf", monkeypatch, "a", "a", "--epochs=8")
    assert "Accuracy: 100.00%, span F1: 100.00%" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:No counts reached")
def test_a_neural_hmm_finds_word_classes_by_their_endings(monkeypatch, capsys):
    """Each word occurs about once, so a table of words has nothing to go by but their order."""
    draw, endings = random.Random(0), {"N": "os", "V": "ar", "A": "mente"}
    rows = [draw.choice(["NVA", "NV", "VN", "ANV"]) for _ in range(200)]
    words = ("".join(f"{draw.randrange(9999)}{endings[t]} {t}\n" for t in own) for own in rows)
    Path("a").write_text("\n".join(words))
    run_example("tag_induction", monkeypatch, "a", "--states=5", "--epochs=4", "--batch-size=4")
    neural, plain = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert plain < 90 < neural


def test_wav2vec2_puts_words_where_arctic_does(public_data, monkeypatch):
    folder = public_data("arctic_slt")
    download("facebook/wav2vec2-base-960h")
    Path("wav").symlink_to(folder / "wav")
    Path("a.tsv").write_text("\n".join((folder / "text.tsv").read_text().splitlines()[:4]))
    run_example("wav2vec2_alignment", monkeypatch, "a.tsv", "--batch-size=2")
    found = [line.split() for line in Path("alignments/words.ctm").read_text().splitlines()]
    truth = [line.split("\t") for line in (folder / "words.tsv").read_text().splitlines()[1:]]
    assert len(found) == 27
    for (_, _, start, duration, word, _), (_, first, last, own) in zip(found, truth, strict=False):
        assert word == own.upper()
        assert float(first) < float(start) + float(duration) / 2 < float(last) + 0.05


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda p: p.name)
def test_snippets_run_in_order(page):
    scope = {}
    for snippet in snippets(page):
        exec(compile(snippet, page.name, "exec"), scope)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
