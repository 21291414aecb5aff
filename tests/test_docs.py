"""The manual's code runs, its links lead somewhere, and its lists are whole."""

import ast
import re
import runpy
from pathlib import Path

import pandas as pd
import pytest

from inference import tables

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


def written_tables():
    """Yield the name of each table that a study or a benchmark writes, and that script."""
    for path in [*ROOT.glob("inference/*.py"), *ROOT.glob("benchmarks/*.py")]:
        source = path.read_text("utf-8")
        for call in ast.walk(ast.parse(source)) if "inference.tables" in source else ():
            if isinstance(call, ast.Call) and ast.unparse(call.func) == "write_table":
                assert isinstance(call.args[0], ast.Constant), f"Spell out the name in {path.name}."
                yield call.args[0].value, f"{path.parent.name}.{path.stem}"


def test_each_marked_table_has_one_writer_and_each_writer_a_table():
    marked = [name for page in PAGES for name in re.findall(r"<!-- table: (.*) -->", prose(page))]
    assert sorted(marked) == sorted(name for name, _ in set(written_tables()))


def test_each_table_is_filled_and_its_page_names_its_command():
    for table, script in written_tables():
        filled = re.compile(rf"<!-- table: {table} -->\s+(\|.*\|\n){{3,}}\s*<!-- end -->")
        assert any(filled.search(text) and script in text for text in map(prose, PAGES)), table


@pytest.fixture
def marked_page(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "ROOT", tmp_path)
    page = tmp_path / "README.md"
    page.write_text("Before.\n<!-- table: t -->\n| old |\n|---|\n<!-- end -->\nAfter.\n")
    return page


def test_only_a_full_run_replaces_its_table(marked_page, capsys):
    frame, before = pd.DataFrame([{"a": "x|y", "b": "1"}, {"a": "z"}]), marked_page.read_text()
    table = "| a | b |\n|---|---|\n| x\\|y | 1 |\n| z |  |\n"
    tables.write_table("t", frame, is_full=False)
    assert marked_page.read_text() == before and table in capsys.readouterr().out
    tables.write_table("t", frame)
    assert marked_page.read_text() == before.replace("| old |\n|---|\n", table)


@pytest.mark.parametrize(
    "text",
    [
        "No marker.\n",
        "<!-- table: t -->\n<!-- end -->\n" * 2,
        "<!-- table: t -->\nProse.\n<!-- table: other -->\n<!-- end -->\n",
    ],
    ids=["missing", "twice", "no end"],
)
def test_a_bad_marker_is_an_error_and_changes_nothing(marked_page, text):
    marked_page.write_text(text)
    with pytest.raises(LookupError, match="<!-- table: t -->"):
        tables.write_table("t", pd.DataFrame({"a": ["1"]}))
    assert marked_page.read_text() == text


def test_some_rows_replace_only_their_own(marked_page):
    tables.write_table("t", pd.DataFrame({"a": ["x", "y"], "b": ["1", "2"]}))
    tables.write_table("t", pd.DataFrame({"a": ["y"], "b": ["3"]}), some_rows=True)
    assert "| a | b |\n|---|---|\n| x | 1 |\n| y | 3 |\n<!--" in marked_page.read_text()
    with pytest.raises(LookupError, match="whole run"):
        tables.write_table("t", pd.DataFrame({"a": ["z"], "b": ["3"]}), some_rows=True)


def test_the_reference_is_current():
    for path, make in runpy.run_path(str(ROOT / "docs/reference.py"))["FILES"].items():
        assert path.read_text("utf-8") == make(), "Run `python docs/reference.py`."
