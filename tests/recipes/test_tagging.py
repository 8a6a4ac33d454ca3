"""The tagging configs, and ``torchseq tag``."""

import collections
import itertools
import json
from pathlib import Path

import conllu
import pytest
import torch
from seqeval.metrics import f1_score

from tests.data.saving import SAVINGS
from tests.data.tagged import COLUMN_TAGS, COLUMN_WORDS, COLUMNS, CONLLU, CONLLU_TAGS, CONLLU_WORDS
from tests.recipes.running import printed, run
from torchseq import TrainingWarning
from torchseq._core.schemes import roles_of, spans_of
from torchseq.cli import main
from torchseq.data.tagging import Sentence, read_tagged
from torchseq.recipes.tagging import Tagger, load_tagger
from torchseq.recipes.tagging.tagset import Tagset

pytestmark = pytest.mark.filterwarnings("ignore:.*smaller than the logging interval")

SMALL = ["--model.hidden=16", "--model.layers=1", "--model.spelling_dim=8", "--model.word_dim=16"]
QUICK = [*SMALL, "--model.lr=0.05", "--model.dropout=0", "--data.batch_size=2"]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """The folders of HMMs that know the two small files by heart."""
    folders = {}
    for name, text in (("conllu", CONLLU), ("columns", COLUMNS)):
        folders[name] = folder = tmp_path_factory.mktemp(name)
        (folder / "a").write_text(3 * text)
        run(
            "fit", "tagging_hmm", "--data.train", folder / "a", "--trainer.default_root_dir", folder
        )
        (folder / "a").unlink()
    return folders


@pytest.fixture
def tag(trained, capsys):
    def tag(kind, data, *flags):
        Path("in.txt").write_bytes(data.encode() if isinstance(data, str) else data)
        capsys.readouterr()
        main(["tag", str(trained[kind]), "in.txt", *flags])
        return capsys.readouterr().out

    return tag


@pytest.mark.parametrize("saving", ["plain", "utf-16", "cp1252", "no last line end"])
def test_a_file_comes_back_whole(saving, tag):
    spoilt = CONLLU.replace("NOUN", "X").replace("VERB", "_")
    assert tag("conllu", SAVINGS[saving](spoilt)) == CONLLU
    for text in (COLUMNS, COLUMNS.replace("\t", " ")):
        assert tag("columns", SAVINGS[saving](text.replace("I-PER", "O"))) == text


def test_what_cannot_be_seen_is_kept_too(tag):
    text = SAVINGS["decomposed"](CONLLU.replace("años", "a\u00adños")).decode()
    assert tag("conllu", text) == text


def test_other_columns_are_never_overwritten_unasked(tag):
    assert tag("columns", "Zoë N B-NP\nin P O\n") == "Zoë N B-NP B-PER\nin P O O\n\n"
    assert tag("columns", "Zoë I-PER B-NP\nin O O\n") == "Zoë B-PER B-NP\nin O O\n\n"
    assert tag("columns", "# best_1 = 1 vote\nin\tO\n").startswith("# best_1")
    assert tag("columns", "in\tx\ty\nZoë\tx\ty\n") == "in\tx\ty\tO\nZoë\tx\ty\tB-PER\n\n"
    assert tag("columns", "in\tx\ty\n", "--tag-column=2") == "in\tO\ty\n\n"
    assert tag("columns", "in\t_\n") == tag("columns", "in\n") == "in\tO\n\n"
    assert tag("columns", "word\tpos\nin\tP\n", "--confidence").startswith("word\tpos\ttag\tconf")


def test_plain_text_comes_back_in_the_format_of_training(tag):
    [sentence] = conllu.parse(tag("conllu", "Vámonos  al café.\n\n"))
    assert sentence.metadata["text"] == "Vámonos al café."
    keys = "id", "form", "upos", "misc"
    assert [[t[k] for k in keys] for t in sentence] == [
        [t[k] for k in keys] for t in conllu.parse(CONLLU)[0]
    ]
    assert tag("columns", "#café in Zoë!\nin\n").split()[::2] == ["#café", "in", "Zoë", "!", "in"]
    assert tag("columns", "in Zoë!", "--format=tokens").split()[::2] == ["in", "Zoë!"]


def test_confidences_and_the_n_best(tag, trained):
    text = tag("conllu", CONLLU, "--confidence", "--nbest=2")
    ranked = load_tagger(trained["conllu"]).nbest(CONLLU_WORDS, 2)
    for sentence, own in zip(conllu.parse(text), ranked, strict=True):
        words = sentence.filter(id=lambda i: isinstance(i, int))
        sure = [float(word["misc"]["TagConfidence"]) for word in words]
        assert sure == pytest.approx(own[0].confidences, abs=1e-4)
        assert sentence.metadata["best_2"] == f"{own[1].probability:.4g} {' '.join(own[1].tags)}"
    assert tag("conllu", text) == CONLLU
    text = tag("columns", COLUMNS, "--confidence", "--nbest=2")
    Path("again").write_text(text)
    assert [own.tags for own in read_tagged("again", 3)] == COLUMN_TAGS


