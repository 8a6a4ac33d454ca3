"""Reading time series from tables, and writing CSV."""

import csv
import io
import math
from datetime import datetime

import pytest
import torch

from tests.data.saving import SAVINGS
from torchseq.data.series import TableWarning, read_series, tables
from torchseq.data.series.reading import read_table
from torchseq.data.series.times import Timeline
from torchseq.data.series.writing import write_rows

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchseq.data.text.EncodingGuessWarning"),
    pytest.mark.filterwarnings("error::torchseq.data.series.TableWarning"),
]

CLEAN = "site,year,débit,state\nA,1990,1120.5,dry\nB,1990,-0.25,\nA,1991,,wet\nA,1992,963,été\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "semicolons": GERMAN,
    "thousands": GERMAN.replace("1120", "1.120").replace("-", "–"),
    "spaced thousands": GERMAN.replace("1120", "1\u00a0120"),
    "quoted thousands": CLEAN.replace("1120.5", '"1,120.5"'),
    "quoted commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "tabs": GERMAN.replace(";", "\t"),
    "aligned": CLEAN.replace(",,", ",NA,").replace(",\n", ",NA\n").replace(",", "   "),
    "titles": 'sep=;\ndébit\nLe débit, par year et site et state;;;\n"Source: x\n;;;\n' + GERMAN,
    "empty rows": CLEAN.replace("\nA", "\n\n,,,\n# checked\nA") + ",,,\n",
    "other columns": CLEAN.replace("\n", ',"a, ""b""\nc",\n').replace('"a, ""b""\nc"', "note", 1),
    "headings": "# " + CLEAN.replace("year,", " YEAR ,").replace(",,", ",#N/A,"),
    "joined": CLEAN.replace("A,1992", CLEAN.split("\n")[0] + "\nA,1992"),
    "newest first": "\n".join(CLEAN.split("\n")[i] for i in (0, 4, 3, 2, 1)),
}


@pytest.fixture
def saved(tmp_path):
    def save(data):
        (tmp_path / "a.csv").write_bytes(data.encode() if isinstance(data, str) else data)
        return tmp_path / "a.csv"

    return save


def numbers(series):
    return [None if math.isnan(own) else own for own in series.values[:, 0].tolist()]


@pytest.mark.parametrize("form", FORMS)
def test_any_form_and_saving_gives_the_clean_result(form, saved):
    for saving in SAVINGS.values():
        path = saved(saving(FORMS[form]))
        found = read_series(path, "débit", sequence="site", time="year", label="state")
        assert [(own.name, own.times, numbers(own), own.labels) for own in found] == [
            ("A", [1990, 1991, 1992], [1120.5, None, 963], ["dry", "wet", "été"]),
            ("B", [1990], [-0.25], [None]),
        ]
        assert found[0].values.dtype == torch.float64


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("x\n1,5\n2\n\n", {}, [1.5, 2]),
        ("x;\n1;\n2;\n", {}, [1, 2]),
        ('"a\nb",x\n1,2\n', {}, [2]),
        ("t\tx\n1\t1.120\n", {}, [1.12]),
        ("x\n1.125\n2.500\n", {}, [1.125, 2.5]),
        ('x\n1\n""\n3\n', {}, [1, None, 3]),
        ("x\n1\n\n3\n", {"empty_rows": "missing"}, [1, None, 3]),
        ("x\n1\n\n3\n", {"empty_rows": "skip"}, [1, 3]),
        ("t;x\n1;1.120\n2;963\n", {"decimal": ","}, [1120, 963]),
        ("t;x\n1;1,120\n2;0,963\n", {}, [1.12, 0.963]),
        ("t;x\n1;١٢٫٥\n2;−1E-3\n", {}, [12.5, -0.001]),
        ("t;x\n1;1'120.5\n2;1,23,456.5\n", {}, [1120.5, 123456.5]),
    ],
)
def test_numbers(text, options, expected, saved):
    assert numbers(read_series(saved(text), "x", **options)[0]) == expected


def test_a_code_page_is_known_by_the_names_of_the_columns(saved, recwarn):
    assert numbers(
        read_series(saved("год;сток\n1;2,5\n".encode("cp1251")), "сток", time="год")[0]
    ) == [2.5]
    assert not recwarn


@pytest.mark.parametrize(
    ("times", "later"),
    [
        ("0.1|0.2|0.3", "0.4|0.5"),
        ("1700000000000000001|1700000000000000003", "1700000000000000005|1700000000000000007"),
        ("2023-12-31|2024-01-31", "2024-02-29|2024-03-31"),
        ("30.12.2023|31.12.2023", "2024-01-01|2024-01-02"),
        ("12/30/2023|12/31/2023", "2024-01-01|2024-01-02"),
        ("01/11/2020|01/12/2020|01/01/2021", "2021-02-01|2021-03-01"),
        ("1/13/2020 23:00|1/14/2020|1/14/2020 1:00", "2020-01-14 02:00:00|2020-01-14 03:00:00"),
        ("2020-03-29T01:00+01:00|2020-03-29T03:00+02:00", "2020-03-29 04:00:00+02:00"),
        ("|".join(f"2024-01-{day:02}" for day in (5, 8, 9, 10, 11, 12)), "2024-01-15|2024-01-16"),
        ("1984Q3|1984Q4", "1985Q1|1985Q2"),
        ("Nov 2020|Dec 2020", "2021-01|2021-02"),
        ("20240130|20240131", "2024-02-01"),
        ("11.2022|12.2022|01.2023", "2023-02"),
        ("31/12/68|31/12/69", "1970-12-31"),
        ("9999-12-30|9999-12-31", "+1"),
    ],
)
def test_times_go_on(times, later, saved):
    path = saved("t,x\n" + "".join(f"{own},1\n" for own in times.split("|")))
    blank = dict.fromkeys(["decimal", "time_format", "empty_rows", "encoding"])
    table, expected = read_table(path, "x", {"time": "t"}, {}, **blank), later.split("|")
    timeline = Timeline(table.series[0].times, table.time_kind)
    assert timeline.texts(timeline.later(len(expected))) == expected


