"""Sphinx's settings. The README is the front page, and its table of pages is the menu."""

import re
import shutil
from pathlib import Path

import jupytext
from docutils import nodes
from latex2mathml.converter import convert

ROOT = Path(__file__).resolve().parents[1]

project = html_title = "bayesdyn"
extensions = ["myst_parser"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_theme = "furo"
html_math_renderer = "mathml"  # which a browser typesets with no script from the network
html_show_copyright = html_copy_source = False
highlight_language = "text"


def add_menu(app, name, source):
    """List the README's pages in the sidebar, and offer each example as a notebook."""
    if name == root_doc:
        pages = re.findall(r"\]\(([\w/-]+)\.md\)", source[0].partition("## Manual")[2])
        source[0] += "\n```{toctree}\n:hidden:\n" + "\n".join(dict.fromkeys(pages)) + "\n```\n"
    notebook = r'\g<0>, or the <a href="../notebooks/\1.ipynb" download>notebook</a>'
    source[0] = re.sub(r"\[script\]\(examples/(\w+)\.py\)", notebook, source[0])


def typeset(display):
    """Return a visitor that writes an equation as MathML."""

    def visit(translator, node):
        markup = convert(node.astext(), display=display)
        # Without room for its limits, a sum overflows its box and gets a scroll bar.
        padded = f'<div style="padding: 0.4em 0">{markup}</div>'
        translator.body.append(padded if display == "block" else markup)
        raise nodes.SkipNode

    return visit, None


def finish(app, error):
    """Add the notebooks and the index."""
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")
        (folder := Path(app.outdir, "notebooks")).mkdir(exist_ok=True)
        for script in ROOT.glob("docs/examples/*.py"):
            jupytext.write(jupytext.read(script), folder / f"{script.stem}.ipynb")


def setup(app):
    """Connect those."""
    app.add_html_math_renderer("mathml", typeset("inline"), typeset("block"))
    app.connect("source-read", add_menu)
    app.connect("build-finished", finish)