@pytest.mark.parametrize(
    ("kind", "text", "flags", "message"),
    [
        ("columns", "a\tO\nb\nc\tO\n", [], "error: Line 2 of in.txt"),
        ("columns", "a b c\n" * 9, [], "error: Line 1 .*--format"),
        ("columns", "token,tag\nin,O\nin,O\n", [], "looks like CSV"),
        ("columns", "1\tZoë sings in Rome\n", [], "look like sentences"),
        ("columns", CONLLU, [], "--tag-column xpos"),
        ("conllu", CONLLU, ["--tag-column=form"], "overwrite the tokens"),
        ("conllu", CONLLU, ["--nbest=0"], "--nbest must be"),
        ("conllu", CONLLU, ["--output=in.txt"], "overwrite the input"),
        ("conllu", "a " * 100_001, [], "Line 1 .*limit of 100,000 tokens"),
        ("conllu", "\n", [], "no sentences"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_fault_leaves_no_output(kind, text, flags, message, tag):
    Path("out").write_text("as it was")
    with pytest.raises(SystemExit, match=message):
        tag(kind, text, "--output=out", *flags)
    assert {own.name: own.read_text() for own in Path().iterdir()} == {
        "out": "as it was",
        "in.txt": text,
    }


def test_a_checkpoint_says_what_it_holds(trained):
    [path] = trained["columns"].rglob("*.ckpt")
    stored = torch.load(path, weights_only=True)
    saved = stored["tagging"]
    assert (saved["format"], saved["scheme"]) == (1, "BIO")
    assert saved["tag_names"] == ["O", "B-LOC", "I-LOC", "B-PER", "I-PER"]
    assert json.loads(saved["vocabulary"])["Zoë"] == 9
    torch.save(stored | {"tagging": saved | {"format": 2}}, "new.ckpt")
    with pytest.raises(ValueError, match=r"format 2.*Upgrade"):
        load_tagger("new.ckpt")
    with pytest.raises(SystemExit, match="overwrite the checkpoint"):
        main(["tag", str(trained["columns"]), "a", "--output", str(path)])
    with pytest.raises(SystemExit, match="not written by a time-series config"):
        main(["decode", str(path), "a.csv"])


@pytest.mark.parametrize(
    ("config", "head", "text", "words", "tags"),
    [
        ("tagging_crf", "crf", CONLLU, CONLLU_WORDS, CONLLU_TAGS),
        ("tagging_crf", "softmax", COLUMNS, COLUMN_WORDS, COLUMN_TAGS),
        ("tagging_semi_markov", "semi_markov", COLUMNS, COLUMN_WORDS, COLUMN_TAGS),
        ("tagging_semi_markov", "semi_markov", CONLLU, CONLLU_WORDS, CONLLU_TAGS),
    ],
    ids=["crf", "softmax", "spans", "runs"],
)
def test_networks_learn_from_partly_tagged_files(config, head, text, words, tags, capsys):
    Path("a").write_text(2 * text + text.replace("I-PER", "_").replace("NOUN", "_"))
    Path("b").write_text(text.replace("B-LOC", "B-NEW").replace("PUNCT", "NEW"))
    settings = [*QUICK, f"--model.head={head}", "--data.test=b"]
    run("fit", config, *settings, "--data.train=a", "--data.validation=a")
    Path("a").unlink()
    assert [own.tags for own in load_tagger("runs").tag([*words, []])] == [*tags, []]
    run("test", config, *settings)
    assert printed(capsys.readouterr().out, "test_accuracy") == pytest.approx(8 / 9)
    run("predict", config, *settings, "--output=found")
    assert [json.loads(line)["tags"] for line in Path("found").read_text().splitlines()] == tags


def test_the_tag_column_is_remembered(capsys):
    Path("a").write_text(2 * CONLLU)
    run("fit", "tagging_hmm", "--data.train=a", "--data.tag_column=xpos")
    run("test", "tagging_hmm", "--data.test=a")
    assert printed(capsys.readouterr().out, "test_accuracy") == 1


def tagset_of(*rows, scheme="auto"):
    return Tagset.of([Sentence([], own.split(), n) for n, own in enumerate(rows, 1)], "a", scheme)


@pytest.mark.parametrize(
    ("row", "scheme", "names"),
    [
        ("B-a O B-a", "BIO", "O B-a I-a"),
        ("I-a O I-a B-a", "IOB1", "O B-a I-a"),
        ("B_a L_a U_b", "BIOES", "B_a I_a L_a U_a B_b I_b L_b U_b"),
        ("B M E S", "BIOES", "B M E S"),
        ("I NOUN B", None, "B I NOUN"),
    ],
)
def test_schemes_are_found_and_completed(row, scheme, names):
    found = tagset_of(row)
    assert (found.scheme, found.names) == (scheme, names.split())


def test_invalid_and_stray_tags_are_reported():
    with pytest.warns(TrainingWarning, match="1 sentences .* not valid BIO, the first at line 2"):
        assert tagset_of("B-a B-a", "O I-a").mend(["O", "I-a"]) == ["O", "B-a"]
    assert tagset_of("B-a B-a").mend(["O", "I-a", None, "I-a"]) == ["O", "B-a", None, "I-a"]
    assert tagset_of("S-a B-a E-a").mend(["I-a", None, "E-a", "B-a"]) == ["B-a", None, "E-a", "S-a"]
    with pytest.raises(ValueError, match="line 2 of a has the tag '0'"):
        tagset_of("B-a O " * 20, "0")


@pytest.mark.parametrize("head", ["hmm", "crf", "semi_markov"])
@pytest.mark.parametrize("scheme", ["BIO", "BIOES", "IOB1"])
def test_a_tagger_is_a_distribution_over_the_valid_sequences(head, scheme, float64):
    names = ["O", *(f"{a}-{b}" for b in "xy" for a in ("BIES" if scheme == "BIOES" else "BI"))]
    encoder = {"word_dim": 3, "spelling_dim": 2, "hidden": 4, "layers": 2}
    design = {"head": head, "max_span": 3, "encoder": encoder | {"dropout": 0, "word_dropout": 0}}
    saved = {"design": design, "tag_names": names, "scheme": scheme, "splits": "{}"}
    tagger = Tagger(saved | {"vocabulary": '{"a": 2, "b": 2}'})
    for parameter in tagger.model.parameters():
        torch.nn.init.normal_(parameter, std=0.5)
    words = ["a", "unheard-of" * 3, "b"]
    ranked = tagger.nbest([words], 50)[0]
    valid = {
        tuple("-".join(filter(None, own)) for own in roles_of(spans_of(tags), 3, scheme))
        for tags in itertools.product(names, repeat=3)
    }
    assert sorted(tuple(own.tags) for own in ranked) == sorted(valid)
    assert sum(own.probability for own in ranked) == pytest.approx(1)
    shares = collections.Counter()
    for own in ranked:
        shares.update(dict.fromkeys(enumerate(own.tags), own.probability))
    posterior = tagger.model.posterior(tagger.encode(words)[None])
    for own in ranked:
        assert own.confidences == pytest.approx([shares[pair] for pair in enumerate(own.tags)])
        trained_on = posterior.log_prob(tagger._head.labels(own.tags)[None])
        assert trained_on.exp().item() == pytest.approx(own.probability)
    padded = tagger.tag([["b" * 9] * 7, words])[1]
    assert padded.confidences == pytest.approx(ranked[0].confidences)


@pytest.mark.parametrize(
    ("config", "split", "least"),
    [
        ("tagging_hmm", "dev", 0.91),
        pytest.param("tagging_crf", "test", 0.9457, marks=pytest.mark.long),
    ],
)
def test_parts_of_speech(config, split, least, public_data, capsys):
    stem = public_data("ud_english_ewt") / "en_ewt-ud"
    run("fit", config, f"--data.train={stem}-train.conllu")
    main(["tag", "runs", f"{stem}-{split}.conllu", "--output=out"])
    assert printed(capsys.readouterr().err, "Accuracy") > 100 * least
    tables = [
        [line.split("\t") for line in Path(own).read_text().split("\n")]
        for own in ("out", f"{stem}-{split}.conllu")
    ]
    assert [own[:3] + own[4:] for own in tables[0]] == [own[:3] + own[4:] for own in tables[1]]


def test_span_f1_is_seqevals(public_data, capsys):
    folder = public_data("wnut17")
    held_out = folder / "emerging.dev.conll"
    run("fit", "tagging_hmm", "--data.train", folder / "wnut17train.conll")
    run("test", "tagging_hmm", "--data.test", held_out, "--data.batch_size=4")
    main(["tag", "runs", str(held_out), "--output=out"])
    truths, found = ([own.tags for own in read_tagged(path)] for path in (held_out, "out"))
    (logged, told), expected = capsys.readouterr(), f1_score(truths, found)
    assert printed(logged, "test_f1") == pytest.approx(expected, rel=1e-5)
    assert printed(told, "Span F1") == pytest.approx(100 * expected, abs=0.005)
    assert expected > 0.05
