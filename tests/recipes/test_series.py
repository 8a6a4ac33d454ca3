"""The time-series configs, and ``torchseq decode``."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.statespace.structural import UnobservedComponents

from tests.recipes.running import printed, run
from torchseq.cli import main
from torchseq.recipes.series import load_model


@pytest.fixture
def decode(capsys):
    def decode(*arguments):
        """The columns by name, as numbers where they are."""
        capsys.readouterr()
        main(["decode", *map(str, arguments)])
        out, err = capsys.readouterr()
        found = {"stderr": err}
        for name, *cells in zip(*csv.reader(io.StringIO(out)), strict=True):
            try:
                found[name] = np.array([own or "nan" for own in cells], float)
            except ValueError:
                found[name] = cells
        return found

    return decode


def save(**columns):
    rows = zip(*columns.values(), strict=True)
    with Path("a.csv").open("w", newline="") as file:
        csv.writer(file).writerows([list(columns), *rows])


@pytest.mark.parametrize(("states", "expected"), [(2, -341.8787), (3, -328.5275)])
def test_earthquakes(states, expected, public_data, decode, capsys):
    path = public_data("earthquakes") / "earthquakes.csv"
    data = ["--data.train", path, "--data.values=count", "--data.time=year"]
    run("fit", "series_hmm", *data, "--model.emission=poisson", "--model.num_states", states)
    text = capsys.readouterr().out
    assert printed(text, "Log-likelihood") == expected
    rates = [printed(own, "rate: count") for own in text.split("State")[1:]]
    assert states == 2 or rates == pytest.approx([13.13, 19.71, 29.71], abs=5e-3)
    found = decode("runs", path, "--horizon=3", "--coverage=0.8")
    assert printed(found["stderr"], "Log-likelihood") == expected
    assert found["year"].tolist() == list(range(1900, 2010))
    assert found["state"][[43, 86]].tolist() == [states - 1, 0]  # 41 earthquakes, and 6
    probs = np.stack([found[f"p_{state}"] for state in range(states)], 1)
    np.testing.assert_allclose(found["count_mean"], probs @ rates, rtol=1e-5)
    below = probs @ stats.poisson.cdf(np.arange(99), np.array(rates)[:, None])
    assert found["count_lower"].tolist() == (below < 0.1).sum(1).tolist()
    assert found["count_upper"].tolist() == (below < 0.9).sum(1).tolist()


def test_the_nile(public_data, decode, capsys):
    path = public_data("nile") / "nile.csv"
    run(
        "fit",
        "series_state_space",
        "--data.train",
        path,
        "--data.values=volume",
        "--data.time=year",
    )
    text = capsys.readouterr().out
    assert printed(text, "given the first row") == -632.5456
    variances = [printed(text, "variance: volume"), printed(text, "variance: level")]
    assert variances == pytest.approx([15099, 1469.1], rel=1e-4)
    found = decode("runs", path, "--horizon=5", "--plot=a.png")
    theirs = UnobservedComponents(found["volume"][:100], "llevel", use_exact_diffuse=True)
    theirs = theirs.smooth(variances)
    half = stats.norm.ppf(0.975) * theirs.smoothed_state_cov[0, 0] ** 0.5
    np.testing.assert_allclose(
        found["level_upper"][:100], theirs.smoothed_state[0] + half, rtol=1e-5
    )
    bounds = np.stack([found["volume_lower"], found["volume_upper"]], 1)[100:]
    np.testing.assert_allclose(bounds, theirs.get_forecast(5).conf_int(), rtol=1e-5)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_seasons_and_autoregressions_are_statsmodels(decode, capsys):
    draw = np.random.default_rng(0).normal
    x = draw(size=60).cumsum() + np.tile([3, 0, -3], 20) + draw(size=60)
    save(x=x)
    data = ["--data.train=a.csv", "--data.values=x"]
    run("fit", "series_state_space", *data, "--model.structure=local_trend", "--model.period=3")
    theirs = UnobservedComponents(x, "lltrend", seasonal=3).fit(disp=False, maxiter=200)
    assert printed(capsys.readouterr().out, "first 4 rows") == pytest.approx(theirs.llf, abs=5e-3)
    found = decode("runs", "a.csv", "--horizon=3")
    np.testing.assert_allclose(found["x_mean"][60:], theirs.forecast(3), atol=0.02)
    np.testing.assert_allclose(found["season_mean"][:60], theirs.seasonal.smoothed, atol=0.02)
    run("fit", "series_state_space", *data, "--model.structure=autoregression", "--model.order=2")
    theirs = AutoReg(x, 2).fit()
    assert printed(capsys.readouterr().out, "first 2 rows") == pytest.approx(theirs.llf, abs=0.1)
    np.testing.assert_allclose(
        decode("runs", "a.csv", "--horizon=3")["x_mean"][60:], theirs.forecast(3), atol=0.1
    )


def test_a_full_model_fills_a_gap_from_another_column(decode):
    x = np.random.default_rng(0).normal(size=(80, 3)) * [1, 0.1, 0.1]
    save(x=["", *(x[1:, 0] + x[1:, 1])], y=5 - 2 * x[:, 0] + x[:, 2])
    settings = ["--model.structure=full", "--model.state_dim=1", "--trainer.max_epochs=15"]
    run("fit", "series_state_space", "--data.train=a.csv", "--data.values=[x,y]", *settings)
    found = decode("runs", "a.csv")
    assert found["x_lower"][0] < x[0, 0] < found["x_upper"][0] < found["x_lower"][0] + 1


@pytest.mark.parametrize("config", ["series_hmm", "series_hsmm"])
def test_labels_sequences_and_names_that_look_like_formulas(config, decode, capsys):
    truth = (np.arange(90) // 5 % 2).tolist()
    x = np.random.default_rng(0).normal(8.0 * np.array(truth))
    names, days = ["=low", "_$high^$"], [f"2024-01-{day:02}" for day in range(1, 31)]
    labels = [names[state] if row % 3 else "" for row, state in enumerate(truth)]
    save(who=["@a"] * 30 + ["b"] * 30 + ["c"] * 30, day=days * 3, state=x, kind=labels)
    columns = ["--data.values=state", "--data.sequence=who", "--data.time=day", "--data.label=kind"]
    run("fit", config, "--data.train=a.csv", *columns, "--trainer.max_epochs=5")
    run("test", config, "--data.test=a.csv")
    assert printed(capsys.readouterr().out, "test_accuracy") == 1
    found = decode("runs", "a.csv", "--horizon=2", "--plot=a.svg")
    assert "100.00 % (60 of 60" in found["stderr"]
    assert found["who"] == ["'@a"] * 32 + ["b"] * 32 + ["c"] * 32
    assert found["day"][:32] == [*days, "2024-01-31", "2024-02-01"]
    assert found["state_"][:30] == [["'=low", names[1]][state] for state in truth[:30]]
    np.testing.assert_array_equal(found["state"][found["ahead"] == 0], x)
    assert f"<!-- {names[1]} -->" in Path("a.svg").read_text()
    fitted = load_model("runs")
    assert fitted.state_names == names
    laws = stats.norm(
        *(
            own.detach().numpy().ravel()
            for own in (fitted.model.emission.means, fitted.model.emission.covariances.sqrt())
        )
    )
    probs = np.stack([found[f"p_{name}"] for name in names], 1)
    np.testing.assert_allclose((probs * laws.cdf(found["state_upper"][:, None])).sum(1), 0.975)
    save(who=["a"], day=days[:1], state=[1], kind=["new"])
    with pytest.raises(SystemExit, match=r"Line 2 .*no label 'new'"):
        run("test", config, "--data.test=a.csv")
    save(other=x[60:])
    alone = decode("runs", "a.csv", "--values", "other")
    np.testing.assert_allclose(alone["p_=low"], found["p_=low"][64:94], atol=1e-9)
    assert "no column 'who', so it is one sequence" in alone["stderr"]


@pytest.fixture(scope="module")
def counter(tmp_path_factory):
    """A model in which the second column is always 0."""
    folder = tmp_path_factory.mktemp("counts")
    (folder / "a.csv").write_text("n,m\n" + "1,0\n20,0\n" * 5)
    settings = ["--model.emission=poisson", "--model.num_states=2", "--model.restarts=1"]
    data = ["--data.train", folder / "a.csv", "--data.values=[n,m]"]
    run("fit", "series_hmm", *settings, *data, "--trainer.default_root_dir", folder)
    return folder


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("n,m\n1,0\n2.5,0\n", [], "error: Line 3 of a.csv .*2.5 in column 'n' is not a count"),
        ("n,m\n1,1\n", [], "sequence at line 2 of a.csv .*probability of 0"),
        ("n\n1\n", [], "no column named 'm'"),
        ("n,m\n1,0\n", ["--horizon=-1"], "--horizon must be"),
        ("n,m\n1,0\n", ["--coverage=95"], "--coverage must be"),
        ("n,m\n1,0\n", ["--plot=a.doc"], "--plot must end"),
        ("n,m\n1,0\n", ["--output=a.csv"], "overwrite the input"),
    ],
)
def test_a_fault_leaves_no_output(text, flags, message, counter):
    Path("a.csv").write_text(text)
    with pytest.raises(SystemExit, match=message):
        main(["decode", str(counter), "a.csv", "--output=out.csv", "--plot=out.png", *flags])
    assert [own.name for own in Path().iterdir()] == ["a.csv"]


def test_a_start_that_training_never_saw_is_reported(counter, decode):
    save(n=[20, 1], m=[0, 0])
    assert "line 2 seems to begin in a state" in decode(counter, "a.csv")["stderr"]


def test_reading_options_are_remembered_and_the_design_is_kept(decode):
    Path("a.csv").write_text("x\n1.120\n1.160\n2.200\n2.250\n")
    settings = ["--data.train=a.csv", "--data.values=x", "--data.decimal=,", "--model.restarts=1"]
    run("fit", "series_hmm", *settings, "--model.num_states=2")
    assert decode("runs", "a.csv")["x"][0] == 1120
    [path] = Path().rglob("*.ckpt")
    with pytest.raises(SystemExit, match="has num_states=2"):
        run("fit", "series_hmm", *settings, "--model.num_states=3", "--ckpt_path", path)


def test_a_checkpoint_says_what_it_holds(counter):
    [path] = counter.rglob("*.ckpt")
    saved = torch.load(path, weights_only=True)["series"]
    assert (saved["format"], saved["values"], saved["label_names"]) == (1, ["n", "m"], [])


@pytest.mark.parametrize(
    ("config", "flags", "message"),
    [
        ("series_hmm", [], "--data.values"),
        ("series_hmm", ["--data.values=x"], "--model.num_states, or --data.label"),
        ("series_hmm", ["--data.values=y", "--model.num_states=2"], "'y' of a.csv has no values"),
        (
            "series_hmm",
            ["--data.values=x", "--data.label=k", "--model.num_states=1"],
            "2 different",
        ),
        ("series_state_space", ["--data.values=x", "--data.label=k"], "takes no label"),
        ("series_state_space", ["--data.values=x", "--model.period=4"], "period is for"),
    ],
)
def test_settings_that_do_not_suit_the_file(config, flags, message):
    save(x=[1, 2], y=["", ""], k="ab")
    with pytest.raises(SystemExit, match=message):
        run("fit", config, "--data.train=a.csv", *flags)
