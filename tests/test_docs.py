"""The examples and the manual's snippets run, and the manual's links lead somewhere."""

import re
import runpy

import pytest

from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The one that needs data runs beside its config, in tests/recipes.
EXAMPLES = sorted(path for path in (ROOT / "examples").glob("*.py") if path.name != "mocap.py")


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda p: p.name)
def test_examples(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert float(re.search(r"decoded correctly: ([\d.]+)%", capsys.readouterr().out)[1]) > 90


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda p: p.name)
def test_snippets_run_in_order(page):
    scope = {}
    for snippet in snippets(page):
        exec(compile(snippet, page.name, "exec"), scope)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