def test_what_may_be_a_slip_is_reported(saved):
    with pytest.warns(TableWarning, match="no times of a known form"):
        read_series(saved("t,x\n10:02,4\n10:01,5\n"), "x", time="t")
    with pytest.warns(TableWarning, match="Line 5 .*total"):
        read_series(saved("t,x\n1,4\n2,5\n3,6\nSumme,15\n"), "x")
    with pytest.warns(TableWarning, match="Line 3 .*'Dry', which is taken to differ from 'dry'"):
        read_series(saved("k,x\ndry,4\nDry,5\n"), "x", label="k")
    with pytest.warns(TableWarning, match="1 gap, the first before line 4"):
        read_series(saved("t,x\n1,1\n2,1\n4,1\n"), "x", time="t")
    with pytest.warns(TableWarning, match="Line 4 .* sorted"):
        assert numbers(read_series(saved("t,x\n1,1\n3,3\n2,2\n"), "x", time="t")[0]) == [1, 2, 3]
    [found] = read_series(saved("t,x\n01/02/2024,1\n"), "x", time="t", time_format="%d/%m/%Y")
    assert found.times == [datetime(2024, 2, 1)]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "a.csv is empty"),
        ("t,y\n1,2\n", {}, "no column named 'x'. Line 1 is 't,y'"),
        ("title\nt,x\n1,2\n", {"time": "u"}, "no column named 'u'. Line 2"),
        ("t,x\n", {}, "Line 1 .*no rows"),
        ("x,x\n1,2\n", {}, "two columns are named 'x'"),
        ("t,x\n1,2\n2,abc\n", {}, "Line 3 of .*a.csv .*'abc' in column 'x' is not a number"),
        ("t,x\n1,inf\n", {}, "Line 2 .*not a number"),
        ("t,x\n1,1_0\n", {}, "Line 2 .*not a number"),
        ("t,x\n1,1e999\n", {}, "Line 2 .*too large"),
        ("t,x\n1,2\n2,2,5\n", {}, "Line 3 .*3 cells.*needs quotes"),
        ("t,x\n1,2\n2\n", {}, "Line 3 .*1 cell, but the header has 2"),
        ('t,x\n1,2\n"2,3\n4,5\n', {}, "Line 3 .*quotes"),
        ("t,x\n1,963\n2,1.120\n", {}, "Line 3 .*thousands"),
        ("t;x\n1;963\n2;1.120\n", {}, "Line 3 .*'1.120'.*thousands"),
        ('t,x\n1,"1,120"\n', {}, "Line 2 .*thousands"),
        ("t;x\n1;1,5\n2;2.5\n", {}, "Line 3 .*has a decimal comma"),
        ("x\n1\n\n3\n", {}, "Line 3 .*may be missing values"),
        ("t,x\n1,1\n1,2\n", {"time": "t"}, "Line 3 .*also the time of line 2"),
        ("t,x\n1,1\n,2\n", {"time": "t"}, "Line 3 .*gives no time"),
        ("t,x\n1,1\n2,1\nTotal,2\n", {"time": "t"}, "Line 4 .*'Total'"),
        ("t,x\n2024-02-28,1\n2024-02-30,2\n", {"time": "t"}, "Line 3 .*not a time"),
        ("t,x\n01/02/2024,1\n01/03/2024,2\n", {"time": "t"}, "Line 2 .*day or the month first"),
        ("s,x\na,1\n,2\n", {"sequence": "s"}, "Line 3 .*names no sequence"),
        ("t,x\n1,2\n", {"time": "x"}, "no column twice"),
    ],
)
def test_broken_files_are_named_with_their_line(text, options, message, saved):
    with pytest.raises(ValueError, match=message):
        read_series(saved(text), "x", **options)


def test_the_limit_on_rows(saved):
    with pytest.raises(ValueError, match=r"Line 10000001 .*limit of 10,000,000 lines"):
        read_series(saved("x\n" + "1\n" * tables.MOST_LINES), "x")


def test_text_never_becomes_a_formula():
    cells = [
        "=1+1",
        "+A1",
        "-2+3",
        "@x",
        " =x",
        "\t=x",
        "a;=x",
        "＝x",
        "-2.5",
        "a-b",
        -2.5,
        math.nan,
    ]
    write_rows(file := io.StringIO(), [cells])
    assert next(csv.reader([file.getvalue()])) == [
        *("'=1+1", "'+A1", "'-2+3", "'@x", "' =x", "'\t'=x", "a;'=x", "'＝x"),
        *("-2.5", "a-b", "-2.5", ""),
    ]
