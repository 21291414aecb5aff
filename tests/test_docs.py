"""The manual's code runs, its links lead somewhere, and its lists are whole."""

import ast
import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name(page):
    return page.name


@pytest.mark.parametrize("page", [p for p in PAGES if CODE.search(p.read_text("utf-8"))], ids=name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "manual"}
    for block in CODE.findall(page.read_text("utf-8")):
        exec(compile(block, str(page), "exec", dont_inherit=True), scope)


@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/examples/*.py")), ids=name)
def test_an_example_runs_and_is_in_the_gallery(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(script))["figure"].axes
    assert f"(examples/{script.stem}.png)" in prose(ROOT / "docs/gallery.md")


def prose(page):
    return CODE.sub("", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        path = page.parent / target if target else page
        assert path.exists()
        assert not anchor or anchor in anchors(path)


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in prose(PAGES[0])] == []


def test_the_diagnostics_list_exactly_the_codes_in_the_source():
    codes = {
        call.args[0].value
        for path in ROOT.glob("bayesdyn/**/*.py")
        for call in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(call, ast.Call) and getattr(call.func, "id", "") == "Finding"
        if isinstance(call.args[0], ast.Constant)
    }
    codes |= set(
        re.findall(r'"(sensors?_\w+)": ', (ROOT / "bayesdyn/diagnostics/causes.py").read_text())
    )
    cells = re.findall(r"^\| (`\w.*?) \|", prose(ROOT / "docs/diagnostics.md"), re.MULTILINE)
    assert set(re.findall(r"\w+", " ".join(cells))) == codes


def test_the_reference_is_current():
    for path, make in runpy.run_path(str(ROOT / "docs/reference.py"))["FILES"].items():
        assert path.read_text("utf-8") == make(), "Run `python docs/reference.py`."
